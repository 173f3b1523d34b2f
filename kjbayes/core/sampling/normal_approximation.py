"""Approximate leave-one-out scores from the normal (Laplace) approximation, with no draws.

Let θ̂ be the posterior's mode, Σ the covariance there, and ℓ_i the log-likelihood of unit i. Leaving
the unit out takes h_i from the log posterior, which moves the mode by about −Σ ∇h_i. So

    loo_i ≈ ℓ_i(θ̂) − ∇ℓ_iᵀ Σ ∇h_i.

For an event h_i = ℓ_i, and the sum of the penalties is that of Takeuchi's information criterion.
For a day, h_i is its influence on the adjusted likelihood of `days.cluster_robust`.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.core.days.goodness_of_fit import FitCheck, check_fit
from kjbayes.core.days.residuals import Residuals
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.scores import Score
from kjbayes.core.predictive.criteria import event_terms
from kjbayes.core.sampling.modes import close_modes
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.units import Array

# In posterior standard deviations: short enough to be straight, and far above rounding error.
_STEP_IN_SDS = 1e-3


class _Units(NamedTuple):
    """An entry for each day, or for each term that events share."""

    log_likelihoods: Array  # ℓ_i(θ̂)
    penalties: Array  # ∇ℓ_iᵀ Σ ∇h_i
    weights: Array  # how often the unit occurs


class NormalApproximation:
    """One posterior near its most massive mode."""

    def __init__(self, specification: ModelSpecification) -> None:
        self.specification = specification
        self.data = specification.data
        self.space = specification.space
        modes = close_modes(specification)
        mode = modes.positions[0]
        # The mode, then a short step along each axis of Σ. In those units Σ is the identity.
        stepped = mode + _STEP_IN_SDS * modes.scales[0].T
        self._probes = specification.log_posterior.points(np.vstack([mode, stepped]))
        self._scores: dict[tuple[str, int], Score] = {}

    @property
    def mode(self) -> Array:
        return self._probes[0, :]

    def score(self, criterion: str, weighted_terms: WeightedTerms) -> Score:
        """LOO or WAIC, which agree near the mode. Events are scored at `weighted_terms`."""
        by_day = self.specification.days is not None
        key = (criterion, 0 if by_day else weighted_terms.nodes)
        if key not in self._scores:
            unit = "day" if by_day else "event"
            units = self._days() if by_day else self._events(weighted_terms)
            pointwise = units.log_likelihoods - units.penalties
            penalty = float(units.weights @ units.penalties)
            self._scores[key] = Score(criterion, unit, pointwise, units.weights, penalty)
        return self._scores[key]

    def check(self) -> FitCheck:
        """The check of fit at the mode.

        It takes none of the noise as absorbed by the fit, so it errs towards passing.
        """
        probes = MixtureDraws(self.space, self._probes)
        residuals = Residuals.of(self.data, probes, days_differ=self.specification.days is not None)
        return check_fit(residuals, self.data.unit)

    def _events(self, weighted_terms: WeightedTerms) -> _Units:
        blocks = event_terms(self.data, weighted_terms, self.space, self._probes)
        log_terms, weights = (np.concatenate(part) for part in zip(*blocks, strict=True))
        penalties = (_gradients(log_terms) ** 2).sum(axis=1)
        return _Units(log_terms[:, 0], penalties, weights)

    def _days(self) -> _Units:
        weighted_terms = self.specification.weighted_terms
        day_model = self.specification.days
        assert day_model is not None
        log_terms = np.log(term_values(self.space, weighted_terms, self._probes)).T
        day_weights = self.data.day_weights(weighted_terms)

        # Rounded times are scored as densities, so each loses the log of its interval's width.
        day_totals = day_weights[:, : len(weighted_terms.counts)].sum(axis=1)
        log_widths = day_totals * log_interval_width(self.data)
        log_likelihoods = day_weights @ log_terms[:, 0] - log_widths

        term_gradients = _gradients(log_terms)
        influence_gradients = day_model.influence @ (day_model.contrasts @ term_gradients)
        penalties = (day_weights @ term_gradients * influence_gradients).sum(axis=1)
        return _Units(log_likelihoods, penalties, np.ones(len(penalties)))


def _gradients(log_terms: Array) -> Array:
    """Each row's gradient along the axes, from its values at the probes."""
    gradients: Array = (log_terms[:, 1:] - log_terms[:, :1]) / _STEP_IN_SDS
    return gradients
