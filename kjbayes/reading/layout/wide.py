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
from kjbayes.reading.times.clocks import HOUR_SECONDS, clock_style, read_any_clock, read_clocks
from kjbayes.reading.times.date_formats import choose_order
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array

# Fewer labels than this may be a start, an end and a total.
_FEWEST_LABELS = 4
# The numbers of intervals into which counters divide a day.
_INTERVALS_A_DAY = (24, 48, 72, 96, 144, 240, 288, 720, 1440)
# Some tables have a spare column, for the day on which the clocks go back.
_HOURS_WITH_SPARE = 25
_NUMBERED = re.compile(r"(\D*?)(\d{1,4})(\D*)$")
# The words before a time or a range, as in "volume 07:30".
_PREFIX = re.compile(r"^[^\d]*?(?=\d\d?[:h_.]\d\d|\d\d? ?(?:[-_]|to) ?\d|\d\d? ?[ap]m)", re.I)


@dataclass(frozen=True)
class WideColumns:
    """Columns of counts, with the seconds that each adds to its row's time."""

    columns: list[int]
    shifts: Array
    widths: Array | None = None  # seconds, if the labels are ranges
    numbered: bool = False  # labels count the intervals, so they are not stamps
    from_one: bool = False  # they count from 1, and not from 0
    dated: bool = False  # labels are dates, and the rows are times of day


def interval_columns(table: SourceTable) -> WideColumns | None:
    """The columns of a table that has one for each interval of the day."""
    if not table.header_rows:
        return _by_position(table)
    for by_labels in (_by_clock, _by_number):
        for labels in table.header_rows:
            wide = by_labels(labels)
            if wide:
                return _without_spare_hour(table, wide)
    return None


def _without_spare_hour(table: SourceTable, wide: WideColumns) -> WideColumns:
    """Publishers differ on which hour a 25th column holds, so it must be known to be empty."""
    if not (wide.numbered and len(wide.columns) == _HOURS_WITH_SPARE):
        return wide
    spare = wide.columns[-1]
    if (as_numbers(table.head.columns[spare]) > 0).any() or table.rest:
        raise ValueError(
            f"A 25th hourly column, {table.names[spare]!r}, does not say which hour it holds. "
            "Add it to that hour's column, and remove it."
        )
    return replace(wide, columns=wide.columns[:24], shifts=wide.shifts[:24])


def _by_position(table: SourceTable) -> WideColumns | None:
    """With no header, a date followed by just a day's worth of numbers."""
    if not len(table.head):
        return None
    first_row = [column[0].as_py() for column in table.head.columns.values()]
    before, date, after = kinds(first_row).rstrip().rpartition(TIME)
    intervals = len(after)
    if not date or intervals not in _INTERVALS_A_DAY or TEXT in after:
        return None

    first = len(before) + 1
    columns = list(range(first, first + intervals))
    return WideColumns(columns, np.arange(intervals) * DAY / intervals, numbered=True)


def _by_clock(labels: list[str]) -> WideColumns | None:
    """Labels that are times or ranges, such as "07:30" or "7-8"."""
    bare = [_PREFIX.sub("", normalized(label)) for label in labels]
    # An underscore joins hour and minute in "7_30", but the ends of a range in "7_8".
    whole_hours = sum(label.endswith("_00") for label in bare)
    underscore_means = ":" if whole_hours > 2 else "-"
    text = pa.array([label.replace("_", underscore_means) for label in bare], pa.string())

    clocks = read_clocks(text, "text")
    columns = np.flatnonzero(np.isfinite(clocks.start) & ~matches(text, r"^\d+$"))
    if len(columns) < _FEWEST_LABELS:
        return None
    starts = clocks.start[columns]
    widths = clocks.width[columns]

    # A day of columns that starts at 04:00 runs on into the next date.
    goes_back = np.diff(starts) < 0
    if goes_back.sum() == 1 and starts[-1] < starts[0]:
        days_later = np.concatenate([[0], np.cumsum(goes_back)])
        starts = starts + DAY * days_later
    are_ranges = np.isfinite(widths).all()
    return WideColumns(columns.tolist(), starts, widths if are_ranges else None)


def numbered_columns(table: SourceTable) -> list[int]:
    """The largest set of columns that are numbered one after another, if it has several."""
    largest = max(_families(table.names).values(), key=len, default={})
    numbers = [int(digits) for digits in largest.values()]
    if len(numbers) >= _FEWEST_LABELS and (np.diff(numbers) == 1).all():
        return list(largest)
    return []


def _families(labels: list[str]) -> dict[tuple[str, str], dict[int, str]]:
    """Labels that differ only by a number: for each prefix and suffix, the digits by position."""
    families: dict[tuple[str, str], dict[int, str]] = {}
    for position, label in enumerate(labels):
        found = _NUMBERED.match(normalized(label))
        if found:
            prefix, digits, suffix = found.groups()
            families.setdefault((prefix, suffix), {})[position] = digits
    return families


def _by_number(labels: list[str]) -> WideColumns | None:
    """Labels such as "H1" to "H24", or "v0000" to "v2345"."""
    candidates = []
    for (prefix, suffix), family in _families(labels).items():
        wide = _from_family(family, words=f"{prefix} {suffix}".strip())
        if wide:
            candidates.append(wide)
    if len(candidates) > 1:
        first_labels = [labels[wide.columns[0]] for wide in candidates]
        raise ValueError(
            f"Several sets of columns cover the day, starting at {listing(first_labels)}. "
            "Keep only one."
        )
    return candidates[0] if candidates else None


def _from_family(family: dict[int, str], words: str) -> WideColumns | None:
    """One family of labels, if its numbers count the day's intervals or are times of day."""
    columns = list(family)
    numbers = np.array([int(digits) for digits in family.values()])
    size = len(numbers)
    first = numbers.min()
    consecutive = len(np.unique(numbers)) == size == np.ptp(numbers) + 1

    intervals = 24 if size == _HOURS_WITH_SPARE else size
    if consecutive and intervals in _INTERVALS_A_DAY and first <= 1 and not vocabulary.PLACE(words):
        shifts = (numbers - first) * DAY / intervals
        return WideColumns(columns, shifts, numbered=True, from_one=bool(first))

    named_as_times = not words or vocabulary.HOUR(words) or vocabulary.CLOCK(words)
    as_many_as_a_day = not consecutive and size in _INTERVALS_A_DAY
    if size >= 2 * _FEWEST_LABELS and (named_as_times or as_many_as_a_day):
        text = pa.array(list(family.values()))
        starts = read_any_clock(text)
        # Labels that all fall within two hours are serial numbers, not compact times.
        if clock_style(text) and np.ptp(starts) > 2 * HOUR_SECONDS:
            return WideColumns(columns, starts)
    return None


def date_columns(table: SourceTable, time_format: str | None) -> WideColumns | None:
    """The columns of a table that has one for each date."""
    for labels in table.header_rows:
        columns = [k for k, kind in enumerate(kinds(labels)) if kind == TIME]
        if len(columns) < 2:
            continue
        text, _ = split_stamps(as_text(pa.array([labels[k] for k in columns])))
        if time_format:
            dates = parse_dates(text, [time_format], tidy=False)
        else:
            order = choose_order(text, "the header", runs_overnight=lambda _: False)
            dates = parse_dates(text, order)
        if not np.isnat(dates).any():
            shifts = dates.astype(np.int64) * float(DAY)
            return WideColumns(columns, shifts, dated=True)
    return None
