"""Timing tools."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

EVENTS = 1_121_262


class Row(NamedTuple):
    work: str
    ours: str
    against: str
    theirs: str
    result: str
    target: str
    met: bool


def faster(
    work: str,
    ours: float,
    against: str,
    theirs: float,
    target: float,
    *,
    note: str = "",
    also: bool = True,
) -> Row:
    ratio = theirs / ours
    result = f"{ratio:,.0f}× faster" if ratio >= 20 else f"{ratio:.2f}× faster"
    return Row(
        work,
        duration(ours),
        against,
        duration(theirs),
        result + note,
        f"≥ {target:,g}×",
        ratio >= target and also,
    )


def within(
    work: str,
    ours: float,
    against: str,
    theirs: float,
    target: float,
    *,
    note: str = "",
    also: bool = True,
) -> Row:
    ratio = ours / theirs
    return Row(
        work,
        duration(ours),
        against,
        duration(theirs),
        f"{ratio:.3g}× the time{note}",
        f"≤ {target:g}×",
        ratio <= target and also,
    )


def duration(seconds: float) -> str:
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The median time of each, taking turns so that drift hits all alike."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [sorted(times)[repeats // 2] for times in zip(*rounds, strict=True)]


def python(*arguments: str, **environment: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=os.environ | environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
