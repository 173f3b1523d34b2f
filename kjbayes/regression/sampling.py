"""Sampling the fit to one stratum, with the likelihood that suits its rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.chains import FLAGS, Chains
from kjbayes.regression.fitting.coordinates import Coordinates
from kjbayes.regression.fitting.counts import CountFit
from kjbayes.regression.fitting.events import event_posterior, relabelled
from kjbayes.regression.fitting.likelihood import LogPosterior, intensities
from kjbayes.regression.fitting.mode import find_mode
from kjbayes.regression.fitting.normal import NormalLikelihood
from kjbayes.regression.fitting.nuts_runs import Settings, Target, runs
from kjbayes.regression.fitting.parameters import RegressionPriors
from kjbayes.regression.fitting.rate import RatePosterior
from kjbayes.regression.inputs.design import Design
from kjbayes.regression.inputs.rows import EventRows
from kjbayes.regression.submodels.base import Submodel, fill_cache
from kjbayes.regression.submodels.counts import CountSubmodel
from kjbayes.regression.submodels.events import EventSubmodel, RateSubmodel
from kjbayes.utils.units import Array


@dataclass(frozen=True, eq=False)
class Sampler:
    """What all strata share. `chosen` says whether "auto" chose the `space`."""

    space: ParameterSpace
    chosen: bool
    priors: RegressionPriors
    settings: Settings
    seed: int
    rng: np.random.Generator

    def fit(self, design: Design) -> Submodel:
        if not design.dataset.rows.are_few:
            return self._counts(design)
        times = self._events(design)
        return times if isinstance(design.rows, EventRows) else self._rate(times)

    def _first_converged[S: Submodel](
        self, target: Target, make: Callable[[Chains, dict[str, Any]], S]
    ) -> S:
        """The submodel that `make` gives of the first run that passes its checks, or the last."""
        for run, settings in runs(target, self.settings, self.rng):
            submodel = make(run, settings | {"chosen": self.chosen})
            if not submodel.sampler_problems:
                break
        return submodel

    def _search_seed(self) -> int:
        return int(self.rng.integers(2**31))

    def _counts(self, design: Design) -> CountSubmodel:
        """The sandwich posterior: the priors times the normal likelihood of an M-estimate."""
        estimate = CountFit.estimate(design, self.space, self.priors, self._search_seed())
        likelihood = NormalLikelihood.about(estimate)
        posterior = LogPosterior(likelihood, self.priors)
        mode = find_mode(posterior, estimate.vector)

        def make(run: Chains, settings: dict[str, Any]) -> CountSubmodel:
            return CountSubmodel(
                design,
                estimate.layout,
                self.priors,
                self.seed,
                mode.vector,
                run.positions,
                run.statistics,
                settings,
                m_estimate=estimate.vector,
                weights=estimate.weights,
            )

        submodel = self._first_converged(Coordinates(posterior, mode), make)
        fill_cache(submodel, likelihood=likelihood)
        return submodel

    def _events(self, design: Design) -> EventSubmodel:
        """The exact posterior of the events' times, given their number."""
        posterior, mode = event_posterior(design, self.space, self.priors, self._search_seed())
        layout = posterior.layout

        def make(run: Chains, settings: dict[str, Any]) -> EventSubmodel:
            chains = relabelled(layout, run.positions, mode.vector)
            return EventSubmodel(
                design,
                layout,
                self.priors,
                self.seed,
                mode.vector,
                chains,
                run.statistics,
                settings,
            )

        return self._first_converged(Coordinates(posterior, mode), make)

    def _rate(self, times: EventSubmodel) -> RateSubmodel:
        """Add how often events happen, which is independent of `times` given their number."""
        efforts = _efforts(times)

        def make(run: Chains, _: dict[str, Any]) -> RateSubmodel:
            # A draw is flagged if either of its two runs flagged it.
            statistics = {
                name: np.maximum(values, run.statistics[name]) if name in FLAGS else values
                for name, values in times.statistics.items()
            }
            return RateSubmodel(
                times.design,
                times.layout,
                self.priors,
                self.seed,
                times.mode,
                times.chains,
                statistics,
                times.settings,
                rates=run.positions,
                efforts=efforts,
            )

        return self._first_converged(RatePosterior(times.design, efforts, self.priors.volume), make)


def _efforts(times: EventSubmodel) -> Array:
    """For each day, the share of the average row's mixture that fell in the time observed."""
    layout = times.layout
    average_row = np.zeros((1, layout.columns))
    curve = intensities(layout, times.median, average_row, times.design.rows.edges)[0]
    total = np.exp(times.median[layout.m : 2 * layout.m]).sum()
    efforts: Array = times.design.days.exposure @ curve / total
    return efforts
