"""Independence Metropolis–Hastings (Tierney 1994, Annals of Statistics 22), applied to each draw.

In a small sample a redundant component can play several roles, and a chain changes between them
only once in hundreds of transitions. Their posterior π is far from normal, so `modes.jump` cannot
help. Here x′ is proposed from a mixture q of Student t distributions, fitted to other chains, and

    Pr(accept) = min(1, w(x′) / w(x)),      w = π / q.

The moves are applied to the draws of a finished run, and are not interleaved with NUTS.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.utils.units import TAU, Array, circular_mean, wrap

# Most draws have moved after this many proposals, which cost about one transition of NUTS.
_PROPOSALS = 20
# More clusters follow the posterior more closely, but each needs enough draws for a covariance.
_MOST_CLUSTERS = 24
_DRAWS_PER_DIMENSION = 15
_MOST_FITTED_DRAWS = 6000
_EM_STEPS = 12
# Tails heavier than the posterior's leave no draw stranded where nothing is proposed.
_PROPOSAL_DEGREES_OF_FREEDOM = 8
# This much of the overall variance keeps a cluster with few draws from collapsing.
_RIDGE = 1e-3
# These keep the fit defined for a coordinate that never moved, and for a cluster with no draws.
_LEAST_VARIANCE = 1e-20
_LEAST_RESPONSIBILITY = 1e-12


class StudentMixture(NamedTuple):
    """The proposal q. Its components are called clusters, to tell them from the model's."""

    weights: Array  # (clusters,)
    centres: Array  # (clusters, size)
    choleskys: Array  # of the scale matrices: (clusters, size, size)

    @classmethod
    def fitted(cls, draws: Array, rng: np.random.Generator) -> "StudentMixture":
        """A few steps of EM, from clusters around randomly chosen draws.

        The M step is that of a normal mixture, so the t's are somewhat wider than the draws.
        """
        count, size = draws.shape
        clusters = int(np.clip(count // (_DRAWS_PER_DIMENSION * size), 1, _MOST_CLUSTERS))
        variances = draws.var(axis=0) + _LEAST_VARIANCE
        first_cholesky = np.diag(np.sqrt(variances)) / 2
        mixture = cls(
            weights=np.full(clusters, 1 / clusters),
            centres=rng.choice(draws, clusters, replace=False),
            choleskys=np.tile(first_cholesky, (clusters, 1, 1)),
        )
        for _ in range(_EM_STEPS):
            # E step.
            log_joint = mixture._log_joint(draws)
            responsibilities = np.exp(log_joint - log_joint.max(axis=0)) + _LEAST_RESPONSIBILITY
            responsibilities /= responsibilities.sum(axis=0)

            # M step.
            totals = responsibilities.sum(axis=1)
            centres = responsibilities @ draws / totals[:, None]
            scatters = np.empty((clusters, size, size))
            for cluster, centre in enumerate(centres):
                deviations = draws - centre
                scatters[cluster] = deviations.T * responsibilities[cluster] @ deviations
            scales = (scatters + _RIDGE * np.diag(variances)) / (totals[:, None, None] + _RIDGE)
            mixture = cls(totals / count, centres, np.linalg.cholesky(scales))
        return mixture

    def _log_joint(self, x: Array) -> Array:
        """Each cluster's log weight plus its log density, less a constant: (clusters, rows)."""
        distances = np.empty((len(self.weights), len(x)))
        for cluster, inverse in enumerate(np.linalg.inv(self.choleskys)):
            standardised = (x - self.centres[cluster]) @ inverse.T
            distances[cluster] = np.einsum("ij,ij->i", standardised, standardised)

        nu = _PROPOSAL_DEGREES_OF_FREEDOM
        at_centres = np.log(self.weights) - np.linalg.slogdet(self.choleskys)[1]
        exponent = (nu + x.shape[1]) / 2
        log_joint: Array = at_centres[:, None] - exponent * np.log1p(distances / nu)
        return log_joint

    def log_density(self, x: Array) -> Array:
        """The log density at each row, less a constant."""
        log_joint = self._log_joint(x)
        largest = log_joint.max(axis=0)
        log_density: Array = largest + np.log(np.exp(log_joint - largest).sum(axis=0))
        return log_density

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        nu = _PROPOSAL_DEGREES_OF_FREEDOM
        cluster = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(nu, (count, 1)) / nu)
        offsets = np.einsum("sij,sj->si", self.choleskys[cluster], noise)
        draws: Array = self.centres[cluster] + offsets
        return draws


def independence_moves(
    log_posterior: GridLogPosterior, positions: Array, visited: Array, rng: np.random.Generator
) -> Array:
    """`positions` after the moves. They were thinned from the chains `visited`.

    Both have shape (chains, draws, size). Each half of the chains gets a proposal that was fitted
    to the other half. So no draw is favoured by a proposal fitted to it, and draws from a region
    that the other chains never saw stay where they are, for R-hat to find.
    """
    m = log_posterior.space.components
    size = positions.shape[-1]
    # Labels carry no information, so components are put in order round the circle from here.
    cut = circular_mean(visited[..., :m]) - np.pi
    halves = np.array_split(positions.reshape(-1, size), 2)
    visited_halves = np.array_split(visited.reshape(-1, size), 2)

    moved = []
    for half, other_half in zip(halves, reversed(visited_halves), strict=True):
        training = rng.permutation(other_half)[:_MOST_FITTED_DRAWS]
        proposal = StudentMixture.fitted(_in_order(log_posterior, training, cut), rng)
        ordered = _in_order(log_posterior, half, cut)
        moved.append(_metropolis_hastings(log_posterior, ordered, proposal, cut, rng))
    return np.concatenate(moved).reshape(positions.shape)


def _in_order(log_posterior: GridLogPosterior, positions: Array, cut: Array) -> Array:
    """The same mixtures, with their angles ascending, in the turn that starts at `cut`."""
    m = log_posterior.space.components
    angles = cut + wrap(positions[:, :m] - cut)
    order = np.argsort(angles)
    points = log_posterior.space.reorder(log_posterior.points(positions), order)
    ordered = log_posterior.positions(points)
    ordered[:, :m] = np.take_along_axis(angles, order, axis=1)
    return ordered


def _metropolis_hastings(
    log_posterior: GridLogPosterior,
    positions: Array,
    proposal: StudentMixture,
    cut: Array,
    rng: np.random.Generator,
) -> Array:
    """Move each of `positions` in place. A proposal whose angles are out of order is refused."""
    m = log_posterior.space.components

    def log_weights_at(x: Array) -> Array:
        log_densities, _ = log_posterior(x)
        return log_densities - proposal.log_density(x)

    log_weights = log_weights_at(positions)
    for _ in range(_PROPOSALS):
        proposed = proposal.draw(len(positions), rng)
        spacings = np.diff(proposed[:, :m], prepend=cut, append=cut + TAU)
        rows = np.flatnonzero((spacings > 0).all(axis=1))
        new_log_weights = log_weights_at(proposed[rows])

        log_uniforms = -rng.exponential(size=len(rows))
        accepted = log_uniforms < new_log_weights - log_weights[rows]
        rows = rows[accepted]
        positions[rows] = proposed[rows]
        log_weights[rows] = new_log_weights[accepted]
    return positions
