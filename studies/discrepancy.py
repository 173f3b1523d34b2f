"""Are the answers true of the road? Fit a few weekdays, and compare with the average of all.

A second table is of data from a mixture, where the check should pass and intervals stay narrow.
The counters are not bundled. They are read from ../shared/series, beside the repository.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array
from studies.common import report, settings
from studies.day_coverage import simulate
from studies.small_samples import SERIES

# File, bins in a day, and which of its counters are used. The first two shaped the discrepancy's
# prior; the others had no part in its fine sizes.
SOURCES = {
    "Toronto roads": ("toronto_15min", 96, slice(None)),
    "Münster cycles": ("muenster_bike_15min", 96, slice(None)),
    "Münster roads": ("muenster_car", 24, slice(None, None, 8)),
    "Bikeshare": ("capital_bikeshare", 24, slice(None)),
}


class Case(NamedTuple):
    """Some days of a counter, and the shares of all its weekdays in the finest bins it has."""

    labels: dict[str, object]
    data: kj.Counts
    truth: Array


def complete_weekdays(file: str, bins: int) -> dict[str, Array]:
    rows = pd.read_csv(SERIES / f"{file}.csv.gz", parse_dates=["time"])
    rows = rows[rows["time"].dt.day_of_week < 5]
    rows = rows.assign(day=rows["time"].dt.date, start=rows["time"].dt.time)
    tables = {}
    for site, own in rows.groupby("site"):
        table = own.groupby(["day", "start"])["count"].first().unstack().to_numpy(float)
        # The bikeshare's hours with no trips have no row.
        table = np.nan_to_num(table) if file == "capital_bikeshare" else table
        tables[site] = table[table.sum(axis=1) > 0].reshape(-1, bins)
    return tables


def cases(source: str, replicates: int, seed: int) -> Iterator[Case]:
    """Each counter in its own bins, and in wider ones that hide half of the windows' ends."""
    file, own_bins, chosen = SOURCES[source]
    for number, (site, table) in enumerate(list(complete_weekdays(file, own_bins).items())[chosen]):
        truth = table.sum(axis=0) / table.sum()
        coarser = 24 if own_bins > 24 else 12
        for days, bins, replicate in product((20, 100), (own_bins, coarser), range(replicates)):
            rng = np.random.default_rng([seed, number, days, bins, replicate])
            counts = rng.choice(table, days, replace=False).reshape(days, bins, -1).sum(axis=2)
            with collecting():
                data = kj.Counts(counts, unit="hours")
            labels = {"source": source, "site": site, "minutes": 1440 // bins, "days": days}
            yield Case(labels, data, truth)


def window_shares(shares: Array) -> Array:
    """One- and three-hour windows from the start of each bin, with shape (..., 2, bins)."""
    hour = shares.shape[-1] // 24
    return np.stack(
        [sum(np.roll(shares, -k, axis=-1) for k in range(hours * hour)) for hours in (1, 3)], -2
    )


def busiest_starts(truth: Array) -> tuple[float, float]:
    """The true start at any minute, from a spline of the running total, and on the quarter hour."""
    running = CubicSpline(np.linspace(0, 24, len(truth) + 1), np.append(0, truth.cumsum()))
    minutes = np.arange(23 * 60) / 60
    shares = running(minutes + 1) - running(minutes)
    return minutes[shares.argmax()], minutes[::15][shares[::15].argmax()]


def scores(posterior: kj.Posterior, case: Case, curve: str) -> dict[str, float]:
    size = len(case.truth)
    counted = case.data.counts.sum(axis=0)
    step = size // min(len(counted), 24)
    truth = window_shares(case.truth)
    draws = window_shares(posterior.curve(curve).arcs(np.linspace(0, TAU, size + 1)))
    plain = window_shares(np.repeat(counted, size // len(counted)))
    plain *= len(counted) / size / counted.sum()
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    covered = (lower <= truth) & (truth <= upper)
    errors = np.abs(np.array([draws.mean(axis=0), plain]) - truth)[..., ::step]
    if len(counted) == 12:
        # Every window of an odd number of hours has an end inside a two-hour bin.
        return {"covered_inside_bins": covered.mean()}
    row = {
        "covered": covered[:, ::step].mean(),
        "error": (errors[0] / truth[:, ::step]).mean(),
        "plain_error": (errors[1] / truth[:, ::step]).mean(),
        "absolute_error": errors[0].mean(),
        "plain_absolute_error": errors[1].mean(),
    }
    if size > len(counted):
        row["covered_inside_bins"] = covered[:, step // 2 :: step].mean()
    if size > 24:
        start = kj.traffic.busiest_hour(posterior, curve=curve).summary().loc["start"]
        minute, quarter = busiest_starts(case.truth)
        outside = max(start["lower"] - quarter, quarter - start["upper"])
        row["start_covered"] = start["lower"] <= minute <= start["upper"]
        row["quarter_covered"] = outside <= 0
        row["quarter_reached"] = outside <= 1 / 8
    return row


def on_roads(replicates: int, seed: int, sources: int | None = None) -> pd.DataFrame:
    rows = []
    for source in list(SOURCES)[:sources]:
        # The twelve quarter-hourly counters are the main test, and get twice the replicates.
        times = replicates if SOURCES[source][1] > 24 else max(replicates // 2, 1)
        for number, case in enumerate(progress(list(cases(source, times, seed)), source)):
            with collecting():
                posterior = kj.sample(case.data, seed=number)
            labels = case.labels | {"converged": posterior.converged}
            rows += [
                labels | {"curve": curve} | scores(posterior, case, curve)
                for curve in ("data", "mixture")
            ]
    fits = pd.DataFrame(rows).drop(columns="site")
    twelve = fits[fits["source"].isin(list(SOURCES)[:2])].assign(source="All twelve")
    fits = pd.concat([twelve.assign(minutes="any", days="any"), twelve, fits])
    keys = ["curve", "source", "minutes", "days"]
    groups = fits.set_index(keys).astype(float).groupby(keys, sort=False)
    table = groups.mean().assign(fits=groups.size())
    table["error_ratio"] = table["error"] / table.pop("plain_error")
    table["absolute_error_ratio"] = table.pop("absolute_error") / table.pop("plain_absolute_error")
    return table.reset_index().sort_values("curve", kind="stable")


def widths(posterior: kj.Posterior, curve: str) -> Array:
    """The mean width of the intervals for shares, for peak times, and for the busiest start."""
    shares = window_shares(posterior.curve(curve).arcs(np.linspace(0, TAU, 49)))
    peaks = kj.traffic.peak_times(posterior, curve=curve).summary()
    start = kj.traffic.busiest_hour(posterior, curve=curve).summary().loc[["start"]]
    places = [((rows["upper"] - rows["lower"]) % 24).mean() for rows in (peaks, start)]
    return np.array([np.ptp(np.quantile(shares, [0.05, 0.95], axis=0), axis=0).mean(), *places])


def _events(size: int, rng: np.random.Generator) -> kj.Events:
    return kj.Events(kj.datasets.kobe().rvs(size, rng) * 24 / TAU, "hours")


MIXTURE_DATA: dict[str, Callable[[np.random.Generator], kj.Events | kj.Counts]] = {
    "300 events": lambda rng: _events(300, rng),
    "20,000 events": lambda rng: _events(20_000, rng),
    "one day, hourly": lambda rng: simulate(1, rng, spread=0),
    "20 days alike": lambda rng: simulate(20, rng, spread=0),
    "20 days that differ": lambda rng: simulate(20, rng),
    "100 days that differ": lambda rng: simulate(100, rng),
}


def on_mixtures(replicates: int, seed: int) -> pd.DataFrame:
    rows = []
    for number, (name, draw) in enumerate(MIXTURE_DATA.items()):
        for replicate in progress(range(replicates), name):
            data = draw(np.random.default_rng([seed, number, replicate]))
            with collecting():
                posterior = kj.sample(data, seed=replicate)
            ratios = widths(posterior, "data") / widths(posterior, "mixture")
            rows.append((name, not posterior.check().passed, *ratios))
    names = ["data", "failed", "share_width", "peak_width", "start_width"]
    groups = pd.DataFrame(rows, columns=names).groupby("data", sort=False)
    return groups.mean().assign(fits=replicates).reset_index()


if __name__ == "__main__":
    args = settings(__doc__, quick=1, full=4)
    report(on_roads(args.replicates, args.seed), "discrepancy_roads", args.out)
    report(on_mixtures(15 * args.replicates, args.seed), "discrepancy_mixtures", args.out)
