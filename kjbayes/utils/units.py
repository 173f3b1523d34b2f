"""Angles, and the units in which people write them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Array = NDArray[Any]

TAU = 2 * np.pi
# An axis repeats after half a turn, so in an axial unit that half is the model's whole circle.
PERIODS = {
    "radians": TAU,
    "degrees": 360.0,
    "hours": 24.0,
    "axial radians": np.pi,
    "axial degrees": 180.0,
}
_MINUTES_IN_A_DAY = 1440
# Shares are rounded to so many decimals, so that edges which should meet give exactly 0 or 1.
_SHARE_DECIMALS = 12


def period_of(unit: str) -> float:
    """Length of one turn in `unit`."""
    if unit not in PERIODS:
        raise ValueError(
            f"unit={unit!r} is not known. Use 'radians', 'degrees' or 'hours', "
            "or 'days' for fractions of a day."
        )
    return PERIODS[unit]


def is_axial(unit: str) -> bool:
    """Whether the data are axes, which have no front or back, and not directions."""
    return unit.startswith("axial ")


def full_turn(unit: str) -> float:
    """360° in `unit`, which for axes is two periods."""
    return period_of(unit.removeprefix("axial "))


def working_unit(unit: str, axial: bool = False) -> tuple[str, float]:
    """The unit in which data given in `unit` are kept, and the factor that converts them to it."""
    kept = unit
    factor = 1.0
    if unit == "days":
        kept = "hours"
        factor = 24.0
    period_of(kept)  # It raises if the unit is not known.
    if axial and kept == "hours":
        raise ValueError("axial=True is for directions in degrees or radians, not times of day.")
    if axial and not is_axial(kept):
        kept = f"axial {kept}"
    return kept, factor


def to_radians(values: ArrayLike, unit: str) -> Array:
    angles: Array = np.asarray(values, dtype=float) * (TAU / period_of(unit))
    return angles


def from_radians(angles: ArrayLike, unit: str) -> Array:
    values: Array = np.asarray(angles, dtype=float) * (period_of(unit) / TAU)
    return values


def wrap(values: ArrayLike, period: float = TAU) -> Array:
    """Map to [0, period)."""
    wrapped = np.mod(values, period)
    # A tiny negative value rounds up to the period itself.
    return np.where(wrapped == period, 0.0, wrapped)


def signed(angles: ArrayLike) -> Array:
    """Map to [−π, π): the short way round, for differences."""
    return wrap(np.asarray(angles) + np.pi) - np.pi


def circular_mean(angles: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The mean direction, in [0, 2π)."""
    resultant = np.exp(1j * angles).mean(axis=axis)
    return wrap(np.angle(resultant))


def unwrap(angles: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Cut the circle opposite the mean direction, so that linear statistics apply."""
    resultant = np.exp(1j * angles).mean(axis=axis, keepdims=True)
    centre = np.angle(resultant)
    return wrap(centre) + signed(angles - centre)


def arc_shares(edges: Array, onto: Array) -> Array:
    """The share of each bin of `edges` (rows) that lies in each arc between `onto` (columns)."""
    turns, past_start = np.divmod(onto - edges[:-1, None], TAU)
    widths = np.diff(edges)[:, None]
    # How much of each bin lies before each of `onto`, counting it once for each whole turn.
    cumulative = turns + (past_start / widths).clip(max=1)
    shares: Array = np.diff(cumulative, axis=1).round(_SHARE_DECIMALS)
    return shares


def clock(hours: float) -> str:
    """Write a time of day as HH:MM."""
    hour, minute = divmod(round(hours * 60) % _MINUTES_IN_A_DAY, 60)
    return f"{hour:02d}:{minute:02d}"


def position(angle: float, unit: str) -> str:
    """Write a place on the circle, given in radians, in the user's unit."""
    value = float(from_radians(wrap(angle), unit))
    if unit == "hours":
        return clock(value)
    return f"{value:.1f}°" if unit.endswith("degrees") else f"{value:.3f}"


def shift_unit(unit: str) -> tuple[str, float]:
    """The unit in which shifts are reported, and how many of it make a radian."""
    if unit == "hours":
        return "minutes", float(from_radians(60, unit))
    degrees = "axial degrees" if is_axial(unit) else "degrees"
    return "degrees", float(from_radians(1, degrees))
