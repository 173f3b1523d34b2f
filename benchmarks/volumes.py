"""Volumes and gaps from plain counts, in new processes."""

import pickle
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from holidays import country_holidays

import kjbayes as kj
from benchmarks.measuring import Row, medians, python, within
from kjbayes.utils.alerts import collecting

LOOPS = Path(__file__).parents[2] / "shared" / "series" / "muenster_car.csv.gz"

_CALL = """
import pickle, sys, pathlib, kjbayes as kj
from kjbayes.utils.alerts import collecting
_, function, path, holidays = sys.argv
with collecting():
    getattr(kj.traffic, function)(pickle.loads(pathlib.Path(path).read_bytes()), holidays=holidays)
"""


def _minutes() -> kj.Counts:
    """Thirty days of I-94 by the minute, less a day, five hours, and one minute in twenty."""
    hours = kj.datasets.i94(complete=True)
    rng = np.random.default_rng(0)
    counts = 1.0 * rng.poisson(np.repeat(hours.counts[200:230], 60, axis=1) / 60)
    counts[3] = counts[7, 400:700] = counts[rng.random(counts.shape) < 0.05] = np.nan
    return kj.Counts(counts, unit="hours", dates=hours.dates[200:230])


def _ten_times(counters: dict[str, kj.Counts]) -> dict[str, kj.Counts]:
    """Ten copies of each, with a random tenth of the vehicles left out so that they differ."""
    rng = np.random.default_rng(0)
    copies = {}
    for name, data in counters.items():
        for number in range(10):
            thinned = rng.binomial(np.nan_to_num(data.counts).astype(int), 0.9) + 0 * data.counts
            copies[f"{name} {number}"] = kj.Counts(thinned, unit="hours", dates=data.dates)
    return copies


def _seconds(*calls: tuple[str, object, str], repeats: int = 3) -> list[float]:
    """For the imports to compare with, and then for each function on its data and holidays."""
    with tempfile.TemporaryDirectory() as folder:
        works = [partial(python, "-c", "import pymc, nutpie")]
        for number, (function, data, holidays) in enumerate(calls):
            (path := Path(folder) / str(number)).write_bytes(pickle.dumps(data))
            works.append(partial(python, "-c", _CALL, function, str(path), holidays))
        return medians(*works, repeats=repeats)


def _screen_row(loops: dict[str, kj.Counts]) -> Row:
    """`volumes` runs the screen itself, so the rest of its time is what it would take without."""
    # With holidays as dates, no call reuses what an earlier one worked out.
    days = list(country_holidays("DE", subdiv="NW", years=2016))
    with collecting():
        screen, both = medians(
            partial(kj.traffic.screen, loops, holidays=days),
            partial(kj.traffic.volumes, loops, holidays=days),
            repeats=3,
        )
    return within(
        f"`screen` for {len(loops)} loops", screen, "the rest of `volumes`", both - screen, 0.2
    )


def rows() -> Iterator[Row]:
    against = "`import pymc, nutpie`"
    imports, filling = _seconds(("fill_gaps", _minutes(), "US"))
    yield within("new process, `fill_gaps` on 30 days by the minute", filling, against, imports, 1)
    if not LOOPS.exists():
        print(f"skipped: volumes, since {LOOPS.name} is absent", file=sys.stderr)
        return
    with collecting():
        loops = kj.read_groups(LOOPS, by="site")
        more = _ten_times(loops)
    imports, few = _seconds(("volumes", loops, "DE-NW"))
    many = _seconds(("volumes", more, "DE-NW"), repeats=1)[1]
    yield within(f"new process, `volumes` for {len(loops)} loops", few, against, imports, 5)
    yield within(f"the same for {len(more)}", many, f"{len(loops)} loops", few, 12)
    yield _screen_row(loops)
