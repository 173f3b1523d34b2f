"""How often rare events happen."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from studies import rates as study
from studies.changes import fitted


@pytest.fixture(scope="module")
def survey():
    data, sites = study.simulated_survey(np.random.default_rng(0), stations=90)
    sites["cover"] = np.where(np.arange(90) % 2, "forest", "field")
    options = {"rate": True, "components": 1, "family": "von-mises", "seed": 0}
    return data, fitted(data, "x + cover", sites, **options)


def test_the_rate_and_the_time_are_found_with_stations_that_saw_nothing(survey):
    data, fit = survey
    assert 20 < sum(not events.n for events in data.values()) < 45
    found = fit.changes().loc["x"]
    truth = pd.Series({"total": 100 * np.expm1(study.TRUE_RATE), "time 1": 60 * study.TRUE_SHIFT})
    assert ((found["mean"] - truth) / found["sd"]).abs().max() < 3.5
    assert found.loc["total", "upper"] < 0
    between = fit.summary().loc["sd between groups: level"]
    assert abs(between["mean"] - 1) < 3.5 * between["sd"]


def test_the_total_is_the_sightings_for_each_day_observed(survey):
    data, fit = survey
    days = sum(np.diff(events.windows).sum() / np.timedelta64(1, "D") for events in data.values())
    counted = sum(events.n for events in data.values()) / days
    assert fit.at().total.mean() == pytest.approx(counted, rel=0.1)
    empty = next(name for name, events in data.items() if not events.n)
    assert 0 < fit.at(group=empty).total.mean() < counted


@pytest.mark.slow
def test_a_saved_rate_gives_the_same_answers(survey, tmp_path):
    fit = survey[1]
    fit.save(tmp_path / "fit.nc")
    loaded = kj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.changes()), pd.DataFrame(fit.changes()))
    assert list(loaded.data) == list(fit.data)


def test_the_model_of_a_rate_observes_the_totals_and_the_times(survey):
    data, fit = survey
    observed = {rv.name: fit.model.rvs_to_values[rv].data for rv in fit.model.observed_RVs}
    assert len(observed["y"]) == observed["total"].sum() == sum(x.n for x in data.values())


def test_sparse_counts_have_the_totals_that_were_counted():
    table = study.sparse_totals(0, rates=(0.05, 0.7, 15))
    assert table["counted"].between(table["lower"], table["upper"]).all()
    # Poisson's own 90% interval, for 300 days.
    widths = (table["upper"] - table["lower"]) / (3.29 * np.sqrt(table["counted"] / 300))
    assert widths.between(0.7, 1.4).all()


def test_a_rate_needs_dates_and_windows():
    stamps = pd.date_range("2024-01-01 06:10", periods=40, freq="31h")
    with pytest.raises(ValueError, match="no dates"):
        kj.regress(np.linspace(0, 6, 40), "1", rate=True)
    with pytest.raises(ValueError, match="no windows"):
        kj.regress(kj.Events(stamps), "1", rate=True)
