import json

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.cli import main


@pytest.fixture
def counter_file(tmp_path, weekdays):
    times = (weekdays.dates[:15, None] + np.arange(24).astype("m8[h]")).ravel()
    table = pd.DataFrame({"time": times, "vehicles": weekdays.counts[:15].ravel().astype(int)})
    table.to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv"


def run(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def test_demo(tmp_path, capsys):
    status, out, err = run(capsys, "demo", "--out", tmp_path)
    assert (status, err) == (0, "")
    assert "07:24 (07:2" in out
    assert out.index("kato-jones 2 ") < out.index("von-mises 3 ") < out.index("von-mises 2 ")
    assert {"fit.png", "ppc.png", "comparison.png"} <= {path.name for path in tmp_path.iterdir()}


def test_inspect(counter_file, capsys, weekdays):
    assert "vehicles" in run(capsys, "inspect", counter_file)[1]
    assert (
        json.loads(run(capsys, "inspect", counter_file, "--json")[1])["n"]
        == weekdays.counts[:15].sum()
    )


def test_fit_writes_what_it_prints(counter_file, tmp_path, capsys):
    status, out, _ = run(
        capsys, "fit", counter_file, "--family", "von-mises", "--out", tmp_path / "new", "--json"
    )
    printed, saved = (
        pd.DataFrame(json.loads(out)["summary"]),
        kj.load(tmp_path / "new" / "posterior.nc"),
    )
    assert status == 0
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


@pytest.mark.filterwarnings("always::kjbayes.FitWarning")
def test_many_counters_with_a_name_that_a_spreadsheet_would_run(counter_file, tmp_path, capsys):
    table = pd.read_csv(counter_file)
    pd.concat([table.assign(site="=1+1"), table.assign(site="dead", vehicles=0)]).to_csv(
        counter_file, index=False
    )
    status, _, err = run(
        capsys, "fit", counter_file, "--by", "site", "--family", "von-mises", "--out", tmp_path
    )
    statuses = pd.read_csv(tmp_path / "summary.csv").groupby("counter")["status"].first()
    assert statuses.to_dict() == {"'=1+1": "converged", "dead": "failed"}
    assert status == 1
    assert "1 of 2 counters failed" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--components", "99"], "from 1 to 12"),
        (["--count", "cars"], "cars"),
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
