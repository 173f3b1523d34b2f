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
# A timetable's hours run on into the next day, and a minute may have a leap second.
_CLOCK_PARTS = ((vocabulary.HOUR, 47), (vocabulary.MINUTE, 59), (vocabulary.SECOND, 60))


def date_parts(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    """The columns of year, month and day, of 2024-03 and day, or of year and day of the year."""
    return _named_date(table, free) or _month_and_day(table, free) or _adjacent_date(table, free)


def _named_date(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    """Columns named as year, month and day, or as year and day of the year."""
    years = [k for k in free if _is_year(table, k)]
    if not years:
        return ()
    year = _shortest_named(table, years)
    months = [k for k in free if k != year and _is_month(table, k, year)]
    days = [k for k in free if k not in (year, *months) and _names_day(table.names[k])]

    days_of_month = [k for k in days if _holds(table, k, 1, 31)]
    if months and days_of_month:
        return year, _shortest_named(table, months), _running_highest(table, days_of_month)
    for day in days:
        named_as_day_of_year = vocabulary.DAY_OF_YEAR(table.names[day])
        if _holds(table, day, 1, 366) and (named_as_day_of_year or day not in days_of_month):
            return year, day
    return ()


def _is_year(table: SourceTable, position: int) -> bool:
    if not vocabulary.YEAR(table.names[position]):
        return False
    return _holds(table, position, *_YEARS) or _holds(table, position, 0, 99)


def _is_month(table: SourceTable, position: int, year: int) -> bool:
    name = table.names[position]
    # "MM" is the month beside the year, and the minute beside the hour.
    mm_beside_year = name.lower() == "mm" and abs(position - year) <= 2
    return (vocabulary.MONTH(name) or mm_beside_year) and _holds_months(table, position)


def _names_day(name: str) -> bool:
    if "week" in name.lower():
        return False
    return vocabulary.DAY(name) or vocabulary.DATE(name) or vocabulary.DAY_OF_YEAR(name)


def _month_and_day(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    """A column such as 2024-03, and one named as the day."""
    days = [k for k in free if vocabulary.DAY(table.names[k]) and _holds(table, k, 1, 31)]
    if not days:
        return ()
    for position in free:
        text = as_text(table.head.columns[position])
        if matches(text, YEAR_AND_MONTH).mean() >= _NEARLY_ALL:
            return position, _running_highest(table, days)
    return ()


def _adjacent_date(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    """With no names to go by, a year beside two columns that can only be its month and day."""
    for year in free:
        if not _holds(table, year, *_YEARS):
            continue
        low, high = np.nanquantile(_numbers(table, year), [0.05, 0.95])
        if high - low > len(table.head) / 100 + 1:
            continue  # counts in the thousands vary, where a year hardly does

        # The positions of the month and the day, in each order.
        year_first = (year + 1, year + 2)
        day_first = (year - 1, year - 2)
        month_first = (year - 2, year - 1)
        fitting = [
            (month, day)
            for month, day in (year_first, day_first, month_first)
            if month in free and day in free and _may_be_month_and_day(table, month, day)
        ]
        if len(fitting) == 1 or year_first in fitting:
            return (year, *fitting[0])
    return ()


def _may_be_month_and_day(table: SourceTable, month: int, day: int) -> bool:
    if not (_holds_months(table, month) and _holds(table, day, 1, 31)):
        return False
    months = as_text(table.head.columns[month]).to_numpy(zero_copy_only=False)
    changes = (months[1:] != months[:-1]).sum()
    seldom_changes = bool(changes <= len(months) / 10)
    return seldom_changes and "week" not in table.names[day].lower()


def clock_parts(table: SourceTable, free: list[int]) -> tuple[int, ...]:
    """The columns named as hour, minute and second, for as many as are there."""
    found: list[int] = []
    for names_part, highest in _CLOCK_PARTS:
        named = [k for k in free if names_part(table.names[k]) and k not in found]
        whole = names_part is not vocabulary.SECOND
        fitting = [k for k in named if _holds(table, k, 0, highest, whole=whole)]
        if not fitting:
            break
        found.append(_shortest_named(table, fitting))
    return tuple(found)


def minutes_beside(table: SourceTable, free: list[int], hour: int | None) -> int | None:
    """A column that steps through the hour, for rows that would otherwise share their time.

    It is named as the minute, or follows the column of the `hour`.
    """
    for position in free:
        name = table.names[position]
        may_be_minutes = position - 1 == hour or vocabulary.MINUTE(name)
        if not (may_be_minutes and _holds(table, position, 0, 59)):
            continue

        numbers = _numbers(table, position)
        levels, repeats = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
        steps = np.diff(levels, append=levels[0] + 60)
        evenly_spaced = len(levels) > 1 and np.ptp(steps) == 0
        evenly_used = repeats.min() > repeats.max() / 2
        if (evenly_spaced and evenly_used) or name.lower() == "minute":
            return position
    return None


def _numbers(table: SourceTable, position: int) -> Array:
    column = table.head.columns[position]
    return as_numbers(column.filter(filled(column)))


def _holds(table: SourceTable, position: int, low: int, high: int, *, whole: bool = True) -> bool:
    """Whether nearly all filled cells of a column are numbers from `low` to `high`."""
    numbers = _numbers(table, position)
    fits = (numbers >= low) & (numbers <= high)
    if whole:
        fits &= numbers == np.floor(numbers)
    return bool(len(numbers) and fits.mean() >= _NEARLY_ALL)


def _holds_months(table: SourceTable, position: int) -> bool:
    values = as_text(table.head.columns[position]).unique()
    words = [word.rstrip(".") for word in values[:100].to_pylist() if word]
    month_names = [word for word in words if english_month(word) is not None]
    return _holds(table, position, 1, 12) or len(month_names) > len(words) / 2


def _shortest_named(table: SourceTable, positions: list[int]) -> int:
    """A plain "year" is likelier to be meant than "year installed"."""
    return min(positions, key=lambda k: len(table.names[k]))


def _running_highest(table: SourceTable, days: list[int]) -> int:
    """A column named "day" may be the day of the week, beside one that runs higher."""
    return max(days, key=lambda k: np.nanmax(_numbers(table, k)))
