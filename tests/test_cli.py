import json
import os
import sys

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.cli import main
from kjbayes.cli.parser import build_parser
from kjbayes.cli.sources import files_in, sites_of
from kjbayes.utils.alerts import collecting


@pytest.fixture
def counter_file(tmp_path, weekdays):
    times = (weekdays.dates[:15, None] + np.arange(24).astype("m8[h]")).ravel()
    table = pd.DataFrame({"time": times, "vehicles": weekdays.counts[:15].ravel().astype(int)})
    table.to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv"


# Enough to converge, where the draws themselves are not the point.
SHORT = ["--family", "von-mises", "--draws", 400, "--chains", 2]


def run(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


@pytest.mark.slow
def test_the_demo_shows_the_readmes_fit_beside_von_mises(tmp_path, capsys):
    status, out, err = run(capsys, "demo", "--out", tmp_path)
    with collecting() as warned:
        readme = kj.sample(kj.datasets.i94(days="weekdays"), components=3, seed=1)
    assert (status, err) == (0, "".join(f"warning: {text}\n" for text in warned))
    assert all(clock in out for clock in kj.traffic.peak_times(readme).summary()["clock"])
    assert kj.traffic.busiest_hour(readme).summary().loc["start", "clock"] in out
    assert "Quote the peaks of the counts (07:" in out
    assert f"misplaces {readme.check().misplaced:.1%}" in out
    assert out.index("kato-jones 3 ") < out.index("von-mises 3 ")
    written = {path.name for path in tmp_path.iterdir()}
    assert {"fit.png", "ppc.png", "comparison.png", "report.html"} <= written


def test_inspect(counter_file, capsys, weekdays):
    assert "vehicles" in run(capsys, "inspect", counter_file)[1]
    assert (
        json.loads(run(capsys, "inspect", counter_file, "--json")[1])["n"]
        == weekdays.counts[:15].sum()
    )


def test_fit_writes_what_it_prints(counter_file, tmp_path, capsys):
    status, out, _ = run(capsys, "fit", counter_file, *SHORT, "--out", tmp_path / "new", "--json")
    printed, saved = (
        pd.DataFrame(json.loads(out)["summary"]),
        kj.load(tmp_path / "new" / "posterior.nc"),
    )
    # Two von Mises components do not fit a motorway, and that is a warning, not an error.
    assert (status, json.loads(out)["check"]["passed"]) == (0, False)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "new" / "summary.csv")["mean"], printed["mean"]
    )
    np.testing.assert_allclose(saved.summary()["mean"], printed["mean"])
    assert repr(saved.data) == repr(kj.read(counter_file))


def test_compare(counter_file, tmp_path, capsys):
    flags = ["--components", "1-2", "--families", "kato-jones", "von-mises", "--criterion", "cv"]
    table = json.loads(
        run(capsys, "compare", counter_file, *flags, "--out", tmp_path, "--json")[1]
    )["comparison"]
    assert (len(table), table[0]["model"], table[0]["unit"]) == (4, "kato-jones 2", "day")
    assert (tmp_path / "comparison.png").exists()


def test_each_warning_is_printed_once(counter_file, capsys):
    flags = ["--components", 1, "--draws", 20, "--target-accept", 0.9]
    status, out, err = run(capsys, "fit", counter_file, *flags)
    warnings = [line.removeprefix("warning: ") for line in err.splitlines()]
    assert status == 0
    assert any("effective sample size" in text.lower() for text in warnings)
    # Notes under a table are wrapped.
    printed = " ".join((out + err).split()).lower()
    assert [printed.count(text.lower()) for text in warnings] == [1] * len(warnings)


def test_a_folder_that_cannot_be_written_is_found_before_the_file_is_read(tmp_path, capsys):
    (tmp_path / "file").touch()
    for command in (["fit", "absent.csv"], ["compare", "absent.csv"], ["demo"]):
        status, out, err = run(capsys, *command, "--out", tmp_path / "file" / "results")
        assert (status, out) == (1, "")
        assert "Choose another folder" in err


@pytest.mark.slow
def test_a_result_that_cannot_be_written_is_still_printed(counter_file, tmp_path, capsys):
    (tmp_path / "posterior.nc").mkdir()
    status, out, err = run(capsys, "fit", counter_file, *SHORT, "--out", tmp_path)
    assert status == 1
    assert "Peak times" in out
    assert "posterior.nc is a folder" in err


def test_a_reader_that_stops_early_loses_no_file(counter_file, tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w", encoding="utf-8") as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        flags = ["--components", "1", "--families", "von-mises", "--criterion", "cv"]
        assert main(["compare", str(counter_file), *flags, "--out", str(tmp_path)]) == 0
    assert (tmp_path / "comparison.png").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--components", "99"], "from 1 to 12"),
        (["--count", "cars"], "cars"),
        (["--holidays", "Narnia"], "country's code"),
        (["--priors", '{"a": 1}'], "keys from"),
    ],
)
def test_errors_are_a_line_on_standard_error(counter_file, capsys, flags, message):
    status, out, err = run(capsys, "fit", counter_file, "--json", *flags)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_a_missing_file(tmp_path, capsys):
    status, _, err = run(capsys, "inspect", tmp_path / "absent.csv")
    assert status == 1
    assert "absent.csv" in err


def test_a_folder_gives_its_data_files_and_names_the_rest(tmp_path):
    for name in ("b.CSV", "a.csv.gz", "~$b.xlsx", ".DS_Store", "README.txt", "map.pdf"):
        (tmp_path / name).touch()
    (tmp_path / "results").mkdir()
    with pytest.warns(kj.DataWarning, match=r"Not read from .*: README.txt and map.pdf\."):
        files = files_in([str(tmp_path), "other.csv"], tmp_path / "results")
    assert files == [str(tmp_path / "a.csv.gz"), str(tmp_path / "b.CSV"), "other.csv"]


def test_a_folder_that_cannot_be_read_gets_advice(counter_file, tmp_path, capsys):
    (tmp_path / "empty").mkdir()
    assert "has no data files" in run(capsys, "fit", tmp_path / "empty")[2]
    assert "Choose another folder" in run(capsys, "fit", tmp_path, "--out", tmp_path)[2]
    assert [path.name for path in tmp_path.glob("*.*")] == [counter_file.name]


def test_sites_are_told_apart_by_as_little_as_will_do():
    files = ["x/St. Anne.csv.gz", "north/counts.csv", "south/counts.csv", "x/a.csv", "x/a.xlsx"]
    sites = ["St. Anne", "north, counts", "south, counts", "a.csv", "a.xlsx"]
    assert list(sites_of(files).values()) == sites


def test_holidays_may_stand_before_the_files(counter_file, capsys):
    dates = ["2024-01-01", "2024-12-25"]
    args = build_parser().parse_args(["fit", "--holidays", *dates, str(counter_file)])
    assert (args.holidays, args.files) == (dates, [str(counter_file)])
    with pytest.raises(SystemExit):
        main(["fit", "--holidays", "US"])
    assert "FILE" in capsys.readouterr().err


def test_a_holiday_is_no_weekday(counter_file, capsys, weekdays):
    flags = [*SHORT, "--holidays", weekdays.dates[5]]
    status, out, _ = run(capsys, "fit", counter_file, *flags)
    others = np.delete(weekdays.counts[:15], 5, axis=0).sum(axis=1).mean()
    assert status == 0
    assert f"Average weekday: {others:,.0f} vehicles a day" in out


def test_stated_peaks_give_the_components_their_number_and_names(counter_file, capsys):
    peaks = {"morning": {"at": "08:00", "sd": "6h"}}
    flags = [*SHORT, "--priors", json.dumps({"peaks": peaks}), "--json"]
    about = json.loads(run(capsys, "fit", counter_file, *flags)[1])
    assert (about["components"], about["summary"][0]["quantity"]) == (1, "peak morning")
