"""Numba set-up: caching, calls between compiled functions by address, and their packed data.

Each decorator is for one kind of caller:

    @jit          Python
    @helper       other compiled functions, into which it is inlined
    @c_function   compiled functions that know only its address, through `call`

Calling by address lets one compiled optimiser and one compiled likelihood serve every family,
and lets each be cached on disk, which Numba cannot do for a function passed as an argument.

Such a function gets its data as one array of doubles. A NamedTuple describes that array, and both
sides use it: Python writes `pack(Fields(size=3, weights=w))`, and with `AT = places(Fields)`
compiled code reads `data[AT.size]` and `array_in(data, AT.weights)`.

The compiler may reorder arithmetic, so even moving a statement can change a result's last bit. An
edit to this file makes every function compile again.
"""

import hashlib
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic, is_jitted

DOUBLES = types.CPointer(types.float64)
INTEGER = types.int64

# Reordering lets sums vectorise. Infinities and NaN must keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "arcp"}, "error_model": "numpy"}


def _fingerprint(value: Any, seen: set[int]) -> Any:
    """What Numba would compile in of this value, in a form that prints alike in every process.

    None stands for what it cannot take in, and for libraries, which it compiles by itself.
    `seen` holds the functions and modules met so far, which ends any recursion.
    """
    if isinstance(value, int | float | complex | str | bytes | np.generic | types.Type):
        return repr(value)
    if isinstance(value, frozenset):  # As in `x in {1, 2}`.
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype.descr, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_fingerprint(item, seen) for item in value]
    if isinstance(value, type) and issubclass(value, tuple):
        return getattr(value, "_fields", ()), repr(getattr(value, "_field_defaults", {}))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _fingerprint(value.co_consts, seen)
    if not (is_jitted(value) or _is_our_module(value)) or id(value) in seen:
        return None
    seen.add(id(value))
    if isinstance(value, ModuleType):
        return _fingerprint_globals(vars(value), vars(value), seen)
    function = value.py_func
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    definition = _fingerprint((function.__code__, function.__defaults__, enclosed), seen)
    used_globals = _fingerprint_globals(function.__globals__, _names_in(function.__code__), seen)
    return definition, used_globals


def _is_our_module(value: Any) -> bool:
    # Not a package, whose contents depend on what has been imported so far.
    is_module = isinstance(value, ModuleType) and "__path__" not in vars(value)
    return is_module and value.__name__.startswith("kjbayes.")


def _names_in(code: CodeType) -> list[str]:
    """The global and attribute names that this code and its inner functions use."""
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for nested in inner for name in _names_in(nested))]


def _fingerprint_globals(scope: dict[str, Any], names: Iterable[str], seen: set[int]) -> list[Any]:
    names = [name for name in names if not name.startswith("__")]
    return [(name, _fingerprint(scope.get(name), seen)) for name in names]


@cache
def _source(path: str) -> bytes:
    return Path(path).read_bytes()


def _digest(function: Callable[..., Any]) -> str:
    """Changes with the function's file, this file, and the constants and helpers that it can see.

    All its module's names count, since it may call helpers that are defined further down.
    """
    scope = function.__globals__
    visible = repr(_fingerprint_globals(scope, scope, set())).encode()
    sources = _source(__file__) + _source(function.__code__.co_filename)
    return hashlib.sha256(sources + visible).hexdigest()[:10]


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    # Numba notices edits to a function's file alone, not to the helpers and constants that it
    # compiles in from others. So their digest goes into the cache file's name.
    function.__qualname__ += "_" + _digest(function)
    try:
        return decorator(cache=True, **_OPTIONS)(function)
    except RuntimeError as error:
        # Numba has no exception class for this.
        if "no locator available" not in str(error):
            raise
        # Neither the install nor the user's cache folder can be written: compile in memory.
        return decorator(**_OPTIONS)(function)


def jit(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, on first use, and cache it on disk."""
    return _cached(partial(numba.njit, nogil=True), function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    # Left as a call, a helper has one machine code when fresh and another when cached. The two
    # round differently, and so the same seed would give different draws.
    options = {
        **_OPTIONS,
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return numba.njit(**options)(function)


def c_function(*arguments: Any, returns: Any = types.float64) -> Callable[..., Callable[[], Any]]:
    """Turn a function into a getter of its C version, which is compiled on first use."""

    def decorate(function: Callable[..., Any]) -> Callable[[], Any]:
        compiler = partial(numba.cfunc, returns(*arguments))
        return cache(lambda: _cached(compiler, function))

    return decorate


def places(fields: Any) -> Any:
    """Where each field of this NamedTuple class lies in a packed array."""
    return fields(*range(1, 2 * len(fields._fields), 2))


def pack(fields: tuple[Any, ...]) -> np.ndarray:
    """The whole length, then two entries a field, then the arrays, flattened.

    A field's entries are its number twice, or its array's start and end.
    """
    header = []
    arrays = []
    end = 1 + 2 * len(fields)
    for value in fields:
        if isinstance(value, np.ndarray):
            header += [end, end + value.size]
            arrays.append(value)
            end += value.size
        else:
            header += [value, value]
    return np.concatenate([end, header, *arrays], axis=None, dtype=float)


@helper
def packed_at(pointer: Any) -> np.ndarray:
    """The packed array that a C function was given."""
    return carray(pointer, int(pointer[0]))


@helper
def array_in(data: np.ndarray, place: int) -> np.ndarray:
    """A view of the array field at this place."""
    start = int(data[place])
    end = int(data[place + 1])
    return data[start:end]


def _caller(returns: Any) -> Any:
    """A way to call C functions that return this type. Contiguous arrays are passed as pointers.

    This is the package's one use of Numba's code generator, whose interface may change.
    """

    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            passed = []
            for index, kind in enumerate(arguments):
                value = builder.extract_value(values[1], index)
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value).data
                passed.append(value)
            argument_types = [value.type for value in passed]
            function_type = ir.FunctionType(context.get_value_type(returns), argument_types)
            function = builder.inttoptr(values[0], function_type.as_pointer())
            return builder.call(function, passed)

        return returns(types.int64, arguments), generate

    return intrinsic(call)


# call(address, arguments), from compiled code only.
call: Callable[[int, tuple[Any, ...]], float] = _caller(types.float64)
call_for_status: Callable[[int, tuple[Any, ...]], int] = _caller(types.int64)
