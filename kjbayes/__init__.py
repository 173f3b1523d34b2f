"""Bayesian mixtures of Kato–Jones distributions for times of day and other circular data."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use: PyMC, nutpie and Numba take seconds to import.
_HOMES = {
    "Counts": "data.counts",
    "Events": "data.events",
    "read": "data.reading",
    "DataWarning": "alerts",
    "FitWarning": "alerts",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kjbayes' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
