"""Cut a survey to a part of its time."""

import re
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

_EARLIEST, _LATEST = np.datetime64("0001-01-01", "us"), np.datetime64("9999-01-01", "us")
_YEAR_OR_MONTH = re.compile(r"\d{4}(-\d\d?)?")


class Period(NamedTuple):
    """On the local clock. The start is within it, and the end is not."""

    start: np.datetime64
    end: np.datetime64


def checked_period(period: Any, timezone: Any) -> Period:
    """An end with no time of day takes in its whole day, month or year. None leaves an end open."""
    ends = as_list(period)
    if len(ends) != 2:
        raise ValueError(
            f"period={period!r} must be a start and an end, such as ('2024-05-01', '2024-06-30')."
        )
    given = [k for k in (0, 1) if ends[k] is not None]
    moments = as_moments([ends[k] for k in given], "period", guess=False)
    local = moments.local
    if timezone is not None:
        local = np.where(np.isnat(moments.utc), local, in_zone(moments.utc, timezone))
    bounds = np.array([_EARLIEST, _LATEST])
    bounds[given] = local
    if ends[1] is not None and np.isnat(moments.utc[-1]):
        bounds[1] = _after(ends[1], bounds[1])
    if bounds[0] >= bounds[1]:
        raise ValueError(f"period={period!r} must end after it starts.")
    return Period(*bounds)


def _after(given: Any, end: np.datetime64) -> np.datetime64:
    """The first moment after the time that an end stands for."""
    if isinstance(given, str) and _YEAR_OR_MONTH.fullmatch(given.strip()):
        given = pd.Period(given)
    if isinstance(given, pd.Period):
        return (given + 1).start_time.to_datetime64()
    has_clock = isinstance(given, str) and split_stamps(pa.array([given]))[1][0].as_py()
    whole_day = end == end.astype("M8[D]") and not has_clock
    return end + np.timedelta64(1, "D") if whole_day else end


def cut_to(
    period: Period, rows: pd.DataFrame, cameras: Deployments, report: Report
) -> pd.DataFrame:
    """The rows within the period. The deployments are cut in place, some of them to nothing."""
    first = cameras.local[:, 0].min()
    last = cameras.local[:, 1].max()
    cameras.local[:, :2] = cameras.local[:, :2].clip(period.start, period.end)
    if not (cameras.local[:, 0] < cameras.local[:, 1]).any():
        raise ValueError(
            f"No camera ran in the period. The deployments run from {time_text(first)} to "
            f"{time_text(last)}. Check period=."
        )
    start = None if period.start == _EARLIEST else time_text(period.start)
    end = None if period.end == _LATEST else time_text(period.end)
    report.facts["period"] = [start, end]
    report.notes.append(f"period: from {start or 'the start'} until {end or 'the end'}")
    local = rows["local"].to_numpy()
    within = (local >= period.start) & (local < period.end)
    report.leave_out("outside the period", rows["line"].to_numpy()[~within])
    return rows[within]
