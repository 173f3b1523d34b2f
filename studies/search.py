"""How often the search finds the global optimum.

On random true mixtures, its log-likelihood is held against the optimum reached from the truth.
"""

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from studies.common import report, settings


def random_mixture(components: int, rng: np.random.Generator) -> kj.Mixture:
    mu, lam = rng.uniform(0, 2 * np.pi, (2, components))
    weights = rng.dirichlet([3] * components + [1])
    return kj.Mixture(mu=mu, rho=rng.uniform(0.05, 0.9, components), lam=lam, weights=weights)


def study(replicates: int, seed: int, sizes: tuple[int, ...] = (2000, 200_000)) -> pd.DataFrame:
    rows = []
    for replicate in progress(range(replicates), "mixtures"):
        for n in sizes:
            rng = np.random.default_rng([seed, n, replicate])
            m = 2 + replicate % 3
            truth = random_mixture(m, rng)
            data = kj.Events(truth.rvs(n, rng))
            with collecting():
                found = kj.estimate(data, m, method="mle", seed=replicate)
                local = kj.estimate(data, m, method="mle", start=truth)
            rows.append({"n": n, "m": m, "shortfall": local.log_likelihood - found.log_likelihood})
    groups = pd.DataFrame(rows).groupby(["n", "m"])["shortfall"]
    return groups.agg(
        cases="size", at_least_as_high=lambda s: (s < 1e-3).sum(), worst_shortfall="max"
    ).reset_index()


if __name__ == "__main__":
    args = settings(__doc__, quick=6, full=100)
    report(study(args.replicates, args.seed), "search", args.out)
