"""Simulation-based calibration of `kj.sample` (Talts et al. 2018).

Draw a mixture from the prior and data from it, then rank the true value of a quantity among its
posterior draws. If the inference is right, the ranks are uniform.
"""

import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import kjbayes as kj
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.likelihood import log_likelihood
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array
from studies.common import report, settings

RANKED_DRAWS = 99
VERDICTS = ["warned", "unconverged", "diverged", "continued"]
NOT_RANKS = [*VERDICTS, "method", "seconds"]


class Case(NamedTuple):
    family: str
    components: int
    kind: str
    n: int

    def __str__(self) -> str:
        return f"{self.family}, m = {self.components}, {self.n:,} {self.kind}"


CASES = [
    *(
        Case("kato-jones", m, kind, n)
        for m in (1, 2)
        for kind in ("events", "counts")
        for n in (100, 5000)
    ),
    Case("von-mises", 2, "events", 100),
    Case("wrapped-cauchy", 2, "counts", 5000),
    Case("sine-skewed-von-mises", 2, "counts", 100),
    Case("sine-skewed-wrapped-cauchy", 2, "events", 5000),
]


# Each transform's Jacobian adds 1 to its Beta or Dirichlet exponents, so this is the default prior
# with the Jacobians left out.
JACOBIAN_DROPPED = kj.Priors(sharpness=(1, 2), skew=1.5, weights=1e-6, uniform=1e-6)
SABOTAGED_CASE = Case("kato-jones", 1, "events", 100)

in_one_run = partial(kj.sample, target_accept=0.9)
without_jacobian = partial(in_one_run, priors=JACOBIAN_DROPPED)


def quantities(
    space: ParameterSpace, weighted_terms: WeightedTerms, points: Array
) -> dict[str, Array]:
    """Functions of a mixture that do not depend on its labels."""
    params = space.params(points)
    concentration = params[space.family.parameters[1]]
    at_one, quarter = term_values(
        space, WeightedTerms.of_cells(points=np.ones(1), edges=np.array([3, 4.5])), points
    ).T
    found = {
        "log-likelihood": log_likelihood(space, weighted_terms, points),
        "density at 1": at_one,
        "share of (3, 4.5)": quarter,
        "highest concentration": concentration.max(axis=1),
    }
    if space.parts > 1:
        found["largest weight"] = params["weights"][:, : space.components].max(axis=1)
    if space.components > 1:
        found["lowest concentration"] = concentration.min(axis=1)
    return found


def ranks(
    case: Case,
    replicates: int,
    seed: int,
    *,
    draws: int = 250,
    sample: Callable[..., kj.Posterior] = kj.sample,
) -> pd.DataFrame:
    """One row a replicate: the ranks, from 0 to `RANKED_DRAWS`, and how the fit judged itself."""
    space = ParameterSpace.named(case.family, case.components)
    rows = []
    for replicate in progress(range(replicates), str(case)):
        rng = np.random.default_rng(
            [seed, replicate, case.components, case.n, *map(ord, case.family + case.kind)]
        )
        truth = kj.Priors().draw(space, 1, rng)
        events = kj.Events(space.mixture(truth[0]).rvs(case.n, rng))
        data = events if case.kind == "events" else kj.Counts(events.histogram(24))
        started = time.process_time()
        with collecting() as given:
            posterior = sample(
                data, case.components, family=case.family, draws=draws, seed=rng, progressbar=False
            )
        kept = np.linspace(0, len(posterior.draws.points) - 1, RANKED_DRAWS).astype(int)
        values = quantities(
            space, data.weighted_terms(), np.vstack([truth, posterior.draws.points[kept]])
        )
        row = {name: int((value[1:] < value[0]).sum()) for name, value in values.items()}
        diverged = posterior.trace.statistics["diverging"].any()
        method = posterior.trace.settings["method"]
        verdicts = (bool(given), not posterior.converged, bool(diverged), method != "NUTS")
        row |= {"method": method, "seconds": time.process_time() - started}
        rows.append(row | dict(zip(VERDICTS, verdicts, strict=True)))
    return pd.DataFrame(rows)


def uniformity(table: pd.DataFrame) -> pd.Series:
    """Each quantity's p-value, by a χ² test on ten equal ranges of rank."""
    found = table.drop(columns=NOT_RANKS).dropna(axis=1, how="all")
    tenths = {name: (column.dropna() // 10).astype(int) for name, column in found.items()}
    counts = {name: np.bincount(tenth, minlength=10) for name, tenth in tenths.items()}
    return pd.Series({name: stats.chisquare(count).pvalue for name, count in counts.items()})


def by_method(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """All cases together, split by the kind of run that gave the draws.

    The choice of run knows nothing of the truth beyond the data, so each part should be uniform.
    """
    parts = pd.concat(tables, ignore_index=True).groupby("method")
    return pd.DataFrame({"method": method, **_summary(part)} for method, part in parts)


def _summary(table: pd.DataFrame) -> dict[str, object]:
    p_values = uniformity(table)
    least = {"least_p": p_values.min(), "for": p_values.idxmin()}
    return {"replicates": len(table), **least, **table[[*VERDICTS, "seconds"]].mean()}


def plot(results: dict[Case, pd.DataFrame], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        4, 3, figsize=(12, 10), sharex=True, sharey=True, layout="constrained"
    )
    levels = np.arange(RANKED_DRAWS + 2) / (RANKED_DRAWS + 1)
    for ax, (case, table) in zip(axes.flat, results.items(), strict=True):
        # About 95% of uniform samples stay inside this band all along its length.
        band = 3 * np.sqrt(levels * (1 - levels) / len(table))
        ax.fill_between(levels, -band, band, color="0.9")
        for name in uniformity(table).index:
            below = np.append(0, np.bincount(table[name], minlength=RANKED_DRAWS + 1).cumsum())
            ax.plot(levels, below / len(table) - levels, linewidth=1, label=name)
        ax.set_title(str(case), fontsize="medium")
    figure.supxlabel("rank of the true value, as a fraction")
    figure.supylabel("ECDF of the ranks, less the uniform's")
    figure.legend(
        *axes.flat[-1].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=6,
        frameon=False,
    )
    figure.savefig(path, dpi=80)


def main() -> None:
    args = settings(__doc__, quick=10, full=200)
    results = {}
    rows = []
    for case in CASES:
        # The whole study takes hours, so a run that was stopped picks up its finished cases.
        name = "-".join(map(str, (*case, args.replicates, args.seed)))
        saved = args.out and args.out / "ranks" / f"{name}.csv"
        table = (
            pd.read_csv(saved)
            if saved and saved.exists()
            else ranks(case, args.replicates, args.seed)
        )
        if saved:
            saved.parent.mkdir(parents=True, exist_ok=True)
            table.to_csv(saved, index=False)
        results[case] = table
        rows.append(case._asdict() | _summary(table))
        print(f"{case}: least p = {rows[-1]['least_p']:.3f}", file=sys.stderr)
    report(pd.DataFrame(rows), "calibration", args.out)
    report(by_method(results.values()), "calibration_by_method", args.out)
    sabotaged = uniformity(
        ranks(SABOTAGED_CASE, args.replicates, args.seed, sample=without_jacobian)
    )
    report(
        sabotaged.rename_axis("quantity").reset_index(name="p"),
        "calibration_without_jacobian",
        args.out,
    )
    if args.out is not None:
        plot(results, args.out / "calibration.png")


if __name__ == "__main__":
    main()
