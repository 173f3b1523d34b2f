"""Dates and times that are split over columns, such as year, month, day and hour."""

import numpy as np

from kjbayes.parsing.arrow_text import matches
from kjbayes.parsing.months import english_month
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import as_numbers, as_text, filled
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.parsing import YEAR_AND_MONTH
from kjbayes.utils.units import Array

_YEARS = (1900, 2100)
# A part may be mistyped in a few rows.
_NEARLY_ALL = 0.9


def _numbers(table: SourceTable, position: int) -> Array:
    column = table.head.columns[position]
    return as_numbers(column.filter(filled(column)))


def _holds(table: SourceTable, position: int, low: int, high: int, *, whole: bool = True) -> bool:
    numbers = _numbers(table, position)
    fits = (numbers >= low) & (numbers <= high) & ((numbers == np.floor(numbers)) | (not whole))
    return bool(len(numbers) and fits.mean() >= _NEARLY_ALL)


def _holds_months(table: SourceTable, position: int) -> bool:
    words = as_text(table.head.columns[position]).unique()[:100].to_pylist()
    named = [english_month(word.rstrip(".")) is not None for word in words if word]
    return _holds(table, position, 1, 12) or sum(named) > len(named) / 2


def date_parts(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    """The columns of year, month and day, of 2024-03 and day, or of year and day of the year."""
    return _named_date(table, free) or _month_and_day(table, free) or _adjacent_date(table, free)


def _month_and_day(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    days = [k for k in free if vocabulary.DAY(table.names[k]) and _holds(table, k, 1, 31)]
    for k in free if days else ():
        if matches(as_text(table.head.columns[k]), YEAR_AND_MONTH).mean() >= _NEARLY_ALL:
            return k, max(days, key=lambda day: np.nanmax(_numbers(table, day)))
    return ()


def _named_date(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    names = table.names
    years = [k for k in free if vocabulary.YEAR(names[k])]
    years = [k for k in years if _holds(table, k, *_YEARS) or _holds(table, k, 0, 99)]
    if not years:
        return ()
    year = min(years, key=lambda k: len(names[k]))
    # "MM" is the month beside the year, and the minute beside the hour.
    months = [
        k
        for k in free
        if vocabulary.MONTH(names[k]) or (names[k].lower() == "mm" and abs(k - year) <= 2)
        if k != year and _holds_months(table, k)
    ]
    days = [
        k
        for k in free
        if vocabulary.DAY(names[k]) or vocabulary.DATE(names[k]) or vocabulary.DAY_OF_YEAR(names[k])
        if k not in (year, *months) and "week" not in names[k].lower()
    ]
    of_month = [k for k in days if _holds(table, k, 1, 31)]
    if months and of_month:
        # "Day" may be the day of the week, beside a column that runs higher.
        day = max(of_month, key=lambda k: np.nanmax(_numbers(table, k)))
        return year, min(months, key=lambda k: len(names[k])), day
    of_year = [k for k in days if _holds(table, k, 1, 366)]
    of_year = [k for k in of_year if k not in of_month or vocabulary.DAY_OF_YEAR(names[k])]
    return (year, of_year[0]) if of_year else ()


def _adjacent_date(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    """With no names to go by, a year beside two columns that can only be its month and day."""
    for year in (k for k in free if _holds(table, k, *_YEARS)):
        if np.ptp(np.nanquantile(_numbers(table, year), [0.05, 0.95])) > len(table.head) / 100 + 1:
            continue  # counts in the thousands vary, where a year hardly does
        orders = [(year + 1, year + 2), (year - 1, year - 2), (year - 2, year - 1)]
        fitting = [
            (month, day)
            for month, day in orders
            if month in free and day in free
            if _holds_months(table, month) and _holds(table, day, 1, 31)
            if _changes_seldom(table, month) and "week" not in table.names[day].lower()
        ]
        if len(fitting) == 1 or (fitting and fitting[0] == orders[0]):
            return (year, *fitting[0])
    return ()


def _changes_seldom(table: SourceTable, position: int) -> bool:
    column = as_text(table.head.columns[position]).to_numpy(zero_copy_only=False)
    return bool((column[1:] != column[:-1]).sum() <= len(column) / 10)


def clock_parts(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    """The columns named as hour, minute and second, for as many as are there."""
    found: list[int] = []
    parts = ((vocabulary.HOUR, 47), (vocabulary.MINUTE, 59), (vocabulary.SECOND, 60))
    for is_part, highest in parts:
        named = [k for k in free if is_part(table.names[k]) and k not in found]
        whole = is_part is not vocabulary.SECOND
        fitting = [k for k in named if _holds(table, k, 0, highest, whole=whole)]
        if not fitting:
            break
        found.append(min(fitting, key=lambda k: len(table.names[k])))
    return tuple(found)


def minutes_beside(table: SourceTable, free: list[int], hour: int) -> int | None:
    """A column that steps through the hour, for rows that would otherwise share their time."""
    for k in free:
        if (k == hour + 1 or vocabulary.MINUTE(table.names[k])) and _holds(table, k, 0, 59):
            numbers = _numbers(table, k)
            levels, repeats = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
            steps = np.diff(levels, append=levels[0] + 60)
            even = len(levels) > 1 and np.ptp(steps) == 0 and repeats.min() > repeats.max() / 2
            if even or table.names[k].lower() == "minute":
                return k
    return None
