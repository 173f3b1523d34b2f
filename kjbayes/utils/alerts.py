"""The package's warnings."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Self

_PACKAGE_FOLDER = str(Path(__file__).parents[1])
# Within `collecting`, the list that takes the warnings.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class DataWarning(UserWarning):
    """The data can be used, but look different from what was probably meant."""


class FitWarning(UserWarning):
    """A fit did not converge, or cannot be read as it stands. The text says what to change."""


class Problem(str):
    """A warning's text, in two parts. Where the `advice` would not suit a call, it is left out."""

    cause: str
    advice: str

    def __new__(cls, cause: str, advice: str = "") -> Self:
        problem = super().__new__(cls, f"{cause} {advice}".rstrip())
        problem.cause = cause
        problem.advice = advice
        return problem


def cause_of(problem: str) -> str:
    """A warning's text without its advice."""
    return problem.cause if isinstance(problem, Problem) else problem


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
    else:
        warnings.warn(message, category, skip_file_prefixes=(_PACKAGE_FOLDER,))


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather the package's warnings for a report. Unlike `catch_warnings`, it is thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def without_repeats(lines: Iterable[str], warned: Iterable[str]) -> list[str]:
    """A table's notes or a description's lines, less those that repeat a warning given apart."""
    messages = [message.casefold() for message in warned]

    def repeats_a_warning(line: str) -> bool:
        return any(message in line.casefold() for message in messages)

    return [line for line in lines if not repeats_a_warning(line)]


class LastingNote(str):
    """A note that still applies to a difference between answers, which therefore repeats it."""


def warning_note(caveat: str) -> LastingNote:
    """A caveat, which is a sentence, as a note under a table."""
    return LastingNote(f"Warning: {caveat[0].lower()}{caveat[1:]}")
