"""The compiled log posterior of the negative binomial regression in `rate`, and its gradient.

A count y with the mean m and the variance m + φ m² has, up to a constant, the log probability

    Σ_{j<y} log(1 + jφ) + y log m − (y + 1/φ) log(1 + φm).
"""

from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.sampling.chains import NOT_FINITE, density_function
from kjbayes.regression.fitting.packed import add_multiple, dot
from kjbayes.regression.fitting.sparse import add_product, transposed_product
from kjbayes.utils.compiled import array_in, helper, packed_at, places
from kjbayes.utils.units import Array

#: φ is c² plus this, so that Poisson counts divide by no zero.
LEAST_OVERDISPERSION = 1e-4


class RateData(NamedTuple):
    """The packed array. Days with the same group, covariates and effort make one likelihood term.

    Columns that are `steady` within groups have a row for each group, and the others one for each
    `kind` of day, so a gradient takes few exponentials. It takes one log for each *block*, which is
    a term that has events, or a run of terms of equally many days that have none.
    """

    origin: Array  # the raw parameters are origin + steps × position
    steps: Array
    sd_places: Array
    estimates: Array
    precisions: Array
    scales: Array  # of the priors
    steady: Array  # (groups, columns), packed by `pack_sparse`
    group_count: int
    varying_places: Array
    varying: Array  # (varying columns, kinds)
    groups: Array
    kinds: Array
    efforts: Array
    days: Array
    counts: Array
    block_starts: Array
    exceeding: Array  # how many days had more than 0, 1, 2, ... events


_AT = places(RateData)


@helper
def _rate_factors(data: Array, coefficients: Array) -> tuple[Array, Array]:
    """exp(a + x′b) as a factor for each group and one for each kind of day.

    Each array has those in its first row, and zeros for the scores in its second.
    """
    steady = array_in(data, _AT.steady)
    varying = array_in(data, _AT.varying)
    varying_places = array_in(data, _AT.varying_places)
    groups = int(data[_AT.group_count])
    kinds = len(varying) // len(varying_places)
    by_group = np.zeros((2, groups))
    by_kind = np.zeros((2, kinds))

    add_product(by_group[0], steady, coefficients)
    for j in range(1, len(varying_places)):
        coefficient = coefficients[int(varying_places[j])]
        add_multiple(by_kind[0], coefficient, varying[j * kinds :], kinds)
    for i in range(groups):
        by_group[0, i] = np.exp(by_group[0, i])
    for i in range(kinds):
        by_kind[0, i] = np.exp(by_kind[0, i])
    return by_group, by_kind


@helper
def _fill_gradient(data: Array, group_scores: Array, kind_scores: Array, gradient: Array) -> None:
    """The chain rule through the logs of `_rate_factors`."""
    varying = array_in(data, _AT.varying)
    varying_places = array_in(data, _AT.varying_places)
    kinds = len(kind_scores)
    of_steady = transposed_product(array_in(data, _AT.steady), group_scores)
    for j in range(len(of_steady)):
        gradient[j] = of_steady[j]
    for j in range(1, len(varying_places)):
        gradient[int(varying_places[j])] += dot(varying[j * kinds :], kind_scores, kinds)


@helper
def _log_likelihood(
    data: Array, coefficients: Array, phi: float, gradient: Array
) -> tuple[float, float]:
    """The value, and its derivative by φ. `gradient` gets that by the coefficients."""
    by_group, by_kind = _rate_factors(data, coefficients)
    group = array_in(data, _AT.groups)
    kind = array_in(data, _AT.kinds)
    efforts = array_in(data, _AT.efforts)
    days = array_in(data, _AT.days)
    counts = array_in(data, _AT.counts)
    terms = len(efforts)

    # The score for log m is (y − m) / (1 + φm). Separate passes let the divisions run side by side.
    workspace = np.empty((2, terms))
    inflations = workspace[0]  # first the rates, and then 1 + φm
    scores = workspace[1]
    by_phi = value = log_inflation = 0.0
    for i in range(terms):
        of_group = by_group[0, np.uint32(group[i])]
        inflations[i] = of_group * by_kind[0, np.uint32(kind[i])]
    for i in range(terms):
        mean = efforts[i] * inflations[i]
        inflations[i] = 1 + phi * mean
        scores[i] = (counts[i] - days[i] * mean) / inflations[i]
        by_phi += scores[i] - counts[i]
    for i in range(terms):
        by_group[1, np.uint32(group[i])] += scores[i]
        by_kind[1, np.uint32(kind[i])] += scores[i]

    # y log[m / (1 + φm)] − log(1 + φm) / φ.
    starts = array_in(data, _AT.block_starts)
    for block in range(len(starts) - 1):
        first = int(starts[block])
        product = 1.0
        for inflation in inflations[first : int(starts[block + 1])]:
            product *= inflation
        log_inflation += days[first] * np.log(product)
        if counts[first] > 0:
            mean = efforts[first] * by_group[0, int(group[first])]
            mean *= by_kind[0, int(kind[first])]
            value += counts[first] * np.log(mean / product)
    value = value - log_inflation / phi
    by_phi = (by_phi + log_inflation / phi) / phi

    # Σ_{j<y} log(1 + jφ).
    for j, number in enumerate(array_in(data, _AT.exceeding)):
        value += number * np.log1p(j * phi)
        by_phi += number * j / (1 + j * phi)

    _fill_gradient(data, by_group[1], by_kind[1], gradient)
    return value, by_phi


@helper
def _add_effect_gradients(
    data: Array, raw: Array, standard: Array, by_coefficient: Array, gradient: Array
) -> None:
    """The chain rule from the coefficients to `raw`, with random effects' prior and Jacobian."""
    sd_places = array_in(data, _AT.sd_places)
    estimates = array_in(data, _AT.estimates)
    precisions = array_in(data, _AT.precisions)
    for i in range(len(sd_places)):
        place = int(sd_places[i])
        if place > 0:
            sd = raw[place]
            precision = precisions[i]
            gain = 1 + precision * sd**2
            by_standard = by_coefficient[i] * sd - standard[i]
            # ∂s / ∂σ, over the precision.
            sensitivity = estimates[i] * (2 - gain) / gain**2
            sensitivity -= raw[i] * sd / gain**1.5
            gradient[i] = by_standard / np.sqrt(gain)
            gradient[place] += by_coefficient[i] * standard[i]
            gradient[place] += precision * (by_standard * sensitivity - sd / gain)
        else:
            gradient[i] += by_coefficient[i]


@density_function
def rate_density(size: int, at: Any, by_position: Any, value: Any, pointer: Any) -> int:
    """The log posterior density of a position and its gradient, as the samplers call it.

    A random effect is σ s, with s standard normal. If its group's counts give the estimate b̂ with
    the precision p, and the gain is g = 1 + p σ², then s = raw / √g + b̂ p σ / g.
    """
    data = packed_at(pointer)
    workspace = np.zeros((5, size))
    raw = workspace[0]
    vector = workspace[1]
    standard = workspace[2]
    by_coefficient = workspace[3]
    gradient = workspace[4]

    origin = array_in(data, _AT.origin)
    steps = array_in(data, _AT.steps)
    sd_places = array_in(data, _AT.sd_places)
    scales = array_in(data, _AT.scales)
    estimates = array_in(data, _AT.estimates)
    precisions = array_in(data, _AT.precisions)
    columns = len(sd_places)
    for i in range(size):
        raw[i] = vector[i] = origin[i] + steps[i] * at[i]

    log_prior = 0.0
    for i in range(size):
        if i < columns and sd_places[i]:
            sd = raw[int(sd_places[i])]
            gain = 1 + precisions[i] * sd**2
            scaled = raw[i] / np.sqrt(gain)
            centre = estimates[i] * precisions[i] * sd / gain
            standard[i] = scaled + centre
            vector[i] = sd * standard[i]
            log_prior -= (standard[i] ** 2 + np.log(gain)) / 2
        else:
            # Only the intercept's prior is centred on its origin, and the others on zero.
            prior_mean = origin[i] if i == 0 else 0.0
            standard[i] = (raw[i] - prior_mean) / scales[i]
            log_prior -= standard[i] ** 2 / 2
            gradient[i] = -standard[i] / scales[i]

    phi = raw[size - 1] ** 2 + LEAST_OVERDISPERSION
    likelihood, by_phi = _log_likelihood(data, vector[:columns], phi, by_coefficient)
    gradient[size - 1] += 2 * raw[size - 1] * by_phi
    _add_effect_gradients(data, raw, standard, by_coefficient, gradient)

    # The sum is finite only if every term is.
    value[0] = total = log_prior + likelihood
    for i in range(size):
        by_position[i] = gradient[i] * steps[i]
        total += gradient[i]
    return 0 if np.isfinite(total) else NOT_FINITE
