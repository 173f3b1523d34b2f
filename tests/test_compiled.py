"""Cached machine code follows everything that was compiled into it, and nothing else."""

import importlib
import os
import subprocess
import sys

import pytest

SOURCES = {
    "far_constants": """
import numpy as np
SCALE = 2.0
TABLE = np.array([10.0, 20.0])
UNUSED = 1
def in_python(): return 1
""",
    "far_helpers": """
from typing import NamedTuple
from far_constants import TABLE, UNUSED
from kjbayes.utils.compiled import helper, places
class Fields(NamedTuple):
    first: int
    second: int
AT = places(Fields)
@helper
def offset(step=100.0):
    return TABLE[1] + AT.second + step + 1000.0
""",
    "far_user": """
from far_constants import SCALE, in_python
from far_helpers import offset
from kjbayes.utils.compiled import helper, jit
@jit
def answer(x):
    return _defined_later(x)
@helper
def _defined_later(x):
    return SCALE * x + offset()
""",
}


@pytest.fixture
def compiled_after(tmp_path, monkeypatch):
    """Edits the sources, imports them anew, and gives the compiled function."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(old="", new=""):
        for name, source in SOURCES.items():
            path = tmp_path / f"{name}.py"
            edited = source.replace(old, new)
            if not path.exists() or path.read_text() != edited:
                path.write_text(edited)
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("far_user").answer

    yield load
    for name in SOURCES:
        del sys.modules[name]


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("SCALE = 2.0", "SCALE = 3.0", 1),
        ("20.0]", "25.0]", 5),
        ("first: int\n    second: int", "second: int\n    first: int", -2),
        ("step=100.0", "step=107.0", 7),
        ("+ 1000.0", "- 1000.0", -2000),
    ],
)
def test_an_edit_in_another_file_reaches_cached_code(compiled_after, old, new, change):
    assert compiled_after()(1.0) == 1125
    assert compiled_after(old, new)(1.0) == 1125 + change


@pytest.mark.parametrize(
    ("old", "new"),
    [("UNUSED = 1", "UNUSED = 2"), ("return 1\n", "return 2\n"), ("AT = ", "# Moved.\nAT = ")],
)
def test_an_unrelated_edit_compiles_nothing(compiled_after, old, new):
    compiled_after()(1.0)
    again = compiled_after(old, new)
    assert again(1.0) == 1125
    assert again.stats.cache_hits.total() == 1


NAMES = """
import importlib, sys
from kjbayes.utils import compiled
modules = ["estimation.levenberg_marquardt", "pymc_models.compiled_terms", "sampling.walnuts"]
modules += ["families.von_mises"]
for name in modules[::int(sys.argv[1])]:
    importlib.import_module("kjbayes.core." + name)
for name in modules:
    jitted = filter(compiled.is_jitted, vars(sys.modules["kjbayes.core." + name]).values())
    print([compiled._digest(function.py_func) for function in jitted])
"""


@pytest.mark.slow
def test_every_process_finds_the_same_cache():
    def digests(order, hash_seed):
        environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
        command = [sys.executable, "-c", NAMES, order]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    assert digests("1", "1") == digests("-1", "2") != b""
