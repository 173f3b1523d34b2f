"""Do 90% intervals cover the average day, when days differ?

Each simulated day shifts the published fit's two peaks, trades weight between them, and has its
own volume. The target is the mean of those days' densities.
"""

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.core.families import family_named
from kjbayes.core.families.base import Params
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array
from studies.common import report, settings

FAMILY = family_named("kato-jones")
EDGES = np.linspace(0, TAU, 25)
WINDOWS = {"share 07–09": (7, 9), "share 16–19": (16, 19), "share 22–05": (22, 29)}
SHIFT_SD = 0.05
WEIGHT_SD = 0.04
VOLUME_SD = 0.2


def random_days(days: int, rng: np.random.Generator, spread: float = 1.0) -> Params:
    """Each day's parameters. The shifts have a standard deviation of 11 minutes."""
    params = {name: np.tile(value, (days, 1)) for name, value in kj.datasets.kobe().params.items()}
    params["mu"] += spread * SHIFT_SD * rng.standard_normal((days, 2))
    params["weights"] += spread * WEIGHT_SD * rng.standard_normal((days, 1)) * [1, -1, 0]
    return params


def arcs(params: Params, lower: Array, upper: Array) -> Array:
    values = [value[:, None] for value in FAMILY.values(params)]
    return FAMILY.mixture_arc(np, lower, upper, values, params["weights"][:, None])


def simulate(
    days: int, rng: np.random.Generator, *, spread: float = 1.0, volume: int = 20_000
) -> kj.Counts:
    shares = arcs(random_days(days, rng, spread), EDGES[:-1], EDGES[1:])
    return kj.Counts(
        rng.poisson(volume * rng.lognormal(0, VOLUME_SD, (days, 1)) * shares), unit="hours"
    )


def average_day(spread: float = 1.0) -> dict[str, float]:
    """Peak times in hours, and window shares, of the mean density, by quadrature."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(15)
    fit = kj.datasets.kobe().params
    blurred = kj.Mixture(
        mu=(fit["mu"][:, None] + spread * SHIFT_SD * nodes).ravel(),
        rho=np.repeat(fit["rho"], 15),
        lam=np.repeat(fit["lam"], 15),
        weights=np.append(np.outer(fit["weights"][:2], masses / masses.sum()), fit["weights"][2]),
    )
    shares = {
        name: np.diff(blurred.cdf(np.array(ends) * TAU / 24))[0] % 1
        for name, ends in WINDOWS.items()
    }
    return dict(zip(("peak 1", "peak 2"), blurred.modes() * 24 / TAU, strict=True)) | shares


def answers(posterior: kj.Posterior) -> pd.DataFrame:
    """The mixture's own intervals. `studies.discrepancy` tests those with the discrepancy."""
    shares = [
        kj.traffic.share(posterior, *ends, curve="mixture").summary().set_axis([name])
        for name, ends in WINDOWS.items()
    ]
    peaks = kj.traffic.peak_times(posterior, curve="mixture").summary()
    return pd.concat([peaks, *shares])[["sd", "lower", "upper"]]


def study(
    replicates: int, seed: int, *, days: int = 30, spread: float = 1.0, draws: int = 500
) -> pd.DataFrame:
    truth = average_day(spread)
    rows = []
    for replicate in progress(range(replicates), "replicates"):
        data = simulate(days, np.random.default_rng([seed, days, replicate]), spread=spread)
        row = {}
        for variation in ("days", "none"):
            with collecting():
                posterior = kj.sample(data, variation=variation, draws=draws, seed=replicate)
            found = answers(posterior).loc[list(truth)]
            row[f"covered_{variation}"] = (found["lower"] <= pd.Series(truth)) & (
                pd.Series(truth) <= found["upper"]
            )
            row[f"sd_{variation}"] = found["sd"]
            row[f"converged_{variation}"] = posterior.converged
        rows.append(
            pd.DataFrame(row)
            .eval("sd_ratio = sd_days / sd_none")
            .drop(columns=["sd_days", "sd_none"])
        )
    groups = pd.concat(rows).astype(float).groupby(level=0, sort=False)
    table = groups.mean().assign(
        ratio_within_25=groups["sd_ratio"].agg(lambda r: r.between(0.75, 1.25).mean())
    )
    return table.reset_index(names="quantity").assign(
        days=days, days_differ=bool(spread), replicates=replicates
    )


if __name__ == "__main__":
    args = settings(__doc__, quick=10, full=400)
    varied = study(args.replicates, args.seed)
    alike = study(max(args.replicates // 4, 1), args.seed, spread=0.0)
    report(pd.concat([varied, alike]), "day_coverage", args.out)
