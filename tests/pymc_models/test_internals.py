"""PyMC's and PyTensor's private names. Nothing here imports the module that they could break."""

import ast
import inspect
from importlib import import_module
from pathlib import Path

import pytest

import kjbayes as kj

PACKAGE = Path(kj.__file__).parent
INTERNALS = PACKAGE / "core" / "pymc_models" / "internals.py"
# The arguments that our code passes or receives by position.
ARGUMENTS = {
    "_default_transform": "op rv",
    "_icdf": "op value inputs",
    "_logcdf": "op value inputs",
    "_logprob": "op values inputs",
    "_support_point": "op rv rv_inputs",
    "_truncated": "op lower upper size params",
    "_vectorize_node": "op node batched_inputs",
    "compile_numba_function_src": "src function_name global_env",
    "get_active_mode": "fgraph",
    "get_numba_type": "pytensor_type layout",
    "numba_njit": "args",
    "register_funcify_and_cache_key": "op_type",
}


def imports(path):
    return [
        (node.module, alias.name)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("pymc", "pytensor"))
        for alias in node.names
    ]


@pytest.mark.parametrize(("module", "name"), imports(INTERNALS))
def test_the_name_is_where_and_what_it_was(module, name):
    found, expected = getattr(import_module(module), name), ARGUMENTS[name].split()
    assert list(inspect.signature(found).parameters)[: len(expected)] == expected
    assert hasattr(found, "register") or not name.startswith("_"), "it is no dispatcher now"


def test_no_other_module_imports_such_a_name():
    for path in set(PACKAGE.rglob("*.py")) - {INTERNALS}:
        for module, name in imports(path):
            private = name.startswith("_") or "._" in module or ".numba." in module
            assert not private, f"{path.name} imports {name} from {module}"
