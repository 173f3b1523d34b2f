"""Sampling the fit to one value of `by`, by the method that suits its rows."""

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
from kjbayes.regression.submodels.base import Submodel, remember
from kjbayes.regression.submodels.counts import CountSubmodel
from kjbayes.regression.submodels.events import EventSubmodel, RateSubmodel


@dataclass(frozen=True, eq=False)
class Sampler:
    """`chosen` says whether "auto" chose the `space`."""

    space: ParameterSpace
    chosen: bool
    priors: RegressionPriors
    settings: Settings
    seed: int
    rng: np.random.Generator

    def fit(self, design: Design) -> Submodel:
        if not design.dataset.rows.are_few:
            return self._counts(design)
        when = self._events(design)
        return when if design.rows.noun == "event" else self._rate(when)

    def _first_sound[S: Submodel](
        self, target: Target, make: Callable[[Chains, dict[str, Any]], S]
    ) -> S:
        """The first run that passes its checks, or else the last."""
        for run, settings in runs(target, self.settings, self.rng):
            submodel = make(run, settings | {"chosen": self.chosen})
            if not submodel.sampler_problems:
                break
        return submodel

    def _counts(self, design: Design) -> CountSubmodel:
        estimate = CountFit.estimate(design, self.space, self.priors, int(self.rng.integers(2**31)))
        likelihood = NormalLikelihood.about(estimate)
        posterior = LogPosterior(likelihood, self.priors)
        mode = find_mode(posterior, estimate.vector)
        shared = (design, estimate.layout, self.priors, self.seed, mode.vector)
        submodel = self._first_sound(
            Coordinates(posterior, mode),
            lambda run, settings: CountSubmodel(
                *shared, run.positions, run.statistics, settings, estimate.vector, estimate.weights
            ),
        )
        remember(submodel, likelihood=likelihood)
        return submodel

    def _events(self, design: Design) -> EventSubmodel:
        seed = int(self.rng.integers(2**31))
        posterior, mode = event_posterior(design, self.space, self.priors, seed)
        layout = posterior.layout
        shared = (design, layout, self.priors, self.seed, mode.vector)
        return self._first_sound(
            Coordinates(posterior, mode),
            lambda run, settings: EventSubmodel(
                *shared, relabelled(layout, run.positions, mode.vector), run.statistics, settings
            ),
        )

    def _rate(self, when: EventSubmodel) -> RateSubmodel:
        """How often is independent of when, since that was given the number of events."""
        design, layout = when.design, when.layout
        day = intensities(layout, when.centre, np.zeros((1, layout.columns)), design.rows.edges)[0]
        efforts = design.days.exposure @ day / np.exp(when.centre[layout.m : 2 * layout.m]).sum()
        shared = (design, layout, self.priors, self.seed, when.mode, when.chains)

        def joined(run: Chains, _: dict[str, Any]) -> RateSubmodel:
            statistics = {
                name: np.maximum(values, run.statistics[name]) if name in FLAGS else values
                for name, values in when.statistics.items()
            }
            return RateSubmodel(*shared, statistics, when.settings, run.positions, efforts)

        return self._first_sound(RatePosterior(design, efforts, self.priors.volume), joined)
