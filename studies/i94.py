"""Day-to-day variation on real counts: the 484 complete weekdays of Interstate 94."""

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array, from_radians
from studies.common import report, settings

DATA = kj.datasets.i94("weekdays", complete=True)


def spread_against_resampling(replicates: int, seed: int) -> pd.DataFrame:
    """Posterior standard deviations at m = 2, over those of ML on resampled days."""
    errors = kj.estimate(DATA, method="mle").standard_errors(
        "days", replicates=replicates, seed=seed
    )
    errors["mu"] = from_radians(errors["mu"], "hours")
    labels = {
        f"{name.removesuffix('s')} {k + 1}": value
        for name in errors
        for k, value in enumerate(errors[name])
    }
    resampled = pd.Series(labels).rename({"weight 3": "weight uniform"})
    ratios = {
        v: kj.sample(DATA, variation=v, seed=seed).summary()["sd"][resampled.index] / resampled
        for v in ("days", "none")
    }
    return pd.DataFrame(ratios).reset_index(names="parameter")


def halves(seed: int) -> tuple[kj.Counts, Array]:
    order = np.random.default_rng(seed).permutation(len(DATA.counts))
    fitted, held = np.split(DATA.counts[order], 2)
    return kj.Counts(fitted, unit="hours"), held


def hourly_coverage(posterior: kj.Posterior, held: Array) -> Array:
    """For each hour, the share of held-out days inside the 90% interval, given the day's total."""
    predictor = posterior.predictor(None)
    rng = np.random.default_rng(0)
    shares = predictor.day_shares(2000, rng)
    bounds = np.array(
        [np.quantile(rng.multinomial(int(day.sum()), shares), [0.05, 0.95], axis=0) for day in held]
    )
    return ((bounds[:, 0] <= held) & (held <= bounds[:, 1])).mean(axis=0)


def scores_against_refits(days: int, seed: int, components: int = 2) -> pd.DataFrame:
    """LOO and WAIC by day, against sampling the posterior again without each day."""
    counts = DATA.counts[
        np.sort(np.random.default_rng(seed).choice(len(DATA.counts), days, replace=False))
    ]
    rows = []
    for family in ("kato-jones", "von-mises"):

        def fit(rows: Array, family: str = family) -> kj.Posterior:
            return kj.sample(kj.Counts(rows, unit="hours"), components, family=family, seed=seed)

        with collecting():
            whole = fit(counts)
            loo = whole.loo()
            waic = whole.waic()
            refits = (fit(np.delete(counts, day, axis=0)) for day in progress(range(days), family))
            exact = sum(
                day @ np.log(refit.predictor(None).bin_probabilities.mean(axis=0))
                for day, refit in zip(counts, refits, strict=True)
            )
        seen = loo.elpd + loo.p
        rows.append(
            {
                "family": family,
                "days": days,
                "p_loo": loo.p,
                "p_waic": waic.p,
                "p_refit": seen - exact,
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    args = settings(__doc__, quick=100, full=1000)
    report(spread_against_resampling(args.replicates, args.seed), "i94_spread", args.out)
    report(scores_against_refits(min(args.replicates // 5, 60), args.seed), "i94_refits", args.out)
    fitted, held = halves(args.seed)
    # Six components have more parameters than 24 bins can identify.
    table = kj.rank(fitted, range(1, 6), families="kato-jones", seed=args.seed)
    print(table)
    components = int(table["components"].iloc[0])
    posterior = kj.sample(fitted, components, seed=args.seed)
    covered = hourly_coverage(posterior, held)
    summary = {
        "components": components,
        "converged": posterior.converged,
        "covered": covered.mean(),
        "worst_hour": covered.min(),
    }
    report(pd.DataFrame([summary]), "i94_prediction", args.out)


if __name__ == "__main__":
    main()
