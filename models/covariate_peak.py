"""A peak whose position and weight depend on a covariate, such as rain or the hour of sunrise."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import kjbayes as kj


def build(angles: np.ndarray, covariate: np.ndarray) -> pm.Model:
    """`covariate` has a value for each event, standardised so that the priors suit it."""
    guess = np.angle(np.exp(1j * angles).mean()) % (2 * np.pi)
    with pm.Model() as model:
        mu = pm.Normal("position", guess, 1.0) + pm.Normal("shift", 0, 0.5) * covariate
        weight = pm.math.sigmoid(
            pm.Normal("log_odds", 0, 1.5) + pm.Normal("gain", 0, 1) * covariate
        )
        rho, lam = pm.Beta("rho", 2, 2), pm.Normal("lam", 0, 1)

        # The last axis runs over components, and then the uniform. The first runs over events.
        weights = pt.stack([weight, 1 - weight], axis=-1)
        kj.KatoJonesMixture("theta", mu[:, None], rho, lam, weights, observed=angles)
    return model


TRUTH = {"position": 2.0, "shift": 0.3, "log_odds": 1.0, "gain": -0.6, "rho": 0.7, "lam": -0.3}


def simulate(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    covariate = rng.standard_normal(size)
    peak = kj.Mixture(mu=TRUTH["position"], rho=TRUTH["rho"], lam=TRUTH["lam"], weights=[1, 0])
    in_peak = rng.logistic(size=size) < TRUTH["log_odds"] + TRUTH["gain"] * covariate
    moved = peak.rvs(size, rng) + TRUTH["shift"] * covariate
    return np.where(in_peak, moved, rng.uniform(0, 2 * np.pi, size)) % (2 * np.pi), covariate


if __name__ == "__main__":
    import arviz as az

    idata = pm.sample(
        model=build(*simulate(1500, np.random.default_rng(1))), chains=4, random_seed=1
    )
    print(az.summary(idata), f"truth: {TRUTH}", sep="\n")
