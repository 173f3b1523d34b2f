import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.batch.workers import pool_size
from kjbayes.cli import main
from tests.support import allowing, bin_shares

COUNTERS = {
    f"site/{k}": kj.Counts(
        np.random.default_rng(k).multinomial(100_000, bin_shares(kj.datasets.kobe())), unit="hours"
    )
    for k in range(3)
}


def in_threads(counters, **options):
    with ThreadPoolExecutor(1) as executor:
        return kj.sample_many(counters, executor=executor, **options)


@pytest.fixture(scope="module")
def serial():
    return in_threads(COUNTERS)


def test_each_row_is_that_of_a_single_fit(serial):
    rows = serial[serial["counter"] == "site/1"]
    alone = kj.sample(COUNTERS["site/1"], seed=int(rows["seed"].iloc[0])).summary()
    assert rows["mean"].tolist() == alone["mean"].tolist()
    assert serial["seed"].nunique() == 3


def test_the_table_has_each_roads_own_volumes_peaks_and_outages(weekdays):
    counts = weekdays.counts[:60].copy()
    counts[20:24] = 0
    days = {"whole": weekdays.counts[:60], "dead": counts}
    with allowing("outage"):
        roads = {name: kj.Counts(table, unit="hours") for name, table in days.items()}
    with pytest.warns(kj.FitWarning, match="gave a warning"):
        each = in_threads(roads, draws=200, chains=2).groupby("counter").first()
    means = days["whole"].mean(axis=0)
    figures = each.loc["whole", ["daily", "am_volume", "pm_volume"]].astype(float)
    np.testing.assert_allclose(figures, [means.sum(), means[:12].max(), means[12:].max()])
    assert each.loc["whole", ["am_start", "pm_start"]].tolist() == ["07:00", "16:00"]
    assert [peak[:2] for peak in each.loc["whole", "peaks"].split(", ")][:2] == ["07", "16"]
    assert each["problems"].str.contains("4 whole days").to_dict() == {"dead": True, "whole": False}


class Fatal(kj.Counts):
    """Ends the worker that receives it, as running out of memory would."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_bad_counters_and_a_dead_worker_lose_no_others(serial):
    bad = {
        "flat": kj.Counts([0, 5, 0]),
        "unread": ValueError("no such column"),
        "fatal": Fatal([1, 2]),
    }
    with pytest.warns(kj.FitWarning, match="3 of 4 counters"):
        table = kj.sample_many({**bad, "site/1": COUNTERS["site/1"]}, workers=2)
    failed = table[table["status"] == "failed"].set_index("counter")["problems"]
    assert ("one bin" in failed["flat"], failed["unread"], "died" in failed["fatal"]) == (
        True,
        "no such column",
        True,
    )
    assert (
        table["mean"].dropna().tolist()
        == serial.loc[serial["counter"] == "site/1", "mean"].tolist()
    )


@pytest.mark.slow
def test_a_dask_cluster_that_started_elsewhere_gives_the_same_table(
    serial, tmp_path, capsys, monkeypatch
):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        monkeypatch.chdir(tmp_path)
        table = kj.sample_many(COUNTERS, executor=client.get_executor(), out="fits")
        pd.testing.assert_frame_equal(table.drop(columns="file"), serial.drop(columns="file"))
        assert set(table["file"]) == set(os.listdir("fits"))

        files = [str(tmp_path / name) for name in ("north.csv", "south.csv")]
        for file, data in zip(files, COUNTERS.values(), strict=False):
            times = pd.date_range("2024-01-01", periods=24, freq="h")
            pd.DataFrame({"time": times, "count": data.counts[0]}).to_csv(file, index=False)
        assert main(["fit", *files, "--scheduler", cluster.scheduler_address, "--out", "new"]) == 0
    assert len(list(tmp_path.glob("new/*.html"))) == 3
    assert "2 converged" in capsys.readouterr().out


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, serial):
    script = (
        "import sys, kjbayes as kj; from tests.test_batch import COUNTERS; "
        "kj.sample_many(COUNTERS, out=sys.argv[1], workers=1)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], stderr=subprocess.DEVNULL
    ) as run:
        while not list(tmp_path.glob("*.nc")) and run.poll() is None:
            time.sleep(0.01)
        run.kill()
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.nc")}
    assert 1 <= len(written) < 3
    resumed = in_threads(COUNTERS, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.drop(columns="file"), serial.drop(columns="file"))
    assert {path: path.stat().st_mtime_ns for path in written} == written


INTERRUPTED = """
import multiprocessing, signal, sys, time, kjbayes as kj
from tests.test_batch import COUNTERS, Endless

signal.signal(signal.SIGINT, signal.default_int_handler)
counters = {"first": COUNTERS["site/0"], "endless": Endless([1, 2]), **COUNTERS}
try:
    kj.sample_many(counters, out=sys.argv[1], workers=1)
except KeyboardInterrupt:
    print("workers left:", len(multiprocessing.active_children()))
"""


class Endless(kj.Counts):
    """Keeps the worker that receives it busy for longer than a test waits."""

    def __reduce__(self):
        return time.sleep, (600,)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no process groups to signal")
@pytest.mark.slow
@pytest.mark.parametrize("sender", ["killpg", "kill"], ids=["terminal", "notebook"])
def test_ctrl_c_ends_the_workers_and_keeps_what_was_finished(tmp_path, sender):
    command = [sys.executable, "-c", INTERRUPTED, tmp_path]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as run:
        try:
            while not list(tmp_path.glob("*.nc")) and run.poll() is None:
                time.sleep(0.05)
            getattr(os, sender)(run.pid, signal.SIGINT)
            assert run.communicate(timeout=120) == ("workers left: 0\n", "")
        finally:
            run.kill()
    assert [path.name.split("-")[0] for path in tmp_path.iterdir()] == ["first"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no process groups to signal")
def test_ctrl_c_while_the_workers_start_prints_no_traceback(tmp_path):
    # Each worker imports the script again, and says so before it gets any further.
    script = tmp_path / "script.py"
    script.write_text(
        f"if __name__ != '__main__':\n    print('starting', flush=True)\n"
        f"    import time; time.sleep(2)\nelse:{textwrap.indent(INTERRUPTED, '    ')}"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command, env = [sys.executable, script, tmp_path], os.environ | {"PYTHONPATH": os.getcwd()}
    with subprocess.Popen(command, start_new_session=True, env=env, **pipes) as run:
        try:
            assert run.stdout.readline() == "starting\n"
            os.killpg(run.pid, signal.SIGINT)
            assert run.communicate(timeout=120) == ("workers left: 0\n", "")
        finally:
            run.kill()


@pytest.mark.slow
def test_auto_gives_each_counter_its_own_model_and_resumes_with_it(tmp_path):
    rng = np.random.default_rng(0)
    counters = {
        "one peak": rng.vonmises(1, 6, 600),
        "two peaks": rng.vonmises(np.repeat([1, 4], 300), 6),
    }
    options = {"components": "auto", "family": "von-mises", "draws": 500, "chains": 2}
    table = in_threads(counters, out=tmp_path, **options)
    each = table.groupby("counter").first()
    assert each["components"].to_dict() == {"one peak": 1, "two peaks": 2}
    saved = kj.load(tmp_path / each.loc["two peaks", "file"])
    assert saved.comparison["chosen"].idxmax() == "von-mises 2"
    pd.testing.assert_frame_equal(in_threads(counters, out=tmp_path, **options), table)


@pytest.mark.slow
def test_auto_finds_the_published_mixtures_family_and_size():
    table = in_threads({"a": COUNTERS["site/0"]}, components="auto", family="auto")
    assert (table["family"].iloc[0], table["components"].iloc[0]) == ("kato-jones", 2)


QUICK = {"components": 1, "draws": 20, "chains": 1, "tune": 30, "target_accept": 0.9}


def quick_fit(data, out, **options):
    with allowing("gave a warning"):
        return in_threads({"a": data}, out=out, **QUICK | options)


def dated(start):
    counts = np.vstack([data.counts for data in COUNTERS.values()])
    return kj.Counts(counts, unit="hours", dates=pd.date_range(start, periods=3))


@pytest.mark.slow
def test_a_result_is_reused_only_while_all_that_decides_it_is_unchanged(tmp_path, monkeypatch):
    def file(start="2024-01-01", **options):
        return quick_fit(dated(start), tmp_path, **options)["file"].iloc[0]

    first = quick_fit(dated("2024-01-01"), tmp_path)
    written = (path := tmp_path / first["file"].iloc[0]).stat().st_mtime_ns
    same = {"draws": np.int64(20), "priors": {}, "family": "kato-jones", "cores": 2}
    pd.testing.assert_frame_equal(quick_fit(dated("2024-01-01"), tmp_path, **same), first)
    assert path.stat().st_mtime_ns == written

    files = [path.name, file("2025-01-01"), file(seed=1), file(priors={"skew": 3})]
    files.append(file(family="von-mises"))
    monkeypatch.setattr("kjbayes.batch.counter.__version__", "99.0")
    assert len({*files, file()}) == 6


def test_a_damaged_result_is_fitted_again(tmp_path):
    first = quick_fit(COUNTERS["site/0"], tmp_path)
    path = tmp_path / first["file"].iloc[0]
    path.write_bytes(path.read_bytes()[:5000])
    pd.testing.assert_frame_equal(quick_fit(COUNTERS["site/0"], tmp_path), first)
    assert kj.load(path).seed == first["seed"].iloc[0]


def test_a_folder_that_cannot_be_written_is_found_before_any_fit(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Choose another folder"):
        kj.sample_many(COUNTERS, out=tmp_path / "file" / "fits", executor=object())


def test_the_default_pool_keeps_to_the_cores_granted_and_to_the_limit_of_windows(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 5, 9}, raising=False)
    assert (pool_size(None, 500), pool_size(None, 2), pool_size(8, 500)) == (3, 2, 8)
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(sys, "platform", "win32")
    assert (pool_size(None, 500), pool_size(100, 500)) == (61, 61)


def test_a_mistake_in_the_settings_is_one_error():
    with pytest.raises(ValueError, match="family='normal'"):
        kj.sample_many(COUNTERS, family="normal")
    with pytest.raises(TypeError, match="drawz"):
        kj.sample_many(COUNTERS, drawz=5)
    with pytest.raises(ValueError, match="draws=0"):
        kj.sample_many(COUNTERS, "auto", family="auto", draws=0)
    with pytest.raises(ValueError, match="components='many'"):
        kj.sample_many(COUNTERS, "many")


@pytest.mark.slow
def test_real_counters_converge(scats_file):
    counters = kj.read_groups(scats_file, "Location")
    assert len(counters) == 49
    with allowing("gave a warning"):
        table = in_threads(dict(list(counters.items())[::20]))
    assert (table["status"] == "converged").all()


def test_a_runaway_counter_is_named_among_the_problems(weekdays):
    counts = weekdays.counts[:60].copy()
    counts[20:25] *= 20
    tables = {"sound": weekdays.counts[:60], "runaway": counts}
    dates = weekdays.dates[:60]
    roads = {name: kj.Counts(table, unit="hours", dates=dates) for name, table in tables.items()}
    with pytest.warns(kj.FitWarning, match="gave a warning"):
        table = in_threads(roads, components=1, family="von-mises", draws=100, chains=1)
    problems = table.groupby("counter")["problems"].first()
    assert f"{dates[20]} to {dates[24]}" in problems["runaway"]
    assert "Suspect" not in problems["sound"]


@pytest.mark.slow
def test_stated_peaks_set_the_size_and_a_changed_one_is_fitted_again(tmp_path):
    def fit(at):
        priors = kj.Priors(peaks={"rush": kj.Peak(at, sd="6h")})
        one = {"site": COUNTERS["site/0"]}
        with pytest.warns(kj.FitWarning, match="gave a warning"):
            table = in_threads(one, priors=priors, family="von-mises", draws=100, out=tmp_path)
        return table.iloc[0]

    first, again, moved = map(fit, ["08:00", "08:00", "09:00"])
    assert (first["components"], first["quantity"]) == (1, "peak rush")
    assert first["file"] == again["file"] != moved["file"]
