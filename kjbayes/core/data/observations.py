"""Data of either kind, as the fitters take them."""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import Array

Observations = Events | Counts


def as_observations(data: Observations | Mapping[Any, Events] | ArrayLike) -> Observations:
    """Take a plain array or Series as `Events`, and pool the stations of a survey."""
    if isinstance(data, Mapping):
        return _pooled(list(data.values()))
    if isinstance(data, Observations):
        return data
    return Events(data)


def is_dated_events(data: object) -> TypeGuard[Events]:
    return isinstance(data, Events) and data.values.dtype.kind == "M"


def _pooled(stations: list[Events]) -> Events:
    """The events of all stations, with all their windows.

    Windows that overlap add up, so each moment's exposure is the number of active stations.
    """
    if not _can_be_pooled(stations):
        raise ValueError(
            "A dict is pooled only if it holds Events of datetimes, all with windows or all "
            "without, as the stations of kj.read_sightings are. Choose one of its values, fit "
            "each with kj.sample_many, or compare them with kj.regress."
        )
    values = np.concatenate([station.values for station in stations])
    windows = None
    if stations[0].stated_windows is not None:
        windows = np.concatenate([np.asarray(station.windows) for station in stations])
    resolutions = {station.resolution for station in stations if station.n}
    resolution = resolutions.pop() if len(resolutions) == 1 else None

    with collecting():  # each station's times were checked when it was made
        pooled = Events(values, windows=windows, resolution=resolution)
    pooled.notes = (f"pooled: {len(stations):,} stations, taken to share one daily pattern",)
    return pooled


def _can_be_pooled(stations: list[Events]) -> bool:
    if not stations or not all(map(is_dated_events, stations)):
        return False
    has_windows = [station.stated_windows is not None for station in stations]
    return all(has_windows) or not any(has_windows)


def fingerprint(data: Observations, *, days: bool) -> Array:
    """Numbers that agree for the same observations in any unit and order.

    With `days`, they must also fall on the same days.
    """
    weighted_terms = data.weighted_terms()
    parts = [
        np.sort(weighted_terms.points),
        weighted_terms.edges,
        weighted_terms.counts,
        weighted_terms.patterns,
        weighted_terms.totals,
    ]
    if days:
        parts.append(np.nan_to_num(data.binned().counts, nan=-1))
    return np.concatenate(parts, axis=None)
