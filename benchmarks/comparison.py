"""What choosing a model costs, and how LOO grows with the number of days."""

import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import kjbayes as kj
from benchmarks.measuring import Row, medians, python, seconds, within
from kjbayes.core.results.posterior import Posterior
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import TAU
from studies.small_samples import SERIES, classic_sets, minnesota_sets

_WEEKDAYS = "import kjbayes as kj; data = kj.datasets.i94('weekdays')\n"
_RANK = _WEEKDAYS + "assert kj.rank(data, seed=0)['converged'].iloc[0]"
_AUTO = _WEEKDAYS + "assert not kj.sample(data, 'auto', family='auto', seed=0).problems"
_AUTO_OF_A_FILE = """
import pickle, sys, kjbayes as kj
assert kj.sample(pickle.load(open(sys.argv[1], "rb")), "auto", family="auto", seed=0).converged
"""
_COUNTERS = (
    ("i94_weather", 1),
    ("capital_bikeshare", 1),
    ("toronto_15min", 1),
    ("muenster_bike_15min", 1),
    ("muenster_car", 8),
)


def loo_of_days_with_gaps(days: int) -> Callable[[], object]:
    """LOO, with nothing cached, of quarter-hourly days of which each has gaps of its own."""
    rng = np.random.default_rng(0)
    shares = np.diff(kj.datasets.kobe().cdf(np.linspace(0, TAU, 97)))
    counts = rng.poisson(20_000 * shares * rng.gamma(100, 0.01, (days, 96))).astype(float)
    counts[rng.random(counts.shape) < 0.05] = np.nan
    trace = kj.sample(kj.Counts(counts, unit="hours"), seed=0).trace
    return lambda: Posterior(trace).loo()


def counters(file: str, step: int) -> dict[str, kj.Counts]:
    """Every `step`-th counter of a file, with all its days and in its own bins."""
    table = pd.read_csv(SERIES / f"{file}.csv.gz", parse_dates=["time"], usecols=[0, 1, 2])
    found = {}
    for site, own in list(table.groupby("site"))[::step]:
        days = (
            own.groupby([own["time"].dt.normalize(), own["time"].dt.time])["count"]
            .first()
            .unstack()
        )
        found[str(site)] = kj.Counts(days.to_numpy(float), unit="hours", dates=days.index)
    return found


def choosing(data: kj.Events | kj.Counts) -> float:
    """The seconds that a new process takes, which gets the data ready made."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "data.pickle"
        path.write_bytes(pickle.dumps(data))
        return seconds(lambda: python("-W", "ignore", "-c", _AUTO_OF_A_FILE, str(path)))


def slowest_choices(imports: float) -> Iterator[Row]:
    """The slowest of the small real sets, and of each source's counters."""
    with collecting():
        small = classic_sets() | {k: v for k, v in minnesota_sets(0).items() if "," not in k}
        groups: list[tuple[str, dict[str, Any], int]] = [("small real sets", small, 2)]
        groups += [(f"counters of {file}", counters(file, step), 6) for file, step in _COUNTERS]
    for title, sets, target in groups:
        took, name = max((choosing(data), name) for name, data in sets.items())
        which = f"the slowest of {len(sets)} {title}"
        work = "`auto` for both, " + which.replace("slowest of 1 counters", "one counter")
        yield within(work, took, "the same", imports, target, note=f" ({name})")


def rows() -> Iterator[Row]:
    python("-c", _AUTO)
    imports, ranking, both = medians(
        lambda: python("-c", "import pymc, nutpie"),
        lambda: python("-c", _RANK),
        lambda: python("-c", _AUTO),
        repeats=3,
    )
    yield within("new process, `kj.rank` on I-94", ranking, "`import pymc, nutpie`", imports, 10)
    yield within("new process, `auto` for both choices", both, "the same", imports, 4)
    if SERIES.exists():
        yield from slowest_choices(imports)

    year, decade = medians(loo_of_days_with_gaps(365), loo_of_days_with_gaps(3650), repeats=3)
    yield within("LOO of 3,650 days with gaps", decade, "365 such days", year, 12)
