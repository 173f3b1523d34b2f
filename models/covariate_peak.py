"""A component whose direction and weight depend on a covariate, such as rain or sunrise."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import kjbayes as kj

# A mixture for each event costs time in proportion to the events. Beyond this many, those with
# nearly the same covariate share one.
MOST_SINGLE_EVENTS = 5000
# In standard deviations. Its rounding has 0.02% of the covariate's variance.
COVARIATE_STEP = 0.05


def grouped(angles: np.ndarray, covariate: np.ndarray) -> tuple[kj.Counts, np.ndarray]:
    """Counts by quarter of an hour for each level of the covariate, and its mean in that level."""
    events = pd.DataFrame({"angle": angles, "covariate": covariate})
    levels = events.groupby(np.round(covariate / COVARIATE_STEP))
    counts = [kj.Events(level["angle"]).histogram(96) for _, level in levels]
    return kj.Counts(counts), levels["covariate"].mean().to_numpy()


def build(angles: np.ndarray, covariate: np.ndarray) -> pm.Model:
    """`covariate` has a value for each event, standardised so that the priors suit it."""
    data = kj.Events(angles)
    if data.n > MOST_SINGLE_EVENTS:
        data, covariate = grouped(angles, covariate)
    with pm.Model() as model:
        # The mixture where the covariate is 0.
        params = kj.mixture_prior(1, start=data)
        shift = pm.Normal("shift", 0, 0.5)
        mu = params["mu"][0] + shift * covariate
        log_odds = pm.Deterministic("log_odds", pm.math.logit(params["weights"][0]))
        gain = pm.Normal("gain", 0, 1)
        weight = pm.math.sigmoid(log_odds + gain * covariate)

        # The last axis runs over components, and then the uniform. The first runs over rows.
        by_row = {"mu": mu[:, None], "weights": pt.stack([weight, 1 - weight], axis=-1)}
        kj.observe("theta", data, **(params | by_row))
    return model


TRUTH = {"mu": 2.0, "shift": 0.3, "log_odds": 1.0, "gain": -0.6, "rho": 0.7, "lam": 5.8}


def simulate(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    covariate = rng.standard_normal(size)
    component = kj.Mixture(mu=TRUTH["mu"], rho=TRUTH["rho"], lam=TRUTH["lam"], weights=[1, 0])
    in_component = rng.logistic(size=size) < TRUTH["log_odds"] + TRUTH["gain"] * covariate
    shifted = component.rvs(size, rng) + TRUTH["shift"] * covariate
    uniform = rng.uniform(0, 2 * np.pi, size)
    angles = np.where(in_component, shifted, uniform) % (2 * np.pi)
    return angles, covariate


if __name__ == "__main__":
    import arviz as az

    model = build(*simulate(1_000_000, np.random.default_rng(1)))
    idata = pm.sample(model=model, chains=4, random_seed=1)
    print(az.summary(idata, var_names=list(TRUTH)), f"truth: {TRUTH}", sep="\n")
