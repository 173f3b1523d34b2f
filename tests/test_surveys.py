"""On awkward surveys, every call gives a finite answer or one of our errors."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.regression.inputs.dataset import Dataset
from studies import awkward_surveys as surveys
from tests.support import HOUR, gap


def assert_nothing_goes_wrong(seeds):
    answered = 0
    for seed in seeds:
        survey = surveys.random_survey(seed)
        trial = surveys.try_survey(survey)
        assert not trial.faults, survey.description
        answered += trial.outcomes["answered"]
    # Refusing every survey would pass otherwise.
    assert answered > 15 * len(seeds)


def test_one_survey():
    assert_nothing_goes_wrong(range(1))


@pytest.mark.slow
def test_every_habit_and_every_rounding():
    assert_nothing_goes_wrong(range(1, 15))


def test_another_librarys_error_or_warning_is_a_fault_and_ours_is_not():
    trial = surveys.Trial()
    trial.call("ours", lambda: kj.Events([]))
    trial.call("error", lambda: np.ptp([]))
    trial.call("warning", lambda: np.log(0))
    trial.figures("table", lambda: pd.DataFrame({"mean": [np.nan]}))
    assert [fault.split(":")[0] for fault in trial.faults] == ["error", "warning", "table"]


@pytest.mark.parametrize("size", [100, 70_000], ids=["exact", "compressed"])
@pytest.mark.parametrize("strays", [["23:59:59"], ["23:57:41"], ["23:59:50", "23:59:57"]])
def test_a_first_day_that_was_observed_for_moments_moves_nothing(size, strays):
    rng = np.random.default_rng(0)
    hours = 24 * rng.integers(1, 30, size) + rng.normal(12, 2, size)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h").round("s")
    events = kj.Events(times.append(pd.DatetimeIndex([f"2024-01-01 {x}" for x in strays])))
    assert events.windows is not None
    assert events.weighted_terms().bin_exposure.min() > 0.1
    fit = kj.estimate(events, 1, family="von-mises")
    assert gap(fit.mixture.params["mu"], (hours % 24).mean() * HOUR) < 0.02


@pytest.mark.parametrize("rounding", ["min", "h"])
def test_rounded_stamps_beside_a_station_that_saw_nothing(rounding):
    hours = 24 * np.arange(40) + np.random.default_rng(0).normal(19, 1.5, 40)
    times = pd.Timestamp("2024-05-01") + pd.to_timedelta(hours, "h").floor(rounding)
    seen = pd.DataFrame({"station": "A", "species": "fox", "time": times})
    cameras = pd.DataFrame({"station": ["B", "A"], "start": "2024-05-01", "end": "2024-06-09"})
    stations = kj.read_sightings(seen, cameras, species="fox")
    rows = Dataset.of(stations, "1", None, None, None, rate=True).rows
    assert rows.counts.sum() == 40
    assert len(rows) == 80
    assert gap(rows.events.angles, hours * HOUR).max() < HOUR / (60 if rounding == "min" else 1)
