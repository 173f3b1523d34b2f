"""ETM, the modified method of moments of Section 4.2 of the paper (arXiv:2206.01355).

It minimises the *error in the trigonometric moments*,

    ETM = Σₚ cᵖ |empirical moment p − E exp(ipΘ)|²,  p = 1, ..., q,

which models/plain_numpy.py has in three lines. Here it is compiled, with its gradient, and solved
as nonlinear least squares. Unlike the paper, we start from the closed form of Prony's method, and
need random starts only where that lies outside the parameter space.
"""

from typing import NamedTuple

import numpy as np
from numba import carray
from numpy.typing import ArrayLike

from kjbayes.core.estimation.optimiser import Objective, Optimum, objective_kernel
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.base import Pointer
from kjbayes.core.families.mixture import Mixture
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.compiled import array_in, call, helper, pack, packed_at, places
from kjbayes.utils.units import TAU, Array

# The optimiser's tolerances suit a log-likelihood, so the error is scaled up to look like one.
_SCALE = 1e6
# For each component, where no mixture has the moments exactly.
_RANDOM_STARTS = 50
# A scaled error below this is zero, and cannot be beaten.
_EXACT = 1e-8


class _MomentData(NamedTuple):
    """The packed array. `moments` and `error_weights` run over real and imaginary parts in turn."""

    moment_kernel: int
    components: int
    moments: Array
    error_weights: Array


_AT = places(_MomentData)


@helper
def _fill_moments(data: Array, point: Pointer, moments: Array, jacobian: Array) -> None:
    """The mixture's moments Σ wₖ Eₖ exp(ipΘ), and their derivatives, shape (size, 2q).

    Both arrays must start as zeros.
    """
    m = int(data[_AT.components])
    first_weight = 3 * m
    total_weight = 0.0
    for k in range(m + 1):
        total_weight += point[first_weight + k]

    coordinates = np.empty(3)
    # The first row has one component's moments, and the others their derivatives.
    component = np.empty((4, len(moments)))
    for k in range(m):
        for row in range(3):
            coordinates[row] = point[row * m + k]
        call(int(data[_AT.moment_kernel]), (coordinates, component, len(moments) // 2))
        weight = point[first_weight + k] / total_weight
        for i in range(len(moments)):
            moments[i] += weight * component[0, i]
            jacobian[first_weight + k, i] = component[0, i] / total_weight
            for row in range(3):
                jacobian[row * m + k, i] = weight * component[row + 1, i]

    # Weights are divided by their sum, which frees the optimiser from the simplex.
    for j in range(first_weight, first_weight + m + 1):
        for i in range(len(moments)):
            jacobian[j, i] -= moments[i] / total_weight


@objective_kernel
def _minus_error(
    packed: Pointer,
    point: Pointer,
    gradient: Pointer,
    information_out: Pointer,
    with_information: int,
) -> float:
    """−Σ weight × residual², with its gradient and the Gauss–Newton information 2 Jᵀ W J."""
    data = packed_at(packed)
    empirical = array_in(data, _AT.moments)
    weights = array_in(data, _AT.error_weights)
    size = 4 * int(data[_AT.components]) + 1
    moments = np.zeros(len(empirical))
    jacobian = np.zeros((size, len(empirical)))
    _fill_moments(data, point, moments, jacobian)

    information = carray(information_out, (size, size))
    for j in range(size):
        gradient[j] = 0.0
    if with_information:
        information[:] = 0.0
    columns = size if with_information else 0
    value = 0.0
    for i in range(len(empirical)):
        residual = empirical[i] - moments[i]
        value -= weights[i] * residual * residual
        for j in range(size):
            gradient[j] += 2 * weights[i] * residual * jacobian[j, i]
            for k in range(columns):
                information[j, k] += 2 * weights[i] * jacobian[j, i] * jacobian[k, i]
    return value


def moment_objective(space: ParameterSpace, moments: Array, c: float) -> Objective:
    """−ETM × the result's `scale`, for these empirical `moments`."""
    if space.family.moment_kernel is None:
        raise ValueError(
            f"ETM is not defined for {space.family.name} mixtures. Use method='mle' or 'map'."
        )
    if len(moments) < 2 * space.components:
        raise ValueError(
            f"q={len(moments)} moments cannot identify {space.components} components. "
            f"Give at least {2 * space.components}."
        )
    if not 0 < c <= 1:
        raise ValueError(f"c={c!r} must lie in (0, 1].")

    orders = np.arange(1, len(moments) + 1)
    fields = _MomentData(
        moment_kernel=space.family.moment_kernel().address,
        components=space.components,
        moments=np.column_stack([moments.real, moments.imag]),
        error_weights=np.repeat(_SCALE * c**orders, 2),
    )
    return Objective(space, _minus_error().address, pack(fields), scale=_SCALE)


def etm(space: ParameterSpace, moments: Array, c: float, seed: int) -> Optimum:
    """The best optimum from Prony's solution and from random starts. Its value is −ETM."""
    minus_error = moment_objective(space, moments, c)
    m = space.components
    found = []
    solved = space.family.solve_moments(moments[: 2 * m])
    if solved is not None:
        found.append(minus_error.maximise(space.point(solved), scoring=100, newton=0))

    if not found or found[0].value < -_EXACT:
        rng = np.random.default_rng(seed)
        for _ in range(_RANDOM_STARTS * m):
            start = _random_start(space, np.angle(moments[0]), rng)
            found.append(minus_error.maximise(start, scoring=60, newton=0, tolerance=1e-4))

    leader = max(found, key=lambda optimum: optimum.value)
    best = minus_error.maximise(leader.point, scoring=200, newton=1000)
    return Optimum(space.sorted(best.point), best.value / _SCALE, best.converged)


def _random_start(space: ParameterSpace, mean_direction: float, rng: np.random.Generator) -> Array:
    """μ is measured from the data's mean direction, so that the starts rotate with the data."""
    m = space.components
    mu = mean_direction + rng.uniform(0, TAU, m)
    sharpness = rng.uniform(0.1, 0.9, m)
    skew = rng.uniform(-0.9, 0.9, m)
    weights = rng.dirichlet(np.ones(m + 1))
    return space.join(np.array([mu, sharpness, skew]), weights)


def fit_moments(
    moments: ArrayLike, components: int = 2, *, c: float = 0.9, seed: int = 0
) -> Mixture:
    """Fit a Kato–Jones mixture to given trigonometric moments by ETM.

    Parameters
    ----------
    moments : array_like of complex
        The means of exp(ipθ) for p = 1, ..., q, with q at least 2 × `components`.
    components : int
        How many, beside the uniform part.
    c : float
        The squared error in moment p has weight cᵖ.
    seed : int
        For the random starts, which are needed where no mixture matches exactly.

    Returns
    -------
    Mixture

    Examples
    --------
    The moments that Section 6.1 of the paper prints give its estimate:

    >>> import kjbayes as kj
    >>> moments = [-0.329 - 0.123j, -0.0707 - 0.118j, 0.0946 + 0.0129j, -0.0161 + 0.0697j]
    >>> kj.fit_moments(moments).params["mu"].round(2)
    array([2.75, 4.01])
    """
    given = np.array(moments, dtype=complex, ndmin=1)
    if given.ndim != 1 or not (np.abs(given) <= 1).all():
        raise ValueError("moments must be a list of complex numbers, none above 1 in modulus.")
    space = ParameterSpace.named("kato-jones", components)
    best = etm(space, given, c, seed)
    if not best.converged or space.has_collapsed(best.point):
        warn(
            "ETM found no minimum inside the parameter space. "
            "Use fewer components, or more moments.",
            FitWarning,
        )
    return space.mixture(best.point)
