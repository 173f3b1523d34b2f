"""Columns of the deployments that mark a failure, a theft or a wrong clock."""

import re

import numpy as np

from kjbayes.cameras.columns import FAILURE
from kjbayes.cameras.standards import FUNCTIONING, bare
from kjbayes.cameras.tables import labels
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.vocabulary import Vocabulary
from kjbayes.utils.units import Array

_YES = r"true|t|yes|y|x|1"
_NO = r"false|f|no|n|0"
_WORKS = r"(camera )?functioning|working|ok|okay|good|fine|normal"
# Both take in the empty cell.
_FINE = rf"{_NO}|{_WORKS}|unknown|no .*|not (stolen|failed|damaged)|"
_FUNCTIONING = rf"{_YES}|{_WORKS}|"
_FAILED = (
    rf"(?<!no )(?<!not )\b(?:{FAILURE}|vandal|lost\b|missing|destroy|flood|burn|fault|stopped)"
    r"|not (?:work|function|operat)|(?:card|sd) full"
)
# Notes tell of many small troubles, so only the plainest words count there.
_NOTED = (
    r"(?<!no )(?<!not )\b(?:stolen|theft|malfunction|vandal|destroyed|stopped (?:work|record)"
    r"|(?:camera|batter(?:y|ies)|card) (?:was |were |had )?"
    r"(?:fail|died|dead|flat|full|missing|broke|corrupt|not work)|dead batter)"
)
_NOTED_CLOCK = (
    r"(?<!no )\b(?:clock|time|date|timestamp)s? (?:was |is |were |set )*"
    r"(?:wrong|incorrect|reset|off by|[\d.]+ ?[a-z]+ (?:off|fast|slow|ahead|behind))"
    r"|(?:wrong|incorrect) (?:clock|time|date|year)"
)
# Camtrap DP's `timestampIssues` is the model for the first.
_CLOCK = "(timestamp|clock|datetime|time|date)s?"
_WRONG = "(issue|problem|error|fault|wrong|bad|incorrect)s?"
_WRONG_CLOCK = re.compile(f"(has|camera)?({_CLOCK}{_WRONG}|{_WRONG}{_CLOCK})")
_RIGHT_CLOCK = re.compile(f"(camera)?{_CLOCK}(ok|correct|right|valid)")
_FAILURE = re.compile(
    f"(is|was|has|camera|cam)*({FAILURE}|vandali[sz](ed|m)|problems?)"
    "(type|details?|reason|cause|code|description)?"
)
_WORKING = Vocabulary("functioning functional working operational active running")
_STATUS = Vocabulary("status condition fate outcome state")
_NOTES = Vocabulary("note notes comment comments remark remarks tags")


def wrong_clocks(table: SourceTable) -> tuple[Array, list[int]]:
    """Mask of the deployments whose clock is marked as wrong, and the columns that mark any."""
    wrong = np.zeros(len(table.head), bool)
    columns = []
    for position, name in enumerate(table.names):
        if _WRONG_CLOCK.fullmatch(bare(name)):
            marked = _affirms(labels(table, position))
        elif _RIGHT_CLOCK.fullmatch(bare(name)):
            marked = _is(labels(table, position), _NO)
        else:
            continue
        if marked.any():
            wrong |= marked
            columns.append(position)
    return wrong, columns


def noted_clocks(table: SourceTable) -> Array:
    """For each deployment, the note that tells of a wrong clock; else ""."""
    told = np.full(len(table.head), "", object)
    for position, name in enumerate(table.names):
        if _NOTES(name):
            notes = labels(table, position)
            told = np.where(_is(notes, f"(?s).*(?:{_NOTED_CLOCK}).*"), notes, told)
    return told


def failures(table: SourceTable, taken: set[int]) -> Array:
    """For each deployment, the words that mark its camera as failed or stolen; else ""."""
    told = np.full(len(table.head), "", object)
    for position, name in enumerate(table.names):
        if position in taken:
            continue
        if bare(name) == FUNCTIONING:
            failed = ~_is(labels(table, position), _FUNCTIONING)
        elif _FAILURE.fullmatch(bare(name)):
            failed = _affirms(labels(table, position))
        elif _WORKING(name) or _STATUS(name):
            values = labels(table, position)
            failed = _is(values, f".*({_FAILED}).*") | (_is(values, _NO) & _WORKING(name))
        elif _NOTES(name):
            failed = _is(labels(table, position), f"(?s).*{_NOTED}.*")
        else:
            continue
        told[failed] = [f"{name!r} is {value[:50]!r}" for value in labels(table, position)[failed]]
    return told


def _is(values: Array, pattern: str) -> Array:
    return np.array([bool(re.fullmatch(pattern, value, re.IGNORECASE)) for value in values], bool)


def _affirms(values: Array) -> Array:
    """Cells that say yes, or name the trouble. Numbers other than 0 and 1 are measurements."""
    if (_is(values, r"[-+]?[\d.,:]+") & ~_is(values, "0|1")).any():
        return np.zeros(len(values), bool)
    return ~_is(values, _FINE)
