"""Appendix C of the paper: the five families' maximised likelihoods on Kato–Jones samples.

For each rival at m = 2, the table gives the mean of its log-likelihood less Kato–Jones's, and the
share of samples on which it wins by AIC.
"""

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from studies.common import report, settings

SIZES = (100, 500, 1000, 5000)
WEIGHTS = ((0.2, 0.8), (0.5, 0.5), (0.3, 0.5), (0.4, 0.4), (0.2, 0.4), (0.3, 0.3))


def study(replicates: int, seed: int, sizes: tuple[int, ...] = SIZES) -> pd.DataFrame:
    rows = []
    cases = [(n, number, weights) for n in sizes for number, weights in enumerate(WEIGHTS)]
    for n, number, (first, second) in progress(cases, "cases"):
        truth = kj.Mixture(
            mu=[np.pi / 2, 3 * np.pi / 2],
            rho=[0.2, 0.7],
            lam=[-np.pi / 2, np.pi / 3],
            weights=[first, second, max(1 - first - second, 0)],
        )
        for replicate in range(replicates):
            data = kj.Events(truth.rvs(n, np.random.default_rng([seed, n, number, replicate])))
            with collecting():
                ours, *rivals = (kj.estimate(data, family=name, method="mle") for name in FAMILIES)
            rows += [
                {
                    "n": n,
                    "weights": f"{first}, {second}",
                    "family": rival.mixture.family,
                    "difference": rival.log_likelihood - ours.log_likelihood,
                    "wins_by_aic": rival.aic < ours.aic,
                    "both_converged": rival.converged and ours.converged,
                }
                for rival in rivals
            ]
    groups = pd.DataFrame(rows).groupby(["n", "weights", "family"], sort=False)
    return (
        groups.mean()
        .assign(difference_se=groups["difference"].sem(), replicates=replicates)
        .reset_index()
    )


if __name__ == "__main__":
    args = settings(__doc__, quick=2, full=450)
    report(study(args.replicates, args.seed), "families", args.out)
