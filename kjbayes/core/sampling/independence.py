"""Independence Metropolis–Hastings moves, to anywhere that other chains have been.

In a small sample a spare component can play several parts, and a chain changes between them only
once in hundreds of transitions. Their posterior is far from normal, so `modes.jump` cannot help.
Here the proposal is a mixture of Student t distributions, fitted to other draws.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.utils.units import TAU, Array, circular_mean, wrap

# Most draws have moved after this many offers, which cost about as much as one transition of NUTS.
_OFFERS = 20
# More clusters follow the posterior more closely, but each needs enough draws for a covariance.
_MOST_CLUSTERS = 24
_DRAWS_PER_DIMENSION = 15
_MOST_FITTED_DRAWS = 6000
_EM_STEPS = 12
# Tails heavier than the posterior's leave no draw stranded where nothing is proposed.
_DEGREES_OF_FREEDOM = 8
# This much of the overall variance keeps a cluster with few draws from collapsing.
_RIDGE = 1e-3


class StudentMixture(NamedTuple):
    """Each field has a row for a cluster. `roots` are Cholesky factors of the scale matrices."""

    shares: Array
    centres: Array
    roots: Array

    @classmethod
    def fitted(cls, draws: Array, rng: np.random.Generator) -> "StudentMixture":
        """A few steps of EM, from clusters around randomly chosen draws."""
        count, size = draws.shape
        clusters = int(np.clip(count // (_DRAWS_PER_DIMENSION * size), 1, _MOST_CLUSTERS))
        variances = draws.var(axis=0) + 1e-20
        mixture = cls(
            np.full(clusters, 1 / clusters),
            rng.choice(draws, clusters, replace=False),
            np.tile(np.diag(np.sqrt(variances)) / 2, (clusters, 1, 1)),
        )
        for _ in range(_EM_STEPS):
            logs = mixture._log_parts(draws)
            memberships = np.exp(logs - logs.max(axis=0)) + 1e-12
            memberships /= memberships.sum(axis=0)
            totals = memberships.sum(axis=1)
            centres = memberships @ draws / totals[:, None]
            scatters = np.array(
                [
                    (draws - centre).T * weights @ (draws - centre)
                    for centre, weights in zip(centres, memberships, strict=True)
                ]
            )
            scales = (scatters + _RIDGE * np.diag(variances)) / (totals[:, None, None] + _RIDGE)
            mixture = cls(totals / count, centres, np.linalg.cholesky(scales))
        return mixture

    def _log_parts(self, x: Array) -> Array:
        """Each cluster's log density plus its log share, less a constant."""
        distances = np.empty((len(self.shares), len(x)))
        for row, inverse in enumerate(np.linalg.inv(self.roots)):
            standard = (x - self.centres[row]) @ inverse.T
            distances[row] = np.einsum("ij,ij->i", standard, standard)
        heights = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        exponent = (_DEGREES_OF_FREEDOM + x.shape[1]) / 2
        return heights[:, None] - exponent * np.log1p(distances / _DEGREES_OF_FREEDOM)

    def log_density(self, x: Array) -> Array:
        """The log density at each row, less a constant."""
        logs = self._log_parts(x)
        top = logs.max(axis=0)
        return top + np.log(np.exp(logs - top).sum(axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        cluster = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM)
        return self.centres[cluster] + np.einsum("sij,sj->si", self.roots[cluster], noise)


def offer_moves(
    log_posterior: GridLogPosterior, positions: Array, visited: Array, rng: np.random.Generator
) -> Array:
    """`positions` after the moves. They were thinned from the chains `visited`.

    Both have shape (chains, draws, size). Each half of the chains gets a proposal that was fitted
    to the other half. So no draw is favoured by its own proposal, and draws from a region that the
    other chains never saw stay where they are, for R-hat to find.
    """
    m, size = log_posterior.space.components, positions.shape[-1]
    # Labels carry no information, so components are put in order round the circle from here.
    cut = circular_mean(visited[..., :m]) - np.pi
    halves, seen = (np.array_split(x.reshape(-1, size), 2) for x in (positions, visited))
    moved = []
    for half, other in zip(halves, reversed(seen), strict=True):
        examples = rng.permutation(other)[:_MOST_FITTED_DRAWS]
        proposal = StudentMixture.fitted(_in_order(log_posterior, examples, cut), rng)
        moved.append(_moved(log_posterior, _in_order(log_posterior, half, cut), proposal, cut, rng))
    return np.concatenate(moved).reshape(positions.shape)


def _in_order(log_posterior: GridLogPosterior, positions: Array, cut: Array) -> Array:
    """The same mixtures, with their angles ascending, in the turn that starts at `cut`."""
    space = log_posterior.space
    angles = cut + wrap(positions[:, : space.components] - cut)
    order = np.argsort(angles)
    ordered = log_posterior.positions(space.reorder(log_posterior.points(positions), order))
    ordered[:, : space.components] = np.take_along_axis(angles, order, axis=1)
    return ordered


def _moved(
    log_posterior: GridLogPosterior,
    positions: Array,
    proposal: StudentMixture,
    cut: Array,
    rng: np.random.Generator,
) -> Array:
    """Independence Metropolis–Hastings within the region of ordered positions."""
    m = log_posterior.space.components

    def log_weights(x: Array) -> Array:
        return log_posterior(x)[0] - proposal.log_density(x)

    weights = log_weights(positions)
    for _ in range(_OFFERS):
        trials = proposal.draw(len(positions), rng)
        gaps = np.diff(trials[:, :m], prepend=cut, append=cut + TAU)
        rows = np.flatnonzero((gaps > 0).all(axis=1))
        reached = log_weights(trials[rows])
        accepted = -rng.exponential(size=len(rows)) < reached - weights[rows]
        rows = rows[accepted]
        positions[rows], weights[rows] = trials[rows], reached[accepted]
    return positions
