"""A user's own PyMC model through `kj.observe`, against the same model as a plain graph.

Each is compiled in a process of its own, with an empty PyTensor cache. kjbayes's kernels are
compiled once for an installation, so they are compiled beforehand and not timed.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import kjbayes as kj
from benchmarks.measuring import EVENTS, Row, faster, python, within

DAYS = 700
BINS = 24
# Gradients are timed for at least this many seconds.
TIMING = 1.0


def events_model(fused: bool) -> None:
    import pymc as pm

    kobe = kj.datasets.kobe()
    angles = kobe.rvs(EVENTS, 0)
    start = kobe.params
    params = {
        "mu": pm.Normal("mu", start["mu"], 1),
        "rho": pm.Beta("rho", 10 * start["rho"], 10 * (1 - start["rho"])),
        "lam": pm.Normal("lam", start["lam"], 1),
        "weights": pm.Dirichlet("weights", 10 * start["weights"]),
    }
    if fused:
        kj.observe("y", angles, **params)
    else:
        kj.KatoJonesMixture("y", **params, observed=angles)


def days_model(fused: bool) -> None:
    """I-94's counts, with every parameter by day. Flat priors leave only the likelihood to time."""
    import pymc as pm
    import pytensor.tensor as pt

    from kjbayes.core.families import FAMILIES

    counts = kj.datasets.i94().counts[:DAYS]
    start = {"mu": [1.9, 3.1, 4.3], "rho": [0.5] * 3, "lam": [0.0] * 3, "weights": [0.25] * 4}
    params = {
        name: pm.Flat(name, shape=(DAYS, len(row)), initval=np.tile(row, (DAYS, 1)))
        for name, row in start.items()
    }
    if fused:
        kj.observe("y", kj.Counts(counts), **params)
        return
    # The cheapest plain graph: each bin's probability in closed form, with no checks.
    *values, weights = (value[:, None] for value in params.values())
    edges = pt.as_tensor(np.linspace(0, 2 * np.pi, BINS + 1))
    bins = FAMILIES["kato-jones"].mixture_arc(pt, edges[:-1], edges[1:], values, weights)
    observed_mass = (bins * np.isfinite(counts)).sum(axis=1, keepdims=True)
    pm.Potential("y", (np.nan_to_num(counts) * pt.log(bins / observed_mass)).sum())


MODELS: dict[str, Callable[[bool], None]] = {"events": events_model, "days": days_model}


def near(value: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A point nearby. Each row keeps its sum, as weights must."""
    step = rng.uniform(-0.1, 0.1, value.shape)
    return value + step - step.mean(axis=-1, keepdims=True)


def measure(name: str, fused: bool) -> dict[str, Any]:
    """Seconds to compile and for a gradient, and the log posterior at a few points."""
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        MODELS[name](fused)
    initial = model.initial_point()
    rng = np.random.default_rng(0)
    points = [[near(initial[x.name], rng) for x in model.value_vars] for _ in range(5)]
    start = time.process_time()
    logp = model.logp()
    outputs = [logp, *pt.grad(logp, model.value_vars)]
    function = pm.compile(model.value_vars, outputs, mode="NUMBA", trust_input=True)
    function(*points[0])
    compiled = time.process_time()
    calls = 0
    while time.process_time() - compiled < TIMING:
        logps = [float(function(*point)[0]) for point in points]
        calls += len(points)
    gradient = (time.process_time() - compiled) / calls
    return {"compile": compiled - start, "gradient": gradient, "logp": logps}


def cold(name: str, form: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        flags = f"base_compiledir={cache}"
        return json.loads(python("-m", __spec__.name, name, form, PYTENSOR_FLAGS=flags))


def compile_kernels() -> None:
    import pymc as pm
    from pytensor.compile import Mode

    for build in MODELS.values():
        with pm.Model() as model:
            build(True)
        point = model.initial_point()
        model.compile_logp(mode=Mode("py", None))(point)


def rows() -> Iterator[Row]:
    compile_kernels()
    for name, work, against, target in [
        ("events", f"{EVENTS:,} events", "`KatoJonesMixture` on the events", 1000),
        ("days", f"{DAYS} days × {BINS} bins × 3 components", "the plain graph", 10),
    ]:
        ours = cold(name, "fused")
        plain = cold(name, "plain")
        error = np.abs(np.subtract(ours["logp"], plain["logp"])).max()
        yield faster(
            f"a gradient through `observe`, {work}",
            ours["gradient"],
            against,
            plain["gradient"],
            target,
            note=f", log-likelihood within {error:.1g} (≤ 0.01)",
            also=error <= 0.01,
        )
    yield within(
        "compiling that likelihood and its gradient",
        ours["compile"],
        against,
        plain["compile"],
        0.25,
    )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2] == "fused")))
