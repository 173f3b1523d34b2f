"""Tell events from counts, and find the column that holds the counts."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from kjbayes.core.data.checks.plausibility import is_running_total
from kjbayes.parsing.arrow_text import matches
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import as_numbers, filled
from kjbayes.reading.layout.time_kinds import sample, time_kind
from kjbayes.reading.layout.totals import compositions, counted_twice, is_rolling_sum, is_sum
from kjbayes.reading.sources.table import MOST_LISTED, Batch, SourceTable
from kjbayes.reading.times.spacing import seconds_of, spacing_in_files
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array

# "Lane" holds a lane's number, but "Lane 2" holds its counts.
_PART = re.compile(
    r"(lane|channel|class|direction|dir)[ _]?(\d+|(?<=[ _])[a-z]{1,2}(?<!no)(?<!nr))"
)
_AS_EVENTS = "count=False (--count none) if each row is one event"
# The share of a counter's stamps that have equally many rows, allowing for gaps and repeats.
_EVEN_SHARE = 0.7
# Events do not fall so evenly for so long by chance.
_STEADY_SHARE, _FEWEST_STEADY_ROWS = 0.95, 12
# Columns are compared in pairs, which would be slow for thousands.
_MOST_COMPARED = 40
# A column that holds one value all day, for this share of the stamps, is a label.
_LABEL_SHARE = 0.9
# The steps between Poisson counts have a variance of twice their mean.
_LEAST_DISPERSION = 0.2


def numeric_columns(table: SourceTable, head: Batch, taken: set[int]) -> dict[int, Array]:
    found = {}
    for position, column in head.columns.items():
        text = sample(table, position) if position not in taken else []
        if len(text) and matches(text, r"^[+-]?[\d.,' ]+(e[+-]?\d+)?°?$").mean() >= 0.5:
            numbers = as_numbers(column)
            numbers = np.where(np.isfinite(numbers), numbers, as_numbers(column, ","))
            found[position] = np.where(np.isfinite(numbers), numbers, np.nan)
    return found


def find_count(
    table: SourceTable, head: Batch, stamps: Array, taken: set[int]
) -> tuple[int | None, str]:
    """The column of counts, or None for events; and the grounds for choosing it."""
    readable = ~np.isnat(stamps)
    seconds = seconds_of(stamps[readable])
    numeric = {k: v[readable] for k, v in numeric_columns(table, head, taken).items()}
    grid = spacing_in_files(table.details, seconds, head.lines_at(readable))
    repeats = np.unique(seconds, return_counts=True)[1]
    one_series = grid.is_regular and np.median(repeats) == 1
    possible = {k: v for k, v in numeric.items() if may_count(table, k, v, one_series=one_series)}
    named = [k for k in possible if vocabulary.COUNT(table.names[k])]
    hinted = named or [k for k in possible if vocabulary.COUNTED(table.names[k])]
    # Counters give each stamp equally many rows, where rounded events vary.
    even = np.bincount(repeats).max() >= _EVEN_SHARE * len(repeats)
    # The head of a whole city's file may hold only its first interval or two.
    unseen = table.rest is not None and len(repeats) < 3 and not (seconds % 60).any()
    if not (grid.may_be_intervals or unseen if hinted else grid.is_regular and even):
        if doubtful := [k for k in named if (possible[k] != 1).any()]:
            raise ValueError(
                f"The times are not evenly spaced, but {table.listing(doubtful)} may hold counts. "
                f"Give count= (--count) to count each row that many times, or {_AS_EVENTS}."
            )
        return None, ""
    if hinted and not even and all((possible[k] == 1).all() for k in hinted):
        return None, ""
    # Labels and running totals give way to any other column, but a name can still vouch for them.
    labels = [k for k, values in possible.items() if _is_label(values, seconds)]
    order = np.argsort(seconds, kind="stable")
    running = [k for k in possible if is_running_total(possible[k][order], seconds[order] / DAY)]
    kept = [k for k in possible if k not in labels + running] or running
    possible = {k: possible[k] for k in kept or [k for k in hinted if k in labels]}
    hinted, named = ([k for k in columns if k in possible] for columns in (hinted, named))
    if not possible:
        others = [k for k in head.columns if k not in taken]
        if others and grid.steady > _STEADY_SHARE and len(repeats) >= _FEWEST_STEADY_ROWS and even:
            raise ValueError(
                f"The rows are evenly spaced, but none of {table.listing(others)} looks like "
                f"counts. Give count= (--count), unit= (--unit) for angles, or {_AS_EVENTS}."
            )
        return None, ""
    chosen, reason = _choose(table, possible, hinted, named, taken)
    made_of = compositions(dict(list(possible.items())[:_MOST_COMPARED]))
    if twice := counted_twice(made_of.get(chosen, {}), made_of):
        raise ValueError(
            f"{table.names[chosen]!r} counts some things twice: {_twice(table, made_of, *twice)}"
        )
    return chosen, reason


def steady_count_warning(table: SourceTable, head: Batch, position: int) -> str:
    """A message if a column with no telling name varies far less than counts do by chance."""
    name, values = table.names[position], as_numbers(head.columns[position])
    values = values[np.isfinite(values)]
    named = vocabulary.COUNT(name) or vocabulary.COUNTED(name)
    if named or len(values) < _FEWEST_STEADY_ROWS or values.min() < 0.8 * values.max():
        return ""
    if not 0 < np.diff(values).var() < _LEAST_DISPERSION * values.mean():
        return ""
    return (
        f"{name!r} is taken as the counts, but it stays between {values.min():g} and "
        f"{values.max():g}, and varies less than counts do. Give count= (--count) to confirm it or "
        f"to name another column, or {_AS_EVENTS}."
    )


def double_count_warning(table: SourceTable, counts: list[int]) -> str:
    """A message if stated columns of counts include a subtotal along with its parts."""
    if not 1 < len(counts) <= _MOST_COMPARED:
        return ""
    columns = numeric_columns(table, table.head, set(table.head.columns) - set(counts))
    made_of = compositions(columns)
    # Two columns that are merely equal may be two lanes of a made-up table.
    made_of = {k: parts for k, parts in made_of.items() if len(parts) > 1 or k in parts}
    total = sum((Counter(parts) for parts in made_of.values()), Counter[int]())
    twice = counted_twice(total, made_of)
    return f"count= counts some things twice: {_twice(table, made_of, *twice)}" if twice else ""


def _twice(
    table: SourceTable, made_of: dict[int, dict[int, int]], subtotal: int, once: list[int]
) -> str:
    names = [table.names[k] for k in once]
    return (
        f"it adds {table.names[subtotal]!r} and also its parts, "
        f"{table.listing(sorted(made_of[subtotal]))}. To count each once, give count={names} "
        "(--count, once a column)."
    )


def _is_label(values: Array, seconds: Array) -> bool:
    """Whether a column is the same all day, as a site's number or a day's total is."""
    highest = pd.Series(values).groupby(seconds).max().dropna()
    days = highest.index // DAY
    if len(highest) < 4 * days.nunique():
        return False
    steady = (highest == highest.groupby(days).transform("max")) & (highest > 0)
    return bool(steady.mean() >= _LABEL_SHARE)


def _choose(
    table: SourceTable,
    possible: dict[int, Array],
    hinted: list[int],
    named: list[int],
    taken: set[int],
) -> tuple[int, str]:
    varied = [k for k, values in possible.items() if np.nanmax(values) > np.nanmin(values)]
    candidates: list[int] = []
    for k in sorted(varied or possible, key=lambda k: k not in hinted):
        copy = any(np.array_equal(possible[k], possible[j], equal_nan=True) for j in candidates)
        if not copy and not any(
            is_rolling_sum(possible[k], possible[j]) for j in varied[:_MOST_COMPARED]
        ):
            candidates.append(k)
    # A counter that starts late in a long file has no values in the head.
    late = [
        k
        for k, column in table.head.columns.items()
        if table.rest and k not in taken and not filled(column).any()
        if not (vocabulary.NOT_COUNT(table.names[k]) or table.names[k].startswith("column "))
    ]
    if len(candidates) == 1 and (not late or candidates[0] in named):
        return candidates[0], "the only column of counts"
    for total in candidates[:_MOST_COMPARED]:
        for group in (candidates, named):
            parts = [k for k in group if k != total]
            if len(parts) > 1 and is_sum(possible[total], [possible[k] for k in parts]):
                return total, f"the sum of {table.listing(parts)}"
    preferred = [k for k in candidates if k in named or vocabulary.COUNTED(table.names[k])]
    if len(preferred) == 1 and preferred[0] in named:
        others = [k for k in candidates if k not in preferred]
        return preferred[0], f"chosen by its name over {table.listing(others)}"
    choices = sorted(candidates + late)
    if len(choices) > MOST_LISTED:
        # The message is cut short, and totals are the likeliest to be wanted.
        choices.sort(key=lambda k: -np.nansum(possible.get(k, 0)))
    raise ValueError(
        f"Several columns may hold the counts: {table.listing(choices)}. "
        "Choose with count= (--count)."
    )


def flickers(values: Array) -> bool:
    """Whether numbers other than 0 change from row to row, as counts do and a site's do not."""
    values = values[np.isfinite(values)]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))[values[starts] != 0]
    return bool(len(lengths) and np.median(lengths) <= 2)


def may_count(
    table: SourceTable, position: int, values: Array, *, one_series: bool = False
) -> bool:
    """`one_series` says that the rows are one to an interval, and so not of sites in turn."""
    name, known = table.names[position], values[np.isfinite(values)]
    if not len(known) or (known < 0).mean() > 0.5 or vocabulary.IDENTIFIER(name):
        return False
    if vocabulary.COORDINATE(name):
        return False
    if vocabulary.COUNT(name) or vocabulary.COUNTED(name):
        return True
    if _PART.fullmatch(normalized(name)):
        return True
    running = len(known) > 24 and (np.diff(known) == 1).all()
    label = vocabulary.PLACE(name) and len(np.unique(known)) <= max(len(known) // 20, 1)
    label = label and not (one_series and flickers(known))
    measured = (known % 1 != 0).mean() > 0.5 and len(table.names) > 2
    if running or label or measured or vocabulary.NOT_COUNT(name):
        return False
    return time_kind(table, position) is None
