"""The fused Ops, held to their plain graphs and to finite differences."""

import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode
from pytensor.graph import vectorize_graph

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from kjbayes.core.pymc_models.fused import FusedOp
from kjbayes.core.pymc_models.mixture_terms import (
    MixtureTensors,
    compressed_log_density,
    count_terms,
    log_arcs,
    log_densities,
    log_intervals,
)
from tests.support import EXAMPLES, TAU

ROWS = 4
EDGES = np.array([0.3, 0.9, 1.5, 1.6, 4.0, 6.0])
AS_WRITTEN = Mode("py", None)


def matrices(family, varying):
    """The example's parameters, of which those at the places in `varying` have rows."""
    rng, params = np.random.default_rng(0), EXAMPLES[family].params
    return [
        value * rng.uniform(0.8, 1, (ROWS if place in varying else 1, len(value)))
        for place, value in enumerate(params.values())
    ]


def terms_of(kind, mixture):
    rng = np.random.default_rng(1)
    if kind == "points":
        return log_densities(mixture, pt.as_tensor(rng.uniform(-7, 7, ROWS)))
    if kind == "arcs":
        return log_arcs(mixture, EDGES)
    if kind == "intervals":
        return log_intervals(mixture, EDGES, pt.as_tensor([4, 0, 2, 2]))
    if kind == "compressed":
        return compressed_log_density(mixture, rng.vonmises(2, 1, 3000))[None]
    exposure = rng.choice([0, 0.5, 1, 2], (ROWS, 5))
    exposure[1] = 0
    counts = rng.poisson(30 * exposure).astype(float)
    return count_terms(mixture, EDGES, counts, exposure, counts.sum(axis=1))


def graph_of(family, kind, values):
    inputs = [pt.tensor(shape=value.shape) for value in values]
    terms = terms_of(kind, MixtureTensors(FAMILIES[family], inputs[:-1], inputs[-1]))
    cost = terms @ np.arange(1.0, 1 + terms.type.shape[0])
    return inputs, [cost, *pt.grad(cost, inputs)]


def fused_nodes(function):
    return [node for node in function.maker.fgraph.apply_nodes if isinstance(node.op, FusedOp)]


CASES = [
    ("points", ()),
    ("points", (0, 2)),
    ("arcs", ()),
    ("intervals", (1,)),
    ("compressed", ()),
    ("counts", ()),
    ("counts", (0, 1, 2, 3)),
]


@pytest.mark.parametrize(("kind", "varying"), CASES)
@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_equal_finite_differences(family, kind, varying):
    values = matrices(family, varying)
    function = pytensor.function(*graph_of(family, kind, values), mode=AS_WRITTEN)
    rng, gradients = np.random.default_rng(2), function(*values)[1:]
    for place, gradient in enumerate(gradients):
        step = 1e-6 * rng.standard_normal(gradient.shape)
        above, below = (
            function(*values[:place], values[place] + sign * step, *values[place + 1 :])[0]
            for sign in (1, -1)
        )
        assert (gradient * step).sum() == pytest.approx((above - below) / 2, rel=1e-5, abs=1e-11)


@pytest.mark.parametrize(
    ("family", "kind", "varying"),
    [
        pytest.param(
            family,
            *case,
            marks=() if (family, case) == ("kato-jones", CASES[-1]) else pytest.mark.slow,
        )
        for family in FAMILIES
        for case in CASES
    ],
)
def test_other_back_ends_get_a_plain_graph_that_agrees(family, kind, varying):
    values = matrices(family, varying)
    graph = graph_of(family, kind, values)
    fused = pytensor.function(*graph, mode=AS_WRITTEN)
    plain = pytensor.function(*graph, mode=AS_WRITTEN.including("kjbayes_plain"))
    assert fused_nodes(fused) or (kind == "points" and FAMILIES[family].underflows)
    assert not fused_nodes(plain)
    for ours, theirs in zip(fused(*values), plain(*values), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6 if kind == "compressed" else 1e-9)


@pytest.mark.parametrize(("rho", "lam"), [(0.0, 0.0), (0.0, 2.0), (0.999, 0.01), (0.9999, 3.0)])
def test_kato_jones_gradients_hold_at_the_ends_of_rho(rho, lam):
    values = [np.array([[value]]) for value in (1.55, rho, lam)] + [np.array([[0.9, 0.1]])]
    graph = graph_of("kato-jones", "arcs", values)
    fused, plain = (
        pytensor.function(*graph, mode=mode)(*values)
        for mode in (AS_WRITTEN, AS_WRITTEN.including("kjbayes_plain"))
    )
    for ours, theirs in zip(fused, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_second_derivatives_and_batches_work():
    mu, places = pt.dvector(shape=(1,)), np.array([[1.0], [1.00001], [0.99999]])
    rho, weights = pt.as_tensor([[0.6]]).astype("float64"), pt.ones((1, 1))
    total = log_arcs(MixtureTensors(FAMILIES["wrapped-cauchy"], [mu[None], rho], weights), EDGES)
    total = total.sum()
    slopes = vectorize_graph(pt.grad(total, mu), {mu: pt.as_tensor(places)}).eval(mode=AS_WRITTEN)
    bend = pt.grad(pt.grad(total, mu)[0], mu).eval({mu: places[0]}, mode=AS_WRITTEN)
    assert bend.item() == pytest.approx((slopes[1] - slopes[2]).item() / 2e-5, rel=1e-6)


def model_of_days():
    counts = kj.datasets.i94().counts[:30]
    with pm.Model() as model:
        mu = pm.Normal("mu", 2, 1, shape=(30, 1))
        kj.observe("y", kj.Counts(counts), "wrapped-cauchy", mu=mu, rho=0.5, weights=1)
    return model


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_numba_runs_one_pass_and_another_process_reuses_it(tmp_path):
    model = model_of_days()
    logp, point = model.logp(), np.linspace(0, TAU, 30)[:, None]
    outputs = [logp, pt.grad(0.5 * logp, model.value_vars[0])]
    compiled = pm.compile(model.value_vars, outputs, mode="NUMBA")
    plain = pm.compile(model.value_vars, outputs, mode="FAST_COMPILE")
    assert (len(fused_nodes(compiled)), len(fused_nodes(plain))) == (1, 0)
    for ours, theirs in zip(compiled(point), plain(point), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)

    # The kernels lie at other addresses there, and the cached machine code must find them.
    (tmp_path / "function").write_bytes(pickle.dumps((compiled, point)))
    code = "import pickle, sys; f, x = pickle.load(open(sys.argv[1], 'rb')); print(f(x)[0])"
    command = [sys.executable, "-c", code, tmp_path / "function"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(printed) == pytest.approx(compiled(point)[0], rel=1e-12)
