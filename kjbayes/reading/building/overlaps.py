"""Events that two files both hold, as when each export begins before the last one ended."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kjbayes.reading.report import Report, plural, time_text
from kjbayes.utils.units import Array


class _File(NamedTuple):
    name: str
    rows: Array  # positions among all the stamps
    start: np.datetime64
    end: np.datetime64


def without_overlaps(report: Report, stamps: Array, lines: Array) -> Array:
    """The stamps, less a later file's where an earlier file has just the same in their overlap."""
    files = _files_with_events(report, stamps, lines)
    starts = np.array([file.start for file in files])
    ends = np.array([file.end for file in files])

    is_repeat = np.zeros(len(stamps), bool)
    differing = []
    for number, later in enumerate(files):
        overlapping = (starts[:number] <= later.end) & (ends[:number] >= later.start)
        for earlier_number in np.flatnonzero(overlapping):
            earlier = files[earlier_number]
            first = max(later.start, earlier.start)
            last = min(later.end, earlier.end)
            repeats = _repeats(stamps[earlier.rows], stamps[later.rows], first, last)
            is_repeat[later.rows[repeats]] = True
            if first < last and not repeats.any():
                differing.append((earlier.name, later.name, first, last))

    report.leave_out("repeats an event of an earlier file", lines[is_repeat])
    report.facts["repeats"] = int(is_repeat.sum())
    if differing:
        one, other, first, last = differing[0]
        report.warnings.append(
            f"Files overlap in time with different events, in {plural(len(differing), 'pair')}: "
            f"{one} and {other} from {time_text(first)} to {time_text(last)}. All are kept, which "
            "is right for lanes or cameras that are to be pooled. If they are of one counter, cut "
            "the overlap from one of them."
        )
    return stamps[~is_repeat] if is_repeat.any() else stamps


def _files_with_events(report: Report, stamps: Array, lines: Array) -> list[_File]:
    records = report.facts["files"]
    first_lines = [record["first"] for record in records[1:]]
    rows_of_files = np.split(np.arange(len(lines)), np.searchsorted(lines, first_lines))

    files = []
    for record, rows in zip(records, rows_of_files, strict=True):
        if len(rows):
            files.append(_File(record["source"], rows, stamps[rows].min(), stamps[rows].max()))
    return files


def _repeats(earlier: Array, later: Array, first: np.datetime64, last: np.datetime64) -> Array:
    """Mask of the `later` stamps that repeat `earlier` ones, if they agree from first to last."""
    is_repeat = np.zeros(len(later), bool)
    rows = np.flatnonzero((later >= first) & (later <= last))
    later_shared = later[rows]
    earlier_shared = earlier[(earlier >= first) & (earlier <= last)]

    # An export may stop among the events of one stamp, so the two ends need not match.
    later_inner = _strictly_between(later_shared, first, last)
    earlier_inner = _strictly_between(earlier_shared, first, last)
    if not np.array_equal(later_inner, earlier_inner):
        return is_repeat
    # Where events often share a stamp, files that only touch may share one by chance.
    only_touch = len(np.intersect1d(later_shared, earlier_shared)) == 1
    if only_touch and (_has_ties(earlier) or _has_ties(later)):
        return is_repeat

    is_repeat[rows] = _ranked(later_shared).isin(_ranked(earlier_shared))
    return is_repeat


def _strictly_between(stamps: Array, first: np.datetime64, last: np.datetime64) -> Array:
    return np.sort(stamps[(stamps > first) & (stamps < last)])


def _has_ties(stamps: Array) -> bool:
    return len(pd.unique(stamps)) < len(stamps)


def _ranked(stamps: Array) -> pd.MultiIndex:
    """Each stamp with how many equal ones come before it."""
    return pd.MultiIndex.from_arrays([stamps, pd.Series(stamps).groupby(stamps).cumcount()])
