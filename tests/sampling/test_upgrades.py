"""The parts of nutpie and Numba that are used but not promised. A failure here names the one that
an upgrade changed, and the one file to update."""

import inspect
import pkgutil
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import kjbayes as kj
from kjbayes.utils import compiled

NUTPIE_NAMES = [
    "nutpie._lib:PyMcModel",
    "nutpie._lib:LogpFunc",
    "nutpie._lib:ExpandFunc",
    "nutpie._lib:PyVariable.new_variables",
    "nutpie._lib:PySampler.from_pymc",
    "nutpie._lib:PyTrace.get_arrow_trace",
    "nutpie.sample:CompiledModel._make_sampler",
    "nutpie.sample:_BackgroundSampler.cancel",
]
REMEDY = "Update kjbayes/core/sampling/nutpie_internals.py."


@pytest.mark.parametrize("name", NUTPIE_NAMES)
def test_nutpie_still_has(name):
    assert callable(pkgutil.resolve_name(name)), REMEDY


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("LogpFunc", ["ptr", "user_data_ptr", "keep_alive"]),
        ("ExpandFunc", ["dim", "expanded_dim", "ptr", "user_data_ptr", "keep_alive"]),
    ],
)
def test_nutpie_still_takes_a_c_function_as(name, arguments):
    signature = inspect.signature(pkgutil.resolve_name(f"nutpie._lib:{name}"))
    assert list(signature.parameters) == arguments, REMEDY


@pytest.mark.parametrize(
    ("names", "home"),
    [
        (["nutpie import _lib", "nutpie.sample import"], "nutpie_internals.py"),
        (["make_array"], "compiled.py"),
    ],
)
def test_private_names_stand_in_one_file(names, home):
    sources = Path(kj.__file__).parent.rglob("*.py")
    users = [path.name for path in sources if any(n in path.read_text("utf-8") for n in names)]
    assert users == [home]


@pytest.mark.parametrize(
    ("caller", "returns"), [(compiled.call, "float64"), (compiled.call_for_status, "int64")]
)
def test_numbas_code_generator_still_calls_by_address(caller, returns):
    function = numba.cfunc(f"{returns}(CPointer(float64), int64)")(lambda data, i: data[i])
    through = numba.njit(lambda address, data: caller(address, (data[1:], 1)))
    result = through(function.address, np.array([3.0, 4.0, 5.0]))
    assert result == 5, "Update _caller in kjbayes/utils/compiled.py."


class Fields(NamedTuple):
    first: np.ndarray
    count: int
    nothing: np.ndarray
    table: np.ndarray


AT = compiled.places(Fields)


def test_compiled_code_reads_what_was_packed():
    @numba.njit
    def read(data):
        arrays = [compiled.array_in(data, place) for place in (AT.first, AT.nothing, AT.table)]
        return data[AT.count], arrays

    packed = compiled.pack(Fields(np.array([1.5]), 7, np.empty(0), np.arange(6).reshape(3, 2).T))
    count, arrays = read(packed)
    assert (count, packed[0]) == (7, len(packed))
    assert [array.tolist() for array in arrays] == [[1.5], [], [0, 2, 4, 1, 3, 5]]
