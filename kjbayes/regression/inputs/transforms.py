"""The functions of a formula that learn constants from the data: scalings and curves.

What they learn is a few lists of numbers, from which alone they give their columns. So a saved
fit keeps its meaning. The bases are those of formulae 0.9.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from kjbayes.utils.units import Array

type Options = Mapping[str, Any]
type Learnt = dict[str, Array]


class Transform(NamedTuple):
    """`learn` takes values and how many rows hold each, or None as in files of format 2.

    `lengths` says how many numbers of each name it learns.
    """

    learn: Callable[[Array, Array | None, Options], Learnt]
    apply: Callable[[Array, Learnt, Options], Array]
    lengths: Callable[[Options], dict[str, int]]


def _learn_moments(x: Array, sizes: Array | None, options: Options) -> Learnt:
    mean = np.average(x, weights=sizes)
    return {"moments": np.array([mean, np.sqrt(np.average((x - mean) ** 2, weights=sizes))])}


def _center(x: Array, learnt: Learnt, options: Options) -> Array:
    return x[:, None] - learnt["moments"][0]


def _scale(x: Array, learnt: Learnt, options: Options) -> Array:
    return _center(x, learnt, options) / learnt["moments"][1]


def _learn_polynomials(x: Array, sizes: Array | None, options: Options) -> Learnt:
    """The three-term recurrence of polynomials that are orthonormal over the rows."""
    _check_distinct(x, options["degree"] + 1)
    weights = np.ones(len(x)) if sizes is None else sizes
    centres, norms = [], [np.sqrt(weights.sum())]
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for _ in range(options["degree"]):
        centres.append(weights @ (x * current**2))
        following = (x - centres[-1]) * current - norms[-1] * previous
        norms.append(np.sqrt(weights @ following**2))
        previous, current = current, following / norms[-1]
    return {"centres": np.array(centres), "norms": np.array(norms)}


def _polynomials(x: Array, learnt: Learnt, options: Options) -> Array:
    if options["raw"]:
        return x[:, None] ** np.arange(1, options["degree"] + 1)
    norms = learnt["norms"]
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k, centre in enumerate(learnt["centres"]):
        columns.append(((x - centre) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return np.column_stack(columns[2:])


def _check_distinct(x: Array, needed: int) -> None:
    if (found := len(np.unique(x))) < needed:
        raise ValueError(
            f"it needs {needed} distinct values, and has {found}. Lower its df or degree"
        )


def _bounds(x: Array, options: Options) -> tuple[float, float]:
    low, high = options["lower_bound"], options["upper_bound"]
    return x.min() if low is None else low, x.max() if high is None else high


def _knots(values: Array, count: int, low: float, high: float) -> Array:
    """The bounds, with quantiles of `values` between them."""
    if not (low < high and len(values)):
        raise ValueError("its bounds hold none of its values. Widen them")
    return np.array([low, *np.quantile(values, np.linspace(0, 1, count)[1:-1]), high])


def _b_knots(x: Array, sizes: Array | None, options: Options, count: int) -> Array:
    knots = _knots(x if sizes is None else np.repeat(x, sizes), count, *_bounds(x, options))
    if sizes is not None and not (np.diff(knots) > 0).all():
        # Snow is 0 on most days, so several of its quantiles are.
        knots = _natural_knots(x, sizes, options, count)
    return knots


def _natural_knots(x: Array, sizes: Array | None, options: Options, count: int) -> Array:
    low, high = _bounds(x, options)
    return _knots(np.unique(x[(x >= low) & (x <= high)]), count, low, high)


def _cyclic_knots(x: Array, sizes: Array | None, options: Options, count: int) -> Array:
    low = x.min() if options["lower_bound"] is None else options["lower_bound"]
    wrapped = low + (x - low) % options["period"]
    return _knots(np.unique(wrapped), count, low, low + options["period"])


def _b_basis(x: Array, knots: Array, options: Options) -> Array:
    degree = options["degree"]
    return BSpline(np.pad(knots, degree, mode="edge"), np.eye(len(knots) + degree - 1), degree)(x)


def _natural_basis(x: Array, knots: Array, options: Options) -> Array:
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def _cyclic_basis(x: Array, knots: Array, options: Options) -> Array:
    heights = np.eye(len(knots) - 1)
    return CubicSpline(knots, np.vstack([heights, heights[0]]), bc_type="periodic")(x)


def _spline(
    place: Callable[[Array, Array | None, Options, int], Array],
    basis: Callable[[Array, Array, Options], Array],
    spare_knots: Callable[[Options], int],
) -> Transform:
    """`spare_knots` is how many more knots than functions the `basis` has."""

    def lengths(options: Options) -> dict[str, int]:
        functions = options["df"] + options["center"]
        return {"knots": functions + spare_knots(options), "means": functions}

    def learn(x: Array, sizes: Array | None, options: Options) -> Learnt:
        _check_distinct(x, lengths(options)["means"])
        knots = place(x, sizes, options, lengths(options)["knots"])
        return {"knots": knots, "means": np.average(basis(x, knots, options), 0, sizes)}

    def apply(x: Array, learnt: Learnt, options: Options) -> Array:
        columns = basis(x, learnt["knots"], options)
        if not options["center"]:
            return columns
        # This reflection puts the whole of the means into the first column, which then goes.
        normal = learnt["means"] / np.linalg.norm(learnt["means"])
        normal[0] += 1 if normal[0] >= 0 else -1
        return (columns - np.outer(columns @ normal, 2 * normal / (normal @ normal)))[:, 1:]

    return Transform(learn, apply, lengths)


TRANSFORMS = {
    "center": Transform(_learn_moments, _center, lambda _: {"moments": 2}),
    "scale": Transform(_learn_moments, _scale, lambda _: {"moments": 2}),
    "poly": Transform(
        _learn_polynomials,
        _polynomials,
        lambda options: {"centres": options["degree"], "norms": options["degree"] + 1},
    ),
    "bs": _spline(_b_knots, _b_basis, lambda options: 1 - options["degree"]),
    "cr": _spline(_natural_knots, _natural_basis, lambda _: 0),
    "cc": _spline(_cyclic_knots, _cyclic_basis, lambda _: 1),
}
