import datetime
import errno
import json
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from kjbayes.core.results import netcdf
from kjbayes.core.results.storage import arrays_to_group, group_to_arrays
from kjbayes.utils.alerts import collecting
from tests.results.warning_patterns import HIGH_PARETO_K, LACK_OF_FIT, SHORT_CHAINS
from tests.support import EXAMPLES, TAU, allowing, shifting_days

FIXTURE = Path(__file__).parent / "format_1.nc"


def data_of(kind, truth, rng):
    angles, stamps = truth.rvs(1200, rng), np.sort(shifting_days(truth, 12, 100, rng))
    counts = rng.poisson(40 * truth.pdf(np.arange(24) * TAU / 24) + 1, (12, 24)).astype(float)
    counts[0, :5] = np.nan
    return {
        "angles": lambda: kj.Events(angles[:200]),
        "degrees": lambda: kj.Events(np.round(angles * 36 / TAU) * 10, "degrees"),
        "windows": lambda: kj.Events(angles[angles > 1], windows=[(1, TAU)]),
        "stamps": lambda: kj.Events(stamps[60:]),
        "counts": lambda: kj.Counts(
            counts,
            np.arange(3, 28),
            "hours",
            dates=pd.date_range("2024", periods=12),
            exposure=[2] + [1] * 23,
        ),
    }[kind]()


@pytest.mark.parametrize(
    "kind",
    [
        "stamps",
        "counts",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("angles", "degrees", "windows")),
    ],
)
@settings(max_examples=3)
@given(
    family=st.sampled_from(list(FAMILIES)), components=st.integers(1, 2), seed=st.integers(0, 99)
)
def test_save_then_load_changes_nothing(tmp_path_factory, kind, family, components, seed):
    path, data = (
        tmp_path_factory.mktemp("saved") / "fit.nc",
        data_of(kind, EXAMPLES[family], np.random.default_rng(seed)),
    )
    # Chains this short warn, and the loaded fit must repeat the warnings.
    with collecting() as warned:
        saved = kj.sample(
            data,
            components,
            family=family,
            priors={"skew": 4},
            draws=40,
            chains=2,
            tune=100,
            target_accept=0.9,
            seed=seed,
        )
    saved.save(path)
    loaded = kj.load(path)
    assert list(loaded.problems) == warned
    assert loaded.comparison is None
    assert (loaded.seed, loaded.priors, loaded.variation) == (
        seed,
        kj.Priors(skew=4),
        saved.variation,
    )
    assert repr(loaded.data) == repr(data)
    assert loaded.map.log_likelihood == pytest.approx(saved.map.log_likelihood)
    pd.testing.assert_frame_equal(loaded.summary(), saved.summary())
    assert loaded.idata.equals(saved.idata)
    with allowing(HIGH_PARETO_K):
        assert loaded.loo().elpd == saved.loo().elpd
    with az.from_netcdf(path) as opened:
        assert opened.posterior.equals(saved.idata.posterior)
        assert "numba" in json.loads(opened.attrs["kjbayes"])["versions"]


def test_a_version_1_file_opens_whole():
    posterior = kj.load(FIXTURE)
    assert posterior.data.n == kj.datasets.i94(pd.bdate_range("2017-05-01", "2017-05-19")).n
    assert (posterior.variation, posterior.seed, posterior.priors.uniform) == ("days", 7, 2.0)
    assert posterior.summary().loc["peak 1", "mean"] == pytest.approx(7.3, abs=0.2)
    assert posterior.loo().unit == "day"
    assert posterior.loo().elpd == pytest.approx(posterior.map.log_likelihood, rel=1e-3)


def test_files_that_cannot_be_read_say_why(tmp_path):
    path, whole = tmp_path / "fit.nc", FIXTURE.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:-1], b"", b"time,count"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated"):
            kj.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["kjbayes_format_version"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        kj.load(path)
    xr.Dataset({"x": ("t", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not saved by kjbayes"):
        kj.load(path)
    with pytest.raises(FileNotFoundError):
        kj.load(tmp_path / "absent.nc")


@pytest.fixture(scope="module")
def new_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    kj.load(FIXTURE).save(path)
    return path


def test_damage_anywhere_in_a_new_file_is_found_before_hdf5_sees_it(
    new_file, tmp_path, monkeypatch
):
    def parse(*_, **__):
        pytest.fail("a damaged file reached HDF5")

    monkeypatch.setattr(xr, "open_datatree", parse)
    path, whole = tmp_path / "fit.nc", new_file.read_bytes()
    zeroed = [
        whole[:start] + bytes(len(whole[start : start + 4096])) + whole[start + 4096 :]
        for start in range(0, len(whole), 4096)
    ]
    flipped = [
        whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for place in [*range(60), *range(len(whole) - 60, len(whole))]
    ]
    cut = [whole[:end] for end in (4, 9, 4096, -100, -1)]
    for damaged in {*zeroed, *flipped, *cut} - {whole}:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            kj.load(path)


def test_a_file_edited_through_hdf5_is_not_taken_for_damaged(new_file, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes(new_file.read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["project"] = "ring road"
    assert kj.load(path).seed == 7


SAVE_UNDER_A_LIMIT = """
import gc, resource, sys, kjbayes as kj
from kjbayes.utils.files import writable_folder

posterior = kj.load(sys.argv[1])
posterior.save(sys.argv[2] + ".whole")
for limit in (0, 2000, 30_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        posterior.save(sys.argv[2]) if limit else writable_folder(sys.argv[3])
    except OSError as error:
        print(error)
    gc.collect()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_write_that_fails_part_way_leaves_the_old_file_and_a_live_process(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes(b"old")
    run = subprocess.run(
        [sys.executable, "-c", SAVE_UNDER_A_LIMIT, FIXTURE, path, tmp_path],
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr) == (0, "")
    folder, *saves = run.stdout.splitlines()
    assert "Choose another folder" in folder
    assert len(saves) == 2
    assert all(line.startswith(f"[Errno {errno.EFBIG}] {path} could not be") for line in saves)
    assert path.read_bytes() == b"old"
    assert {file.name for file in tmp_path.iterdir()} == {"fit.nc", "fit.nc.whole"}


@pytest.mark.slow
def test_a_fit_can_be_saved_while_a_dask_client_is_open(tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster):
        kj.load(FIXTURE).save(tmp_path / "fit.nc")
        assert kj.load(tmp_path / "fit.nc").seed == 7


def test_a_path_that_cannot_be_a_file_says_why(tmp_path):
    posterior = kj.load(FIXTURE)
    with pytest.raises(IsADirectoryError, match="name of a file"):
        posterior.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        posterior.save(tmp_path / "absent" / "fit.nc")


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (np.float32, {"seed": np.uint64(2**63), "target_accept": np.float32(0.9)}),
        (">f8", {"seed": 10**40, "target_accept": Fraction(9, 10)}),
        (np.float16, {"seed": np.random.default_rng(0), "target_accept": np.array(0.9)}),
        (np.uint16, {"seed": 0, "target_accept": 0.9, "priors": {"skew": np.int8(3)}}),
    ],
)
def test_whatever_sample_accepts_can_be_saved(tmp_path, values, options):
    degrees = np.degrees(EXAMPLES["von-mises"].rvs(200, 0)).astype(values)[::2]
    sizes = {"draws": np.int64(20), "chains": np.int32(2), "tune": np.uint16(50)}
    with allowing(*SHORT_CHAINS, LACK_OF_FIT):
        data = kj.Events(degrees, np.str_("degrees"), resolution=np.int64(0))
        saved = kj.sample(data, np.int64(1), **sizes, **options)
    saved.save(tmp_path / "fit.nc")
    loaded = kj.load(tmp_path / "fit.nc")
    assert (loaded.seed, loaded.trace.settings["draws"]) == (saved.seed, 20)
    np.testing.assert_array_equal(loaded.data.values, data.values)
    np.testing.assert_array_equal(loaded.density([1.0]), saved.density([1.0]))


def test_any_report_can_be_saved(tmp_path):
    posterior = kj.load(FIXTURE)
    posterior.data.notes = ("nul \0, a lone surrogate \udcff and Münster",)
    report = posterior.data.report = {
        np.int64(3): np.arange(2),
        ("site", 1): [np.bool_(True), np.float32(0.5), np.timedelta64(15, "m")],
        "when": [datetime.date(2024, 5, 1), np.array(["2024-05-02"], "M8[D]"), pd.NaT],
        "source": Path("counts.csv"),
        "long": "x" * 100_000,
    }
    report["itself"] = report
    posterior.save(tmp_path / "fit.nc")
    loaded = kj.load(tmp_path / "fit.nc").data
    assert loaded.notes == posterior.data.notes
    assert isinstance(loaded.report.pop("itself"), str)
    assert loaded.report == {
        "3": [0, 1],
        "('site', 1)": [True, 0.5, "15 minutes"],
        "when": ["2024-05-01", ["2024-05-02"], "NaT"],
        "source": "counts.csv",
        "long": report["long"],
    }


def test_the_comparison_is_saved_with_its_notes(tmp_path):
    posterior = kj.load(FIXTURE)
    with allowing(HIGH_PARETO_K):
        table = kj.compare({"first": posterior, "second": posterior})
    table.attrs["notes"].append("Why the first was chosen.")
    kj.Posterior(replace(posterior.trace, comparison=table)).save(tmp_path / "fit.nc")
    loaded = kj.load(tmp_path / "fit.nc").comparison
    pd.testing.assert_frame_equal(loaded, table, check_exact=True)
    assert (loaded.attrs, repr(loaded)) == (table.attrs, repr(table))


def test_a_file_says_what_kind_of_fit_it_holds(new_file, tmp_path):
    path = tmp_path / "other.nc"
    group = xr.Dataset({"names": ("n", ["a", "ü"]), "scalar": 1.5, "none": ("m", np.empty(0))})
    netcdf.write_tree(path, {"parts/first": group}, {"kind": "forecast", "size": np.int64(2)})
    tree, description = netcdf.read_tree(path)
    assert tree["parts/first"].to_dataset().equals(group)
    assert description == {"kind": "forecast", "size": 2}
    kinds = [netcdf.file_kind(file) for file in (FIXTURE, new_file, path)]
    assert kinds == ["posterior", "posterior", "forecast"]
    with pytest.raises(ValueError, match="holds a forecast"):
        kj.load(path)


def test_arrays_named_like_anothers_dimensions_come_back():
    arrays = {"values": np.ones((2, 3)), "values_0": np.zeros((2, 3))}
    tree = xr.DataTree.from_dict({"group": arrays_to_group(arrays)})
    assert set(group_to_arrays(tree, "group")) == set(arrays)
