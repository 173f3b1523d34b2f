"""Which columns hold the times: as a standard says, and else as their names and values suggest.

Columns are given by their positions. A *stamp* is a date and a time of day in one cell, and a
*clock* is a time of day alone.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from kjbayes.cameras.standards import Standard, bare
from kjbayes.cameras.tables import has_values, named
from kjbayes.parsing.dates import duration
from kjbayes.reading import vocabulary
from kjbayes.reading.api import Column
from kjbayes.reading.cells import as_text
from kjbayes.reading.layout.time_columns import find_times
from kjbayes.reading.layout.time_kinds import time_kind
from kjbayes.reading.options import Options, as_list
from kjbayes.reading.report import Report
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.clocks import read_any_clock
from kjbayes.reading.times.parsing import TimeColumns
from kjbayes.reading.vocabulary import Vocabulary
from kjbayes.utils.units import Array

_STAMPS = ("eventstart", "datetimeoriginal", "datetime", "time")
# Forms write the moment at which they were filled in under these names.
_FORM_STAMPS = ("timestamp", "starttime")
_NOT_OF_SIGHTING = Vocabulary(
    "entry entered added created edited saved sent tagged dawn dusk check checked",
    "upload download submi classif identif review modif updat process export complet sun moon",
)
# A stamp and a time that leaves out its seconds still tell of one moment.
_SAME_MOMENT = np.timedelta64(1, "m")
_KINDS_WITH_DATE = ("stamp", "date")

_SET_UP = Vocabulary("setup set deployed deployment deploy placed first", "install")
_TAKEN_DOWN = Vocabulary(
    "retr pull pulled pickup picked removed removal collected stop last", "retriev"
)
_RUN_TOGETHER_END = re.compile("(deployment|date|time)end$|^enddate")

FAILURE = "fail(?:ure|ed)?|malfunction(?:ed)?|stolen|theft|dead|died|broken|damaged?"
_BREAK = f"{FAILURE}|problem|break|gap|outage|fault|inactive|downtime|down|offline|off|pause"
_FROM = "from|start(?:ed)?|begin|since"
_TO = "to|end(?:ed)?|until|stop"
_FILLER = "date|time|camera|cam|period|of|on|at"
_WORD_OF_BREAK = rf"{_BREAK}|{_FROM}|{_TO}|{_FILLER}|\d+"
_LAST_WORKING = re.compile(f"last.*(work|activ|operat|function)|stopped|{FAILURE}|cardfull")
_REPAIR = Vocabulary("fixed", "repair restor resum restart")
BREAK_ADVICE = "Name the two ends of a break as 'Problem1_from' and 'Problem1_to'."

type End = list[int]  # one column, or a date and a time; none for a break that never ends
type Side = Literal["start", "end"]


class _BreakName(NamedTuple):
    """What a name such as "Problem1_from" says: the break "problem1", and its side "from"."""

    label: str
    side: Literal["from", "to", ""]


def sighting_times(
    table: SourceTable, standard: Standard, options: Options, report: Report
) -> TimeColumns:
    """The columns that say when each observation was made."""
    stated = options.time or named(table, standard.time)[:1]
    if stated:
        return _times_in(table, stated, options)

    date_and_clock = _date_and_clock(table)
    candidates = named(table, _STAMPS + _FORM_STAMPS)
    candidates = [k for k in candidates if k not in date_and_clock]
    dated = [k for k in candidates if time_kind(table, k, named=True) != "clock"]
    if not dated:
        # A lone clock finds its date, also in columns of year, month and day.
        return _times_in(table, date_and_clock or candidates[:1], options)

    stamp = dated[0]
    stamps = _times_in(table, [stamp], options)
    others = date_and_clock
    if not others and _may_be_from_form(table, stamp):
        others = _other_times(table, stamp, options)
    if not others:
        return stamps
    return _stamp_or_others(table, stamps, others, options, report)


def _times_in(
    table: SourceTable, columns: Column | Sequence[Column], options: Options
) -> TimeColumns:
    return find_times(table, replace(options, time=columns), set())


def _may_be_from_form(table: SourceTable, position: int) -> bool:
    return bare(table.names[position]) in _FORM_STAMPS


def _times_something_else(name: str) -> bool:
    """Whether a column's time, if it has one, is not that of the sighting."""
    return _NOT_OF_SIGHTING(name) or _SET_UP(name) or _start_or_end(name) == "end"


def _other_times(table: SourceTable, stamp: int, options: Options) -> list[int]:
    """Other columns that give both a date and a time of day, if the table plainly has some."""
    taken = {stamp}
    for position, name in enumerate(table.names):
        if _times_something_else(name) or _start_or_end(name):
            taken.add(position)
    try:
        times = find_times(table, options, taken)
    except ValueError:
        return []

    if times.date and (times.clock or time_kind(table, times.date[0]) == "stamp"):
        return [*times.date, *times.clock]
    return []


def _date_and_clock(table: SourceTable) -> list[int]:
    """The one column of dates and the one of clock times, if the table has just such a pair."""
    dates = []
    clocks = []
    for position, name in enumerate(table.names):
        if _times_something_else(name) or not vocabulary.names_time(name):
            continue
        kind = time_kind(table, position)
        if kind == "date" and vocabulary.DATE(name):
            dates.append(position)
        elif kind == "clock" and vocabulary.CLOCK(name):
            clocks.append(position)

    dates = _preferring(table, dates, "date")
    clocks = _preferring(table, clocks, "time")
    if len(dates) != 1 or len(clocks) != 1:
        return []

    # The "start date" of a deployment may have been joined to each of its rows.
    date_side = _start_or_end(table.names[dates[0]])
    clock_side = _start_or_end(table.names[clocks[0]])
    if date_side and date_side != clock_side:
        return []
    return dates + clocks


def _preferring(table: SourceTable, columns: list[int], name: str) -> list[int]:
    """Those of the columns that are called just `name`, or all if none is."""
    exact = [k for k in columns if bare(table.names[k]) == name]
    return exact or columns


def _stamp_or_others(
    table: SourceTable, stamps: TimeColumns, others: list[int], options: Options, report: Report
) -> TimeColumns:
    """The stamps, unless a form wrote them and the `others` give different times."""
    from_form = _may_be_from_form(table, stamps.date[0])
    stamped = stamps.parse(table.head).local
    try:
        other_times = _times_in(table, others, options)
    except ValueError:
        # Dates whose order is open need no settling if the stamps have the same times of day.
        clock_text = as_text(table.head.columns[others[-1]])
        other_clocks = duration(read_any_clock(clock_text))
        stamped_clocks = stamped - stamped.astype("M8[D]")
        if from_form and _any_differ(stamped_clocks, other_clocks):
            raise
        return stamps

    if not _any_differ(stamped, other_times.parse(table.head).local):
        return stamps
    stamp_name = table.listing(stamps.date)
    if from_form and other_times.clock:
        report.notes.append(f"not used: {stamp_name}, which gives other times")
        return other_times
    report.warnings.append(
        f"{stamp_name} is used, but the times in {table.listing(other_times.columns)} "
        "differ. Choose with time=."
    )
    return stamps


def _any_differ(times: Array, others: Array) -> bool:
    gaps = abs(times - others)
    return bool((gaps > _SAME_MOMENT).any())


def end_columns(
    table: SourceTable, side: Side, stated: Column | Sequence[Column] | None, standard: Standard
) -> End:
    """The columns of the start, or of the end, of each deployment."""
    if stated is not None:
        return [table.position(column, side) for column in as_list(stated)]

    kinds = {}
    for position, name in enumerate(table.names):
        if _start_or_end(name) == side:
            kinds[position] = time_kind(table, position, named=True)

    standard_names = standard.start if side == "start" else standard.end
    dates = named(table, standard_names)
    if not dates:
        is_plain_name = vocabulary.START if side == "start" else vocabulary.END
        dates = [k for k, kind in kinds.items() if kind in _KINDS_WITH_DATE]
        plainly_named = [k for k in dates if is_plain_name(table.names[k])]
        dates = plainly_named or dates
    if not dates:
        raise ValueError(
            f"No column of dates was found for each deployment's {side}, among "
            f"{table.listing()}. Name it with {side}=."
        )
    if len(dates) > 1:
        raise ValueError(
            f"Several columns may hold each deployment's {side}, among {table.listing(dates)}. "
            f"Name it with {side}=. {BREAK_ADVICE}"
        )

    if kinds.get(dates[0]) != "date":
        return dates
    clocks = [k for k, kind in kinds.items() if kind == "clock"]
    clocks = [k for k in clocks if vocabulary.CLOCK(table.names[k])]
    return dates + clocks[:1]


def _start_or_end(name: str) -> Side | None:
    """Which end of a deployment a column's name suggests, if either."""
    if _break_named(name) or vocabulary.SERIAL(name):
        return None
    if vocabulary.END(name) or _TAKEN_DOWN(name) or _RUN_TOGETHER_END.search(bare(name)):
        return "end"
    if vocabulary.START(name) or _SET_UP(name):
        return "start"
    return None


def _break_named(name: str) -> _BreakName | None:
    letters = bare(name)
    if not re.fullmatch(f"(?:{_WORD_OF_BREAK})+", letters):
        return None
    words = re.findall(_WORD_OF_BREAK, letters)
    causes = [word for word in words if re.fullmatch(_BREAK, word)]
    if not causes:
        return None

    numbers = [word for word in words if word.isdecimal()]
    label = "".join(causes + numbers)
    if any(re.fullmatch(_FROM, word) for word in words):
        return _BreakName(label, "from")
    if any(re.fullmatch(_TO, word) for word in words):
        return _BreakName(label, "to")
    return _BreakName(label, "")


def break_columns(table: SourceTable, taken: set[int]) -> list[End]:
    """The start and the end of each break in turn. A failure lasts until a repair, if any."""
    breaks = _breaks_by_side(table, taken)

    repairs = [k for k, name in enumerate(table.names) if _REPAIR(name) and k not in taken]
    repairs = [k for k in repairs if time_kind(table, k) in _KINDS_WITH_DATE]
    unended = [sides for sides in breaks if not sides["to"]]
    if len(unended) == 1 and len(repairs) == 1:
        unended[0]["to"] = repairs

    ends: list[End] = []
    for sides in breaks:
        start = sides["from"] or sides[""]
        end = sides["to"]
        unpaired = [] if start and end else sides["from"] + end
        if any(has_values(table, k) for k in unpaired):
            raise ValueError(
                f"{table.listing(unpaired)} is one end of a break, and no column holds the other. "
                f"{BREAK_ADVICE}"
            )
        if start:
            ends += [start[:2], end[:2]]
    return ends


def _breaks_by_side(table: SourceTable, taken: set[int]) -> list[dict[str, End]]:
    """For each break that the table names, the columns of each side, with the date first."""
    breaks: dict[str, dict[str, End]] = defaultdict(lambda: defaultdict(list))
    for position, name in enumerate(table.names):
        break_name = _break_named(name)
        if position in taken or break_name is None:
            continue
        label, side = break_name
        kind = time_kind(table, position, named=bool(side))
        is_date_of_failure = re.match(FAILURE, label) and kind in _KINDS_WITH_DATE
        if not side and not is_date_of_failure:
            continue

        columns = breaks[label][side]
        if kind == "clock":
            columns.append(position)
        else:
            columns.insert(0, position)
    return list(breaks.values())


def unread_spans(table: SourceTable, taken: set[int]) -> list[list[int]]:
    """Other dates that may mark a break: pairs of a start and an end, or a last day of working."""
    last_days = []
    by_stem: dict[str, list[int]] = defaultdict(list)
    for position, name in enumerate(table.names):
        if position in taken or time_kind(table, position) not in _KINDS_WITH_DATE:
            continue
        if _LAST_WORKING.search(bare(name)):
            last_days.append([position])
        elif vocabulary.START(name) or vocabulary.END(name):
            stem = re.sub(f"{_FROM}|{_TO}", "", bare(name))
            by_stem[stem].append(position)

    pairs = [columns for columns in by_stem.values() if len(columns) == 2]
    return last_days + pairs
