"""Which part of its interval a stamp marks."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.building.rows import Context
from kjbayes.reading.report import listing
from kjbayes.reading.sources.several import rows_by_file
from kjbayes.reading.times.interval_lengths import interval_lengths
from kjbayes.reading.times.spacing import COARSE_STEP, commonest, sorted_levels, spacing
from kjbayes.utils.units import Array


class Stamp(NamedTuple):
    marks: str  # "start", "end", "last minute" or "range"
    why: str


RANGE = Stamp("range", "both ends are written")
_ASSUMED = Stamp("start", "assumed; if not, give stamp='end'")


def are_ranges(widths: Array) -> bool:
    return bool(np.isfinite(widths).mean() > 0.5)


def find_stamp(context: Context, seconds: Array, lengths: list[int], end_evidence: str) -> Stamp:
    """How one table is stamped. A 00:00 that closes its day is moved, in place, to the next."""
    stated = context.options.stamp
    wide = context.layout.wide
    step = int(np.gcd.reduce(lengths))
    phase = commonest(seconds % step)
    if phase and step - phase <= (60 if step >= COARSE_STEP else 1):
        return Stamp("last minute", "stamps fall just short of the interval's end")
    if wide and wide.numbered and (wide.from_one or stated != "end"):
        return Stamp("start", "the columns number the day's intervals")
    midnight = np.flatnonzero(seconds[1:] % DAY == 0) + 1
    # Some exports close each day with 00:00 under that same day's date.
    before = DAY - (seconds[midnight - 1] - seconds[midnight])
    closing = len(midnight) and np.isin(before, lengths).all()
    closing = closing and seconds[0] % DAY != 0 and (np.diff(seconds) > 0).mean() > 0.5
    if closing and stated != "start" and context.layout.dated:
        seconds[midnight] += DAY
        return Stamp("end", "00:00 comes last in each day")
    if stated:
        return Stamp(stated, "as stated")
    if end_evidence:
        return Stamp("end", end_evidence)
    if _run_to_midnight(seconds, lengths):
        return Stamp("end", "the stamps run from one interval after midnight to midnight")
    return _ASSUMED


def _run_to_midnight(seconds: Array, lengths: list[int]) -> bool:
    return bool(seconds.min() % DAY in lengths and seconds.max() % DAY == 0)


def stamps_by_file(
    context: Context, seconds: Array, widths: Array, lines: Array
) -> dict[Stamp, Array]:
    """The rows of a list of files, grouped by how each file would be read alone.

    It is empty for a single table, and for files that are all too short to show anything.
    """
    if "files" not in context.table.details:
        return {}
    by_file = rows_by_file(context.table.details, lines)
    stamps = {}
    for number, rows in by_file.items():
        own = seconds[rows]
        if are_ranges(widths[rows]):
            stamps[number] = RANGE
        elif lengths := _plain_lengths(own):
            evidence = context.layout.end_evidence_by_file[number]
            stamps[number] = find_stamp(context, own, lengths, evidence)
            seconds[rows] = own
    if not stamps:
        return {}
    _report(context, stamps, seconds, by_file)
    # A file of one row can only be taken to be like most of the others.
    usual = Counter(sorted(stamps.values())).most_common(1)[0][0]
    named = {stamp.marks: stamp for stamp in stamps.values()}
    groups: dict[Stamp, list[Array]] = {stamp: [] for stamp in named.values()}
    for number, rows in by_file.items():
        groups[named[stamps.get(number, usual).marks]].append(rows)
    return {stamp: np.sort(np.concatenate(rows)) for stamp, rows in groups.items()}


def _plain_lengths(seconds: Array) -> list[int]:
    """The lengths of the intervals, by the stamps alone; none if they show no interval."""
    levels = sorted_levels(seconds)
    step = spacing(levels).step
    if not 0 < step < DAY or DAY % step:
        return []
    return interval_lengths(levels, step)


def _report(
    context: Context, stamps: dict[int, Stamp], seconds: Array, by_file: dict[int, Array]
) -> None:
    """Say which files differ, and warn of those that may only have been cut short of a sign."""
    names = [file["source"] for file in context.table.details["files"]]
    kinds = sorted({stamp.marks for stamp in stamps.values()})
    if len(kinds) > 1:
        told = []
        for kind in kinds:
            files = [names[number] for number, stamp in stamps.items() if stamp.marks == kind]
            told.append(f"{kind} in {listing(files, 3)}")
        context.report.notes.append(f"stamps differ between files: {'; '.join(told)}")
    unsure = [
        names[number]
        for number, stamp in stamps.items()
        if stamp == _ASSUMED and seconds[by_file[number]].min() % DAY != 0
    ]
    if unsure and ("end" in kinds or _run_to_midnight(seconds, _plain_lengths(seconds))):
        context.report.warnings.append(
            f"The stamps of {listing(unsure, 4)} are taken to start their intervals, as they would "
            "be alone, but the rest of the list suggests that stamps end them. Give stamp='end' "
            "or stamp='start' (--stamp) if all files are alike."
        )
