import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import kjbayes as kj
from kjbayes.cli import main
from tests.support import bin_shares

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


class Fatal(kj.Counts):
    """Ends the worker that receives it, as running out of memory would."""

    def __reduce__(self):
        return os._exit, (1,)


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


def test_a_dask_cluster_gives_the_same_table(serial, tmp_path, capsys):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(
            kj.sample_many(COUNTERS, executor=client.get_executor()), serial
        )

        files = [str(tmp_path / name) for name in ("north.csv", "south.csv")]
        for file, data in zip(files, COUNTERS.values(), strict=False):
            times = pd.date_range("2024-01-01", periods=24, freq="h")
            pd.DataFrame({"time": times, "count": data.counts[0]}).to_csv(file, index=False)
        assert main(["fit", *files, "--scheduler", cluster.scheduler_address]) == 0
    assert "2 converged" in capsys.readouterr().out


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
    other = in_threads(COUNTERS, out=tmp_path, family="von-mises")
    assert set(other["file"]).isdisjoint(resumed["file"])


def test_a_mistake_in_the_settings_is_one_error():
    with pytest.raises(ValueError, match="family='normal'"):
        kj.sample_many(COUNTERS, family="normal")
    with pytest.raises(TypeError, match="drawz"):
        kj.sample_many(COUNTERS, drawz=5)


def test_real_counters_converge(scats_file):
    counters = kj.read_groups(scats_file, "Location")
    assert len(counters) == 49
    assert (in_threads(dict(list(counters.items())[::20]))["status"] == "converged").all()
