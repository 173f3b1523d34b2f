"""A regression as a PyMC model, written in PyMC's distributions.

`regress` does not run it, but samples the compiled density of `fitting`. Tests hold the two equal.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from kjbayes.core.families.base import Tensor
from kjbayes.core.pymc_models.distributions import CircularMixture
from kjbayes.regression.fitting import rate
from kjbayes.regression.fitting.parameters import beta_priors
from kjbayes.regression.fitting.rate_density import LEAST_OVERDISPERSION
from kjbayes.regression.submodels.base import Submodel
from kjbayes.regression.submodels.counts import CountSubmodel
from kjbayes.regression.submodels.events import EventSubmodel, RateSubmodel
from kjbayes.regression.variables import (
    coordinates,
    factor_names,
    free_variables,
    prefix,
    rate_variables,
)
from kjbayes.utils.units import TAU, Array


def build_model(submodels: list[Submodel]) -> pm.Model:
    """One model, with independent variables for each stratum."""
    with pm.Model() as model:
        for number, submodel in enumerate(submodels):
            tag = prefix(submodel, number)
            coords = coordinates(submodel, tag)
            model.add_coords({name: list(labels) for name, labels in coords.items() if len(labels)})
            _Builder(submodel, tag).add()
    return model


class _Parameters(NamedTuple):
    """`shapes` holds the sharpness, any (1 + skew) / 2, and any share of the uniform."""

    mu: Tensor
    volume: Tensor
    shapes: list[Tensor]
    coefficients: Tensor


class _Builder:
    """Adds one stratum to the open model. Each of its names starts with `tag`."""

    def __init__(self, submodel: Submodel, tag: str) -> None:
        self.submodel = submodel
        self.tag = tag
        self.layout = submodel.layout
        self.starts = free_variables(submodel, submodel.mode, tag)
        if isinstance(submodel, RateSubmodel):
            self.starts |= rate_variables(submodel, np.median(submodel.rates, axis=(0, 1)), tag)

    def variable(self, name: str, distribution: Any, *args: Any) -> Tensor:
        dims, start = self.starts[name]
        return distribution(self.tag + name, *args, dims=dims or None, initval=start)

    def add(self) -> None:
        submodel = self.submodel
        if isinstance(submodel, CountSubmodel):
            self._observe_estimate(submodel, self._priors(submodel.likelihood.typical_volume))
        if isinstance(submodel, EventSubmodel):
            self._observe_events(submodel, self._priors(typical_volume=1.0))
        if isinstance(submodel, RateSubmodel):
            self._observe_totals(submodel)

    def _priors(self, typical_volume: float) -> _Parameters:
        layout = self.layout
        priors = self.submodel.priors
        m = layout.m

        # One turn about the mode holds every direction once.
        centres = self.submodel.mode[:m]
        mu = self.variable("mu", pm.Uniform, centres - np.pi, centres + np.pi)
        direction, concentration = priors.mixture.direction
        if concentration:
            von_mises = concentration * pt.cos(mu - direction).sum()
            pm.Potential(self.tag + "direction_prior", von_mises)

        shape = priors.mixture.weights
        volume = self.variable("volume", pm.Gamma, shape, m * shape / typical_volume)

        names = [name for name in ("sharpness", "skew_unit", "uniform") if name in self.starts]
        betas = zip(names, beta_priors(layout, priors)[::m], strict=True)
        shapes = [self.variable(name, pm.Beta, *beta) for name, beta in betas]
        return _Parameters(mu, volume, shapes, self._coefficients())

    def _coefficients(self) -> Tensor:
        """The fixed effects, and then each factor's random effects: (columns, predictors)."""
        layout = self.layout
        priors = self.submodel.priors
        blocks: list[Tensor] = [pt.zeros((0, layout.predictors))]
        if "coefficients" in self.starts:
            scales = layout.coefficient_scales(priors)
            blocks.append(self.variable("coefficients", pm.Normal, 0, scales))
        for name, factor in factor_names(self.submodel).items():
            scales = layout.sd_scales(priors)[: layout.sds_per_factor]
            sds = self.variable(f"{name}_spread", pm.HalfNormal, scales)
            if len(factor.levels) > 1:
                by_predictor = sds[layout.sd_of_predictor]
                blocks.append(self.variable(f"{name}_contrasts", pm.Normal, 0, by_predictor))
        return pt.concatenate(blocks)

    def _observe_estimate(self, submodel: CountSubmodel, parameters: _Parameters) -> None:
        """z ~ N(R ϑ, I), as in `fitting.normal`."""
        mu, volume, shapes, coefficients = parameters
        of_components = self.layout.space.rows - 1
        logits = [pm.math.logit(shape) for shape in shapes[:of_components]]
        uniform = shapes[of_components:]
        parts: list[Tensor] = [mu, pt.log(volume), *logits, *uniform, coefficients]
        theta = pt.concatenate([part.ravel() for part in parts])

        likelihood = submodel.likelihood
        mean = pt.dot(likelihood.cholesky, theta)
        pm.Normal(self.tag + "estimate", mean, 1, observed=likelihood.observed)

    def _mixtures(self, parameters: _Parameters, matrix: Array) -> tuple[list[Tensor], Tensor]:
        """The family's parameters, of which μ has a row for each of `matrix`, and the weights."""
        mu, volume, shapes, coefficients = parameters
        layout = self.layout
        family = layout.space.family
        intercepts: Tensor = pt.concatenate([mu, pt.log(volume)])
        linear_predictors = intercepts + pt.dot(matrix, pt.dot(coefficients, layout.loadings))

        weights: Tensor = pt.special.softmax(linear_predictors[:, layout.m :], axis=-1)
        if family.has_uniform:
            uniform: Tensor = pt.full((len(matrix), 1), shapes[-1])
            weights = pt.concatenate([(1 - uniform) * weights, uniform], axis=1)
        skew = [2 * shapes[1] - 1] if layout.space.rows == 3 else []
        values = family.from_coordinates(pt, linear_predictors[:, : layout.m], shapes[0], *skew)
        return list(values), weights

    def _observe_events(self, submodel: EventSubmodel, parameters: _Parameters) -> None:
        """Each event's time or bin, given that it fell in the time that was observed."""
        design = submodel.design
        events = design.events
        family = self.layout.space.family
        patterns, pattern = np.unique(design.event_cells, return_inverse=True)
        (mu, *shapes), weights = self._mixtures(parameters, design.matrix[patterns])

        edges = events.edges
        exposure = events.patterns[events.pattern]
        values = [mu[:, None], *shapes]
        arcs = family.mixture_arc(pt, edges[:-1], edges[1:], values, weights[:, None])
        observed_arcs = arcs[pattern] * exposure
        if events.rounded:
            probabilities = observed_arcs / observed_arcs.sum(axis=1, keepdims=True)
            bins = events.bins_of_events(edges)
            pm.Categorical(self.tag + "bin", probabilities, observed=bins)
            if submodel.log_widths.any():
                to_density = -submodel.log_widths[bins].sum()
                pm.Potential(self.tag + "per_radian", pt.constant(to_density))
            return

        params = dict(zip(family.parameters, [mu[pattern], *shapes], strict=True))
        angles = events.angles % TAU
        CircularMixture(
            self.tag + "y", family.name, weights=weights[pattern], **params, observed=angles
        )
        part_days = np.flatnonzero((exposure != 1).any(axis=1))
        if part_days.size:
            pm.Potential(self.tag + "watched", -pt.log(observed_arcs[part_days].sum(axis=1)))

    def _observe_totals(self, submodel: RateSubmodel) -> None:
        """Each day's number of events, as in `fitting.rate`."""
        design = submodel.design
        scale = submodel.priors.volume
        counts = design.days.counts.sum(axis=1)
        log_counted_rate = np.log(counts.sum() / submodel.efforts.sum())
        intercept = self.variable("level", pm.Normal, log_counted_rate, rate.INTERCEPT_SCALE)

        blocks: list[Tensor] = [pt.zeros(0)]
        if "level_coefficients" in self.starts:
            blocks.append(self.variable("level_coefficients", pm.Normal, 0, scale))
        for name, factor in factor_names(submodel).items():
            sd = self.variable(f"{name}_level_spread", pm.HalfNormal, scale)
            if len(factor.levels) > 1:
                blocks.append(self.variable(f"{name}_level_contrasts", pm.Normal, 0, sd))
        variation = self.variable("variation", pm.HalfNormal, rate.VARIATION_SCALE)

        rates: Tensor = pt.exp(intercept + pt.dot(design.matrix, pt.concatenate(blocks)))
        means = submodel.efforts * rates[design.cell]
        shape = 1 / (variation**2 + LEAST_OVERDISPERSION)
        pm.NegativeBinomial(self.tag + "total", mu=means, alpha=shape, observed=counts)
