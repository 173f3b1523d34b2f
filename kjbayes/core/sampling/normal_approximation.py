"""Leave-one-out scores from the normal approximation at the posterior's mode, with no draws.

Leaving out a unit moves the mode by about one Newton step, which changes the unit's own score by
its gradient times that step. docs/comparison.md gives the formulas.
"""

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
_STEP = 1e-3


class NormalApproximation:
    """One posterior near its most massive mode."""

    def __init__(self, specification: ModelSpecification) -> None:
        self.specification = specification
        self.data, self.space = specification.data, specification.space
        modes = close_modes(specification)
        mode, scale = modes.positions[0], modes.scales[0]
        # The mode, then a short step along each axis of the approximation.
        self._probes = specification.log_posterior.points(np.vstack([mode, mode + _STEP * scale.T]))
        self._scores: dict[tuple[str, int], Score] = {}

    @property
    def mode(self) -> Array:
        return self._probes[0]

    def score(self, criterion: str, weighted_terms: WeightedTerms) -> Score:
        """Near the mode, LOO and WAIC are the same. Events are scored at the cells of `weighted_terms`."""
        by_day = self.specification.days is not None
        key = (criterion, 0 if by_day else weighted_terms.nodes)
        if key not in self._scores:
            seen, penalty, weights = self._days() if by_day else self._events(weighted_terms)
            unit = "day" if by_day else "event"
            self._scores[key] = Score(
                criterion, unit, seen - penalty, weights, float(weights @ penalty)
            )
        return self._scores[key]

    def check(self) -> FitCheck:
        """The check of fit at the mode.

        It takes none of the noise as absorbed by the fit, so it errs towards passing.
        """
        probes = MixtureDraws(self.space, self._probes)
        residuals = Residuals.of(self.data, probes, days_differ=self.specification.days is not None)
        return check_fit(residuals, self.data.unit)

    def _events(self, weighted_terms: WeightedTerms) -> tuple[Array, Array, Array]:
        blocks = event_terms(self.data, weighted_terms, self.space, self._probes)
        logs, weights = (np.concatenate(part) for part in zip(*blocks, strict=True))
        return logs[:, 0], (_slopes(logs) ** 2).sum(axis=1), weights

    def _days(self) -> tuple[Array, Array, Array]:
        weighted_terms, model = self.specification.weighted_terms, self.specification.days
        assert model is not None
        logs = np.log(term_values(self.space, weighted_terms, self._probes)).T
        days, slopes = self.data.day_weights(weighted_terms), _slopes(logs)
        steps = model.influence @ (model.contrasts @ slopes)
        log_widths = days[:, : len(weighted_terms.counts)].sum(axis=1) * log_interval_width(
            self.data
        )
        seen = days @ logs[:, 0] - log_widths
        return seen, (days @ slopes * steps).sum(axis=1), np.ones(len(steps))


def _slopes(logs: Array) -> Array:
    """Each row's gradient along the axes, from its values at the probes."""
    return (logs[:, 1:] - logs[:, :1]) / _STEP
