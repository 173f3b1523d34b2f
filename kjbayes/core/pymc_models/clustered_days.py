"""The observed form for ``variation="days"``: the cluster-robust likelihood, with a term a day.

The adjustment itself is made in `core.days.cluster_robust`. Dividing it among the days is our
construction, which docs/arviz.md describes.
"""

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


class ClusteredDays(EachDay):
    """Counts on the days that have any. Replicates resample those days' residuals.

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
        data = specification.data
        space = specification.space
        super().__init__(_nonempty_days(data.binned()))
        self.weighted_terms = specification.weighted_terms
        self.days = specification.days

        mode = specification.optima[0].point
        predictor = Predictor(self.table, space, mode[None], True)
        self.residual_ratios = predictor.departures()

        reference_values = term_values(space, self.weighted_terms, reference[None])[0]
        self.reference_logs = np.log(reference_values)
        self.reference_terms = reference_terms
        at_reference = self._adjusted(np, self.reference_logs) - data.n * log_interval_width(data)
        self.offset = at_reference - reference_terms.sum()

    def _adjusted(self, xp: Any, logs: Tensor) -> Tensor:
        """power × w @ ℓ − |contrasts @ ℓ − centre|² / 2, for the terms' weights w and logs ℓ."""
        power, contrasts, centre = self.days.adjustment
        tempered = power * xp.dot(self.weighted_terms.weights, logs)
        if not len(centre):
            return tempered
        deviations = xp.dot(contrasts, logs) - centre
        return tempered - (deviations**2).sum() / 2

    def _logs(self, mixture: MixtureTensors) -> Tensor:
        """The log of each weighted term: at the points, in the bins, then of each coverage."""
        weighted_terms = self.weighted_terms
        logs = []
        if len(weighted_terms.points):
            logs.append(log_densities(mixture, pt.as_tensor(weighted_terms.points)))
        if len(weighted_terms.edges):
            logs.append(log_arcs(mixture, weighted_terms.edges))
        if len(weighted_terms.totals):
            bin_logs = logs[-1]
            coverages = pt.dot(weighted_terms.patterns, pt.exp(bin_logs))
            logs.append(pt.log(coverages))
        return pt.concatenate(logs)

    def terms(self, mixture: MixtureTensors, value: Tensor, rules: Rules) -> Tensor:
        logs = self._logs(mixture)
        change = self._adjusted(pt, logs) - self._adjusted(np, self.reference_logs)

        # The days' weights only share out that change, so they add nothing to its gradient.
        summaries = pt.dot(self.days.contrasts, disconnected_grad(logs) - self.reference_logs)
        centred_influence = self.days.influence - self.days.influence.mean(axis=0)
        log_weights = pt.dot(centred_influence, summaries)
        terms = self.reference_terms + log_weights + change / len(self.observed)
        return checked(self.require_same_data(terms, value), rules)

    def draw(self, family: Family, params: Params, rng: np.random.Generator) -> Array:
        average = bin_probabilities(family, params, self.table.edges)
        ratios = rng.choice(self.residual_ratios, len(self.observed))
        shares = self.table.exposure * average * ratios
        return multinomial_rows(self.table.day_totals, shares, rng)


def _nonempty_days(table: Counts) -> Counts:
    kept = table.day_totals > 0
    edges = from_radians(table.edges, table.unit)
    dates = None if table.dates is None else table.dates[kept]
    return Counts(table.counts[kept], edges, table.unit, dates=dates, exposure=table.exposure[kept])
