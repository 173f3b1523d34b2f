"""Events that two files both hold, as when each export begins before the last one ended."""

import numpy as np
import pandas as pd

from kjbayes.reading.report import Report, plural, time_text
from kjbayes.utils.units import Array


def without_overlaps(report: Report, stamps: Array, lines: Array) -> Array:
    """The stamps, less a later file's where an earlier file has just the same in their overlap."""
    files = report.facts["files"]
    parts = np.split(np.arange(len(lines)), np.searchsorted(lines, [x["first"] for x in files[1:]]))
    numbers = [number for number, rows in enumerate(parts) if len(rows)]
    spans = np.array([(stamps[parts[k]].min(), stamps[parts[k]].max()) for k in numbers])
    repeated = np.zeros(len(stamps), bool)
    differing = []
    for later, (start, end) in enumerate(spans):
        for earlier in np.flatnonzero((spans[:later, 0] <= end) & (spans[:later, 1] >= start)):
            first = max(start, spans[earlier, 0])
            last = min(end, spans[earlier, 1])
            old = parts[numbers[earlier]]
            new = parts[numbers[later]]
            again = _repeats(stamps[old], stamps[new], first, last)
            repeated[new[again]] = True
            if first < last and not again.any():
                differing.append((numbers[earlier], numbers[later], first, last))
    report.leave_out("repeats an event of an earlier file", lines[repeated])
    report.facts["repeats"] = int(repeated.sum())
    if differing:
        one, other, first, last = differing[0]
        report.warnings.append(
            f"Files overlap in time with different events, in {plural(len(differing), 'pair')}: "
            f"{files[one]['source']} and {files[other]['source']} from {time_text(first)} to "
            f"{time_text(last)}. All are kept, which is right for lanes or cameras that are to be "
            "pooled. If they are of one counter, cut the overlap from one of them."
        )
    return stamps[~repeated] if repeated.any() else stamps


def _repeats(old: Array, new: Array, first: np.datetime64, last: np.datetime64) -> Array:
    """Mask of the `new` stamps that repeat `old` ones, if the two agree from `first` to `last`."""
    again = np.zeros(len(new), bool)
    rows = np.flatnonzero((new >= first) & (new <= last))
    ours = new[rows]
    theirs = old[(old >= first) & (old <= last)]
    # An export may stop among the events of one stamp, so the two ends need not match.
    our_inner = np.sort(ours[(ours > first) & (ours < last)])
    their_inner = np.sort(theirs[(theirs > first) & (theirs < last)])
    if not np.array_equal(our_inner, their_inner):
        return again
    # Where events often share a stamp, files that only touch may share one by chance.
    if len(np.intersect1d(ours, theirs)) == 1 and (_has_ties(old) or _has_ties(new)):
        return again
    again[rows] = _ranked(ours).isin(_ranked(theirs))
    return again


def _has_ties(stamps: Array) -> bool:
    return len(pd.unique(stamps)) < len(stamps)


def _ranked(stamps: Array) -> pd.MultiIndex:
    """Each stamp with how many equal ones come before it."""
    return pd.MultiIndex.from_arrays([stamps, pd.Series(stamps).groupby(stamps).cumcount()])
