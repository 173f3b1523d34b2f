"""Imports, compilation caches, and the files that releases saved."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kjbayes as kj
from tests.support import sample_with_misfit

PACKAGE = Path(kj.__file__).parent


# Each was written by a release, and stands for the files that its users hold. If one no longer
# opens, mend the code. A new format gets a new file and a new line here.
RELEASED_FILES = {
    "format_1.nc": "0f959fc5a04ea6bc29aabc84427e9eb347419de63aa6f4fd17ee19adaf231617",
    "format_2.nc": "41fcb776675e110e919e0dc995fd9871652c2d043c15d51c54d83fce744d86d8",
    "format_3.nc": "5b6c926524c897b3716967a068822d42211d317251f853bfdeee295fa5a3498c",
}


def test_a_file_of_a_released_format_is_never_made_again():
    paths = Path(__file__).parent.rglob("format_*.nc")
    found = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
    assert found == RELEASED_FILES


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    ).stdout.strip()


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(kj, name).__doc__ for name in kj.__all__)
    with pytest.raises(AttributeError):
        _ = kj.nothing


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from kjbayes.cli import build_parser; build_parser()", "numba scipy matplotlib pymc"),
        ("kj.estimate(kj.datasets.i94()).summary()", "pymc pytensor nutpie arviz matplotlib"),
        ("kj.sample(kj.datasets.i94('weekdays'), seed=0).summary()", "pymc pytensor"),
    ],
)
@pytest.mark.slow
def test_heavy_libraries_load_only_when_needed(code, unwanted):
    loaded = python(f"import sys, kjbayes as kj; {code}; print(*sys.modules)").split()
    assert not set(unwanted.split()) & set(loaded)


@pytest.mark.slow
def test_another_stream_gives_other_draws_and_the_same_in_a_child_process():
    fit = (
        "print(kj.sample(kj.datasets.kobe().rvs(50_000, 0), draws=500, seed=0).draws.points.sum())"
    )
    code = f"import kjbayes as kj; {fit}"
    child = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {code!r}])"
    plain = os.environ | {"KJBAYES_TEST_STREAM": ""}
    other = os.environ | {"KJBAYES_TEST_STREAM": "5"}
    shifted = python(f"import tests.conftest; {code}; {child}", env=other, cwd=PACKAGE.parent)
    here, there = shifted.split()
    assert here == there != python(code, env=plain)


def test_new_data_compile_nothing(kobe, weekday_posterior):
    from numba.core import event

    kj.sample(kobe.rvs(20_000, 0), seed=0)
    with event.install_recorder("numba:compile") as recorded:
        sample_with_misfit(kobe.rvs(90_000, 0), 1, priors={"skew": 3}, seed=0).loo()
        sample_with_misfit(kj.datasets.i94("weekends"), 1, seed=0)
    assert recorded.buffer == []


FIT = """
import kjbayes as kj
print(kj.sample(kj.datasets.i94(), 1, seed=0).summary()["mean"].tolist())
print(kj.regress(kj.datasets.i94("weekdays"), "weekday", seed=0).effects()["mean"].tolist())
"""


@pytest.mark.slow
def test_two_processes_fill_an_empty_cache_at_once_and_it_changes_no_draw(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", FIT], env=environment, stdout=subprocess.PIPE, text=True
        )
        for _ in range(2)
    ]
    printed = [run.communicate()[0].strip() for run in runs]
    assert list(tmp_path.rglob("*.nbc"))
    assert printed == [python(FIT, env=environment)] * 2


@pytest.mark.parametrize("home_is_writable", [True, False])
@pytest.mark.slow
def test_a_read_only_install_works(tmp_path, home_is_writable):
    shutil.copytree(PACKAGE, tmp_path / "kjbayes", ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in a folder's place stops anyone.
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    environment = {
        **os.environ,
        "HOME": str(home),
        "XDG_CACHE_HOME": str(home),
        "NUMBA_CACHE_DIR": "",
    }
    code = "import kjbayes as kj; print(kj.__file__, round(kj.Events([0.1] * 70_000).tally().n))"
    assert (
        python(code, cwd=tmp_path, env=environment)
        == f"{tmp_path / 'kjbayes' / '__init__.py'} 70000"
    )
    assert bool(list(tmp_path.rglob("*.nbc"))) == home_is_writable
