"""Does each answer agree with the plain estimate from the same rows, for every fit and family?

Two habitats have one normal peak each, which is later in woods. A plain estimate is a counted
share, or is read from a kernel estimate, and its interval comes from resampling the events.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.stats import beta

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array
from studies.common import report, settings

KINDS = (
    "sample of events",
    "sample of few counts",
    "sample of many counts",
    "events",
    "rate",
    "few counts",
    "many counts",
)
#: The peaks' standard deviations, in minutes.
SPREADS = (120, 30, 5)
#: An interval may be this many times as wide as the plain one.
MOST_WIDTH = 3
_PEAK = 14.4
_MINUTES = 1440
_BIN_MINUTES = 15
_STATIONS = 8
_DATES = pd.date_range("2024-05-01", periods=40)
_RESAMPLES = 300
_ENDS = (0.05, 0.95)


class Fitted(NamedTuple):
    """The two habitats' days, and the regression that they come from, if any."""

    open_land: Any
    wood: Any
    regression: kj.Regression | None = None


def survey(spread: float, a_day: float, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each event. Woods are later by two thirds of the `spread`."""
    cells = pd.DataFrame(product(range(_STATIONS), _DATES), columns=["station", "date"])
    rows = cells.loc[cells.index.repeat(rng.poisson(a_day, len(cells)))].reset_index(drop=True)
    rows["wood"] = rows["station"] % 2 == 1
    minutes = rng.normal(60 * _PEAK + rows["wood"] * 2 * spread / 3, spread)
    return rows.assign(minute=minutes % _MINUTES)


def _counts(rows: pd.DataFrame) -> kj.Counts:
    table = np.zeros((len(_DATES), _MINUTES // _BIN_MINUTES))
    bins = (rows["minute"] // _BIN_MINUTES).astype(int)
    np.add.at(table, (_DATES.get_indexer(rows["date"]), bins), 1)
    return kj.Counts(table, unit="hours", dates=_DATES)


def _events(rows: pd.DataFrame) -> kj.Events:
    times = rows["date"] + pd.to_timedelta(rows["minute"], "min")
    return kj.Events(times, windows=[(_DATES[0], _DATES[-1] + pd.Timedelta(days=1))])


def fit(kind: str, rows: pd.DataFrame, **options: Any) -> Fitted:
    as_data = _counts if "counts" in kind else _events
    options = {"draws": 400, "chains": 1} | options
    if kind.startswith("sample"):
        habitats = (as_data(own) for _, own in rows.groupby("wood"))
        return Fitted(*(kj.sample(data, tune=200, **options) for data in habitats))
    stations = {str(name): as_data(own) for name, own in rows.groupby("station")}
    sites = pd.DataFrame({"wood": [int(name) % 2 == 1 for name in stations]}, list(stations))
    regression = kj.regress(stations, "wood", sites, rate=kind == "rate", **options)
    return Fitted(regression.at(wood=False), regression.at(wood=True), regression)


def _resampled(minutes: Array, binned: bool, rng: np.random.Generator) -> Array:
    """Resamples of the share in each minute. A bin's count is spread evenly over it."""
    width = _BIN_MINUTES if binned else 1
    counts = np.bincount((minutes // width).astype(int), minlength=_MINUTES // width)
    resamples = rng.multinomial(len(minutes), counts / len(minutes), _RESAMPLES)
    return np.repeat(resamples, width, axis=1) / (width * len(minutes))


def _kernel_estimates(shares: Array, minutes: Array) -> Array:
    """With the normal reference bandwidth."""
    bandwidth = 1.06 * minutes.std() * len(minutes) ** -0.2
    return gaussian_filter1d(shares, bandwidth, mode="wrap")


def _top(curves: Array) -> Array:
    """The minute of each row's highest point, by a parabola through it and its neighbours."""
    top = curves.argmax(axis=1)
    rows = np.arange(len(curves))
    before, middle, after = (curves[rows, (top + k) % _MINUTES] for k in (-1, 0, 1))
    return top + 0.5 + (before - after) / (2 * (before - 2 * middle + after) - 1e-300)


def _binomial(inside: Array) -> Array:
    """The Clopper–Pearson interval."""
    hits = inside.sum()
    misses = len(inside) - hits
    lower = beta.ppf(_ENDS[0], hits, misses + 1) if hits else 0.0
    upper = beta.ppf(_ENDS[1], hits + 1, misses) if misses else 1.0
    return np.array([lower, upper])


def comparisons(
    fitted: Fitted, rows: pd.DataFrame, binned: bool, rng: np.random.Generator
) -> Iterator[tuple[str, pd.Series, Iterable[str], Array]]:
    """Each answer's name, its row and its notes, and the plain interval."""
    open_land, wood = (own["minute"].to_numpy() for _, own in rows.groupby("wood"))
    shares = [_resampled(minutes, binned, rng) for minutes in (open_land, wood)]
    curves = [_kernel_estimates(*pair) for pair in zip(shares, (open_land, wood), strict=True)]

    def judged(name: str, answer: Any, plain: Array, row: int = 0) -> Any:
        ends = plain if len(plain) == len(_ENDS) else np.quantile(plain, _ENDS)
        return name, answer.summary().iloc[row], answer.notes, ends

    for name, (start, end) in {"early share": (8, 14.5), "night share": (0, 4)}.items():
        inside = (60 * start <= wood) & (wood < 60 * end)
        yield judged(name, kj.answers.share(fitted.wood, start, end), _binomial(inside))
    peaks = kj.answers.peak_times(fitted.wood)
    nearest = np.abs(peaks.summary()["mean"].to_numpy() - wood.mean() / 60).argmin()
    yield judged("peak", peaks, _top(curves[1]) / 60, nearest)
    hourly = 60 * uniform_filter1d(shares[1], 60, mode="wrap")
    counted = _binomial(np.abs(wood - hourly.mean(axis=0).argmax()) < 30)
    busiest = counted if counted[1] == 1 else hourly.max(axis=1)
    yield judged("busiest share", kj.answers.busiest_hour(fitted.wood), busiest, row=1)
    levels = 1 / (_MINUTES * curves[1].max(axis=1))
    yield judged("activity level", kj.activity_level(fitted.wood), levels)
    overlaps = np.minimum(*curves).sum(axis=1)
    yield judged("overlap", kj.overlap(fitted.open_land, fitted.wood), overlaps)
    if fitted.regression is not None:
        changes = fitted.regression.changes()
        before, after = (_top(gaussian_filter1d(own, 60, mode="wrap")) for own in shares)
        shifts = np.quantile(after - before, _ENDS)
        yield "shift", changes.loc[("wood", "time 1")], changes.attrs["notes"], shifts


def case(kind: str, family: str, spread: float, seed: int, components: int = 1) -> pd.DataFrame:
    """A row for each answer. It is `sound` if it agrees with the plain one, or a note says why."""
    rng = np.random.default_rng([seed, KINDS.index(kind), int(spread)])
    rows = survey(spread, 15 if "many" in kind else 1.5, rng)
    with collecting():  # most mixtures misfit a normal peak, and one short chain has a low ESS
        fitted = fit(kind, rows, family=family, components=components, seed=seed)
        found = list(comparisons(fitted, rows, "counts" in kind, rng))
    table = []
    for name, row, notes, (lower, upper) in found:
        overlaps = row["lower"] <= upper and lower <= row["upper"]
        width = (row["upper"] - row["lower"]) / max(upper - lower, 1e-9)
        cautioned = any("narrower than the bins" in note for note in notes)
        # An activity level always says why it is wide.
        narrow_enough = width <= MOST_WIDTH or name == "activity level"
        table.append(
            {
                "answer": name,
                "lower": row["lower"],
                "upper": row["upper"],
                "plain_lower": lower,
                "plain_upper": upper,
                "width_ratio": width,
                "agrees": overlaps and width <= MOST_WIDTH,
                "cautioned": cautioned,
                "sound": cautioned or (overlaps and narrow_enough),
            }
        )
    return pd.DataFrame(table).assign(kind=kind, family=family, spread=spread)


def main() -> None:
    args = settings(__doc__, quick=1, full=1)
    seeds = range(args.seed, args.seed + args.replicates)
    cases = list(product(KINDS, FAMILIES, SPREADS, seeds))
    rows = pd.concat(case(*one) for one in progress(cases, "fits"))
    print(rows[~rows["agrees"] & ~rows["cautioned"]].to_string(index=False))
    table = rows.groupby(["spread", "answer"], sort=False).agg(
        answers=("sound", "size"),
        agree=("agrees", "sum"),
        cautioned=("cautioned", "sum"),
        sound=("sound", "sum"),
        median_width_ratio=("width_ratio", "median"),
    )
    report(table.reset_index(), "plain_estimates", args.out)


if __name__ == "__main__":
    main()
