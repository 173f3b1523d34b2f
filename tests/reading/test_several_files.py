"""A list of files is one series."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import kjbayes as kj
from kjbayes.cli import main
from kjbayes.reading.sources import several


@pytest.fixture
def files(write):
    return lambda *parts: [write(part, f"{k}.csv") for k, part in enumerate(parts)]


@pytest.fixture
def logs(plain):
    return [[plain[0], *plain[start : start + 24]] for start in (1, 25, 49)]


@pytest.fixture
def stamps():
    seconds = np.sort(np.random.default_rng(0).integers(0, 3 * 86400, 900))
    seconds[[300, 499]] = seconds[[299, 500]]
    return list(map(str, np.datetime64("2024-03-14", "s") + seconds))


@pytest.mark.parametrize("small", [False, True])
def test_a_log_a_day_in_any_order(files, logs, check, tmp_path, small, monkeypatch):
    if small:
        monkeypatch.setattr(several, "_HEAD_CELLS", 10)
        monkeypatch.setattr(several, "_KEPT_BYTES", 10)
    paths = files(*logs)
    for source in (paths, paths[::-1], tuple(map(str, paths)), tmp_path.glob("*.csv")):
        check(data := kj.read(source))
    assert "source: 3 files" in repr(data)


def test_each_file_has_its_own_form(files, logs, check, tmp_path):
    swapped = ["Bridge", "", *(";".join(line.upper().split(",")[::-1]) for line in logs[1])]
    first, second, third = files([*logs[0], "Printed by,the office"], swapped, logs[2][1:])
    check(kj.read([first, second, third]))
    typed = pd.read_csv(first, nrows=24, parse_dates=["time"]).astype({"time": "M8[ns]"})
    typed.to_parquet(tmp_path / "typed.parquet")
    check(kj.read([typed, second, third]))
    last = pd.read_csv(third, names=["time", "count"])
    check(kj.read([second, tmp_path / "typed.parquet", last]))


def test_one_file_settles_the_dates_of_the_others(files):
    days = [[f"{day}/03/2024 {h}:00,{h + day}" for h in range(24)] for day in (11, 12, 13)]
    data = kj.read(files(*(["time,count", *day] for day in days)))
    assert data.dates.astype(str).tolist() == ["2024-03-11", "2024-03-12", "2024-03-13"]


def test_overlapping_counts_follow_the_rules_for_repeats(files, plain, check, table):
    later = [plain[0], *plain[30:]]
    check(data := kj.read(files(plain[:41], later)))
    assert data.report.facts["repeats"] == 11
    later[2] = later[2].split(",")[0] + ",1"
    with pytest.warns(kj.DataWarning, match=r"line 32 of \S*0.csv, line 3 of \S*1.csv"):
        data = kj.read(files(plain[:41], later))
    assert (data.n, data.exposure[1, 6]) == (table.sum() + 1, 2)
    with pytest.raises(ValueError, match="list of files is read as one counter's"):
        kj.read(files(plain, [plain[0], *(line + "1" for line in plain[1:])]))


def test_events_that_two_exports_share_count_once(files, stamps):
    # Both cuts fall between two events of one stamp.
    paths = files(["time", *stamps[:500]], ["time", *stamps[300:]], ["time", *stamps[400:450]])
    for order in (paths, paths[::-1]):
        assert np.sort(kj.read(order).values).astype("M8[s]").astype(str).tolist() == stamps
    assert kj.read(paths, days=["2024-03-15"]).n == sum("03-15" in stamp for stamp in stamps)


def test_events_of_two_lanes_are_kept(files, stamps):
    with pytest.warns(kj.DataWarning, match="overlap in time with different events"):
        assert kj.read(files(["time", *stamps[::2]], ["time", *stamps[1::2]])).n == 900
    assert kj.read(files(["time", *stamps[:300]], ["time", *stamps[300:]])).n == 900


def test_faults_name_their_file(files, logs, check):
    with pytest.warns(kj.DataWarning, match=r"no data rows: '.*3.csv'"):
        check(kj.read(files(*logs, ["time,count"])))
    logs[2][5] = "soon,4"
    with pytest.warns(kj.DataWarning, match=r"unreadable time.*line 6 of \S*2.csv"):
        kj.read(files(*logs))
    logs[1][0] = "time,bikes"
    with pytest.raises(ValueError, match=r"1.csv lacks the column 'count'"):
        kj.read(files(*logs))
    with pytest.raises(ValueError, match="list of files is empty"):
        kj.read([])
    with pytest.raises(ValueError, match=r"use kj\.Events"):
        kj.read(["07:15", "08:00"])


@pytest.mark.slow
def test_groups_and_the_command_line(files, logs, check, table, capsys):
    sites = [["site," + log[0], *(f"{s},{x}" for s in "AB" for x in log[1:])] for log in logs]
    for data in (groups := kj.read_groups(paths := files(*sites), "site")).values():
        check(data)
    assert list(groups) == ["A", "B"]
    assert main(["inspect", *map(str, paths), "--where", "site=A", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n"] == table.sum()
    quick = ["--components", "1", "--draws", "20", "--chains", "1", "--json"]
    assert main(["fit", *map(str, paths), "--join", "--where", "site=A", *quick]) == 0
    assert json.loads(capsys.readouterr().out)["n"] == table.sum()


SEEDED = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])
DATE_FORMS = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]
# Friday to Monday, through the night on which Paris repeats an hour.
HOURS = pd.date_range("2024-10-25", "2024-10-28 23:00", freq="h", tz="Europe/Paris")
COUNTS = pd.Series(np.random.default_rng(1).permutation(len(HOURS)) + 50, HOURS)


def export(first_day, days, style, date_form):
    """Some whole days of one counter, as one of several programs would write them."""
    own = COUNTS[(HOURS.day >= first_day) & (HOURS.day < first_day + days)]
    writers = {
        "start": lambda start: f"{start:{date_form} %H:%M}",
        "to 24:00": lambda start: f"{start:{date_form}} {start.hour + 1:02d}:00",
        "to 00:00": lambda start: (
            f"{start.tz_localize(None) + pd.Timedelta('1h'):{date_form} %H:%M}"
        ),
        "last minute": lambda start: f"{start:{date_form} %H}:59",
        "range": lambda start: f"{start:{date_form} %H}:00 - {start.hour + 1:02d}:00",
        "offset": lambda start: start.isoformat(),
        "utc": lambda start: f"{start.tz_convert('UTC'):%Y-%m-%dT%H:%M:%SZ}",
        "epoch": lambda start: f"{start.timestamp():.0f}",
    }
    if style == "typed":
        return pd.DataFrame({"time": own.index, "count": own.to_numpy()})
    return pd.DataFrame({"time": list(map(writers[style], own.index)), "count": own.to_numpy()})


STYLES = [
    "start",
    "to 24:00",
    "to 00:00",
    "last minute",
    "range",
    "offset",
    "utc",
    "epoch",
    "typed",
]
EXPORTS = st.tuples(
    st.integers(25, 28), st.integers(1, 2), st.sampled_from(STYLES), st.sampled_from(DATE_FORMS)
)


def by_day(data):
    rows = np.hstack([data.counts, data.exposure]).tolist()
    return dict(zip(data.dates.tolist(), rows, strict=True))


@pytest.mark.slow
@settings(SEEDED, max_examples=30)
@given(st.lists(EXPORTS, min_size=2, max_size=3))
def test_counts_mean_in_a_list_what_they_mean_alone(exports):
    tables = [export(*choices) for choices in exports]
    alone = {}
    for table in tables:
        alone |= by_day(kj.read(table, timezone="Europe/Paris"))
    written = pd.concat(tables)["count"].unique().sum()
    for order in (tables, tables[::-1]):
        data = kj.read(order, timezone="Europe/Paris")
        assert by_day(data) == alone
        assert data.n == written


@pytest.mark.slow
@settings(SEEDED, max_examples=15)
@given(
    cut=st.integers(100, 200),
    overlap=st.sampled_from([0, 1, 2, 3, 50]),
    forms=st.lists(st.sampled_from(DATE_FORMS), min_size=2, max_size=2),
)
def test_events_count_once_however_the_exports_are_cut(cut, overlap, forms):
    seconds = np.sort(np.random.default_rng(2).choice(4 * 86400, 300, replace=False))
    moments = pd.Timestamp("2024-03-14") + pd.to_timedelta(seconds, "s")
    pieces = moments[:cut], moments[cut - overlap :]
    tables = [
        pd.DataFrame({"time": piece.strftime(f"{form} %H:%M:%S")})
        for piece, form in zip(pieces, forms, strict=True)
    ]
    for order in (tables, tables[::-1]):
        np.testing.assert_array_equal(np.sort(kj.read(order).values), moments)


def day_log(date, hours=range(24)):
    return ["time,count", *(f"{date} {hour:02d}:00,{100 + hour * 7 % 24}" for hour in hours)]


def test_an_open_date_is_settled_only_by_files_that_agree(files):
    month_first = files(day_log("03/03/2024"), day_log("03/04/2024"), day_log("03/13/2024"))
    assert [date.day for date in kj.read(month_first).dates.tolist()] == [3, 4, 13]
    with pytest.raises(ValueError, match=r"In 1.csv: .*'03/04/2024'.*time_format="):
        kj.read(files(day_log("14/03/2024"), day_log("03/04/2024"), day_log("03/13/2024")))
    with pytest.raises(ValueError, match="time_format="):
        kj.read(files(day_log("14.03.2024"), day_log("03/04/2024")))
    with pytest.raises(ValueError, match="day first or year first"):
        kj.read(files(day_log("24-03-14"), day_log("24-03-15")))


def test_a_short_log_that_may_end_its_intervals_is_named(files):
    paths = files(day_log("2024-03-14", range(1, 25)), day_log("2024-03-15", range(1, 12)))
    with pytest.warns(kj.DataWarning, match=r"stamps of '1.csv' are taken to start.*stamp='end'"):
        assert np.isnan(kj.read(paths).counts[1, 0])
    assert kj.read(paths, stamp="end").counts[:, 0].tolist() == [107, 107]


def test_a_file_in_utc_asks_for_the_zone_as_it_would_alone():
    tables = [export(25, 1, "offset", ""), export(28, 1, "utc", "")]
    with pytest.warns(kj.DataWarning, match="In 'table 1': The times are in UTC"):
        kj.read(tables)


def test_each_file_has_its_own_dates_and_stamps():
    tables = [export(25, 1, "start", "%Y-%m-%d"), export(25, 2, "to 24:00", "%d.%m.%Y")]
    for order in (tables, tables[::-1]):
        assert kj.read(order).counts.ravel().tolist() == COUNTS[:48].tolist()


def test_dates_are_filled_down_in_the_file_that_needs_it(files):
    full = [f"2024-03-{day},{hour}:00,{hour + day}" for day in (14, 15) for hour in range(24)]
    sparse = [f"{'' if hour else '2024-03-16'},{hour}:00,{hour + 16}" for hour in range(24)]
    data = kj.read(files(["date,time,count", *full], ["date,time,count", *sparse]))
    assert data.counts[:, 5].tolist() == [19, 20, 21]


def test_rounded_events_end_their_intervals_only_in_the_file_that_shows_it(files):
    starts = ["time", *(f"2024-03-14 {hour:02d}:00" for hour in range(24))]
    ends = ["time", *(f"2024-03-15 {hour:02d}:00" for hour in range(1, 25))]
    paths = files(starts, ends)
    for order in (paths, paths[::-1]):
        assert (kj.read(order, count=False).binned().counts == 1).all()


def test_an_export_with_offsets_repeats_one_without():
    tables = [export(25, 2, "offset", ""), export(26, 1, "start", "%d.%m.%Y")]
    assert kj.read(tables).n == tables[0]["count"].sum()
