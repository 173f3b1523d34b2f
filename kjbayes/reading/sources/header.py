"""Find the table among title rows, and name its columns."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kjbayes.parsing.compass import compass_turns
from kjbayes.reading import limits
from kjbayes.reading.cells import MISSING
from kjbayes.reading.vocabulary import END, START, names_time, normalized

SAMPLE_ROWS = 300
_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,? )?"
_TIME = re.compile(
    _WEEKDAY + r"(?:\d{1,4}([-/.:])\d\d?\1\d{1,4}(?![\d.])|\d{4}年 ?\d|\d\d?\. \d\d?\. \d{4}"
    r"|\d\d?(?:st|nd|rd|th|\.)?[- /]?(?:de )?[^\W\d_]{3,12}\.?[- /,]*(?:de )?"
    r"(?:\d{2,4}\b(?!\D*$)|(?:19|20)\d\d$)"
    r"|\d\d?(?:st|nd|rd|th|\.)?[- /]?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
    r"\.?[- /,]*\d{2,4}\b|[a-z]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? \d{4}"
    r"|(?:19|20)\d\d(?:0[1-9]|1[012])[0-3]\d(?:[ t_]?\d{2,6}z?)?$)"
    r"|\d\d?(?::\d\d|h\d\d|時| ?[ap]\.?m\b)|\d{1,4} ?[-–] ?\d{1,4}$"
)
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,' ]*(?:e[+-]?\d+)?°?$")
EMPTY, NUMBER, TIME, TEXT = " ", "n", "t", "x"
# So many times, or evenly rising numbers, in one row are the labels of a day's intervals.
_FEWEST_INTERVAL_LABELS = 6
_MOST_HEADER_ROWS = 3


@dataclass
class Header:
    names: list[str]
    rows: list[list[str]]
    title_rows: int
    first_data_row: int


def kinds(row: list[str]) -> str:
    """A letter for each cell's kind."""
    return "".join(_kind(normalized(cell[:80])) for cell in row)


def _kind(cell: str) -> str:
    if cell in MISSING:
        return EMPTY
    return TIME if _TIME.match(cell) else NUMBER if _NUMBER.match(cell) else TEXT


def find_header(rows: list[list[str]], *, one_header: bool = False) -> Header | None:
    """The header of the table that `rows` begin; None if they hold no data.

    `one_header` is for tables that have no row of units, and whose first rows may lack values.
    """
    limits.check_columns(max(map(len, rows), default=0))
    rows = [[cell.strip() for cell in row] for row in rows[:SAMPLE_ROWS]]
    widest = max(map(len, rows), default=0)
    grid = [kinds(row).ljust(widest) for row in rows]
    if not any(TIME in row or NUMBER in row for row in grid):
        # In a table with no other values, points of the compass stand for numbers.
        points = [np.isfinite(compass_turns(row)) for row in rows]
        grid = ["".join(np.where(row, NUMBER, TEXT)).ljust(widest) for row in points]
    body = _body_rows(rows, grid)
    if not body or (len(body) == 1 and _labels_intervals(rows[body[0]], grid[body[0]])):
        return None
    usual = "".join(
        Counter(grid[i][k] for i in body if grid[i][k] != EMPTY).most_common(1)[0][0]
        if any(grid[i][k] != EMPTY for i in body)
        else EMPTY
        for k in range(widest)
    )
    start = _first_data_row(rows, grid, body, usual)
    if one_header:
        start = _below_names(rows, grid, start, usual)
    above = _header_rows(rows, start)
    lengths = Counter(len(rows[i]) for i in body)
    # With no header to go by, a longer row is not a broken one.
    width = max(lengths.most_common(1)[0][0], *(len(rows[i]) for i in above or body))
    labels = [rows[i] + [""] * (width - len(rows[i])) for i in above]
    return Header(column_names(labels, width), labels, above[0] if above else start, start)


def _labels_intervals(row: list[str], found: str) -> bool:
    """Whether a row is the header of a wide table, whose labels look like values."""
    if found.count(TIME) >= _FEWEST_INTERVAL_LABELS and NUMBER not in found:
        return True
    named = any(names_time(cell) for cell, kind in zip(row, found, strict=False) if kind == TEXT)
    return named and TIME not in found and _rise_evenly(row)


def _rise_evenly(cells: list[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    return len(numbers) >= _FEWEST_INTERVAL_LABELS and len(steps) == 1


def _body_rows(rows: list[list[str]], grid: list[str]) -> list[int]:
    """The rows of the shape that holds most values. A shape is the places of the times."""
    shapes: dict[tuple[int, ...], list[int]] = {}
    for i, row in enumerate(grid):
        first = next(filter(None, rows[i]), "")
        if (TIME in row or NUMBER in row) and not (first.endswith(":") or first.startswith("# ")):
            shapes.setdefault(tuple(k for k, kind in enumerate(row) if kind == TIME), []).append(i)

    def weight(found: list[int]) -> tuple[int, int]:
        return sum(2 * grid[i].count(TIME) + grid[i].count(NUMBER) for i in found), found[-1]

    # A header of clock times outweighs a single row of counts, but has nothing above it.
    groups = list(shapes.values())
    lower = [
        g for g in groups if len(g) > 1 or grid[g[0]].count(TIME) < _FEWEST_INTERVAL_LABELS
    ] or groups
    return max(lower, key=weight, default=[])


def _first_data_row(rows: list[list[str]], grid: list[str], body: list[int], usual: str) -> int:
    def clashes(i: int) -> int:
        pairs = zip(grid[i], usual, strict=True)
        return sum(kind != due and kind != EMPTY and due in (NUMBER, TIME) for kind, due in pairs)

    def is_header(i: int) -> bool:
        return clashes(i) > 0 and any(map(names_time, rows[i]))

    def is_damaged_data(i: int) -> bool:
        values = [k for k, kind in enumerate(grid[i]) if kind == usual[k] != TEXT and kind != EMPTY]
        dated = any(usual[k] == TIME for k in values)
        first = next(filter(None, rows[i]), "")
        if not values or first.endswith(":") or (is_header(i) and not dated):
            return False
        if _rise_evenly([rows[i][k] for k in values]):
            return False
        return (dated and clashes(i) == 0 and len(values) > 1) or any(map(is_header, range(i)))

    clean = [i for i in body if not clashes(i)] or body
    start = clean[0]
    # A title such as "Exported, 2024-03-01" has the shape of data, but the header is still to come.
    for earlier, later in pairwise(clean[:4]):
        between = [i for i in range(earlier + 1, later) if is_header(i)]
        if between and rows[between[-1]] not in rows[:earlier]:
            start = later
    for i in range(start - 1, -1, -1):
        if is_damaged_data(i):
            start = i
        elif any(rows[i]):
            break
    return start


def _below_names(rows: list[list[str]], grid: list[str], start: int, usual: str) -> int:
    """The first row below one that names every column in use; `start` if none above it does."""
    # R leaves its first column, of row names, without a name.
    used = [k for k, kind in enumerate(usual) if kind != EMPTY and k > 0]
    for i in range(start):
        if any(grid[i][k] != TEXT for k in used):
            continue
        names = [rows[i][k] for k in used]
        timed = any(names_time(name) or START(name) or END(name) for name in rows[i])
        if timed and len(set(names)) == len(names):
            below = range(i + 1, start + 1)
            return next(j for j in below if "".join(rows[j]).strip("-=_`"))
    return start


def _header_rows(rows: list[list[str]], start: int) -> list[int]:
    """Up to three rows above the data: group names, column names and units."""
    found: list[int] = []
    width = max(k for k, cell in enumerate(rows[start]) if cell) + 1
    for i in range(start - 1, -1, -1):
        used = [k for k, cell in enumerate(rows[i]) if cell.strip("-=_`")]
        if not used and not found:
            continue
        if not used or len(found) == _MOST_HEADER_ROWS:
            break
        is_title = len(used) > 1 and rows[i][used[0]].endswith(":") and rows[i][used[1]][-1] != ":"
        is_title |= used == [0] and width > 1 and (bool(found) or not names_time(rows[i][0]))
        if is_title or (found and used[-1] < min(width, 3) - 1 and used[0] == 0):
            break
        found.insert(0, i)
    return found


def column_names(labels: list[list[str]], width: int) -> list[str]:
    """Names from the most telling header row, completed from the others where they repeat."""
    if not labels:
        return [f"column {k}" for k in range(width)]

    def score(row: list[str]) -> tuple[int, bool]:
        words = {cell for cell, kind in zip(row, kinds(row), strict=True) if kind == TEXT}
        return len(words), any(map(names_time, row))

    main = max(reversed(labels), key=score)
    repeats = Counter(main)
    names = []
    for k, name in enumerate(main):
        if not name or repeats[name] > 1:
            # A group's name stands over its first column only.
            parts = [
                next(filter(None, row[k::-1]), "") if name and row is labels[0] else row[k]
                for row in labels
            ]
            name = " ".join(filter(None, parts))
        names.append(" ".join(name.split()) or f"column {k}")
    return names
