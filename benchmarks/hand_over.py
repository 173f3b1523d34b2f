"""The paper's model in `pm.sample` against a small mixture in plain PyMC, and stated peaks."""

from collections.abc import Iterator
from functools import partial

import kjbayes as kj
from benchmarks.measuring import EVENTS, Row, medians, python, within
from kjbayes.utils.alerts import collecting

OURS = f"""
import pymc as pm
import kjbayes as kj

data = kj.Events(kj.datasets.kobe().rvs({EVENTS}, 1))
with pm.Model():
    kj.observe("y", data, **kj.mixture_prior(2, start=data))
    pm.sample(chains=4, random_seed=1, quiet=True)
"""
PLAIN = """
import numpy as np
import pymc as pm

rng = np.random.default_rng(1)
angles = np.append(rng.vonmises(2, 8, 800), rng.vonmises(-1.8, 2, 1200))
with pm.Model():
    mu = pm.VonMises("mu", np.array([2, -1.8]), 0.1)
    kappa = pm.Gamma("kappa", 2, 0.5, shape=2)
    weights = pm.Dirichlet("weights", np.ones(2))
    pm.Mixture("y", weights, pm.VonMises.dist(mu, kappa), observed=angles)
    pm.sample(chains=4, random_seed=1, quiet=True)
"""
PEAKS = kj.Priors(
    peaks={"morning": kj.Peak("08:00", sd="45min"), "evening": kj.Peak("17:00", sd="1h")}
)


def in_new_processes() -> Row:
    runs = [partial(python, "-c", script) for script in (OURS, PLAIN)]
    for run in runs:
        run()  # This fills the caches.
    ours, plain = medians(*runs, repeats=3)
    work = f"new process, `mixture_prior` and `pm.sample`, {EVENTS:,} events"
    return within(work, ours, "two von Mises in plain PyMC, 2,000 events", plain, 1.25)


@collecting()  # Two components do not fit I-94, with or without stated peaks.
def with_stated_peaks(name: str, data: kj.Events | kj.Counts) -> Row:
    def fit_five_times(priors: kj.Priors | None) -> None:
        # Whether a run is continued depends on the seed.
        for seed in range(5):
            kj.sample(data, priors=priors, seed=seed)

    runs = [partial(fit_five_times, priors) for priors in (PEAKS, None)]
    for run in runs:
        run()
    stated, default = medians(*runs, repeats=3)
    return within(f"two stated peaks, {name}", stated / 5, "the default priors", default / 5, 1.3)


def rows() -> Iterator[Row]:
    yield in_new_processes()
    kobe = kj.datasets.kobe()
    yield with_stated_peaks(f"{EVENTS:,} events", kj.Events(kobe.rvs(EVENTS, 0)))
    yield with_stated_peaks("I-94 weekdays", kj.datasets.i94("weekdays"))
    yield with_stated_peaks("100 events", kj.Events(kobe.rvs(100, 0)))
