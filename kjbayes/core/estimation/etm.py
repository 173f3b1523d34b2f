"""ETM, the method of moments of Section 4.2 of the paper (arXiv:2206.01355).

It minimises the distance Σ cᵖ |empirical moment p − E exp(ipΘ)|² over p = 1, ..., q, which
models/plain_numpy.py has in four lines. Here it is compiled, with its gradient, for the optimiser.
Our first start is the closed form that Prony's method gives.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray
from numpy.typing import ArrayLike

from kjbayes.core.estimation.optimiser import Objective, Optimum, objective_kernel
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.mixture import Mixture
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.compiled import array_in, call, helper, pack, packed_at, places
from kjbayes.utils.units import TAU, Array

# The optimiser's tolerances suit a log-likelihood, so the distance is scaled up to look like one.
_SCALE = 1e6
# For each component, where no mixture has the moments exactly.
_RANDOM_STARTS = 50


class _MomentData(NamedTuple):
    """The packed array. `moments` and `weights` run over real and imaginary parts in turn."""

    moment_kernel: int
    components: int
    moments: Array
    weights: Array


_AT = places(_MomentData)


@helper
def _fill_moments(data: Array, point: Any, moments: Array, jacobian: Array) -> None:
    """The mixture's moments Σ wₖ Eₖ exp(ipΘ), and their derivatives by each entry of `point`."""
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
def _minus_distance(
    pointer: Any, point: Any, gradient: Any, curvature: Any, wants_curvature: int
) -> float:
    """−Σ weight × residual², with its gradient and the Gauss–Newton curvature."""
    data = packed_at(pointer)
    empirical = array_in(data, _AT.moments)
    weights = array_in(data, _AT.weights)
    size = 4 * int(data[_AT.components]) + 1
    moments = np.zeros(len(empirical))
    jacobian = np.zeros((size, len(empirical)))
    _fill_moments(data, point, moments, jacobian)

    information = carray(curvature, (size, size))
    for j in range(size):
        gradient[j] = 0.0
    if wants_curvature:
        information[:] = 0.0
    value = 0.0
    for i in range(len(empirical)):
        residual = empirical[i] - moments[i]
        value -= weights[i] * residual * residual
        for j in range(size):
            gradient[j] += 2 * weights[i] * residual * jacobian[j, i]
            for k in range(size * wants_curvature):
                information[j, k] += 2 * weights[i] * jacobian[j, i] * jacobian[k, i]
    return value


def moment_objective(space: ParameterSpace, moments: Array, c: float) -> Objective:
    """A multiple of −Σ cᵖ |moments[p] − E exp(ipΘ)|²."""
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
    fields = _MomentData(
        moment_kernel=space.family.moment_kernel().address,
        components=space.components,
        moments=np.column_stack([moments.real, moments.imag]),
        weights=np.repeat(_SCALE * c ** np.arange(1, len(moments) + 1), 2),
    )
    return Objective(space, _minus_distance().address, pack(fields), scale=_SCALE)


def etm(space: ParameterSpace, moments: Array, c: float, seed: int) -> Optimum:
    """The best of Prony's solution and random starts. Its value is minus the distance."""
    target = moment_objective(space, moments, c)
    rng = np.random.default_rng(seed)
    m = space.components
    solved = space.family.solve_moments(moments[: 2 * m])
    found = [] if solved is None else [target.climb(space.point(solved), scoring=100, newton=0)]
    # A distance of zero cannot be beaten.
    if not found or found[0].value < -1e-8:
        for _ in range(_RANDOM_STARTS * m):
            mu = np.angle(moments[0]) + rng.uniform(0, TAU, m)
            coordinates = np.array([mu, rng.uniform(0.1, 0.9, m), rng.uniform(-0.9, 0.9, m)])
            start = space.join(coordinates, rng.dirichlet(np.ones(m + 1)))
            found.append(target.climb(start, scoring=60, newton=0, tolerance=1e-4))
    best = target.climb(max(found, key=lambda o: o.value).point, scoring=200, newton=1000)
    return Optimum(space.sorted(best.point), best.value / _SCALE, best.converged)


def fit_moments(
    moments: ArrayLike, components: int = 2, *, c: float = 0.9, seed: int = 0
) -> Mixture:
    """Fit a Kato–Jones mixture to given trigonometric moments by ETM.

    Parameters
    ----------
    moments : array_like of complex
        The means of exp(ipθ) for p = 1, ..., q, with q at least 2 × `components`.
    components : int
    c : float
        The squared error in moment p has weight cᵖ.
    seed : int
        For the random starts, which are needed where no mixture matches exactly.

    Returns
    -------
    Mixture
    """
    given = np.array(moments, dtype=complex, ndmin=1)
    if given.ndim != 1 or not (np.abs(given) <= 1).all():
        raise ValueError("moments must be a list of complex numbers, none above 1 in modulus.")
    space = ParameterSpace.named("kato-jones", components)
    best = etm(space, given, c, seed)
    if not best.converged or space.has_spike(best.point):
        warn(
            "ETM found no minimum inside the parameter space. "
            "Use fewer components, or more moments.",
            FitWarning,
        )
    return space.mixture(best.point)
