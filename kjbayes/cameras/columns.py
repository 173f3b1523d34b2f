"""Which columns hold the times: as a standard says, and else as their names and values suggest."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from kjbayes.cameras.standards import Standard, bare
from kjbayes.cameras.tables import has_values, named
from kjbayes.parsing.dates import duration
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import as_text
from kjbayes.reading.layout.time_columns import find_times
from kjbayes.reading.layout.time_kinds import time_kind
from kjbayes.reading.options import Options, as_list
from kjbayes.reading.report import Report
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.clocks import read_any_clock
from kjbayes.reading.times.parsing import TimeColumns
from kjbayes.reading.vocabulary import Vocabulary

_STAMPS = ("eventstart", "datetimeoriginal", "datetime", "time")
# Forms write the moment at which they were filled in under these names.
_FORM_STAMPS = ("timestamp", "starttime")
_NOT_OF_SIGHTING = Vocabulary(
    "entry entered added created edited saved sent tagged dawn dusk check checked",
    "upload download submi classif identif review modif updat process export complet sun moon",
)
# A stamp and a time that leaves out its seconds still tell of one moment.
_SAME_MOMENT = np.timedelta64(1, "m")

_SET_UP = Vocabulary("setup set deployed deployment deploy placed first", "install")
_TAKEN_DOWN = Vocabulary(
    "retr pull pulled pickup picked removed removal collected stop last", "retriev"
)
_RUN_TOGETHER_END = re.compile("(deployment|date|time)end$|^enddate")
FAILURE = "fail(?:ure|ed)?|malfunction(?:ed)?|stolen|theft|dead|died|broken|damaged?"
_BREAK = f"{FAILURE}|problem|break|gap|outage|fault|inactive|downtime|down|offline|off|pause"
_FILLER = "date|time|camera|cam|period|of|on|at"
_FROM, _TO = "from|start(?:ed)?|begin|since", "to|end(?:ed)?|until|stop"
_LAST_WORKING = re.compile(f"last.*(work|activ|operat|function)|stopped|{FAILURE}|cardfull")
_REPAIR = Vocabulary("fixed", "repair restor resum restart")
BREAK_ADVICE = "Name the two ends of a break as 'Problem1_from' and 'Problem1_to'."

type End = list[int]  # one column, or a date and a time; none for a break that never ends


def sighting_times(
    table: SourceTable, standard: Standard, options: Options, report: Report
) -> TimeColumns:
    """The columns that say when each observation was made."""
    stated = options.time or named(table, standard.time)[:1]
    if stated:
        return find_times(table, replace(options, time=stated), set())
    pair = _date_and_clock(table)
    known = [k for k in named(table, (*_STAMPS, *_FORM_STAMPS)) if k not in pair]
    whole = [k for k in known if time_kind(table, k, named=True) != "clock"]
    if not whole:
        # A lone clock finds its date, also in columns of year, month and day.
        return find_times(table, replace(options, time=pair or known[:1]), set())
    stamps = find_times(table, replace(options, time=whole[:1]), set())
    if not pair and bare(table.names[whole[0]]) in _FORM_STAMPS:
        pair = _other_times(table, whole[0], options)
    if not pair:
        return stamps
    return _stamp_or_other(table, stamps, replace(options, time=pair), report)


def _times_something_else(name: str) -> bool:
    """Whether a column's time, if it has one, is not that of the sighting."""
    return _NOT_OF_SIGHTING(name) or _SET_UP(name) or _start_or_end(name) == "end"


def _other_times(table: SourceTable, stamp: int, options: Options) -> list[int]:
    """Other columns that give both a date and a time of day, if the table plainly has some."""
    taken = {
        stamp,
        *(
            k
            for k, name in enumerate(table.names)
            if _times_something_else(name) or _start_or_end(name)
        ),
    }
    try:
        times = find_times(table, options, taken)
    except ValueError:
        return []
    timed = times.date and (times.clock or time_kind(table, times.date[0]) == "stamp")
    return [*times.date, *times.clock] if timed else []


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
    dates = [k for k in dates if bare(table.names[k]) == "date"] or dates
    clocks = [k for k in clocks if bare(table.names[k]) == "time"] or clocks
    if len(dates) != 1 or len(clocks) != 1:
        return []
    # The "start date" of a deployment may have been joined to each of its rows.
    alike = _start_or_end(table.names[dates[0]]) == _start_or_end(table.names[clocks[0]])
    return dates + clocks if alike or not _start_or_end(table.names[dates[0]]) else []


def _stamp_or_other(
    table: SourceTable, stamps: TimeColumns, options: Options, report: Report
) -> TimeColumns:
    """The stamps, unless they are a form's own and the date and time in `options` differ."""
    from_form = bare(table.names[stamps.date[0]]) in _FORM_STAMPS
    own = stamps.parse(table.head).local
    try:
        pair = find_times(table, options, set())
    except ValueError:
        # Dates whose order is open need no settling if the stamps have the same times of day.
        clocks = duration(read_any_clock(as_text(table.head.columns[options.time[-1]])))
        gaps = abs(own - own.astype("M8[D]") - clocks)
        if from_form and (gaps > _SAME_MOMENT).any():
            raise
        return stamps
    gaps = abs(own - pair.parse(table.head).local)
    if not (gaps > _SAME_MOMENT).any():
        return stamps
    if from_form and pair.clock:
        report.notes.append(f"not used: {table.listing(stamps.date)}, which gives other times")
        return pair
    report.warnings.append(
        f"{table.listing(stamps.date)} is used, but the times in {table.listing(pair.columns)} "
        "differ. Choose with time=."
    )
    return stamps


def end_columns(table: SourceTable, keyword: str, given: Any, standard: Standard) -> End:
    """The "start" or the "end" of each deployment."""
    if given is not None:
        return [table.position(column, keyword) for column in as_list(given)]
    kinds = {
        k: time_kind(table, k, named=True)
        for k, name in enumerate(table.names)
        if _start_or_end(name) == keyword
    }
    clocks = [k for k, kind in kinds.items() if kind == "clock"]
    clocks = [k for k in clocks if vocabulary.CLOCK(table.names[k])]
    dates = named(table, standard.start if keyword == "start" else standard.end)
    if not dates:
        dates = [k for k, kind in kinds.items() if kind in ("stamp", "date")]
        plain = vocabulary.START if keyword == "start" else vocabulary.END
        dates = [k for k in dates if plain(table.names[k])] or dates
    if len(dates) != 1:
        fault = "Several columns may hold" if dates else "No column of dates was found for"
        raise ValueError(
            f"{fault} each deployment's {keyword}, among {table.listing(dates or None)}. "
            f"Name it with {keyword}=." + f" {BREAK_ADVICE}" * bool(dates)
        )
    return dates + clocks[:1] if kinds.get(dates[0]) == "date" else dates


def _start_or_end(name: str) -> str | None:
    if _break_named(name) or vocabulary.SERIAL(name):
        return None
    if vocabulary.END(name) or _TAKEN_DOWN(name) or _RUN_TOGETHER_END.search(bare(name)):
        return "end"
    return "start" if vocabulary.START(name) or _SET_UP(name) else None


def _break_named(name: str) -> tuple[str, str] | None:
    """The break that a name such as "Problem1_from" is of, and its side: "from", "to" or ""."""
    word = rf"{_BREAK}|{_FROM}|{_TO}|{_FILLER}|\d+"
    if not re.fullmatch(f"(?:{word})+", bare(name)):
        return None
    words = re.findall(word, bare(name))
    causes = [each for each in words if re.fullmatch(_BREAK, each)]
    if not causes:
        return None
    which = "".join([*causes, *filter(str.isdecimal, words)])
    if any(re.fullmatch(_FROM, each) for each in words):
        return which, "from"
    return which, "to" if any(re.fullmatch(_TO, each) for each in words) else ""


def break_columns(table: SourceTable, taken: set[int]) -> list[End]:
    """The start and the end of each break in turn. A failure lasts until a repair, if any."""
    breaks: dict[str, dict[str, End]] = defaultdict(lambda: defaultdict(list))
    for position, name in enumerate(table.names):
        if position in taken or not (found := _break_named(name)):
            continue
        which, side = found
        kind = time_kind(table, position, named=bool(side))
        if not side and not (re.match(FAILURE, which) and kind in ("stamp", "date")):
            continue
        columns = breaks[which][side]
        columns.insert(len(columns) if kind == "clock" else 0, position)
    repairs = [k for k, name in enumerate(table.names) if _REPAIR(name) and k not in taken]
    repairs = [k for k in repairs if time_kind(table, k) in ("stamp", "date")]
    unended = [sides for sides in breaks.values() if not sides["to"]]
    if len(unended) == 1 and len(repairs) == 1:
        unended[0]["to"] = repairs
    ends: list[End] = []
    for sides in breaks.values():
        start = sides["from"] or sides[""]
        lone = [] if start and sides["to"] else sides["from"] + sides["to"]
        if any(has_values(table, k) for k in lone):
            raise ValueError(
                f"{table.listing(lone)} is one end of a break, and no column holds the other. "
                f"{BREAK_ADVICE}"
            )
        if start:
            ends += [start[:2], sides["to"][:2]]
    return ends


def unread_spans(table: SourceTable, taken: set[int]) -> list[list[int]]:
    """Other dates that may mark a break: pairs of a start and an end, or a last day of working."""
    pairs: dict[str, list[int]] = defaultdict(list)
    spans = []
    for position, name in enumerate(table.names):
        if position in taken or time_kind(table, position) not in ("stamp", "date"):
            continue
        if _LAST_WORKING.search(bare(name)):
            spans.append([position])
        elif vocabulary.START(name) or vocabulary.END(name):
            pairs[re.sub(f"{_FROM}|{_TO}", "", bare(name))].append(position)
    return spans + [pair for pair in pairs.values() if len(pair) == 2]
