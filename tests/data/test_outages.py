"""Zeros that a dead counter wrote, and zeros that are true."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.cli import main
from kjbayes.core.data.caveats.outages import outage_note
from kjbayes.core.results import storage

DATES = pd.date_range("2022-01-01", "2023-12-31")
SHAPE = np.exp(3 * np.cos((np.arange(24) - 12) * np.pi / 12))
SHAPE /= SHAPE.sum()


def simulated(level, shape=SHAPE):
    rng = np.random.default_rng(0)
    daily = level * rng.lognormal(0, 0.2, len(DATES))
    return rng.poisson(np.asarray(daily)[:, None] * shape).astype(float)


def with_outage(counts, **keywords):
    with pytest.warns(kj.DataWarning, match=r"Likely outage.*without_outages\(\)"):
        return kj.Counts(counts, **({"unit": "hours", "dates": DATES} | keywords))


@pytest.mark.parametrize(
    ("level", "first", "days"),
    [(8000, 184, 126), (8000, 0, 40), (8000, 690, 40), (8000, 20, 500), (300, 90, 1), (5, 90, 60)],
)
def test_dead_days_are_counted_and_left_out(level, first, days):
    counts = simulated(level)
    counts[first : first + days] = 0
    data = with_outage(counts)
    assert f": {days} whole day" in outage_note(data)
    cleaned = data.without_outages()
    assert np.isnan(cleaned.counts).all(axis=1).nonzero()[0].tolist() == [
        *range(first, first + days)
    ]
    assert (cleaned.n, outage_note(cleaned)) == (counts.sum(), "")
    np.testing.assert_array_equal(data.counts, counts)
    # Only the quiet hours that join the outage go with it.
    assert np.isnan(cleaned.counts).sum() < 24 * (days + 1)


@pytest.mark.parametrize("keywords", [{}, {"dates": None}])
def test_hours_are_found_in_rows_of_any_order(keywords):
    counts, order = simulated(8000), np.random.default_rng(1).permutation(len(DATES))
    counts[100, 9:15] = 0
    data = with_outage(counts[order], **({"dates": DATES[order]} | keywords))
    assert np.argwhere(data.outages[np.argsort(order)]).tolist() == [[100, h] for h in range(9, 15)]
    assert "6 bins at 'a'" in outage_note({"a": data, "b": kj.datasets.i94()})


def test_the_warning_says_when():
    counts = simulated(80_000)
    counts[3, 20:] = counts[4] = 0
    with pytest.warns(kj.DataWarning, match="from 2022-01-04 20:00 to 2022-01-06 00:00"):
        kj.Counts(counts, unit="hours", dates=DATES)


SUMMER = np.cos((DATES.day_of_year.to_numpy() - 196) * 2 * np.pi / 365)
TRUE_ZEROS = {
    "closed at night": simulated(5000, SHAPE * (abs(np.arange(24) - 12) < 5)),
    "closed on Sundays": simulated(5000 * (DATES.day_of_week < 6)),
    "closed at weekends": simulated(5000 * (DATES.day_of_week < 5)),
    "late on Sundays": simulated(
        5000, SHAPE * ~np.outer(DATES.day_of_week == 6, np.arange(24) < 12)
    ),
    "short winter days": simulated(
        5000, SHAPE * (abs(np.arange(24) - 12) < 6 + 3 * SUMMER[:, None])
    ),
    "closed each winter": simulated(400 * (SUMMER > -0.5)),
    "fading in one winter": simulated(
        np.where(
            DATES.year == 2022,
            400 * (SUMMER + 0.5).clip(0),
            np.minimum(400, 4 * (DATES.day_of_year - 40)).to_numpy().clip(0),
        )
    ),
    "a sighting in three weeks": simulated(0.05),
    "three a day": simulated(3),
    "nothing at all": simulated(0),
}


def test_sparse_counts_need_no_dates():
    assert outage_note(kj.Counts(simulated(0.03), unit="hours")) == ""


@pytest.mark.parametrize("name", TRUE_ZEROS)
def test_true_zeros_stay(name):
    data = kj.Counts(TRUE_ZEROS[name], unit="hours", dates=DATES)
    assert outage_note(data) == ""
    np.testing.assert_array_equal(data.without_outages().counts, TRUE_ZEROS[name])


def test_directions_have_only_whole_days_of_outage():
    wind = np.random.default_rng(0).poisson(40, (30, 16)).astype(float)
    wind[5, :12] = wind[9] = 0
    data = with_outage(wind, unit="degrees", dates=None)
    assert data.outages.sum(axis=1).nonzero()[0].tolist() == [9]


def test_events_that_stop_inside_their_window_are_noted():
    seconds = np.random.default_rng(0).integers(0, 30 * 86400, 6000)
    times = np.datetime64("2024-01-01", "s") + seconds[seconds // 86400 != 9].astype("m8[s]")
    stated = kj.Events(times, windows=[("2024-01-01", "2024-01-31")])
    assert "1 whole day" in outage_note(stated)
    assert outage_note(kj.Events(times)) == outage_note(kj.datasets.bears()) == ""


def test_a_file_s_outages_are_left_out_by_method_keyword_or_flag(tmp_path, capsys):
    counts = simulated(80_000)[:28]
    counts[9, 6:] = counts[10] = 0
    times = pd.date_range(DATES[0], periods=counts.size, freq="h")
    pd.DataFrame({"time": times, "count": counts.ravel()}).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    with pytest.warns(kj.DataWarning, match="2022-01-10 06:00 to 2022-01-12 00:00"):
        kept = kj.read(path)
    loaded = storage.data_from_arrays(*storage.data_to_arrays(kept))
    assert outage_note(loaded) == outage_note(kept) != ""
    at_once = kj.read(path, without_outages=True)
    for cleaned in (kept.without_outages(), loaded.without_outages(), at_once):
        np.testing.assert_array_equal(cleaned.counts, np.where(counts > 0, counts, np.nan))
        assert "zeros are kept" not in f"{cleaned} {cleaned.report}"
    assert "zeros are kept" in kept.report.warnings[0]
    assert at_once.report.left_out[-1].lines == [[224, 265]]
    assert main(["inspect", str(path), "--without-outages"]) == 0
    assert "42 rows, likely outage" in capsys.readouterr().out


def test_counts_check_what_read_checks():
    with pytest.warns(kj.DataWarning, match="only zeros, between busy ones"):
        kj.Counts(
            [0] * 7 + [300, 280, 200, 210, 250, 260, 270, 330, 300, 290] + [0] * 7, unit="hours"
        )
    sparse = simulated(5)
    with pytest.warns(kj.DataWarning, match="omit empty intervals"):
        kj.Counts(np.where(sparse > 0, sparse, np.nan), unit="hours")


@pytest.mark.slow
def test_real_cycle_paths_are_flagged_only_where_they_stopped():
    path = Path(__file__).parents[3] / "shared" / "series" / "muenster_bike_15min.csv.gz"
    if not path.exists():
        pytest.skip("../shared/series is absent")
    paths = kj.read_groups(path, by="site", without_outages=True)
    hours = {
        name: sum(x["hours"] for x in data.report.facts["outages"]) for name, data in paths.items()
    }
    assert hours["Grevener Straße"] == 299.75
    # The quietest path is empty on many nights and holiday evenings, and stopped once.
    assert hours["Kanalpromenade, Abschnitt 6"] == 8
    assert sum(map(bool, hours.values())) == 4
