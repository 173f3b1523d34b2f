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
    """Whether most times are written with both of their ends."""
    return bool(np.isfinite(widths).mean() > 0.5)


def find_stamp(context: Context, seconds: Array, lengths: list[int], end_evidence: str) -> Stamp:
    """How one table is stamped. A 00:00 that closes its day is moved, in place, to the next."""
    stated = context.options.stamp
    step = int(np.gcd.reduce(lengths))
    phase = commonest(seconds % step)
    last_tick = 60 if step >= COARSE_STEP else 1  # as in 00:14, or 00:00:59
    if phase and step - phase <= last_tick:
        return Stamp("last minute", "stamps fall just short of the interval's end")

    wide = context.layout.wide
    if wide and wide.numbered and (wide.from_one or stated != "end"):
        return Stamp("start", "the columns number the day's intervals")

    closing = _closing_midnights(seconds, lengths)
    if closing is not None and stated != "start" and context.layout.dated:
        seconds[closing] += DAY
        return Stamp("end", "00:00 comes last in each day")

    if stated:
        return Stamp(stated, "as stated")
    if end_evidence:
        return Stamp("end", end_evidence)
    if _run_to_midnight(seconds, lengths):
        return Stamp("end", "the stamps run from one interval after midnight to midnight")
    return _ASSUMED


def _closing_midnights(seconds: Array, lengths: list[int]) -> Array | None:
    """The rows of 00:00, if each closes a day under that same day's date, as in some exports."""
    midnights = np.flatnonzero(seconds[1:] % DAY == 0) + 1
    if not len(midnights) or seconds[0] % DAY == 0:
        return None
    # The gap from the row before, were 00:00 read as 24:00.
    gaps = seconds[midnights] + DAY - seconds[midnights - 1]
    mostly_rising = (np.diff(seconds) > 0).mean() > 0.5
    if np.isin(gaps, lengths).all() and mostly_rising:
        return midnights
    return None


def _run_to_midnight(seconds: Array, lengths: list[int]) -> bool:
    first_ends_an_interval = seconds.min() % DAY in lengths
    return bool(first_ends_an_interval and seconds.max() % DAY == 0)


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
        if are_ranges(widths[rows]):
            stamps[number] = RANGE
            continue
        file_seconds = seconds[rows]
        lengths = _lengths_by_stamps(file_seconds)
        if lengths:
            evidence = context.layout.end_evidence_by_file[number]
            stamps[number] = find_stamp(context, file_seconds, lengths, evidence)
            seconds[rows] = file_seconds  # it may have moved midnights
    if not stamps:
        return {}
    _report_differences(context, stamps, seconds, by_file)
    return _group_rows(stamps, by_file)


def _group_rows(stamps: dict[int, Stamp], by_file: dict[int, Array]) -> dict[Stamp, Array]:
    """Join the files whose stamps mark the same, on whatever grounds."""
    # A file of one row can only be taken to be like most of the others.
    [(usual, _)] = Counter(sorted(stamps.values())).most_common(1)
    by_marks = {stamp.marks: stamp for stamp in stamps.values()}
    groups: dict[Stamp, list[Array]] = {stamp: [] for stamp in by_marks.values()}
    for number, rows in by_file.items():
        marks = stamps.get(number, usual).marks
        groups[by_marks[marks]].append(rows)
    return {stamp: np.sort(np.concatenate(rows)) for stamp, rows in groups.items()}


def _lengths_by_stamps(seconds: Array) -> list[int]:
    """The lengths of the intervals, by the stamps alone; none if they show no interval."""
    levels = sorted_levels(seconds)
    step = spacing(levels).step
    if not 0 < step < DAY or DAY % step:
        return []
    return interval_lengths(levels, step)


def _report_differences(
    context: Context, stamps: dict[int, Stamp], seconds: Array, by_file: dict[int, Array]
) -> None:
    """Say which files differ, and warn of those that may be too short to show end stamps."""
    names = [file["source"] for file in context.table.details["files"]]
    kinds = sorted({stamp.marks for stamp in stamps.values()})
    if len(kinds) > 1:
        descriptions = []
        for kind in kinds:
            files = [names[number] for number, stamp in stamps.items() if stamp.marks == kind]
            descriptions.append(f"{kind} in {listing(files, 3)}")
        context.report.notes.append(f"stamps differ between files: {'; '.join(descriptions)}")

    unsure = []
    for number, stamp in stamps.items():
        begins_at_midnight = seconds[by_file[number]].min() % DAY == 0
        if stamp == _ASSUMED and not begins_at_midnight:
            unsure.append(names[number])
    if unsure and ("end" in kinds or _run_to_midnight(seconds, _lengths_by_stamps(seconds))):
        context.report.warnings.append(
            f"The stamps of {listing(unsure, 4)} are taken to start their intervals, as they would "
            "be alone, but the rest of the list suggests that stamps end them. Give stamp='end' "
            "or stamp='start' (--stamp) if all files are alike."
        )
