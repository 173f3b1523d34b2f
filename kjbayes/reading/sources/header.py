"""Find the table among title rows, and name its columns.

Each cell is given a letter for its kind: empty, number, time or text. A row's letters are its
*pattern*. The data are the rows that share the commonest pattern, and the header stands above them.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kjbayes.parsing.compass import compass_turns
from kjbayes.reading import limits
from kjbayes.reading.cells import MISSING
from kjbayes.reading.sources.table import UNNAMED
from kjbayes.reading.vocabulary import END, START, names_time, normalized

SAMPLE_ROWS = 300

EMPTY = " "
NUMBER = "n"
TIME = "t"
TEXT = "x"

_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,? )?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?[- /]?"
_DATE_FORMS = (
    r"\d{1,4}([-/.:])\d\d?\1\d{1,4}(?![\d.])",  # 2024-03-14, 14/03/24
    r"\d{4}年 ?\d",
    r"\d\d?\. \d\d?\. \d{4}",  # 14. 3. 2024
    # 14 de marzo de 2024, with any word for the month
    _DAY + r"(?:de )?[^\W\d_]{3,12}\.?[- /,]*(?:de )?(?:\d{2,4}\b(?!\D*$)|(?:19|20)\d\d$)",
    # 14-mar-24
    _DAY + r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[- /,]*\d{2,4}\b",
    r"[a-z]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? \d{4}",  # march 14, 2024
    r"(?:19|20)\d\d(?:0[1-9]|1[012])[0-3]\d(?:[ t_]?\d{2,6}z?)?$",  # 20240314t0715
)
_CLOCK = r"\d\d?(?::\d\d|h\d\d|時| ?[ap]\.?m\b)"  # 7:15, 7h15, 7 pm
_RANGE = r"\d{1,4} ?[-–] ?\d{1,4}$"  # 7-8, 0700-0715
_TIME = re.compile(f"{_WEEKDAY}(?:{'|'.join(_DATE_FORMS)})|{_CLOCK}|{_RANGE}")
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,' ]*(?:e[+-]?\d+)?°?$")
# A cell's kind shows within so many characters, and a longer cell would only slow the patterns.
_CHARACTERS_JUDGED = 80
# Rules are drawn with these under a header.
_RULE_CHARACTERS = "-=_`"
# So many times, or evenly rising numbers, in one row are the labels of a day's intervals.
_FEWEST_INTERVAL_LABELS = 6
_MOST_HEADER_ROWS = 3

type _Rows = list[list[str]]


@dataclass
class Header:
    names: list[str]
    rows: _Rows  # each column's label in each row of the header
    title_rows: int  # how many rows stand above the header
    first_data_row: int


def kinds(row: list[str]) -> str:
    """A row's pattern: a letter for each cell's kind."""
    return "".join(_kind(normalized(cell[:_CHARACTERS_JUDGED])) for cell in row)


def _kind(cell: str) -> str:
    if cell in MISSING:
        return EMPTY
    if _TIME.match(cell):
        return TIME
    if _NUMBER.match(cell):
        return NUMBER
    return TEXT


def find_header(rows: _Rows, *, one_header: bool = False) -> Header | None:
    """The header of the table that `rows` begin; None if they hold no data.

    `one_header` is for tables that have no row of units, and whose first rows may lack values.
    """
    limits.check_columns(max(map(len, rows), default=0))
    rows = [[cell.strip() for cell in row] for row in rows[:SAMPLE_ROWS]]
    patterns = _patterns(rows)
    body = _body_rows(rows, patterns)
    if not body:
        return None
    if len(body) == 1 and _labels_intervals(rows[body[0]], patterns[body[0]]):
        return None

    usual = _usual_pattern([patterns[i] for i in body])
    start = _first_data_row(rows, patterns, body, usual)
    if one_header:
        start = _below_names(rows, patterns, start, usual)
    header_rows = _header_rows(rows, start)

    usual_width = _commonest(len(rows[i]) for i in body)
    # With no header to go by, a longer row is not a broken one.
    widest = max(len(rows[i]) for i in header_rows or body)
    width = max(usual_width, widest)
    labels = [rows[i] + [""] * (width - len(rows[i])) for i in header_rows]
    title_rows = header_rows[0] if header_rows else start
    return Header(column_names(labels, width), labels, title_rows, start)


def _patterns(rows: _Rows) -> list[str]:
    """The pattern of each row, padded to the same length."""
    patterns = [kinds(row) for row in rows]
    if not any(map(_has_values, patterns)):
        # In a table with no other values, points of the compass stand for numbers.
        points = [np.isfinite(compass_turns(row)) for row in rows]
        patterns = ["".join(np.where(is_point, NUMBER, TEXT)) for is_point in points]
    widest = max(map(len, rows), default=0)
    return [pattern.ljust(widest) for pattern in patterns]


def _has_values(pattern: str) -> bool:
    return TIME in pattern or NUMBER in pattern


def _usual_pattern(patterns: list[str]) -> str:
    """The commonest kind among the filled cells of each column."""
    usual = ""
    for column in zip(*patterns, strict=True):
        filled = [kind for kind in column if kind != EMPTY]
        usual += _commonest(filled) if filled else EMPTY
    return usual


def _commonest[T](values: Iterable[T]) -> T:
    [(value, _)] = Counter(values).most_common(1)
    return value


def _first_filled(cells: list[str]) -> str:
    return next(filter(None, cells), "")


def _labels_intervals(row: list[str], pattern: str) -> bool:
    """Whether a row is the header of a wide table, whose labels look like values."""
    if pattern.count(TIME) >= _FEWEST_INTERVAL_LABELS and NUMBER not in pattern:
        return True
    words = [cell for cell, kind in zip(row, pattern, strict=False) if kind == TEXT]
    return any(map(names_time, words)) and TIME not in pattern and _rise_evenly(row)


def _rise_evenly(cells: list[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    return len(numbers) >= _FEWEST_INTERVAL_LABELS and len(steps) == 1


def _body_rows(rows: _Rows, patterns: list[str]) -> list[int]:
    """Group the rows by where they hold times, and give the group that holds most values."""
    by_time_columns: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for i, pattern in enumerate(patterns):
        first_cell = _first_filled(rows[i])
        is_note = first_cell.endswith(":") or first_cell.startswith("# ")
        if _has_values(pattern) and not is_note:
            time_columns = tuple(k for k, kind in enumerate(pattern) if kind == TIME)
            by_time_columns[time_columns].append(i)

    def is_row_of_labels(group: list[int]) -> bool:
        return len(group) == 1 and patterns[group[0]].count(TIME) >= _FEWEST_INTERVAL_LABELS

    def weight(group: list[int]) -> tuple[int, int]:
        """A time counts for two numbers. Of equal groups, the lower in the file wins."""
        letters = "".join(patterns[i] for i in group)
        return 2 * letters.count(TIME) + letters.count(NUMBER), group[-1]

    groups = list(by_time_columns.values())
    # A header of clock times would outweigh a single row of counts.
    candidates = [group for group in groups if not is_row_of_labels(group)]
    return max(candidates or groups, key=weight, default=[])


def _first_data_row(rows: _Rows, patterns: list[str], body: list[int], usual: str) -> int:
    def clashes(i: int) -> bool:
        """Whether a row holds something else where the data hold a number or a time."""
        pairs = zip(patterns[i], usual, strict=True)
        return any(due in (NUMBER, TIME) and kind not in (due, EMPTY) for kind, due in pairs)

    def is_header(i: int) -> bool:
        return clashes(i) and any(map(names_time, rows[i]))

    def is_damaged_data(i: int) -> bool:
        """Whether a row above the first clean one is data too, with cells missing or mistyped."""
        value_columns = [
            k for k, kind in enumerate(patterns[i]) if kind == usual[k] and kind in (NUMBER, TIME)
        ]
        if not value_columns or _first_filled(rows[i]).endswith(":"):
            return False
        has_time = any(usual[k] == TIME for k in value_columns)
        if is_header(i) and not has_time:
            return False
        if _rise_evenly([rows[i][k] for k in value_columns]):
            return False
        if has_time and not clashes(i) and len(value_columns) > 1:
            return True
        return any(map(is_header, range(i)))

    clean = [i for i in body if not clashes(i)] or body
    start = clean[0]
    # A title such as "Exported, 2024-03-01" has the shape of data, but the header is still to come.
    for earlier, later in pairwise(clean[:4]):
        headers_between = [i for i in range(earlier + 1, later) if is_header(i)]
        if headers_between and rows[headers_between[-1]] not in rows[:earlier]:
            start = later

    for i in reversed(range(start)):
        if is_damaged_data(i):
            start = i
        elif any(rows[i]):
            break
    return start


def _below_names(rows: _Rows, patterns: list[str], start: int, usual: str) -> int:
    """The first row below one that names every column in use; `start` if none above it does."""
    # R leaves its first column, of row names, without a name.
    in_use = [k for k, kind in enumerate(usual) if kind != EMPTY and k > 0]
    for i in range(start):
        if any(patterns[i][k] != TEXT for k in in_use):
            continue
        names = [rows[i][k] for k in in_use]
        all_differ = len(set(names)) == len(names)
        names_a_time = any(names_time(name) or START(name) or END(name) for name in rows[i])
        if names_a_time and all_differ:
            below = range(i + 1, start + 1)
            return next(j for j in below if "".join(rows[j]).strip(_RULE_CHARACTERS))
    return start


def _header_rows(rows: _Rows, start: int) -> list[int]:
    """Up to three rows above the data: group names, column names and units."""
    width = max(k for k, cell in enumerate(rows[start]) if cell) + 1
    found: list[int] = []
    for i in reversed(range(start)):
        filled = [k for k, cell in enumerate(rows[i]) if cell.strip(_RULE_CHARACTERS)]
        if not filled and not found:
            continue
        if not filled or len(found) == _MOST_HEADER_ROWS:
            break
        if _is_title(rows[i], filled, width, above_header=bool(found)):
            break
        found.insert(0, i)
    return found


def _is_title(row: list[str], filled: list[int], width: int, *, above_header: bool) -> bool:
    """Whether a row is a title. `filled` are its cells in use, and `width` is that of the data."""
    # As in "Site:", "Main Street".
    if len(filled) > 1 and row[filled[0]].endswith(":") and not row[filled[1]].endswith(":"):
        return True
    # The first cell alone is a title, unless it names the times and nothing below it does.
    if filled == [0] and width > 1:
        return above_header or not names_time(row[0])
    # Above a header, so is a row that stops short within the first two columns.
    return above_header and filled[0] == 0 and filled[-1] < min(width, 3) - 1


def column_names(labels: _Rows, width: int) -> list[str]:
    """Names from the most telling header row, completed from the others where they repeat."""
    if not labels:
        return [f"{UNNAMED}{k}" for k in range(width)]

    main_row = max(reversed(labels), key=_how_telling)
    occurrences = Counter(main_row)
    names = []
    for k, name in enumerate(main_row):
        if not name or occurrences[name] > 1:
            parts = [row[k] for row in labels]
            if name:
                # A group's name stands over its first column only.
                parts[0] = _first_filled(labels[0][k::-1])
            name = " ".join(parts)
        name = " ".join(name.split())
        names.append(name or f"{UNNAMED}{k}")
    return names


def _how_telling(row: list[str]) -> tuple[int, bool]:
    """The number of different words in a header row, and then whether it names a time."""
    words = {cell for cell, kind in zip(row, kinds(row), strict=True) if kind == TEXT}
    return len(words), any(map(names_time, row))
