"""An ordered von Mises mixture in PyMC, with `kj.sample`'s priors, to copy and extend."""

import numpy as np
import pymc as pm

import kjbayes as kj


def build(angles: np.ndarray | kj.Events | kj.Counts, components: int = 2) -> pm.Model:
    with pm.Model() as model:
        params = kj.mixture_prior(components, family="von-mises", start=angles)
        kj.observe("theta", angles, **params)
    return model


if __name__ == "__main__":
    truth = kj.Mixture("von-mises", mu=[2.0, 4.5], kappa=[8.0, 2.0], weights=[0.4, 0.6])
    data = kj.Events(truth.rvs(1_000_000, random_state=1))
    idata = pm.sample(model=build(data), chains=4, random_seed=1)
    print(kj.Posterior.from_idata(idata, data, "von-mises"), truth, sep="\n")
