"""Whitening and partial non-centring, which make a posterior nearly a standard normal.

Partial non-centring is that of Papaspiliopoulos, Roberts and Sköld (2007, Statistical Science).
Ours takes each random effect's precision from the Laplace approximation, and adds a softplus for
the parameters that may be near zero. The kernels are in `density`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import expit

from kjbayes.core.sampling.chains import CompiledDensity
from kjbayes.regression.fitting.density import CoordinateData, fill_vector, sampler_density
from kjbayes.regression.fitting.likelihood import LogPosterior
from kjbayes.regression.fitting.mode import Mode, data_precisions, log_sd_posteriors
from kjbayes.utils.compiled import pack
from kjbayes.utils.units import Array

# From this many groups of events on, each group is whitened by itself.
_MANY_GROUPS = 50
# Keeps the origin of a softplus finite.
_LEAST_DEVIATION = 1e-4


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A map from positions to vectors, which takes three steps.

    1. The Laplace approximation at the mode whitens the posterior.
    2. The uniform's odds and the SDs between groups may be near zero. Each is a softplus, which is
       linear where the data are informative, and the rest follow the uniform's share linearly.
    3. Each random effect is scaled to its conditional SD. That is the centred form where groups
       have many data, and the non-centred form where they have few.
    """

    posterior: LogPosterior
    mode: Mode
    target_accept: ClassVar[float] = 0.9

    @property
    def size(self) -> int:
        return self.posterior.layout.size

    def _bands(self) -> tuple[int, Array]:
        """How many leading columns of the Cholesky factor are kept, and where each row resumes.

        Given all else, many groups of events are nearly independent. So each keeps only its
        diagonal block, and a gradient's time is linear in their number.
        """
        layout = self.posterior.layout
        starts = np.arange(1, layout.size + 1)
        groups = layout.random_columns[-1] if layout.random_columns else slice(0, 0)
        if layout.models_total or groups.stop - groups.start < _MANY_GROUPS:
            return layout.size, starts

        block = layout.predictors
        head = layout.intercept_count + groups.start * block
        effects = np.arange(head, layout.first_log_sd)
        starts[effects] = effects - (effects - head) % block
        return head, starts

    def _banded_cholesky(self, covariance: Array, whitened: Array) -> Array:
        """The entries that `_bands` keeps of the Cholesky factor for the `whitened` places."""
        block = np.ix_(whitened, whitened)
        cholesky = np.zeros((self.size, self.size))
        cholesky[block] = np.linalg.cholesky(covariance[block])

        head, starts = self._bands()
        columns = np.arange(self.size)
        in_bands = (columns < head) | (columns >= starts[:, None])
        entries: Array = cholesky[np.tri(self.size, dtype=bool) & in_bands]
        return entries

    @cached_property
    def packed(self) -> Array:
        layout = self.posterior.layout
        vector, _, covariance = self.mode
        softplus_places = list(range(layout.first_log_sd, layout.size))
        deviations = list(log_sd_posteriors(self.posterior, self.mode)[1])
        whitened = np.arange(layout.first_log_sd)
        on_uniform = np.zeros(layout.size)
        uniform = 0

        if layout.space.family.has_uniform:
            # Regress the others on the uniform's share, and whiten what is left.
            uniform = layout.uniform_place
            whitened = np.delete(whitened, uniform)
            variance = covariance[uniform, uniform]
            share = expit(vector[uniform])
            on_logit = covariance[whitened, uniform] / variance
            on_uniform[whitened] = on_logit / (share * (1 - share))
            covariance = covariance - np.outer(covariance[uniform], covariance[uniform]) / variance
            softplus_places.append(uniform)
            deviations.append(np.sqrt(variance))

        # At this argument of a softplus, a unit step changes its log by about the deviation.
        bounded = np.clip(deviations, _LEAST_DEVIATION, 1)
        origins = 1 / bounded - bounded

        head, starts = self._bands()
        fields = CoordinateData(
            mode=vector,
            cholesky=self._banded_cholesky(covariance, whitened),
            head=head,
            starts=starts,
            softplus_places=np.array(softplus_places),
            softplus_origins=origins,
            uniform=uniform,
            on_uniform=on_uniform,
            first_coefficient=layout.intercept_count,
            sd_places=layout.sd_places,
            precisions=data_precisions(self.posterior, self.mode, conditional=True),
            posterior=self.posterior.packed,
        )
        return pack(fields)

    def density(self, start: Array) -> CompiledDensity:
        return CompiledDensity(sampler_density().address, self.packed, start)

    def vectors(self, positions: Array) -> Array:
        """The vector at each position. Both have the shape (..., size)."""
        vectors = np.empty(positions.shape)
        position, vector, offsets = np.empty((3, positions.shape[-1]))
        for index in np.ndindex(positions.shape[:-1]):
            position[:] = positions[index]
            fill_vector(self.packed, position, vector, offsets)
            vectors[index] = vector
        return vectors
