"""Counters along a corridor, whose peaks are alike but not the same.

Each counter's direction μ is drawn from a shared prior, so a thinly observed one borrows strength
from the rest. The component's shape is common to all.
"""

import numpy as np
import pymc as pm
import xarray as xr

import kjbayes as kj


def build(counts: np.ndarray) -> pm.Model:
    """`counts` has a row a counter, and a column for each equal bin of the day. NaN is a gap."""
    data = kj.Counts(counts)
    with pm.Model(coords={"counter": range(len(counts))}) as model:
        shared = kj.mixture_prior(1, start=data, name="shared")
        spread = pm.Gamma("spread", 2, 10)
        # A direction may be on any turn, and a von Mises prior does not mind which.
        mu = pm.VonMises("mu", shared["mu"][0], 1 / spread**2, dims="counter")
        # mu has a row for each counter, and one column as there is one component.
        params = shared | {"mu": mu[:, None]}
        kj.observe("counts", data, dims=("counter", "bin"), **params)
    return model


def posterior_of(counter: int, idata: xr.DataTree, counts: np.ndarray) -> kj.Posterior:
    """One counter's mixture, for kjbayes's plots and answers."""
    names = {name: f"shared_{name}" for name in ("rho", "lam", "weights")}
    data = kj.Counts(counts[counter])
    return kj.Posterior.from_idata(idata.sel(counter=counter), data, names=names)


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Counts and true directions for eleven busy counters, and a last that saw eight vehicles."""
    true_mu = rng.normal(2.2, 0.1, 12)
    totals = [100_000] * 11 + [8]
    counts = []
    for mu, total in zip(true_mu, totals, strict=True):
        mixture = kj.Mixture(mu=mu, rho=0.6, lam=-0.5, weights=[0.8, 0.2])
        counts.append(kj.Events(mixture.rvs(total, rng)).histogram(24))
    return np.array(counts), true_mu


if __name__ == "__main__":
    import arviz as az

    counts, truth = simulate(np.random.default_rng(1))
    idata = pm.sample(model=build(counts), chains=4, random_seed=1)
    print(az.summary(idata, var_names="mu"), "true mu:", truth.round(2), sep="\n")
    print("The thinnest counter:", kj.answers.peak_times(posterior_of(11, idata, counts)))
