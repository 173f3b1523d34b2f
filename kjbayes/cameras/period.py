"""Cut a survey to a part of its time."""

import re
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.cameras.deployments import Deployments
from kjbayes.parsing.clock_text import split_stamps
from kjbayes.parsing.dates import as_moments
from kjbayes.parsing.local_clock import in_zone
from kjbayes.reading.options import as_list
from kjbayes.reading.report import Report, time_text

# These stand for an open start and an open end.
_EARLIEST = np.datetime64("0001-01-01", "us")
_LATEST = np.datetime64("9999-01-01", "us")
_YEAR_OR_MONTH = re.compile(r"\d{4}(-\d\d?)?")


class Period(NamedTuple):
    """On the local clock. The start is within it, and the end is not."""

    start: np.datetime64
    end: np.datetime64


def checked_period(period: tuple[Any, Any], timezone: str | tzinfo | None) -> Period:
    """An end with no time of day takes in its whole day, month or year. None leaves an end open."""
    ends = as_list(period)
    if len(ends) != 2:
        raise ValueError(
            f"period={period!r} must be a start and an end, such as ('2024-05-01', '2024-06-30')."
        )

    closed = [side for side in (0, 1) if ends[side] is not None]
    moments = as_moments([ends[side] for side in closed], "period", guess=False)
    no_offset = np.isnat(moments.utc)
    local = moments.local
    if timezone is not None:
        local = np.where(no_offset, local, in_zone(moments.utc, timezone))
    bounds = np.array([_EARLIEST, _LATEST])
    bounds[closed] = local

    if ends[1] is not None and no_offset[-1]:
        bounds[1] = _moment_after(ends[1], bounds[1])
    if bounds[0] >= bounds[1]:
        raise ValueError(f"period={period!r} must end after it starts.")
    return Period(*bounds)


def _moment_after(given: object, end: np.datetime64) -> np.datetime64:
    """The first moment after the time that an end stands for. `given` was parsed as `end`."""
    if isinstance(given, str) and _YEAR_OR_MONTH.fullmatch(given.strip()):
        given = pd.Period(given)
    if isinstance(given, pd.Period):
        next_start: np.datetime64 = (given + 1).start_time.to_datetime64()
        return next_start

    if isinstance(given, str):
        clock_text = split_stamps(pa.array([given]))[1]
        if clock_text[0].as_py():
            return end
    is_midnight = end == end.astype("M8[D]")
    return end + np.timedelta64(1, "D") if is_midnight else end


def cut_to(
    period: Period, rows: pd.DataFrame, cameras: Deployments, report: Report
) -> pd.DataFrame:
    """The rows within the period. The deployments are cut in place, some of them to nothing."""
    spans = cameras.local[:, :2]
    first_start = spans[:, 0].min()
    last_end = spans[:, 1].max()
    spans[:] = spans.clip(period.start, period.end)
    if not (spans[:, 0] < spans[:, 1]).any():
        raise ValueError(
            f"No camera ran in the period. The deployments run from {time_text(first_start)} to "
            f"{time_text(last_end)}. Check period=."
        )

    start = None if period.start == _EARLIEST else time_text(period.start)
    end = None if period.end == _LATEST else time_text(period.end)
    report.facts["period"] = [start, end]
    report.notes.append(f"period: from {start or 'the start'} until {end or 'the end'}")

    local = rows["local"].to_numpy()
    within = (local >= period.start) & (local < period.end)
    report.leave_out("outside the period", rows["line"].to_numpy()[~within])
    return rows[within]
