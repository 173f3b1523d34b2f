import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kjbayes as kj
from kjbayes.core.data.compression import NodeWeights
from tests.support import TAU, stamps_on


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kj.Events([]), "empty"),
        (lambda: kj.Events([1, np.nan]), "position 1"),
        (lambda: kj.Events([np.inf, 1]), "infinite"),
        (lambda: kj.Events(pd.to_datetime(["2024-01-01", None])), "NaT"),
        (lambda: kj.Events(["a"]), "numbers or datetimes"),
        (lambda: kj.Events(np.ones((3, 3))), "kj.Counts"),
        (lambda: kj.Events([1], unit="grads"), "unit='grads'"),
        (lambda: kj.Events([1, 9], "hours", windows=[(7, 19)]), "outside every window"),
        (lambda: kj.Events([1, 9], "hours", windows=[(22, 6)]), "end after it starts"),
        (lambda: kj.Events([1, 9], "hours", resolution=7), "must divide"),
        (lambda: kj.Counts([]), "empty"),
        (lambda: kj.Counts([3, -1, 2]), "negative.*bin 1"),
        (lambda: kj.Counts([np.nan, np.nan]), "only NaN"),
        (lambda: kj.Counts([1, 2], edges=[0, 12, 24]), "unit='hours'"),
        (lambda: kj.Counts([1, 2], edges=[0, 1]), "need 3 edges"),
        (lambda: kj.Counts([1, 2], edges=[0, 2, 1]), "ascending"),
        (lambda: kj.Counts([1, 2], exposure=[1, 0]), "exposure must be positive"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("values", [[7.5, 8.1, 17.2], [10.0, 355.0]])
def test_hours_or_degrees_passed_as_radians_warn(values):
    with pytest.warns(kj.DataWarning, match="unit='hours'"):
        kj.Events(values)


@given(seed=st.integers(0, 1000))
def test_units_agree(seed):
    hours = np.random.default_rng(seed).uniform(0, 24, 50)
    for data in (
        kj.Events(hours, "hours"),
        kj.Events(hours * 15 - 360, "degrees"),
        kj.Events(hours * TAU / 24),
        kj.Events(pd.to_timedelta(hours, unit="h")),
        kj.Events(pd.Series(stamps_on(0, hours * TAU / 24)).dt.time),
        kj.Events(pd.Series(stamps_on(0, hours * TAU / 24)).dt.tz_localize("Asia/Tokyo")),
    ):
        np.testing.assert_allclose(data.angles, hours * TAU / 24, atol=1e-9)
        np.testing.assert_array_equal(data.histogram(), np.histogram(hours, 24, (0, 24))[0])


def test_a_histogram_of_counts_joins_splits_and_wraps():
    counts = kj.Counts([[1, 2, 3, 4], [10, np.nan, 0, 0]], edges=[18, 24, 30, 36, 42], unit="hours")
    assert counts.n == 20
    assert counts.histogram(4).tolist() == [2, 3, 4, 11]
    assert counts.histogram(2).tolist() == [5, 15]
    assert counts.histogram(8).tolist() == [1, 1, 1.5, 1.5, 2, 2, 5.5, 5.5]


@pytest.mark.parametrize("nodes", [512, 768])
def test_node_weights_reproduce_sums_of_smooth_functions_and_add_across_chunks(nodes):
    angles = np.random.default_rng(0).uniform(-7, 7, 10_000)
    weights = NodeWeights(nodes)
    for chunk in np.split(angles, 4):
        weights.add(chunk)
    on_nodes = weights.totals()[0] @ np.exp(np.sin(3 * np.arange(nodes) * TAU / nodes))
    assert on_nodes == pytest.approx(np.exp(np.sin(3 * angles)).sum(), abs=1e-8)


def test_rounded_values_become_intervals():
    rng = np.random.default_rng(0)
    minutes = kj.Events(stamps_on(0, rng.uniform(0, TAU, 100)).astype("M8[m]"))
    assert np.diff(minutes.weighted_terms().edges) == pytest.approx(TAU / 1440)
    compass = kj.Events(rng.integers(1, 37, 500) * 10, "degrees")
    assert np.degrees(compass.weighted_terms().edges[:2]) == pytest.approx([-5, 5])
    assert compass.weighted_terms().counts[0] == (compass.values == 360).sum()
    assert len(kj.Events(compass.values, "degrees", resolution=0).weighted_terms().points) == 500


@pytest.mark.parametrize("rounded", [False, True])
def test_days_and_folds_add_up_to_the_whole(rounded):
    turns = np.random.default_rng(0).uniform(0.4, 5.6, 70_000)
    stamps = stamps_on(0, turns * TAU)
    data = kj.Events(stamps.astype("M8[h]") if rounded else stamps)
    weighted_terms = data.weighted_terms() if rounded else data.weighted_terms().on_grid(128)
    assert len(weighted_terms.totals) == 2
    # A grid made from a finer one differs node by node, but not in any smooth sum.
    probes = np.eye(len(weighted_terms.weights))[len(weighted_terms.points) :]
    waves = np.cos(np.outer(range(4), weighted_terms.points) + 1)
    probes = np.vstack([probes, np.pad(waves, [(0, 0), (0, len(probes))])])
    for parts in (
        data.day_weights(weighted_terms),
        data.fold_weights(weighted_terms, 7, np.random.default_rng(0)),
    ):
        np.testing.assert_allclose(
            probes @ parts.sum(axis=0), probes @ weighted_terms.weights, atol=1e-6
        )


def test_the_bundled_counts():
    data = kj.datasets.i94()
    assert (data.counts.size, np.isnan(data.counts).sum(), data.n) == (17_520, 104, 57_833_978)
    assert kj.datasets.i94("weekdays").n + kj.datasets.i94("weekends").n == data.n
    complete = kj.datasets.i94("weekdays", complete=True)
    assert (complete.n_days, complete.n) == (484, 41_558_850)
