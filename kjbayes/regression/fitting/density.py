"""The compiled log prior, and the log posterior in the coordinates that NUTS moves in.

`Coordinates` describes the change of variables. Here are its kernel, Jacobian and chain rule.
"""

from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.sampling.chains import NOT_FINITE, density_function
from kjbayes.regression.fitting.packed import add_multiple, dot
from kjbayes.utils.compiled import array_in, call, helper, jit, packed_at, places
from kjbayes.utils.units import Array


class PosteriorData(NamedTuple):
    """The packed array of a `LogPosterior`."""

    likelihood_function: int
    family_kernel: int
    components: int
    direction_prior: Array  # the mean direction and the concentration of a von Mises
    volume_prior: Array  # the shape, and the log of the scale, of a gamma
    betas: Array  # both parameters of a Beta, for each logit among the intercepts
    coefficient_scales: Array
    sd_places: Array
    sd_scales: Array
    likelihood: Array


class CoordinateData(NamedTuple):
    """The packed array of `Coordinates`."""

    mode: Array
    cholesky: Array  # by rows, each with its first `head` entries and those from its `starts` on
    head: int
    starts: Array
    softplus_places: Array
    softplus_origins: Array  # the argument of each softplus at the mode
    uniform: int  # the place of the uniform's logit
    on_uniform: Array  # each parameter's regression coefficient on the uniform's share
    first_coefficient: int
    sd_places: Array
    precisions: Array  # what the data add to each random effect's precision
    posterior: Array


_POSTERIOR = places(PosteriorData)
_AT = places(CoordinateData)


@helper
def _softplus(x: float) -> float:
    """log(1 + eˣ), with no overflow."""
    value: float = max(x, 0.0) + np.log1p(np.exp(-abs(x)))
    return value


@helper
def _expit(x: float) -> float:
    value: float = 1 / (1 + np.exp(-x))
    return value


@helper
def _prior_precisions(vector: Array, first_log_sd: int) -> Array:
    """1 / σ², at the place of each log σ. Hundreds of random effects share these few."""
    precisions = np.empty(len(vector))
    for place in range(first_log_sd, len(vector)):
        precisions[place] = np.exp(-2 * vector[place])
    return precisions


@helper
def _log_prior(data: Array, vector: Array, gradient: Array) -> float:
    """Up to a constant, with the Jacobians of the logs and logits. It adds to `gradient`."""
    m = int(data[_POSTERIOR.components])
    direction = array_in(data, _POSTERIOR.direction_prior)
    volume = array_in(data, _POSTERIOR.volume_prior)
    betas = array_in(data, _POSTERIOR.betas)
    value = 0.0
    for k in range(m):
        # Von Mises: κ cos(μ − μ₀).
        value += direction[1] * np.cos(vector[k] - direction[0])
        gradient[k] -= direction[1] * np.sin(vector[k] - direction[0])
        # Gamma: a z − exp(z), for z = log(V / scale).
        relative = vector[m + k] - volume[1]
        value += volume[0] * relative - np.exp(relative)
        gradient[m + k] += volume[0] - np.exp(relative)

    # Beta: a log p + b log(1 − p), for p = expit(x).
    for i in range(len(betas) // 2):
        x = vector[2 * m + i]
        a = betas[2 * i]
        b = betas[2 * i + 1]
        value -= a * _softplus(-x) + b * _softplus(x)
        gradient[2 * m + i] += a - (a + b) * _expit(x)

    # Normal: −β² / 2σ², less log σ for a random effect.
    first = 2 * m + len(betas) // 2
    scales = array_in(data, _POSTERIOR.coefficient_scales)
    sd_places = array_in(data, _POSTERIOR.sd_places)
    first_log_sd = first + len(scales)
    prior_precisions = _prior_precisions(vector, first_log_sd)
    for i in range(len(scales)):
        place = int(sd_places[i])
        precision = prior_precisions[place] if place else scales[i] ** -2
        square = vector[first + i] ** 2 * precision
        value -= square / 2
        gradient[first + i] -= vector[first + i] * precision
        if place:
            value -= vector[place]
            gradient[place] += square - 1

    # Half-normal: log σ − σ² / 2 scale².
    sd_scales = array_in(data, _POSTERIOR.sd_scales)
    for i in range(len(sd_scales)):
        square = (np.exp(vector[first_log_sd + i]) / sd_scales[i]) ** 2
        value += vector[first_log_sd + i] - square / 2
        gradient[first_log_sd + i] += 1 - square
    return value


@jit
def log_prior(data: Array, vector: Array, gradient: Array) -> float:
    value: float = _log_prior(data, vector, gradient)
    return value


@jit
def log_posterior(data: Array, vector: Array, gradient: Array) -> float:
    """The log posterior density of a vector. `gradient` must come as zeros."""
    kernel = int(data[_POSTERIOR.family_kernel])
    likelihood_data = array_in(data, _POSTERIOR.likelihood)
    arguments = (kernel, likelihood_data, vector, gradient, len(vector))
    likelihood = call(int(data[_POSTERIOR.likelihood_function]), arguments)
    prior: float = _log_prior(data, vector, gradient)
    return likelihood + prior


@helper
def _sd_ratios(data: Array, vector: Array) -> Array:
    """Two rows: r, each coefficient's conditional SD over that at the mode, and d log r / d log σ.

    With the data's precision p, the conditional variance of a random effect is 1 / (p + 1 / σ²).
    """
    sd_places = array_in(data, _AT.sd_places)
    precisions = array_in(data, _AT.precisions)
    first_log_sd = int(data[_AT.first_coefficient]) + len(precisions)
    ratios = np.ones((2, len(precisions)))
    at_mode = _prior_precisions(array_in(data, _AT.mode), first_log_sd)
    at_vector = _prior_precisions(vector, first_log_sd)
    for i in range(len(precisions)):
        place = int(sd_places[i])
        if place > 0:
            variance = 1 / (precisions[i] + at_vector[place])
            ratios[0, i] = np.sqrt((precisions[i] + at_mode[place]) * variance)
            ratios[1, i] = at_vector[place] * variance
    return ratios


@jit
def fill_vector(data: Array, position: Array, vector: Array, offsets: Array) -> float:
    """Fill `vector` from `position`, and return the log Jacobian. `offsets` gets L z + γ Δu."""
    mode = array_in(data, _AT.mode)
    cholesky = array_in(data, _AT.cholesky)
    size = len(vector)

    # Step 1: vector = mode + L z.
    head = int(data[_AT.head])
    starts = array_in(data, _AT.starts)
    done = 0
    for i in range(size):
        leading = min(i + 1, head)
        start = int(starts[i])
        offset = dot(cholesky[done:], position, leading)
        offset += dot(cholesky[done + leading :], position[start:], i + 1 - start)
        done += leading + i + 1 - start
        vector[i] = mode[i] + offset
        offsets[i] = offset

    # Step 2: each σ, and the uniform's odds, are in proportion to softplus(origin + z).
    log_jacobian = 0.0
    origins = array_in(data, _AT.softplus_origins)
    for number, place in enumerate(array_in(data, _AT.softplus_places)):
        x = origins[number] + position[int(place)]
        vector[int(place)] += np.log(_softplus(x) / _softplus(origins[number]))
        log_jacobian += np.log(_expit(x) / _softplus(x))
    # The others move by γ Δu, with the uniform's share u.
    uniform = int(data[_AT.uniform])
    on_uniform = array_in(data, _AT.on_uniform)
    share_change = _expit(vector[uniform]) - _expit(mode[uniform])
    for i in range(size):
        offsets[i] += on_uniform[i] * share_change
        vector[i] += on_uniform[i] * share_change

    # Step 3: a random effect is r² mode + r offset, since its conditional mean scales with r².
    first = int(data[_AT.first_coefficient])
    ratios = _sd_ratios(data, vector)
    for i, place in enumerate(array_in(data, _AT.sd_places)):
        if place:
            ratio = ratios[0, i]
            j = first + i
            vector[j] = (mode[j] * ratio + offsets[j]) * ratio
            log_jacobian += np.log(ratio)
    return log_jacobian


@helper
def _fill_gradient(
    data: Array, position: Array, vector: Array, offsets: Array, by_vector: Array, gradient: Array
) -> None:
    """The chain rule through `fill_vector`, with its Jacobian. `by_vector` is overwritten."""
    mode = array_in(data, _AT.mode)
    first = int(data[_AT.first_coefficient])
    size = len(vector)

    # Step 3.
    ratios = _sd_ratios(data, vector)
    for i, place in enumerate(array_in(data, _AT.sd_places)):
        if place:
            ratio = ratios[0, i]
            elasticity = ratios[1, i]
            j = first + i
            by_log_ratio = (2 * mode[j] * ratio + offsets[j]) * ratio
            by_vector[int(place)] += (by_vector[j] * by_log_ratio + 1) * elasticity
            by_vector[j] *= ratio

    # What moves with the uniform's share.
    uniform = int(data[_AT.uniform])
    on_uniform = array_in(data, _AT.on_uniform)
    share = _expit(vector[uniform])
    by_share = 0.0
    for i in range(size):
        by_share += on_uniform[i] * by_vector[i]
        gradient[i] = 0.0
    by_vector[uniform] += by_share * share * (1 - share)

    # Step 1: L′ times the gradient.
    cholesky = array_in(data, _AT.cholesky)
    origins = array_in(data, _AT.softplus_origins)
    head = int(data[_AT.head])
    starts = array_in(data, _AT.starts)
    done = 0
    for i in range(size):
        leading = min(i + 1, head)
        start = int(starts[i])
        add_multiple(gradient, by_vector[i], cholesky[done:], leading)
        add_multiple(gradient[start:], by_vector[i], cholesky[done + leading :], i + 1 - start)
        done += leading + i + 1 - start

    _add_softplus_gradient(data, origins, position, by_vector, gradient)


@helper
def _add_softplus_gradient(
    data: Array, origins: Array, position: Array, by_vector: Array, gradient: Array
) -> None:
    """Step 2. Its derivative is s = expit(x) / softplus(x), and that of log s is 1 − expit − s."""
    for number, place in enumerate(array_in(data, _AT.softplus_places)):
        i = int(place)
        x = origins[number] + position[i]
        derivative = _expit(x) / _softplus(x)
        gradient[i] += (by_vector[i] - 1) * derivative + 1 - _expit(x)


# Compiled code takes these two inlined, for the reason that `helper` gives.
_fill_vector = helper(fill_vector.py_func)
_log_posterior = helper(log_posterior.py_func)


@density_function
def sampler_density(size: int, at: Any, by_position: Any, value: Any, pointer: Any) -> int:
    """The log posterior density of a position and its gradient, as the samplers call it."""
    data = packed_at(pointer)
    # One array, for the reason that `LogPosterior` gives.
    workspace = np.zeros((5, size))
    position = workspace[0]
    gradient = workspace[1]
    vector = workspace[2]
    offsets = workspace[3]
    by_vector = workspace[4]

    for i in range(size):
        position[i] = at[i]
    value[0] = _fill_vector(data, position, vector, offsets)
    value[0] += _log_posterior(array_in(data, _AT.posterior), vector, by_vector)
    _fill_gradient(data, position, vector, offsets, by_vector, gradient)

    # The sum is finite only if every term is.
    total = value[0]
    for i in range(size):
        by_position[i] = gradient[i]
    for i in range(size):
        total += gradient[i]
    return 0 if np.isfinite(total) else NOT_FINITE
