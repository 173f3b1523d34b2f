"""The observed form for ``variation="days"``: the adjusted likelihood, with a term for each day."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.days.prediction import Predictor
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.families import Family
from kjbayes.core.families.base import Params, Tensor
from kjbayes.core.pymc_models.likelihoods import EachDay, bin_probabilities, multinomial_rows
from kjbayes.core.pymc_models.mixture_terms import MixtureTensors, log_arcs, log_densities
from kjbayes.core.pymc_models.random_variables import Rules, checked
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.units import Array, from_radians


class DifferingDays(EachDay):
    """Counts on the days when anything passed. Replicates depart from the average as they did.

    From one mixture to another, a day's term changes by its log weight in the posterior, and by
    an equal share of the rest of the adjusted log-likelihood. At the point `reference` the terms
    are `reference_terms`. So they equal those of `Posterior.idata` everywhere if they do there.
    The terms and `offset` sum to the adjusted log-likelihood.
    """

    scale_free = False

    def __init__(
        self, specification: ModelSpecification, reference: Array, reference_terms: Array
    ) -> None:
        assert specification.days is not None
        data, space, mode = specification.data, specification.space, specification.optima[0].point
        super().__init__(_busy_days(data.binned()))
        self.weighted_terms, self.days = specification.weighted_terms, specification.days
        self.departures = Predictor(self.table, space, mode[None], True).departures()
        self.reference_logs = np.log(term_values(space, self.weighted_terms, reference[None])[0])
        self.reference_terms = reference_terms
        at_reference = self._adjusted(np, self.reference_logs) - data.n * log_interval_width(data)
        self.offset = at_reference - reference_terms.sum()

    def _adjusted(self, xp: Any, logs: Tensor) -> Tensor:
        power, contrasts, centre = self.days.adjustment
        total = power * xp.dot(self.weighted_terms.weights, logs)
        return total - ((xp.dot(contrasts, logs) - centre) ** 2).sum() / 2 if len(centre) else total

    def terms(self, mixture: MixtureTensors, value: Tensor, rules: Rules) -> Tensor:
        weighted_terms, parts = self.weighted_terms, []
        if len(weighted_terms.points):
            parts.append(log_densities(mixture, pt.as_tensor(weighted_terms.points)))
        if len(weighted_terms.edges):
            parts.append(log_arcs(mixture, weighted_terms.edges))
        if len(weighted_terms.totals):
            parts.append(pt.log(pt.dot(weighted_terms.patterns, pt.exp(parts[-1]))))
        logs = pt.concatenate(parts)
        change = self._adjusted(pt, logs) - self._adjusted(np, self.reference_logs)
        # The days' weights only share out that change, so they add nothing to its gradient.
        summaries = pt.dot(self.days.contrasts, disconnected_grad(logs) - self.reference_logs)
        weights = pt.dot(self.days.influence - self.days.influence.mean(axis=0), summaries)
        terms = self.reference_terms + weights + change / len(self.observed)
        return checked(self.only_the_observed(terms, value), rules)

    def draw(self, family: Family, params: Params, rng: np.random.Generator) -> Array:
        average, days = bin_probabilities(family, params, self.table.edges), len(self.observed)
        shares = self.table.exposure * average * rng.choice(self.departures, days)
        return multinomial_rows(self.table.day_totals, shares, rng)


def _busy_days(table: Counts) -> Counts:
    busy = table.day_totals > 0
    return Counts(
        table.counts[busy],
        from_radians(table.edges, table.unit),
        table.unit,
        dates=None if table.dates is None else table.dates[busy],
        exposure=table.exposure[busy],
    )
