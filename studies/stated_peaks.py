"""Simulation-based calibration of `kj.sample` with stated peaks, and of its check for conflict.

The priors of the two peaks overlap, so that their names can swap, and one lies on midnight.
"""

import numpy as np
import pandas as pd
from scipy import stats

import kjbayes as kj
from kjbayes.core.estimation.priors import as_priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array, from_radians, signed
from studies.calibration import RANKED_DRAWS, quantities
from studies.common import report, settings

PEAKS = {
    "midnight": kj.Peak("00:00", sd="1h", sharpness=(4, 3)),
    "later": kj.Peak("03:00", sd="90min", weight=2),
}
PRIORS = as_priors({"peaks": PEAKS}, "hours")
CASES = [("kato-jones", 40), ("von-mises", 40)]


def named_quantities(space: ParameterSpace, points: Array) -> dict[str, Array]:
    """Functions of a mixture that are wrong if a component has the wrong name."""
    modes = signed(PRIORS.directions(space, points))
    coordinates, weights = space.split(points)
    found = {}
    for k, name in enumerate(PEAKS):
        found[f"mode of {name}"] = modes[:, k]
        found[f"sharpness of {name}"] = coordinates[:, 1, k]
        found[f"weight of {name}"] = weights[:, k]
    return found


def ranks(family: str, events: int, replicates: int, seed: int) -> pd.DataFrame:
    """One row a replicate: the truth's ranks among the draws, and the fit's own verdicts."""
    space = ParameterSpace.named(family, len(PEAKS))
    rows = []
    for replicate in progress(range(replicates), family):
        rng = np.random.default_rng([seed, replicate, *map(ord, family)])
        truth = PRIORS.draw(space, 1, rng)
        hours = from_radians(space.mixture(truth[0]).rvs(events, rng), "hours")
        with collecting():
            data = kj.Events(hours, "hours")
            posterior = kj.sample(data, family=family, priors=PRIORS, draws=500, seed=rng)

        kept = np.linspace(0, len(posterior.draws.points) - 1, RANKED_DRAWS).astype(int)
        points = np.vstack([truth, posterior.draws.points[kept]])
        values = quantities(space, data.weighted_terms(), points) | named_quantities(space, points)
        row = {name: int((value[1:] < value[0]).sum()) for name, value in values.items()}
        row["unconverged"] = not posterior.converged
        row["conflict"] = bool(posterior.trace.conflicts)
        rows.append(row)
    return pd.DataFrame(rows)


def summary(table: pd.DataFrame) -> dict[str, object]:
    """The least p-value of χ² tests on ten equal ranges of rank, and the rates of the verdicts."""
    verdicts = table[["unconverged", "conflict"]]
    p_values = pd.Series(
        {
            name: stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue
            for name, column in table.drop(columns=verdicts.columns).items()
        }
    )
    least = {"tests": len(p_values), "least_p": p_values.min(), "for": p_values.idxmin()}
    return {"replicates": len(table), **least, **verdicts.mean()}


def main() -> None:
    args = settings(__doc__, quick=10, full=200)
    rows = [
        {"family": family, "events": n, **summary(ranks(family, n, args.replicates, args.seed))}
        for family, n in CASES
    ]
    report(pd.DataFrame(rows), "stated_peaks", args.out)


if __name__ == "__main__":
    main()
