"""The paper's ordered Kato–Jones mixture in PyMC, with `kj.sample`'s priors, to copy and extend."""

import numpy as np
import pymc as pm

import kjbayes as kj


def build(angles: np.ndarray | kj.Events | kj.Counts, components: int = 2) -> pm.Model:
    with pm.Model() as model:
        # A mixture's posterior has lesser modes, so chains start at the best one.
        params = kj.mixture_prior(components, start=angles)
        kj.observe("theta", angles, **params)
    return model


if __name__ == "__main__":
    data = kj.Events(kj.datasets.kobe().rvs(1_121_262, random_state=1))
    idata = pm.sample(model=build(data), draws=2000, chains=4, random_seed=1)
    print(kj.Posterior.from_idata(idata, data), kj.datasets.kobe(), sep="\n")
