"""Columns of the deployments that mark a failure, a theft or a wrong clock."""

import re

import numpy as np

from kjbayes.cameras.columns import FAILURE
from kjbayes.cameras.standards import FUNCTIONING, bare
from kjbayes.cameras.tables import labels
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.vocabulary import Vocabulary
from kjbayes.utils.units import Array

# What cells say.
_YES = r"true|t|yes|y|x|1"
_NO = r"false|f|no|n|0"
_WORKS = r"(camera )?functioning|working|ok|okay|good|fine|normal"
# Both take in the empty cell.
_FINE = rf"{_NO}|{_WORKS}|unknown|no .*|not (stolen|failed|damaged)|"
_STILL_FUNCTIONING = rf"{_YES}|{_WORKS}|"
_FAILED = (
    rf"(?<!no )(?<!not )\b(?:{FAILURE}|vandal|lost\b|missing|destroy|flood|burn|fault|stopped)"
    r"|not (?:work|function|operat)|(?:card|sd) full"
)
# Notes tell of many small troubles, so only the plainest words count there.
_NOTED_FAILURE = (
    r"(?<!no )(?<!not )\b(?:stolen|theft|malfunction|vandal|destroyed|stopped (?:work|record)"
    r"|(?:camera|batter(?:y|ies)|card) (?:was |were |had )?"
    r"(?:fail|died|dead|flat|full|missing|broke|corrupt|not work)|dead batter)"
)
_NOTED_CLOCK = (
    r"(?<!no )\b(?:clock|time|date|timestamp)s? (?:was |is |were |set )*"
    r"(?:wrong|incorrect|reset|off by|[\d.]+ ?[a-z]+ (?:off|fast|slow|ahead|behind))"
    r"|(?:wrong|incorrect) (?:clock|time|date|year)"
)

# What columns are called. Camtrap DP's `timestampIssues` is the model for a wrong clock.
_CLOCK = "(timestamp|clock|datetime|time|date)s?"
_WRONG = "(issue|problem|error|fault|wrong|bad|incorrect)s?"
_WRONG_CLOCK_COLUMN = re.compile(f"(has|camera)?({_CLOCK}{_WRONG}|{_WRONG}{_CLOCK})")
_RIGHT_CLOCK_COLUMN = re.compile(f"(camera)?{_CLOCK}(ok|correct|right|valid)")
_FAILURE_COLUMN = re.compile(
    f"(is|was|has|camera|cam)*({FAILURE}|vandali[sz](ed|m)|problems?)"
    "(type|details?|reason|cause|code|description)?"
)
_WORKING_COLUMN = Vocabulary("functioning functional working operational active running")
_STATUS_COLUMN = Vocabulary("status condition fate outcome state")
_NOTES_COLUMN = Vocabulary("note notes comment comments remark remarks tags")


def wrong_clocks(table: SourceTable) -> tuple[Array, list[int]]:
    """Mask of the deployments whose clock is marked as wrong, and the columns that mark any."""
    wrong = np.zeros(len(table.head), bool)
    columns = []
    for position, name in enumerate(table.names):
        if _WRONG_CLOCK_COLUMN.fullmatch(bare(name)):
            marked = _affirms(labels(table, position))
        elif _RIGHT_CLOCK_COLUMN.fullmatch(bare(name)):
            marked = _matches(labels(table, position), _NO)
        else:
            continue
        if marked.any():
            wrong |= marked
            columns.append(position)
    return wrong, columns


def noted_clocks(table: SourceTable) -> Array:
    """For each deployment, the note that tells of a wrong clock; else ""."""
    found = np.full(len(table.head), "", object)
    for position, name in enumerate(table.names):
        if _NOTES_COLUMN(name):
            notes = labels(table, position)
            tells_of_clock = _matches(notes, f"(?s).*(?:{_NOTED_CLOCK}).*")
            found = np.where(tells_of_clock, notes, found)
    return found


def failures(table: SourceTable, taken: set[int]) -> Array:
    """For each deployment, the words that mark its camera as failed or stolen; else ""."""
    marks = np.full(len(table.head), "", object)
    for position, name in enumerate(table.names):
        if position in taken:
            continue
        failed = _marked_as_failed(table, position)
        if failed is not None:
            values = labels(table, position)[failed]
            marks[failed] = [f"{name!r} is {value[:50]!r}" for value in values]
    return marks


def _marked_as_failed(table: SourceTable, position: int) -> Array | None:
    """Mask of the rows that a column marks as failed; None if it is about something else."""
    name = table.names[position]
    if bare(name) == FUNCTIONING:
        return ~_matches(labels(table, position), _STILL_FUNCTIONING)
    if _FAILURE_COLUMN.fullmatch(bare(name)):
        return _affirms(labels(table, position))
    if _WORKING_COLUMN(name) or _STATUS_COLUMN(name):
        values = labels(table, position)
        failed = _matches(values, f".*({_FAILED}).*")
        if _WORKING_COLUMN(name):
            failed |= _matches(values, _NO)
        return failed
    if _NOTES_COLUMN(name):
        return _matches(labels(table, position), f"(?s).*{_NOTED_FAILURE}.*")
    return None


def _matches(values: Array, pattern: str) -> Array:
    """Mask of the cells that match the pattern whole, in any case."""
    compiled = re.compile(pattern, re.IGNORECASE)
    return np.array([bool(compiled.fullmatch(value)) for value in values], bool)


def _affirms(values: Array) -> Array:
    """Cells that say yes, or name the trouble. Numbers other than 0 and 1 are measurements."""
    is_number = _matches(values, r"[-+]?[\d.,:]+")
    is_flag = _matches(values, "0|1")
    if (is_number & ~is_flag).any():
        return np.zeros(len(values), bool)
    return ~_matches(values, _FINE)
