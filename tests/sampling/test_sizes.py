"""Sizes are refused before the memory is taken."""

import numpy as np
import pytest

import kjbayes as kj
from kjbayes.core.sampling import memory

EVENTS = kj.Events(np.random.default_rng(0).vonmises(2, 3, 200))


@pytest.fixture(autouse=True)
def six_gigabytes(monkeypatch):
    assert memory._memory() > 1e8
    monkeypatch.setattr(memory, "_memory", lambda: 6e9)


@pytest.mark.parametrize("fit", [kj.sample, lambda data, **k: kj.regress(data, "1", **k)])
@pytest.mark.parametrize(
    "keywords",
    [{"draws": 10**9}, {"draws": 10**7}, {"chains": 10**6}, {"chains": 900, "draws": 10**4}],
)
def test_huge_runs(fit, keywords):
    with pytest.raises(ValueError, match=f"{next(iter(keywords))}=.*limit"):
        fit(EVENTS, **keywords)


def test_a_huge_warm_up():
    with pytest.raises(ValueError, match=r"tune=.*limit"):
        kj.sample(EVENTS, tune=10**7)


def test_draws_count_with_their_days():
    with pytest.raises(ValueError, match=r"draws=.*limit"):
        kj.sample(kj.datasets.i94(), 1, draws=300_000)


@pytest.mark.parametrize(
    "make",
    [
        lambda: kj.Counts(np.broadcast_to(1.0, (10**7, 1440))),
        lambda: kj.Events([], windows=[("2000-01-01", "2024-01-01")]).binned(86400),
        lambda: kj.Events([], windows=[("2000-01-01", "9999-01-01")]).binned(96),
        lambda: kj.Events(np.array([1_600_000_000_000, 1_700_000_000_000], "M8[s]")),
        lambda: kj.answers.arrival_times(kj.estimate(EVENTS, 1), 10**11),
        lambda: kj.estimate(EVENTS, 1).cross_validate(10**9),
        lambda: kj.estimate(EVENTS, 1, method="etm", q=10**9),
    ],
)
@pytest.mark.slow
def test_huge_tables_and_repetitions(make):
    with pytest.raises(ValueError, match="limit"):
        make()
