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
from kjbayes.reading.layout.totals import (
    Composition,
    compositions,
    counted_twice,
    is_rolling_sum,
    is_sum,
)
from kjbayes.reading.sources.table import MOST_LISTED, UNNAMED, Batch, SourceTable
from kjbayes.reading.times.spacing import seconds_of, spacing_in_files
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array

# "Lane" holds a lane's number, but "Lane 2" holds its counts.
_PART = re.compile(
    r"(lane|channel|class|direction|dir)[ _]?(\d+|(?<=[ _])[a-z]{1,2}(?<!no)(?<!nr))"
)
_LIKE_A_NUMBER = r"^[+-]?[\d.,' ]+(e[+-]?\d+)?°?$"
_AS_EVENTS = "count=False (--count none) if each row is one event"
# The share of a counter's stamps that have equally many rows, allowing for gaps and repeats.
_EVEN_SHARE = 0.7
# Events do not fall so evenly for so long by chance.
_STEADY_SHARE = 0.95
_FEWEST_STEADY_ROWS = 12
# Columns are compared in pairs, which would be slow for thousands.
_MOST_COMPARED = 40
# A column that holds one value all day, for this share of the stamps, is a label.
_LABEL_SHARE = 0.9
# With fewer stamps a day, counts too may be the same all day.
_FEWEST_STAMPS_A_DAY = 4
# The steps between Poisson counts have a variance of twice their mean.
_LEAST_DISPERSION = 0.2


def numeric_columns(table: SourceTable, head: Batch, taken: set[int]) -> dict[int, Array]:
    """The values in `head` of each column that mostly holds numbers, with either decimal mark."""
    found = {}
    for position, column in head.columns.items():
        if position in taken:
            continue
        text = sample(table, position)
        if len(text) and matches(text, _LIKE_A_NUMBER).mean() >= 0.5:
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
    grid = spacing_in_files(table.details, seconds, head.lines_at(readable))
    _, rows_per_stamp = np.unique(seconds, return_counts=True)
    # Counters give each stamp equally many rows, where rounded events vary.
    even = bool(np.bincount(rows_per_stamp).max() >= _EVEN_SHARE * len(rows_per_stamp))

    one_series = grid.is_regular and np.median(rows_per_stamp) == 1
    possible = {}
    for position, values in numeric_columns(table, head, taken).items():
        if may_count(table, position, values[readable], one_series=one_series):
            possible[position] = values[readable]
    named = [k for k in possible if vocabulary.COUNT(table.names[k])]
    hinted = named or [k for k in possible if vocabulary.COUNTED(table.names[k])]

    # Are the rows intervals? If a column's name suggests counts, less evidence will do.
    if hinted:
        # The head of a whole city's file may hold only its first interval or two.
        too_few_stamps = table.rest is not None and len(rows_per_stamp) < 3
        in_whole_minutes = not (seconds % 60).any()
        are_intervals = grid.may_be_intervals or (too_few_stamps and in_whole_minutes)
    else:
        are_intervals = grid.is_regular and even
    if not are_intervals:
        _refuse_counts_at_uneven_times(table, {k: possible[k] for k in named})
        return None, ""
    if hinted and not even and all(_all_ones(possible[k]) for k in hinted):
        return None, ""

    possible = _without_labels_and_running_totals(possible, hinted, seconds)
    if not possible:
        others = [k for k in head.columns if k not in taken]
        steady = grid.steady > _STEADY_SHARE and len(rows_per_stamp) >= _FEWEST_STEADY_ROWS
        if others and steady and even:
            raise ValueError(
                f"The rows are evenly spaced, but none of {table.listing(others)} looks like "
                f"counts. Give count= (--count), unit= (--unit) for angles, or {_AS_EVENTS}."
            )
        return None, ""

    named = [k for k in named if k in possible]
    chosen, reason = _choose(table, possible, hinted, named, taken)
    _refuse_double_count(table, possible, chosen)
    return chosen, reason


def _all_ones(values: Array) -> bool:
    return bool((values == 1).all())


def _refuse_counts_at_uneven_times(table: SourceTable, named: dict[int, Array]) -> None:
    """Each row may be one event, or as many as a column named as a count says."""
    ambiguous = [k for k, values in named.items() if not _all_ones(values)]
    if ambiguous:
        raise ValueError(
            f"The times are not evenly spaced, but {table.listing(ambiguous)} may hold counts. "
            f"Give count= (--count) to count each row that many times, or {_AS_EVENTS}."
        )


def _without_labels_and_running_totals(
    possible: dict[int, Array], hinted: list[int], seconds: Array
) -> dict[int, Array]:
    """Those give way to any other column. Failing that, a label's name can vouch for it."""
    labels = [k for k, values in possible.items() if _is_label(values, seconds)]
    order = np.argsort(seconds, kind="stable")
    days = seconds[order] / DAY
    running_totals = [k for k, values in possible.items() if is_running_total(values[order], days)]

    others = [k for k in possible if k not in labels + running_totals]
    hinted_labels = [k for k in hinted if k in labels]
    return {k: possible[k] for k in others or running_totals or hinted_labels}


def _is_label(values: Array, seconds: Array) -> bool:
    """Whether a column is the same all day, as a site's number or a day's total is."""
    by_stamp = pd.Series(values).groupby(seconds).max().dropna()
    days = by_stamp.index // DAY
    if len(by_stamp) < _FEWEST_STAMPS_A_DAY * days.nunique():
        return False
    highest_of_day = by_stamp.groupby(days).transform("max")
    steady = (by_stamp == highest_of_day) & (by_stamp > 0)
    return bool(steady.mean() >= _LABEL_SHARE)


def _choose(
    table: SourceTable,
    possible: dict[int, Array],
    hinted: list[int],
    named: list[int],
    taken: set[int],
) -> tuple[int, str]:
    """The only candidate, or the sum of the others, or the only one named as a count."""
    candidates = _distinct_series(possible, hinted)
    late = _late_counters(table, taken)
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


def _distinct_series(possible: dict[int, Array], hinted: list[int]) -> list[int]:
    """The columns that are not constants, copies or rolling sums, with the `hinted` ones first."""
    varying = [k for k, values in possible.items() if np.nanmax(values) > np.nanmin(values)]
    kept: list[int] = []
    for k in sorted(varying or possible, key=lambda k: k not in hinted):
        values = possible[k]
        if any(np.array_equal(values, possible[j], equal_nan=True) for j in kept):
            continue
        if any(is_rolling_sum(values, possible[j]) for j in varying[:_MOST_COMPARED]):
            continue
        kept.append(k)
    return kept


def _late_counters(table: SourceTable, taken: set[int]) -> list[int]:
    """Columns with no values in the head, as of a counter that starts late in a long file."""
    if table.rest is None:
        return []
    late = []
    for position, column in table.head.columns.items():
        name = table.names[position]
        if position in taken or filled(column).any():
            continue
        if not (vocabulary.NOT_COUNT(name) or name.startswith(UNNAMED)):
            late.append(position)
    return late


def _refuse_double_count(table: SourceTable, possible: dict[int, Array], chosen: int) -> None:
    compared = {k: possible[k] for k in list(possible)[:_MOST_COMPARED]}
    made_of = compositions(compared)
    explanation = _explain_double_count(table, made_of.get(chosen, {}), made_of)
    if explanation:
        raise ValueError(f"{table.names[chosen]!r} counts some things twice: {explanation}")


def double_count_warning(table: SourceTable, counts: list[int]) -> str:
    """A message if stated columns of counts include a subtotal along with its parts."""
    if not 1 < len(counts) <= _MOST_COMPARED:
        return ""
    other_columns = set(table.head.columns) - set(counts)
    made_of = compositions(numeric_columns(table, table.head, other_columns))
    # Two columns that are merely equal may be two lanes of a made-up table.
    made_of = {k: parts for k, parts in made_of.items() if len(parts) > 1 or k in parts}

    total: Counter[int] = Counter()
    for parts in made_of.values():
        total.update(parts)
    explanation = _explain_double_count(table, total, made_of)
    return f"count= counts some things twice: {explanation}" if explanation else ""


def _explain_double_count(
    table: SourceTable, total: Composition, made_of: dict[int, Composition]
) -> str:
    """What `total` counts twice, and the remedy; "" if nothing."""
    found = counted_twice(total, made_of)
    if found is None:
        return ""
    subtotal, each_once = found
    parts = table.listing(sorted(made_of[subtotal]))
    names = [table.names[k] for k in each_once]
    return (
        f"it adds {table.names[subtotal]!r} and also its parts, {parts}. "
        f"To count each once, give count={names} (--count, once a column)."
    )


def steady_count_warning(table: SourceTable, head: Batch, position: int) -> str:
    """A message if a column with no telling name varies far less than counts do by chance."""
    name = table.names[position]
    if vocabulary.COUNT(name) or vocabulary.COUNTED(name):
        return ""
    values = as_numbers(head.columns[position])
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_STEADY_ROWS or values.min() < 0.8 * values.max():
        return ""
    if not 0 < np.diff(values).var() < _LEAST_DISPERSION * values.mean():
        return ""
    return (
        f"{name!r} is taken as the counts, but it stays between {values.min():g} and "
        f"{values.max():g}, and varies less than counts do. Give count= (--count) to confirm it or "
        f"to name another column, or {_AS_EVENTS}."
    )


def flickers(values: Array) -> bool:
    """Whether numbers other than 0 change from row to row, as counts do and a site's do not."""
    values = values[np.isfinite(values)]
    run_starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    run_lengths = np.diff(run_starts, append=len(values))
    nonzero_lengths = run_lengths[values[run_starts] != 0]
    return bool(len(nonzero_lengths) and np.median(nonzero_lengths) <= 2)


def may_count(
    table: SourceTable, position: int, values: Array, *, one_series: bool = False
) -> bool:
    """Whether a column of numbers may hold counts, by its name or else by its values.

    `one_series` says that the rows are one to an interval, and so not of sites in turn.
    """
    name = table.names[position]
    known = values[np.isfinite(values)]
    if not len(known) or (known < 0).mean() > 0.5:
        return False
    if vocabulary.IDENTIFIER(name) or vocabulary.COORDINATE(name):
        return False
    if vocabulary.COUNT(name) or vocabulary.COUNTED(name) or _PART.fullmatch(normalized(name)):
        return True

    numbers_the_rows = len(known) > 24 and (np.diff(known) == 1).all()
    few_values = len(np.unique(known)) <= max(len(known) // 20, 1)
    quiet_counter = one_series and flickers(known)
    numbers_places = vocabulary.PLACE(name) and few_values and not quiet_counter
    is_measurement = (known % 1 != 0).mean() > 0.5 and len(table.names) > 2
    if numbers_the_rows or numbers_places or is_measurement or vocabulary.NOT_COUNT(name):
        return False
    return time_kind(table, position) is None
