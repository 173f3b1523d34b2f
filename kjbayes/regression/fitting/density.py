"""The compiled prior, and the log posterior in the coordinates that NUTS moves in."""

from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.sampling.chains import NOT_FINITE, density_function
from kjbayes.regression.fitting.packed import add_multiple, dot
from kjbayes.utils.compiled import array_in, call, helper, jit, packed_at, places
from kjbayes.utils.units import Array


class PosteriorData(NamedTuple):
    """The packed array. `betas` has both parameters of a Beta for each logit in the base."""

    likelihood_function: int
    family_kernel: int
    components: int
    direction_prior: Array
    volume_prior: Array  # the shape, and the log of the scale, of a gamma
    betas: Array
    coefficient_scales: Array
    spread_places: Array
    spread_scales: Array
    likelihood: Array


class CoordinateData(NamedTuple):
    """The packed array. See `Coordinates` for the meaning of the fields."""

    mode: Array
    triangle: Array  # by rows, each with its first `head` entries and those from its `starts` on
    head: int
    starts: Array
    positives: Array
    knees: Array
    uniform: int
    uniform_slopes: Array
    first_coefficient: int
    spread_places: Array
    precisions: Array
    posterior: Array


_POSTERIOR, _AT = places(PosteriorData), places(CoordinateData)


@helper
def _softplus(x: float) -> float:
    return max(x, 0.0) + np.log1p(np.exp(-abs(x)))


@helper
def _expit(x: float) -> float:
    return 1 / (1 + np.exp(-x))


@helper
def _spread_precisions(vector: Array, first_spread: int) -> Array:
    """1 / spread², at each spread's own place. Hundreds of coefficients share these few."""
    precisions = np.empty(len(vector))
    for place in range(first_spread, len(vector)):
        precisions[place] = np.exp(-2 * vector[place])
    return precisions


@helper
def _log_prior(data: Array, vector: Array, gradient: Array) -> float:
    """Up to a constant, and with the Jacobians of the logs and logits."""
    m, value = int(data[_POSTERIOR.components]), 0.0
    direction = array_in(data, _POSTERIOR.direction_prior)
    volume, betas = array_in(data, _POSTERIOR.volume_prior), array_in(data, _POSTERIOR.betas)
    for k in range(m):
        value += direction[1] * np.cos(vector[k] - direction[0])
        gradient[k] -= direction[1] * np.sin(vector[k] - direction[0])
        relative = vector[m + k] - volume[1]
        value += volume[0] * relative - np.exp(relative)
        gradient[m + k] += volume[0] - np.exp(relative)
    for i in range(len(betas) // 2):
        x, a, b = vector[2 * m + i], betas[2 * i], betas[2 * i + 1]
        value -= a * _softplus(-x) + b * _softplus(x)
        gradient[2 * m + i] += a - (a + b) * _expit(x)
    first, scales = 2 * m + len(betas) // 2, array_in(data, _POSTERIOR.coefficient_scales)
    spread_places = array_in(data, _POSTERIOR.spread_places)
    of_spreads = _spread_precisions(vector, first + len(scales))
    for i in range(len(scales)):
        place = int(spread_places[i])
        precision = of_spreads[place] if place else scales[i] ** -2
        square = vector[first + i] ** 2 * precision
        value -= square / 2
        gradient[first + i] -= vector[first + i] * precision
        if place:
            value -= vector[place]
            gradient[place] += square - 1
    first, scales = first + len(scales), array_in(data, _POSTERIOR.spread_scales)
    for i in range(len(scales)):
        square = (np.exp(vector[first + i]) / scales[i]) ** 2
        value += vector[first + i] - square / 2
        gradient[first + i] += 1 - square
    return value


@jit
def log_prior(data: Array, vector: Array, gradient: Array) -> float:
    return _log_prior(data, vector, gradient)


@jit
def log_posterior(data: Array, vector: Array, gradient: Array) -> float:
    """The log posterior density of a vector. `gradient` must come as zeros."""
    kernel, likelihood = int(data[_POSTERIOR.family_kernel]), array_in(data, _POSTERIOR.likelihood)
    arguments = (kernel, likelihood, vector, gradient, len(vector))
    value = call(int(data[_POSTERIOR.likelihood_function]), arguments)
    return value + _log_prior(data, vector, gradient)


@helper
def _ratios(data: Array, vector: Array) -> Array:
    """How each pooled coefficient's conditional spread compares with that at the mode, and the
    derivative of that ratio's log by the log of the spread between groups."""
    spread_places, precisions = array_in(data, _AT.spread_places), array_in(data, _AT.precisions)
    first_spread, ratios = (
        int(data[_AT.first_coefficient]) + len(precisions),
        np.ones((2, len(precisions))),
    )
    at_mode = _spread_precisions(array_in(data, _AT.mode), first_spread)
    here = _spread_precisions(vector, first_spread)
    for i in range(len(precisions)):
        place = int(spread_places[i])
        if place > 0:
            variance = 1 / (precisions[i] + here[place])
            ratios[0, i] = np.sqrt((precisions[i] + at_mode[place]) * variance)
            ratios[1, i] = here[place] * variance
    return ratios


@jit
def fill_vector(data: Array, position: Array, vector: Array, offsets: Array) -> float:
    """The vector at a position, and the log Jacobian. `offsets` gets the map's linear part."""
    mode, triangle, size = array_in(data, _AT.mode), array_in(data, _AT.triangle), len(vector)
    head = int(data[_AT.head])
    starts = array_in(data, _AT.starts)
    done = 0
    for i in range(size):
        leading = min(i + 1, head)
        start = int(starts[i])
        total = dot(triangle[done:], position, leading)
        total += dot(triangle[done + leading :], position[start:], i + 1 - start)
        done += leading + i + 1 - start
        offsets[i], vector[i] = total, mode[i] + total
    jacobian, knees = 0.0, array_in(data, _AT.knees)
    for number, place in enumerate(array_in(data, _AT.positives)):
        x = knees[number] + position[int(place)]
        vector[int(place)] += np.log(_softplus(x) / _softplus(knees[number]))
        jacobian += np.log(_expit(x) / _softplus(x))
    uniform, slopes = int(data[_AT.uniform]), array_in(data, _AT.uniform_slopes)
    gained = _expit(vector[uniform]) - _expit(mode[uniform])
    for i in range(size):
        offsets[i] += slopes[i] * gained
        vector[i] += slopes[i] * gained
    first, ratios = int(data[_AT.first_coefficient]), _ratios(data, vector)
    for i, place in enumerate(array_in(data, _AT.spread_places)):
        if place:
            ratio = ratios[0, i]
            vector[first + i] = (mode[first + i] * ratio + offsets[first + i]) * ratio
            jacobian += np.log(ratio)
    return jacobian


@helper
def _pull_back(data: Array, position: Array, state: Any, slope: Array, gradient: Array) -> None:
    """The gradient by the position, Jacobian included, from `slope`, that by the vector."""
    (vector, offsets), mode = state, array_in(data, _AT.mode)
    first, size, ratios = int(data[_AT.first_coefficient]), len(vector), _ratios(data, vector)
    for i, place in enumerate(array_in(data, _AT.spread_places)):
        if place:
            ratio, by_spread, j = ratios[0, i], ratios[1, i], first + i
            moved = (2 * mode[j] * ratio + offsets[j]) * ratio
            slope[int(place)] += (slope[j] * moved + 1) * by_spread
            slope[j] *= ratio
    uniform, slopes = int(data[_AT.uniform]), array_in(data, _AT.uniform_slopes)
    share, along = _expit(vector[uniform]), 0.0
    for i in range(size):
        along += slopes[i] * slope[i]
        gradient[i] = 0.0
    slope[uniform] += along * share * (1 - share)
    triangle, knees = array_in(data, _AT.triangle), array_in(data, _AT.knees)
    head = int(data[_AT.head])
    starts = array_in(data, _AT.starts)
    done = 0
    for i in range(size):
        leading = min(i + 1, head)
        start = int(starts[i])
        add_multiple(gradient, slope[i], triangle[done:], leading)
        add_multiple(gradient[start:], slope[i], triangle[done + leading :], i + 1 - start)
        done += leading + i + 1 - start
    for number, place in enumerate(array_in(data, _AT.positives)):
        x = knees[number] + position[int(place)]
        by_position = _expit(x) / _softplus(x)
        gradient[int(place)] += (slope[int(place)] - 1) * by_position + 1 - _expit(x)


@density_function
def sampler_density(size: int, at: Any, by_position: Any, value: Any, pointer: Any) -> int:
    # One array, for the reason that `LogPosterior` gives.
    data, room = packed_at(pointer), np.zeros((5, size))
    position, gradient, vector, offsets, slope = room[0], room[1], room[2], room[3], room[4]
    for i in range(size):
        position[i] = at[i]
    value[0] = fill_vector(data, position, vector, offsets)
    value[0] += log_posterior(array_in(data, _AT.posterior), vector, slope)
    _pull_back(data, position, (vector, offsets), slope, gradient)
    total = value[0]
    for i in range(size):
        by_position[i] = gradient[i]
    for i in range(size):
        total += gradient[i]
    return 0 if np.isfinite(total) else NOT_FINITE
