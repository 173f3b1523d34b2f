"""Regressions, each in a fresh process with warm caches, against importing PyMC and nutpie."""

import json
from collections.abc import Iterator

import numpy as np

import kjbayes as kj
from benchmarks.measuring import Row, medians, python, seconds, within
from studies.rates import simulated_survey
from studies.regression import TRUE, simulated_days
from studies.small_samples import SERIES

_SCRIPT = """
import json, resource, warnings
import kjbayes as kj
warnings.simplefilter("ignore", kj.FitWarning)
{}
fit = kj.regress({}, seed=1)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps([fit.converged, memory]))
"""
_I94 = (
    'kj.datasets.i94(), "weekday + season + snow + temperature", kj.datasets.i94_weather(), '
    'by="day_off", components=3'
)
_BEARS = 'kj.datasets.bears(), "human_modification + season", kj.datasets.bear_stations()'
_LOOPS = """
from studies.series import as_counts, hourly
loops = {name: as_counts(table) for name, table in hourly("muenster_car").items()}
"""
_THIRTEEN = 'dict(list(loops.items())[:13]), "weekday + season", by="day_off", holidays="DE-NW"'
_WOLVES = 'from studies.rates import minnesota\nstations, sites = minnesota("Wolf")'
# The work, the code that reads its data, the arguments of `regress`, and the target.
_CASES = (
    ("two years of I-94, m = 3", "", _I94 + ', holidays="US"', 2.5),
    ("the same with no `holidays`", "", _I94, 2.5),
    ("the bears", "", _BEARS, 3),
    ("62 loops for a year, m = 3", _LOOPS, 'loops, "weekday", components=3', 5),
    ("13 loops by `day_off`, m = 3", _LOOPS, _THIRTEEN + ", components=3", 10),
    ("the wolves' rate", _WOLVES, 'stations, "ghm + season", sites, rate=True', 4),
)


def _growth() -> Row:
    def fitting(days: int) -> float:
        data, table = simulated_days(days, np.random.default_rng(0))
        return seconds(lambda: kj.regress(data, " + ".join(TRUE), table, seed=1))

    fitting(60)
    return within("Regression, 3,650 days", fitting(3650), "365 days", fitting(365), 12)


def _stations() -> Row:
    def fitting(stations: int) -> float:
        data, sites = simulated_survey(np.random.default_rng(0), stations)
        options = {"rate": True, "components": 1, "family": "von-mises", "seed": 1}
        return seconds(lambda: kj.regress(data, "x", sites, **options))

    fitting(20)
    return within("Regression of a rate, 300 stations", fitting(300), "30", fitting(30), 12)


def _case(work: str, reading: str, arguments: str, target: float) -> Row:
    printed: list[str] = []
    imports, fitting = medians(
        lambda: python("-c", "import pymc, nutpie"),
        lambda: printed.append(python("-c", _SCRIPT.format(reading, arguments))),
        repeats=3,
    )
    converged, memory = json.loads(printed[-1])
    options = {"note": f", in {memory:.1f} GB", "also": converged and memory < 2}
    return within(
        f"Regression, {work}", fitting, "`import pymc, nutpie`", imports, target, **options
    )


def rows() -> Iterator[Row]:
    yield _growth()
    yield _stations()
    yield from (_case(*case) for case in _CASES if SERIES.exists() or not case[1])
