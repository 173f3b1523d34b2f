"""Tables with a column for each interval of the day, or for each date."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from kjbayes.parsing.arrow_text import matches
from kjbayes.parsing.clock_text import DAY, split_stamps
from kjbayes.parsing.date_text import parse_dates
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import as_numbers, as_text
from kjbayes.reading.report import listing
from kjbayes.reading.sources.header import TEXT, TIME, kinds
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.clocks import clock_style, read_any_clock, read_clocks
from kjbayes.reading.times.date_formats import choose_order
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array

# Fewer labels than this may be a start, an end and a total.
_FEWEST = 4
# The numbers of intervals into which counters divide a day.
_SLOTS = (24, 48, 72, 96, 144, 240, 288, 720, 1440)
_NUMBERED = re.compile(r"(\D*?)(\d{1,4})(\D*)$")
_PREFIX = re.compile(r"^[^\d]*?(?=\d\d?[:h_.]\d\d|\d\d? ?(?:[-_]|to) ?\d|\d\d? ?[ap]m)", re.I)


@dataclass(frozen=True)
class WideColumns:
    """Columns of counts, with the seconds that each adds to its row's time."""

    columns: list[int]
    shifts: Array
    widths: Array | None = None
    numbered: bool = False  # labels count the intervals, so they are not stamps
    from_one: bool = False
    dated: bool = False


def interval_columns(table: SourceTable) -> WideColumns | None:
    if not table.header_rows:
        return _by_position(table)
    found = (f(row) for f in (_by_clock, _by_number) for row in table.header_rows)
    wide = next(filter(None, found), None)
    if wide and wide.numbered and len(wide.columns) == 25:
        # The spare column is for the day of 25 hours, and publishers differ on which it holds.
        if (as_numbers(table.head.columns[wide.columns[-1]]) > 0).any() or table.rest:
            raise ValueError(
                f"A 25th hourly column, {table.names[wide.columns[-1]]!r}, does not say which "
                "hour it holds. Add it to that hour's column, and remove it."
            )
        return replace(wide, columns=wide.columns[:24], shifts=wide.shifts[:24])
    return wide


def _by_position(table: SourceTable) -> WideColumns | None:
    """With no header, a date followed by just a day's worth of numbers."""
    if not len(table.head):
        return None
    row = kinds([column[0].as_py() for column in table.head.columns.values()])
    before, _, after = row.rstrip().rpartition(TIME)
    if TIME not in row or len(after) not in _SLOTS or TEXT in after:
        return None
    columns = list(range(len(before) + 1, len(before) + 1 + len(after)))
    return WideColumns(columns, np.arange(len(after)) * DAY / len(after), numbered=True)


def _by_clock(labels: list[str]) -> WideColumns | None:
    tidy = [_PREFIX.sub("", normalized(label)) for label in labels]
    # An underscore joins hour and minute in "7_30", but the ends of a range in "7_8".
    mark = ":" if sum(label.endswith("_00") for label in tidy) > 2 else "-"
    text = pa.array([label.replace("_", mark) for label in tidy], pa.string())
    clocks = read_clocks(text, "text")
    columns = np.flatnonzero(np.isfinite(clocks.start) & ~matches(text, r"^\d+$"))
    if len(columns) < _FEWEST:
        return None
    starts, widths = clocks.start[columns], clocks.width[columns]
    if (backward := np.diff(starts) < 0).mean() < 0.5:
        # A day of columns that starts at 04:00 runs on into the next date.
        turns = np.concatenate([[0], np.cumsum(backward)])
        starts = starts + DAY * turns if turns[-1] == 1 and starts[-1] < starts[0] else starts
    ranged = np.isfinite(widths).all()
    return WideColumns(columns.tolist(), starts, widths if ranged else None)


def numbered_columns(table: SourceTable) -> list[int]:
    """The largest set of columns that are numbered one after another, if it has several."""
    largest = max(_families(table.names).values(), key=len, default={})
    numbers = [int(number) for number in largest.values()]
    return list(largest) if len(numbers) >= _FEWEST and (np.diff(numbers) == 1).all() else []


def _families(labels: list[str]) -> dict[tuple[str, str], dict[int, str]]:
    """Labels that differ only by a number, as that number by position."""
    families: dict[tuple[str, str], dict[int, str]] = {}
    for position, label in enumerate(labels):
        if found := _NUMBERED.match(normalized(label)):
            families.setdefault((found[1], found[3]), {})[position] = found[2]
    return families


def _by_number(labels: list[str]) -> WideColumns | None:
    candidates = []
    for (before, after), family in _families(labels).items():
        numbers, columns = np.array([int(n) for n in family.values()]), list(family)
        size, first = len(numbers), numbers.min()
        counted = len(np.unique(numbers)) == size == np.ptp(numbers) + 1
        affix = f"{before} {after}".strip()
        hourly = not affix or vocabulary.HOUR(affix) or vocabulary.CLOCK(affix)
        if counted and size in (*_SLOTS, 25) and first <= 1 and not vocabulary.PLACE(affix):
            shifts = (numbers - first) * DAY / (24 if size == 25 else size)
            candidates.append(WideColumns(columns, shifts, numbered=True, from_one=bool(first)))
        elif size >= 2 * _FEWEST and (hourly or (not counted and size in _SLOTS)):
            text = pa.array(list(family.values()))
            starts = read_any_clock(text)
            # Labels that all fall within two hours are serial numbers, not compact times.
            if clock_style(text) and np.ptp(starts) > 7200:
                candidates.append(WideColumns(columns, starts))
    if len(candidates) > 1:
        raise ValueError(
            "Several sets of columns cover the day, starting at "
            f"{listing(labels[wide.columns[0]] for wide in candidates)}. Keep only one."
        )
    return candidates[0] if candidates else None


def date_columns(table: SourceTable, time_format: str | None) -> WideColumns | None:
    for labels in table.header_rows:
        columns = [k for k, kind in enumerate(kinds(labels)) if kind == TIME]
        if len(columns) < 2:
            continue
        text = split_stamps(as_text(pa.array([labels[k] for k in columns])))[0]
        if time_format:
            dates = parse_dates(text, [time_format], tidy=False)
        else:
            dates = parse_dates(text, choose_order(text, "the header", lambda _: False))
        if not np.isnat(dates).any():
            return WideColumns(columns, dates.astype(np.int64) * float(DAY), dated=True)
    return None
