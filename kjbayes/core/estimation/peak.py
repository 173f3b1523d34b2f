"""`Peak`: a prior on one component's mode, and the checks of what users write in it."""

import datetime
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.parsing.clock_times import hours_of
from kjbayes.utils.units import Array, period_of, to_radians

# In radians, and about 1.4 seconds of a day. Narrower priors are lost in rounding error.
_LEAST_SD = 1e-4


@dataclass(frozen=True)
class Peak:
    """A von Mises prior on one component's mode, for `Priors(peaks=...)`.

    Its concentration is 1 / sd², with `sd` in radians. Up to about two hours or 30°, `sd` is then
    the standard deviation of the mode. Beyond that, the mode spreads a little more.

    Parameters
    ----------
    at : str or float
        Where the mode is expected: a clock time such as "06:30", or a number in the data's unit.
    sd : str or float
        How far from there it may be: a duration such as "45min", or a number in the data's unit.
    sharpness : (float, float), optional
        For this component, it replaces `sharpness` of `Priors`.
    skew, weight : float, optional
        Likewise for `skew` and `weights`.

    Examples
    --------
    >>> import kjbayes as kj
    >>> kj.Peak("06:30", sd="45min")
    Peak('06:30', sd='45min')
    """

    at: str | float
    sd: str | float
    _: KW_ONLY
    sharpness: tuple[float, float] | None = None
    skew: float | None = None
    weight: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {"at": _checked_at(self.at), "sd": _checked_sd(self.sd)}
        if self.sharpness is not None:
            checked["sharpness"] = positive_pair("sharpness", self.sharpness)
        if self.skew is not None:
            checked["skew"] = positive_number("skew", self.skew)
        if self.weight is not None:
            checked["weight"] = positive_number("weight", self.weight)
        # The class is frozen, so plain assignment is refused.
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if value is not None}
        place = repr(given.pop("at"))
        keywords = [f"{name}={value!r}" for name, value in given.items()]
        return f"Peak({', '.join([place, *keywords])})"


def von_mises_of(peak: Peak, unit: str) -> tuple[float, float]:
    """The prior's centre in radians and its concentration, for data in `unit`."""
    has_text = isinstance(peak.at, str) or isinstance(peak.sd, str)
    if has_text and unit not in ("hours", "radians"):
        raise ValueError(
            f"{peak!r} is given as a time, but the data are directions in {unit}. "
            f"Give at and sd as numbers in {unit}."
        )

    if isinstance(peak.at, str):
        centre = to_radians(_hours(peak.at), "hours")
    elif abs(peak.at) <= period_of(unit):
        centre = to_radians(peak.at, unit)
    else:
        raise ValueError(
            f"{peak!r} lies beyond one turn of {period_of(unit):.4g} {unit}. Numbers are in the "
            "data's unit, and in radians where there are no data. Write a time as '06:30'."
        )

    if isinstance(peak.sd, str):
        hours = pd.Timedelta(peak.sd) / pd.Timedelta(hours=1)
        sd = to_radians(hours, "hours")
    else:
        sd = to_radians(peak.sd, unit)
    if sd < _LEAST_SD:
        raise ValueError(f"{peak!r} is too narrow to compute with. Give a larger sd.")
    return float(centre), float(1 / sd**2)


def positive_number(name: str, given: object) -> float:
    """A Beta or Dirichlet prior's parameter, checked."""
    value = np.asarray(given)
    if not (are_finite_numbers(value, shape=()) and value > 0):
        raise ValueError(f"The prior {name}={given!r} must be a positive number.")
    return float(value)


def positive_pair(name: str, given: object) -> tuple[float, float]:
    """A Beta prior's two parameters, checked."""
    values = np.asarray(given)
    if not (are_finite_numbers(values, shape=(2,)) and (values > 0).all()):
        raise ValueError(f"The prior {name}={given!r} must be two positive numbers.")
    return float(values[0]), float(values[1])


def are_finite_numbers(values: Array, shape: tuple[int, ...]) -> bool:
    is_numeric = values.dtype.kind in "iuf"
    return is_numeric and values.shape == shape and bool(np.isfinite(values).all())


@lru_cache(maxsize=256)
def _hours(text: str) -> float:
    """NaN for text that is no time. A search asks hundreds of times, and parsing is slow."""
    return float(hours_of([text])[0])


def _is_number(value: object) -> bool:
    # NumPy counts a duration as an integer.
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def _checked_at(at: Any) -> str | float:
    if _is_number(at) and np.isfinite(at):
        return float(at)
    text = at.isoformat() if isinstance(at, datetime.time) else at
    if isinstance(text, str) and 0 <= _hours(text) <= 24:
        return text
    raise ValueError(
        f"A Peak's at={at!r} is no time of day. Write it as '06:30' or '6:30 PM', or as a number "
        "in the data's unit."
    )


def _checked_sd(sd: Any) -> str | float:
    if _is_number(sd) and 0 < sd < np.inf:
        return float(sd)
    is_duration = isinstance(sd, datetime.timedelta | np.timedelta64)
    text = str(pd.Timedelta(sd)) if is_duration else sd
    if isinstance(text, str) and _is_positive_duration(text):
        return text
    raise ValueError(
        f"A Peak's sd={sd!r} must be a positive duration such as '45min' or '1h', or a positive "
        "number in the data's unit."
    )


def _is_positive_duration(text: str) -> bool:
    try:
        duration = pd.Timedelta(text)
    except ValueError:
        return False
    # pandas reads a bare number, such as "45", as nanoseconds.
    return bool(duration >= pd.Timedelta(seconds=1))
