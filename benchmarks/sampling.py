"""Sampling, compression and scores, in a warm process."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba.core import event

import kjbayes as kj
from benchmarks.measuring import EVENTS, Row, duration, medians, python, seconds, within
from kjbayes.core.families import family_named

_PEAK_MEMORY = """
import re, sys, numpy as np, kjbayes as kj
posterior = kj.sample(np.load(sys.argv[1]), seed=0)
posterior.loo(), posterior.waic()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def rows() -> Iterator[Row]:
    angles = kj.datasets.kobe().rvs(EVENTS, 0)
    posterior = kj.sample(angles, seed=0)
    fresh = [kj.sample(angles, seed=0) for _ in range(5)]

    def scores() -> object:
        fit = fresh.pop()
        return fit.loo(), fit.waic()

    sampling, scoring = medians(lambda: kj.sample(angles, seed=0), scores)
    gradient, per_effective_draw = _plain_pymc(angles, posterior)
    ours = posterior.summary()["ess_bulk"].min() / sampling
    theirs = 2 / (gradient * per_effective_draw)
    yield Row(
        "effective draws a second, 1,121,262 events",
        f"{ours:,.0f}",
        f"plain PyMC, **projected**: {duration(gradient)} a gradient, "
        f"{per_effective_draw:.0f} gradients an effective draw, 2 cores",
        f"{theirs:.2f}",
        f"{ours / theirs:,.0f}× more",
        "≥ 5,000×",
        ours / theirs >= 5000,
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "angles.npy", angles)
        megabytes = int(python("-c", _PEAK_MEMORY, str(path))) / 1024
    memory = {"note": f", peak {megabytes:.0f} MB", "also": megabytes < 1000}
    yield within(
        "LOO and WAIC of those events", scoring, "the sampling before", sampling, 1, **memory
    )
    yield within(
        "that posterior and its LOO",
        sampling + scoring,
        "5,000 plain gradients",
        5000 * gradient,
        0.1,
    )

    smaller = kj.datasets.kobe().rvs(300_000, 1)
    with event.install_recorder("numba:compile") as compilations:
        second = seconds(lambda: kj.sample(smaller, seed=0))
    count = len(compilations.buffer) // 2
    yield Row(
        "a second posterior, 300,000 new events",
        duration(second),
        "the first",
        duration(sampling),
        f"{count} compilations",
        "none",
        count == 0,
    )

    many = kj.datasets.kobe().rvs(10_000_000, 2)
    compressing, cosine = medians(lambda: kj.Events(many).weighted_terms(), lambda: np.cos(many))
    yield within("compressing 10 million events", compressing, "one `np.cos`", cosine, 3)
    large = kj.Events(many)
    small = kj.Events(many[:1_000_000])
    large.weighted_terms(), small.weighted_terms()
    times = medians(lambda: kj.sample(large, seed=0), lambda: kj.sample(small, seed=0), repeats=21)
    yield within("sampling 10 million compressed events", times[0], "1 million", times[1], 1.2)


def _plain_model(angles: np.ndarray) -> pm.Model:
    """Two components with the default priors, and `KatoJonesMixture` on every event."""
    with pm.Model() as model:
        circular = pm.distributions.transforms.circular
        direction = pm.Uniform("direction", -np.pi, np.pi, default_transform=circular, shape=2)
        sharpness = pm.Beta("sharpness", 2, 3, shape=2)
        skew = 2 * pm.Beta("skew", 2.5, 2.5, shape=2) - 1
        params = family_named("kato-jones").from_coordinates(pt, direction, sharpness, skew)
        kj.KatoJonesMixture("theta", *params, pm.Dirichlet("shares", np.ones(3)), observed=angles)
    return model


def _plain_pymc(angles: np.ndarray, posterior: kj.Posterior) -> tuple[float, float]:
    """Seconds for a gradient on the raw events, and gradients for an effective draw.

    The second comes from `pm.sample` at its defaults on the compressed model, whose posterior is
    the same. It starts at the right mode, and its warm-up is not counted; both favour plain PyMC.
    """
    function = _plain_model(angles).logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    position = np.array([2.75, -2.27, -0.4, 0.07, -1.8, 0.4, 0.6, 0.7])
    function(position)
    (gradient,) = medians(lambda: function(position))
    idata = pm.sample(
        model=kj.build_model(posterior.data), chains=2, random_seed=0, progressbar=False
    )
    sizes = az.ess(idata, var_names=["mu", "rho", "lam", "weights"])
    return gradient, float(idata.sample_stats["n_steps"].sum()) / min(
        float(size.min()) for size in sizes.values()
    )
