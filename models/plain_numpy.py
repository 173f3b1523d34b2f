"""The paper's mathematics in plain NumPy and SciPy: slow, short, and to be read first.

The paper is Nagasaki, Kato, Nakanishi and Jones, arXiv:2206.01355. Nothing here uses kjbayes, and
the tests hold its compiled kernels to these functions.

A mixture is a dict of arrays: `mu`, `rho` and `lam` with an entry for each of m components, and
m + 1 `weights`, of which the last is the uniform's.
"""

import numpy as np
from scipy import optimize, special, stats

type Array = np.ndarray
type Mixture = dict[str, Array]

TAU = 2 * np.pi


def largest_gamma(rho: Array, lam: Array) -> Array:
    """γ̄, the largest concentration for which the density is nowhere negative (Section 4.1)."""
    return (1 - rho**2) / (2 * (1 - rho * np.cos(lam)))


def component_density(theta: Array, mu: Array, rho: Array, lam: Array) -> Array:
    """The Kato–Jones density (Section 3.1) at γ = γ̄."""
    numerator = np.cos(theta - mu) - rho * np.cos(lam)
    from_pole = theta - mu - lam
    denominator = 1 + rho**2 - 2 * rho * np.cos(from_pole)
    return (1 + 2 * largest_gamma(rho, lam) * numerator / denominator) / TAU


def weighted_densities(theta: Array, mixture: Mixture) -> Array:
    """A row for each angle, and a column for each component and then for the uniform."""
    components = component_density(theta[:, None], mixture["mu"], mixture["rho"], mixture["lam"])
    uniform = np.full(len(theta), 1 / TAU)
    return mixture["weights"] * np.column_stack([components, uniform])


def log_likelihood(theta: Array, mixture: Mixture) -> float:
    """Of the identifiable mixture of Section 4.1."""
    density = weighted_densities(theta, mixture).sum(axis=1)
    return np.log(density).sum()


def moments(mixture: Mixture, q: int) -> Array:
    """E exp(ipΘ) for p = 1, ..., q (Section 4.2). The uniform's are 0."""
    p = np.arange(1, q + 1)[:, None]
    gamma = largest_gamma(mixture["rho"], mixture["lam"])
    modulus = gamma * mixture["rho"] ** (p - 1)
    angle = p * mixture["mu"] + (p - 1) * mixture["lam"]
    return (modulus * np.exp(1j * angle)) @ mixture["weights"][:-1]


def etm_distance(mixture: Mixture, empirical: Array, c: float = 0.9) -> float:
    """The weighted squared error in the moments, which ETM minimises (Section 4.2)."""
    p = np.arange(1, len(empirical) + 1)
    errors = empirical - moments(mixture, len(empirical))
    return c**p @ np.abs(errors) ** 2


def etm(empirical: Array, start: Mixture, c: float = 0.9) -> Mixture:
    """The nearest minimum of that distance to the mixture `start`."""
    m = len(start["mu"])

    def as_mixture(vector: Array) -> Mixture:
        mu, logit_rho, lam, log_odds = vector.reshape(4, m)
        weights = special.softmax(np.append(log_odds, 0))
        return {"mu": mu, "rho": special.expit(logit_rho), "lam": lam, "weights": weights}

    def distance(vector: Array) -> float:
        return etm_distance(as_mixture(vector), empirical, c)

    log_odds = np.log(start["weights"][:-1] / start["weights"][-1])
    logit_rho = special.logit(start["rho"])
    first = np.concatenate([start["mu"], logit_rho, start["lam"], log_odds])
    return as_mixture(optimize.minimize(distance, first, tol=1e-12).x)


def em_step(theta: Array, mixture: Mixture) -> Mixture:
    """One step of EM (Section 4.3)."""
    # E step: the probability that each event came from each component, or from the uniform.
    weighted = weighted_densities(theta, mixture)
    responsibilities = weighted / weighted.sum(axis=1, keepdims=True)

    # M step: the weights have a closed form, and each component is a separate weighted fit.
    starts = zip(mixture["mu"], mixture["rho"], mixture["lam"], strict=True)
    fits = [fit_component(theta, responsibilities[:, k], start) for k, start in enumerate(starts)]
    mu, rho, lam = np.transpose(fits)
    return {"mu": mu, "rho": rho, "lam": lam, "weights": responsibilities.mean(axis=0)}


def fit_component(theta: Array, weights: Array, start: tuple[float, ...]) -> Array:
    """The (μ, ρ, λ) nearest to `start` that maximise the weighted log-likelihood."""

    def loss(params: Array) -> float:
        # The density touches zero, and rounding can take it just below.
        density = component_density(theta, *params).clip(min=1e-300)
        return -weights @ np.log(density)

    bounds = [(None, None), (0, 0.999), (None, None)]
    return optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, tol=1e-8).x


def log_posterior(theta: Array, mixture: Mixture) -> float:
    """With kjbayes's default prior, as a density of (μ, ρ, λ, weights). The paper has no prior.

    μ and λ are uniform, ρ² is Beta(1, 2), and the weights are uniform on the simplex.
    """
    rho = mixture["rho"]
    log_angles = -2 * len(rho) * np.log(TAU)
    log_rho = stats.beta.logpdf(rho**2, 1, 2) + np.log(2 * rho)
    log_weights = stats.dirichlet.logpdf(mixture["weights"], np.ones(len(rho) + 1))
    return log_likelihood(theta, mixture) + log_angles + log_rho.sum() + log_weights


if __name__ == "__main__":
    # The empirical moments of the paper's traffic, as Section 6.1 prints them.
    printed = np.array([-0.329 - 0.123j, -0.0707 - 0.118j, 0.0946 + 0.0129j, -0.0161 + 0.0697j])
    guess = {"mu": [2.5, 4.0], "rho": [0.6, 0.3], "lam": [5.5, 1.0], "weights": [0.4, 0.4, 0.2]}
    start = {name: np.array(values) for name, values in guess.items()}
    for name, values in etm(printed, start).items():
        print(name, values.round(3))
