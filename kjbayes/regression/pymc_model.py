"""A regression as a PyMC model, written in PyMC's own distributions."""

from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from kjbayes.core.families.base import Tensor
from kjbayes.core.pymc_models.distributions import CircularMixture
from kjbayes.regression.fitting import rate
from kjbayes.regression.fitting.parameters import beta_priors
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
from kjbayes.utils.units import TAU


def build_model(submodels: list[Submodel]) -> pm.Model:
    with pm.Model() as model:
        for number, submodel in enumerate(submodels):
            tag = prefix(submodel, number)
            coords = coordinates(submodel, tag)
            model.add_coords({name: list(labels) for name, labels in coords.items() if len(labels)})
            _Builder(submodel, tag).add()
    return model


class _Builder:
    def __init__(self, submodel: Submodel, tag: str) -> None:
        self.submodel, self.tag, self.layout = submodel, tag, submodel.layout
        self.starts = free_variables(submodel, submodel.mode, tag)
        if isinstance(submodel, RateSubmodel):
            self.starts |= rate_variables(submodel, np.median(submodel.rates, axis=(0, 1)), tag)

    def variable(self, name: str, distribution: Any, *args: Any) -> Tensor:
        dims, start = self.starts[name]
        return distribution(self.tag + name, *args, dims=dims or None, initval=start)

    def add(self) -> None:
        own = self.submodel
        if isinstance(own, CountSubmodel):
            mu, volume, shapes, coefficients = self._parameters(own.likelihood.typical_volume)
            logits = [pm.math.logit(shape) for shape in shapes[: self.layout.space.rows - 1]]
            parts = [mu, pt.log(volume), *logits, *shapes[len(logits) :], coefficients]
            mean = pt.dot(own.likelihood.root, pt.concatenate([part.ravel() for part in parts]))
            pm.Normal(self.tag + "estimate", mean, 1, observed=own.likelihood.observed)
            return
        self._events(*self._parameters(1.0))
        if isinstance(own, RateSubmodel):
            self._rate(own)

    def _parameters(self, typical_volume: float) -> tuple[Tensor, Tensor, list[Tensor], Tensor]:
        layout, priors, m = self.layout, self.submodel.priors, self.layout.m
        # One turn about the mode holds every direction once.
        centres = self.submodel.mode[:m]
        mu = self.variable("mu", pm.Uniform, centres - np.pi, centres + np.pi)
        centre, concentration = priors.mixture.direction
        if concentration:
            pm.Potential(self.tag + "direction_prior", concentration * pt.cos(mu - centre).sum())
        shape = priors.mixture.weights
        volume = self.variable("volume", pm.Gamma, shape, m * shape / typical_volume)
        names = [name for name in ("sharpness", "skew_unit", "uniform") if name in self.starts]
        betas = zip(names, beta_priors(layout, priors)[::m], strict=True)
        shapes = [self.variable(name, pm.Beta, *beta) for name, beta in betas]
        blocks = [pt.zeros((0, len(layout.loadings)))]
        if "coefficients" in self.starts:
            scales = layout.coefficient_scales(priors)
            blocks.append(self.variable("coefficients", pm.Normal, 0, scales))
        for name, factor in factor_names(self.submodel).items():
            scales = layout.spread_scales(priors)[: layout.spreads_of_factor]
            spreads = self.variable(f"{name}_spread", pm.HalfNormal, scales)
            if len(factor.levels) > 1:
                own = spreads[layout.spread_of_predictor]
                blocks.append(self.variable(f"{name}_contrasts", pm.Normal, 0, own))
        return mu, volume, shapes, pt.concatenate(blocks)

    def _events(
        self, mu: Tensor, volume: Tensor, shapes: list[Tensor], coefficients: Tensor
    ) -> None:
        layout, design, m = self.layout, self.submodel.design, self.layout.m
        events, family = design.events, layout.space.family
        cells, cell = np.unique(design.event_cells, return_inverse=True)
        placed = pt.concatenate([mu, pt.log(volume)])
        placed = placed + pt.dot(design.matrix[cells], pt.dot(coefficients, layout.loadings))
        weights = pt.special.softmax(placed[:, m:], axis=-1)
        if family.has_uniform:
            uniform = pt.full((len(cells), 1), shapes[-1])
            weights = pt.concatenate([(1 - uniform) * weights, uniform], axis=1)
        skew = [2 * shapes[1] - 1] if layout.space.rows == 3 else []
        centres, *values = family.from_coordinates(pt, placed[:, :m], shapes[0], *skew)

        exposure, edges = events.patterns[events.pattern], events.edges
        arcs = family.mixture_arc(
            pt, edges[:-1], edges[1:], [centres[:, None], *values], weights[:, None]
        )
        watched = arcs[cell] * exposure
        if events.rounded:
            chances = watched / watched.sum(axis=1, keepdims=True)
            bins = events.bins_of_events(edges)
            pm.Categorical(self.tag + "bin", chances, observed=bins)
            if (log_widths := cast(EventSubmodel, self.submodel).log_widths).any():
                pm.Potential(self.tag + "per_radian", pt.constant(-log_widths[bins].sum()))
            return
        params = dict(zip(family.parameters, [centres[cell], *values], strict=True))
        observed = events.angles % TAU
        CircularMixture(
            self.tag + "y", family.name, weights=weights[cell], **params, observed=observed
        )
        if (partly := np.flatnonzero((exposure != 1).any(axis=1))).size:
            # An event could be seen only while its day was watched.
            pm.Potential(self.tag + "watched", -pt.log(watched[partly].sum(axis=1)))

    def _rate(self, own: RateSubmodel) -> None:
        design, scale = own.design, own.priors.volume
        counts, blocks = design.days.counts.sum(axis=1), [pt.zeros(0)]
        centre = np.log(counts.sum() / own.efforts.sum())
        level = self.variable("level", pm.Normal, centre, rate.LEVEL_SCALE)
        if "level_coefficients" in self.starts:
            blocks.append(self.variable("level_coefficients", pm.Normal, 0, scale))
        for name, factor in factor_names(own).items():
            spread = self.variable(f"{name}_level_spread", pm.HalfNormal, scale)
            if len(factor.levels) > 1:
                blocks.append(self.variable(f"{name}_level_contrasts", pm.Normal, 0, spread))
        variation = self.variable("variation", pm.HalfNormal, rate.VARIATION_SCALE)
        means = pt.exp(level + pt.dot(design.matrix, pt.concatenate(blocks)))[design.cell]
        shape = 1 / (variation**2 + rate.LEAST_VARIATION)
        pm.NegativeBinomial(
            self.tag + "total", mu=own.efforts * means, alpha=shape, observed=counts
        )
