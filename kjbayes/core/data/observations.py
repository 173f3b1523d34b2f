"""Data of either kind, as the fitters take them."""

from collections.abc import Mapping
from typing import Any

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
    return data if isinstance(data, Observations) else Events(data)


def _pooled(stations: list[Any]) -> Events:
    """The events of all stations, with all their windows.

    Windows that overlap add up, so each moment's exposure is the number of stations watching.
    """
    dated = all(isinstance(each, Events) and each.values.dtype.kind == "M" for each in stations)
    if not (stations and dated) or len({each.stated_windows is None for each in stations}) > 1:
        raise ValueError(
            "A dict is pooled only if it holds Events of datetimes, all with windows or all "
            "without, as the stations of kj.read_sightings are. Choose one of its values, fit "
            "each with kj.sample_many, or compare them with kj.regress."
        )
    values = np.concatenate([each.values for each in stations])
    windows = None
    if stations[0].stated_windows is not None:
        windows = np.concatenate([np.asarray(each.windows) for each in stations])
    resolutions = {each.resolution for each in stations if each.n}
    resolution = resolutions.pop() if len(resolutions) == 1 else None
    with collecting():  # each station's times were checked when it was made
        pooled = Events(values, windows=windows, resolution=resolution)
    pooled.notes = (f"pooled: {len(stations):,} stations, taken to share one daily pattern",)
    return pooled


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
