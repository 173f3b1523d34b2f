"""Whether `kj.sample` converges with its defaults on small real samples, and at what cost.

The data are not bundled. They are read from ../shared/series, beside the repository.
"""

import time
from collections.abc import Iterator
from itertools import cycle, product
from pathlib import Path

import pandas as pd

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from studies.common import report, settings

SERIES = Path(__file__).parents[2] / "shared" / "series"
_SUBSAMPLES = (30, 100)


def classic_sets() -> dict[str, kj.Events]:
    """Kerinci's eight species (Ridout and Linkie 2009), and four sets from R's circular."""
    sightings = pd.read_csv(SERIES / "kerinci.csv.gz")
    sets = {
        name: kj.Events(24 * day_fractions.to_numpy(), "hours")
        for name, day_fractions in sightings.groupby("Sps")["Time"]
    }
    for name, radians in pd.read_csv(SERIES / "classic_circular.csv.gz").groupby("dataset"):
        sets[name] = kj.Events(radians["radians"].to_numpy())
    return sets


def minnesota_sets(seed: int) -> dict[str, kj.Events]:
    """Each species' dated sightings, and random subsamples rounded down to the minute."""
    images = pd.read_csv(SERIES / "minnesota_camera.csv.gz", parse_dates=["time"])
    sets = {}
    for name, times in images[images["independent"]].groupby("species")["time"]:
        sets[name] = kj.Events(times)
        for size in _SUBSAMPLES:
            chosen = times.sample(size, random_state=seed)
            sets[f"{name}, {size} of them"] = kj.Events(chosen.dt.floor("min"))
    return sets


def fit(name: str, data: kj.Events, family: str, components: int, seed: int) -> dict[str, object]:
    """One row: how the fit was made, its diagnostics, and its seconds on all cores together."""
    started = time.process_time()
    with collecting():
        posterior = kj.sample(data, components, family=family, seed=seed, progressbar=False)
    seconds = time.process_time() - started
    mixing = pd.DataFrame(posterior.mixing).T
    return {
        "data": name,
        "n": data.n,
        "family": family,
        "components": components,
        "seed": seed,
        "converged": posterior.converged,
        "method": posterior.trace.settings["method"],
        "thin": posterior.trace.settings["thin"],
        "r_hat": mixing["r_hat"].max(),
        "ess": mixing[["ess_bulk", "ess_tail"]].min(axis=None),
        "divergences": posterior.trace.statistics["diverging"].sum(),
        "at_depth_limit": posterior.trace.statistics["reached_max_treedepth"].sum(),
        "seconds": seconds,
    }


def other_models(sets: dict[str, kj.Events], seed: int) -> Iterator[tuple[str, str, int, int]]:
    """Every family with one to four components, on the data sets in turn."""
    for name, (components, family) in zip(cycle(sets), product(range(1, 5), FAMILIES)):
        yield name, family, components, seed


def main() -> None:
    args = settings(__doc__, quick=1, full=3)
    seeds = range(args.seed, args.seed + args.replicates)
    with collecting():
        classic = classic_sets()
        minnesota = minnesota_sets(args.seed)
    sets = classic | minnesota
    parts = {
        "classic": [(name, "kato-jones", 2, seed) for name in classic for seed in seeds],
        "minnesota": [(name, "kato-jones", 2, args.seed) for name in minnesota],
        "other models": list(other_models(sets, args.seed)),
    }
    # Compiling and importing are not timed.
    for family in FAMILIES:
        fit("sambar", sets["sambar"], family, 1, args.seed)
    table = pd.DataFrame(
        {"part": part, **fit(name, sets[name], *model)}
        for part, cases in parts.items()
        for name, *model in progress(cases, part)
    )
    report(table, "small_samples", args.out)
    totals = table.groupby("part").agg(
        fits=("converged", "size"),
        converged=("converged", "sum"),
        by_nuts_alone=("method", lambda methods: (methods == "NUTS").sum()),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )
    report(totals.reset_index(), "small_samples_totals", args.out)


if __name__ == "__main__":
    main()
