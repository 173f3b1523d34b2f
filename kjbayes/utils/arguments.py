"""Checks on the sizes and seeds that any function takes."""

import numpy as np

# Far above real use. Beyond these, a slip of the keyboard would fill the memory or never end.
_LIMITS = {
    "draws": 10**8,
    "tune": 10**8,
    "chains": 1000,
    "workers": 1000,
    "replicates": 10**5,
    "folds": 10**5,
    "q": 10**4,
    "size": 10**7,
    "total": 10**8,
}
# Not far beyond this, a double cannot hold every whole number.
_LARGEST_COUNT = 1e15


def check_whole(name: str, value: object, least: int) -> None:
    """Refuse an argument that is no whole number, is below `least`, or is over its name's limit."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name}={value!r} must be a whole number, at least {least}.")
    if value > _LIMITS.get(name, value):
        raise ValueError(f"{name}={value:,} is over the limit of {_LIMITS[name]:,}. Use fewer.")


def check_count(name: str, value: float) -> None:
    """Refuse an argument that is no count. A count need not be whole."""
    if not 0 <= value < _LARGEST_COUNT:
        raise ValueError(f"{name}={value!r} must be a count, at least 0.")


def as_seed(seed: int | np.random.Generator | None, default: int | None = None) -> int:
    """A seed that can be recorded. With no `default`, None gives a fresh one."""
    if seed is None:
        seed = default
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    check_whole("seed", seed, 0)
    return int(seed)
