"""Time `kj.read_sightings` on a survey, and on one with ten times as many stations."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import kjbayes as kj
from benchmarks.measuring import Row, medians, within
from kjbayes.utils.alerts import collecting

_SIGHTINGS_A_STATION = 36


def rows(stations: int = 500) -> Iterator[Row]:
    """The median of three readings each, with two thirds of the sightings outside deployments."""
    few = partial(_read, *_survey(stations))
    many = partial(_read, *_survey(10 * stations))
    few()  # loads what is imported on first use
    small, large = medians(few, many, repeats=3)
    work = f"reading a survey of {10 * stations:,} stations"
    yield within(work, large, f"{stations:,} stations", small, 12)


def _survey(stations: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Sightings through 90 days, of which the deployments cover the first 30."""
    names = [f"S{k}" for k in range(stations)]
    seen = pd.DataFrame({"station": np.repeat(names, _SIGHTINGS_A_STATION), "species": "fox"})
    seconds = np.random.default_rng(0).integers(0, 90 * 86400, len(seen))
    seen["time"] = np.datetime64("2024-05-01", "s") + seconds
    return seen, pd.DataFrame({"station": names, "start": "2024-05-01", "end": "2024-05-30"})


def _read(seen: pd.DataFrame, deployed: pd.DataFrame) -> None:
    with collecting():  # the warning of sightings outside is expected
        stations = kj.read_sightings(seen, deployed, species="fox")
    outside = len(stations.report.facts["outside"]) / len(seen)
    if len(stations) != len(deployed) or abs(outside - 2 / 3) > 0.05:
        raise RuntimeError(f"{len(stations):,} stations were read, with {outside:.0%} outside.")
