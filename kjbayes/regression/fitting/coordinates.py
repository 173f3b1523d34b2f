"""Coordinates that make a regression's posterior nearly a standard normal."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import expit

from kjbayes.core.sampling.chains import CompiledDensity
from kjbayes.regression.fitting.density import CoordinateData, fill_vector, sampler_density
from kjbayes.regression.fitting.likelihood import LogPosterior
from kjbayes.regression.fitting.mode import Mode, data_precisions, spread_posteriors
from kjbayes.utils.compiled import pack
from kjbayes.utils.units import Array

_MANY_GROUPS = 50


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A map from positions to vectors, which takes three steps.

    1. The normal approximation at the mode whitens the posterior.
    2. The uniform's odds and the spreads between groups may be near zero. Each is a softplus,
       which is linear where the data speak, and the rest follow the uniform's share linearly.
    3. Each pooled coefficient is scaled to its conditional spread. That is the centred form where
       groups have many data, and the non-centred form where they have few.
    """

    posterior: LogPosterior
    mode: Mode
    target_accept: ClassVar[float] = 0.9

    @property
    def size(self) -> int:
        return self.posterior.layout.size

    def _bands(self) -> tuple[int, Array]:
        """How many leading columns of the Cholesky factor are kept, and where each row resumes.

        Given all else, many groups of events are nearly independent. So each keeps only its own
        block, and a gradient's time is linear in their number.
        """
        layout = self.posterior.layout
        starts = np.arange(1, layout.size + 1)
        groups = layout.pooled[-1] if layout.pooled else slice(0, 0)
        if layout.models_total or groups.stop - groups.start < _MANY_GROUPS:
            return layout.size, starts
        block = len(layout.loadings)
        head = layout.base_size + groups.start * block
        pooled = np.arange(head, layout.first_spread)
        starts[pooled] = pooled - (pooled - head) % block
        return head, starts

    @cached_property
    def packed(self) -> Array:
        layout, (vector, _, covariance) = self.posterior.layout, self.mode
        positives = list(range(layout.first_spread, layout.size))
        deviations = list(spread_posteriors(self.posterior, self.mode)[1])
        free, slopes, uniform = np.arange(layout.first_spread), np.zeros(layout.size), 0
        if layout.space.family.has_uniform:
            uniform, free = layout.base_size - 1, np.delete(free, layout.base_size - 1)
            variance, share = covariance[uniform, uniform], expit(vector[uniform])
            slopes[free] = covariance[free, uniform] / variance / (share * (1 - share))
            covariance = covariance - np.outer(covariance[uniform], covariance[uniform]) / variance
            positives.append(uniform)
            deviations.append(np.sqrt(variance))
        triangle = np.zeros((layout.size, layout.size))
        triangle[np.ix_(free, free)] = np.linalg.cholesky(covariance[np.ix_(free, free)])
        head, starts = self._bands()
        columns = np.arange(layout.size)
        kept = np.tri(layout.size, dtype=bool) & ((columns < head) | (columns >= starts[:, None]))
        # At this point of a softplus, a unit step changes its log by about the deviation.
        bounded = np.clip(deviations, 1e-4, 1)
        fields = CoordinateData(
            mode=vector,
            triangle=triangle[kept],
            head=head,
            starts=starts,
            positives=np.array(positives),
            knees=1 / bounded - bounded,
            uniform=uniform,
            uniform_slopes=slopes,
            first_coefficient=layout.base_size,
            spread_places=layout.spread_places,
            precisions=data_precisions(self.posterior, self.mode, conditional=True),
            posterior=self.posterior.packed,
        )
        return pack(fields)

    def density(self, start: Array) -> CompiledDensity:
        return CompiledDensity(sampler_density().address, self.packed, start)

    def vectors(self, positions: Array) -> Array:
        vectors, room = np.empty(positions.shape), np.empty((3, positions.shape[-1]))
        for index in np.ndindex(positions.shape[:-1]):
            room[0] = positions[index]
            fill_vector(self.packed, *room)
            vectors[index] = room[1]
        return vectors
