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


def period_of(unit: str) -> float:
    """Length of one turn in `unit`."""
    if unit not in PERIODS:
        raise ValueError(
            f"unit={unit!r} is not known. Use 'radians', 'degrees' or 'hours', "
            "or 'days' for fractions of a day."
        )
    return PERIODS[unit]


def is_axial(unit: str) -> bool:
    return unit.startswith("axial ")


def full_turn(unit: str) -> float:
    """360° in `unit`, which for axes is two periods."""
    return period_of(unit.removeprefix("axial "))


def working_unit(unit: str, axial: bool = False) -> tuple[str, float]:
    """The unit in which data given in `unit` are kept, and the factor that converts them to it."""
    kept, factor = ("hours", 24.0) if unit == "days" else (unit, 1.0)
    period_of(kept)
    if axial and kept == "hours":
        raise ValueError("axial=True is for directions in degrees or radians, not times of day.")
    return (f"axial {kept}" if axial and not is_axial(kept) else kept), factor


def to_radians(values: ArrayLike, unit: str) -> Array:
    return np.asarray(values, dtype=float) * (TAU / period_of(unit))


def from_radians(angles: ArrayLike, unit: str) -> Array:
    return np.asarray(angles, dtype=float) * (period_of(unit) / TAU)


def wrap(values: ArrayLike, period: float = TAU) -> Array:
    """Map to [0, period)."""
    wrapped = np.mod(values, period)
    # A tiny negative value rounds up to the period itself.
    return np.where(wrapped == period, 0.0, wrapped)


def signed(angles: ArrayLike) -> Array:
    """Map to [−π, π): the short way round, for differences."""
    return wrap(np.asarray(angles) + np.pi) - np.pi


def circular_mean(angles: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    return wrap(np.angle(np.exp(1j * angles).mean(axis=axis)))


def unwrap(angles: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Cut the circle opposite the mean direction, so that linear statistics apply."""
    centre = np.angle(np.exp(1j * angles).mean(axis=axis, keepdims=True))
    return wrap(centre) + signed(angles - centre)


def arc_shares(edges: Array, onto: Array) -> Array:
    """The share of each bin of `edges` (rows) that lies in each arc between `onto` (columns)."""
    turns, within = np.divmod(onto - edges[:-1, None], TAU)
    return np.diff(turns + (within / np.diff(edges)[:, None]).clip(max=1), axis=1).round(12)


def clock(hours: float) -> str:
    """Write a time of day as HH:MM."""
    return "{:02d}:{:02d}".format(*divmod(round(hours * 60) % 1440, 60))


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
    return "degrees", float(from_radians(1, "axial degrees" if "axial" in unit else "degrees"))
