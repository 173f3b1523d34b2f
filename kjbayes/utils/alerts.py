"""The package's warnings."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Self

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class DataWarning(UserWarning):
    """The data can be used, but look different from what was probably meant."""


class FitWarning(UserWarning):
    """A fit did not converge, or cannot be read as it stands. The text says what to change."""


class Problem(str):
    """A warning's text. Where the `advice` would not suit the call, the `cause` serves alone."""

    cause: str
    advice: str

    def __new__(cls, cause: str, advice: str = "") -> Self:
        problem = super().__new__(cls, f"{cause} {advice}".rstrip())
        problem.cause, problem.advice = cause, advice
        return problem


def cause_of(problem: str) -> str:
    return problem.cause if isinstance(problem, Problem) else problem


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parents[1]),))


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
    given = [message.casefold() for message in warned]
    return [line for line in lines if not any(text in line.casefold() for text in given)]
