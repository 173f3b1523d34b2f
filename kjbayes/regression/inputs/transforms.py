"""The functions of a formula that learn constants from the data: scalings and curves.

`poly` gives orthogonal polynomials by the three-term recurrence (Forsythe, 1957, Journal of the
Society for Industrial and Applied Mathematics), here of unit norm. `bs` gives B-splines, `cr`
natural cubic splines and `cc` periodic ones (de Boor, 1978, A Practical Guide to Splines). None is
penalised. A spline is centred by a sum-to-zero constraint, not by dropping a column, so the bases
are those of formulae 0.9.

What they learn is a few lists of numbers, from which alone they give their columns. So a saved
fit keeps its meaning. The names of those lists are a part of the file format.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from kjbayes.utils.units import Array

type Options = Mapping[str, Any]
type Learnt = dict[str, Array]


class Transform(NamedTuple):
    """A function of a formula that has constants.

    Attributes
    ----------
    learn : callable
        The constants, from the values and how many rows hold each (None in files of format 2).
    apply : callable
        The columns, with shape (values, columns), from values and the constants.
    lengths : callable
        How many constants of each name the options imply.
    """

    learn: Callable[[Array, Array | None, Options], Learnt]
    apply: Callable[[Array, Learnt, Options], Array]
    lengths: Callable[[Options], dict[str, int]]


def _learn_moments(x: Array, sizes: Array | None, options: Options) -> Learnt:
    mean = np.average(x, weights=sizes)
    variance = np.average((x - mean) ** 2, weights=sizes)
    return {"moments": np.array([mean, np.sqrt(variance)])}


def _moment_lengths(options: Options) -> dict[str, int]:
    return {"moments": 2}


def _center(x: Array, learnt: Learnt, options: Options) -> Array:
    mean, _ = learnt["moments"]
    centred: Array = x[:, None] - mean
    return centred


def _scale(x: Array, learnt: Learnt, options: Options) -> Array:
    _, sd = learnt["moments"]
    scaled: Array = _center(x, learnt, options) / sd
    return scaled


def _learn_polynomials(x: Array, sizes: Array | None, options: Options) -> Learnt:
    """The constants of polynomials p₀, p₁, … that are orthonormal over the rows.

    norms[k + 1] pₖ₊₁ = (x − centres[k]) pₖ − norms[k] pₖ₋₁, from p₋₁ = 0 and p₀ = 1 / norms[0].
    """
    _check_distinct(x, options["degree"] + 1)
    weights = np.ones(len(x)) if sizes is None else sizes
    centres = []
    norms = [np.sqrt(weights.sum())]
    previous = np.zeros(len(x))
    current = np.full(len(x), 1 / norms[0])

    for _ in range(options["degree"]):
        centre = weights @ (x * current**2)
        following = (x - centre) * current - norms[-1] * previous
        norm = np.sqrt(weights @ following**2)
        centres.append(centre)
        norms.append(norm)
        previous = current
        current = following / norm
    return {"centres": np.array(centres), "norms": np.array(norms)}


def _polynomial_lengths(options: Options) -> dict[str, int]:
    return {"centres": options["degree"], "norms": options["degree"] + 1}


def _polynomials(x: Array, learnt: Learnt, options: Options) -> Array:
    """p₁ to p_degree by the same recurrence, or with `raw` the plain powers."""
    if options["raw"]:
        powers: Array = x[:, None] ** np.arange(1, options["degree"] + 1)
        return powers

    norms = learnt["norms"]
    previous = np.zeros(len(x))
    current = np.full(len(x), 1 / norms[0])
    columns = []
    for k, centre in enumerate(learnt["centres"]):
        following = (x - centre) * current - norms[k] * previous
        previous = current
        current = following / norms[k + 1]
        columns.append(current)
    return np.column_stack(columns)


def _check_distinct(x: Array, needed: int) -> None:
    found = len(np.unique(x))
    if found < needed:
        raise ValueError(
            f"it needs {needed} distinct values, and has {found}. Lower its df or degree"
        )


def _bounds(x: Array, options: Options) -> tuple[float, float]:
    """The outer knots: as given, or else the extremes of the values."""
    low = options["lower_bound"]
    if low is None:
        low = x.min()
    high = options["upper_bound"]
    if high is None:
        high = x.max()
    return low, high


def _knots(values: Array, count: int, low: float, high: float) -> Array:
    """`count` knots: the bounds, with quantiles of `values` between them."""
    if not (low < high and len(values)):
        raise ValueError("its bounds hold none of its values. Widen them")
    probabilities = np.linspace(0, 1, count)[1:-1]
    inner = np.quantile(values, probabilities)
    return np.array([low, *inner, high])


def _b_knots(x: Array, sizes: Array | None, options: Options, count: int) -> Array:
    """At quantiles of the rows, unless some would coincide."""
    low, high = _bounds(x, options)
    if sizes is None:
        return _knots(x, count, low, high)
    knots = _knots(np.repeat(x, sizes), count, low, high)
    if (np.diff(knots) > 0).all():
        return knots
    # Snow is 0 on most days, so several of its quantiles are.
    return _natural_knots(x, sizes, options, count)


def _natural_knots(x: Array, sizes: Array | None, options: Options, count: int) -> Array:
    """At quantiles of the distinct values."""
    low, high = _bounds(x, options)
    within = x[(x >= low) & (x <= high)]
    return _knots(np.unique(within), count, low, high)


def _cyclic_knots(x: Array, sizes: Array | None, options: Options, count: int) -> Array:
    """At quantiles of the distinct values, once those are wrapped into one period."""
    period = options["period"]
    low = x.min() if options["lower_bound"] is None else options["lower_bound"]
    wrapped = low + (x - low) % period
    return _knots(np.unique(wrapped), count, low, low + period)


def _b_basis(x: Array, knots: Array, options: Options) -> Array:
    degree = options["degree"]
    clamped_knots = np.pad(knots, degree, mode="edge")
    n_functions = len(knots) + degree - 1
    columns: Array = BSpline(clamped_knots, np.eye(n_functions), degree)(x)
    return columns


def _natural_basis(x: Array, knots: Array, options: Options) -> Array:
    """Each function is 1 at one knot and 0 at the others, and is linear beyond the outer ones."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    beyond = (x - inside)[:, None]
    columns: Array = spline(inside) + beyond * spline(inside, nu=1)
    return columns


def _cyclic_basis(x: Array, knots: Array, options: Options) -> Array:
    """Each function is 1 at one knot and 0 at the others. The last knot is the first again."""
    heights = np.eye(len(knots) - 1)
    heights = np.vstack([heights, heights[0]])
    columns: Array = CubicSpline(knots, heights, bc_type="periodic")(x)
    return columns


def _centred(columns: Array, means: Array) -> Array:
    """One column fewer, which span the combinations of `columns` that have a mean of zero.

    The Householder reflection I − 2vvᵀ / vᵀv puts the whole of the `means` into the first column,
    which is then dropped.
    """
    normal = means / np.linalg.norm(means)
    normal[0] += 1 if normal[0] >= 0 else -1
    scaled_normal = 2 * normal / (normal @ normal)
    reflected: Array = columns - np.outer(columns @ normal, scaled_normal)
    return reflected[:, 1:]


def _spline(
    place_knots: Callable[[Array, Array | None, Options, int], Array],
    basis: Callable[[Array, Array, Options], Array],
    spare_knots: Callable[[Options], int],
) -> Transform:
    """`spare_knots` is how many more knots than functions the `basis` has."""

    def lengths(options: Options) -> dict[str, int]:
        # Centring takes one function, and must leave `df`.
        n_functions = options["df"] + options["center"]
        return {"knots": n_functions + spare_knots(options), "means": n_functions}

    def learn(x: Array, sizes: Array | None, options: Options) -> Learnt:
        needed = lengths(options)
        _check_distinct(x, needed["means"])
        knots = place_knots(x, sizes, options, needed["knots"])
        means = np.average(basis(x, knots, options), axis=0, weights=sizes)
        return {"knots": knots, "means": means}

    def apply(x: Array, learnt: Learnt, options: Options) -> Array:
        columns = basis(x, learnt["knots"], options)
        if options["center"]:
            return _centred(columns, learnt["means"])
        return columns

    return Transform(learn, apply, lengths)


def _spare_b_knots(options: Options) -> int:
    return 1 - int(options["degree"])


TRANSFORMS = {
    "center": Transform(_learn_moments, _center, _moment_lengths),
    "scale": Transform(_learn_moments, _scale, _moment_lengths),
    "poly": Transform(_learn_polynomials, _polynomials, _polynomial_lengths),
    "bs": _spline(_b_knots, _b_basis, _spare_b_knots),
    "cr": _spline(_natural_knots, _natural_basis, lambda _: 0),
    "cc": _spline(_cyclic_knots, _cyclic_basis, lambda _: 1),
}
