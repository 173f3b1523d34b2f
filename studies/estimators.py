"""Section 5 of the paper: ETM against maximum likelihood, on samples from the published fit.

Each estimator is judged by det Σ, where Σ is its mean squared error matrix for (μ₁, μ₂, ρ₁, ρ₂, λ₁,
λ₂, π′₁, π′₂). RGMSE is ETM's determinant over ML's. ML is EM from the ETM estimate, both under the
paper's stopping rule ("em") and maximised further to the optimum ("ml").
"""

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.core.estimation.label_switching import undo_label_switching
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array, signed
from studies.common import report, settings

SIZES = (50, 100, 500, 1000, 5000)
TRUTH = kj.datasets.kobe()
SPACE = ParameterSpace.named("kato-jones", 2)


def error(mixture: kj.Mixture) -> Array:
    """The estimate less the truth, with components matched and angles taken the short way."""
    matched = undo_label_switching(
        SPACE, SPACE.point(mixture.params)[None], SPACE.point(TRUTH.params)
    )[0]
    gaps = {name: value - TRUTH.params[name] for name, value in SPACE.params(matched).items()}
    return np.concatenate(
        [signed(gaps["mu"]), gaps["rho"], signed(gaps["lam"]), gaps["weights"][:2]]
    )


def study(replicates: int, seed: int, sizes: tuple[int, ...] = SIZES) -> pd.DataFrame:
    rows = []
    for n in sizes:
        errors = []
        settled = []
        for replicate in progress(range(replicates), f"n = {n}"):
            data = kj.Events(TRUTH.rvs(n, np.random.default_rng([seed, n, replicate])))
            # Fits that warn stay in, as they must for an honest error. The table counts them.
            with collecting():
                moments = kj.estimate(data, method="etm")
                stopped = kj.estimate(data, method="em", start=moments.mixture, tolerance=1e-6)
                maximised = kj.estimate(data, method="mle", start=stopped.mixture)
            errors.append([error(fit.mixture) for fit in (moments, stopped, maximised)])
            settled.append(maximised.converged)
        etm, em, ml = (np.linalg.det(e.T @ e / replicates) for e in np.swapaxes(errors, 0, 1))
        rows.append(
            {
                "n": n,
                "replicates": replicates,
                "det_etm": etm,
                "det_em": em,
                "det_ml": ml,
                "rgmse_em": etm / em,
                "rgmse_ml": etm / ml,
                "ml_converged": np.mean(settled),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    args = settings(__doc__, quick=20, full=2000)
    report(study(args.replicates, args.seed), "estimators", args.out)
