"""The keywords of `read` as command-line flags."""

import argparse
from typing import Any

# Flags whose values go to `read` as they are.
_PLAIN_FLAGS = (
    "stamp",
    "timezone",
    "unit",
    "sheet",
    "time_format",
    "encoding",
    "decimal",
    "missing",
    "windows",
    "axial",
    "without_outages",
)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of `read`.

    Parameters
    ----------
    parser : argparse.ArgumentParser
    """
    group = parser.add_argument_group("reading the file (inferred where that is safe)")
    add = group.add_argument
    add(
        "--time",
        action="append",
        metavar="COLUMN",
        help="column of times or angles, by name or position from 0; twice for a date and a time",
    )
    add(
        "--count",
        action="append",
        metavar="COLUMN",
        help="column of counts; repeat to add columns up; 'none' if each row is one event",
    )
    add("--stamp", choices=["start", "end"], help="which end of its interval a time marks")
    add(
        "--where",
        action="append",
        type=_condition,
        metavar="COLUMN=VALUE",
        help="keep the rows that hold this value; repeat a column to add its values up",
    )
    add("--days", help="all, weekdays, weekends, or dates such as 2024-03-01,2024-03-04")
    add("--timezone", metavar="ZONE", help="local time zone, such as Europe/Paris")
    add(
        "--unit",
        choices=["degrees", "radians", "hours", "days"],
        help="the values are angles; 'days' for fractions of a day",
    )
    add("--axial", action="store_true", default=None, help="opposite directions are the same")
    add("--missing", action="append", metavar="MARKER", help="marks no data; may be repeated")
    add(
        "--without-outages",
        action="store_true",
        default=None,
        help="take runs of zeros at usually busy hours as not observed",
    )
    add("--sheet", help="sheet of a workbook, by name or position from 0")
    add("--time-format", metavar="FORMAT", help="strptime format, such as %%d/%%m/%%Y")
    add(
        "--windows",
        action="append",
        type=_window,
        metavar="START,END",
        help="when observation took place, for events; may be repeated",
    )
    add("--encoding", help="encoding of a text file, such as cp1252 or cp932")
    add("--decimal", choices=[".", ","], metavar="MARK", help="decimal mark: a point or a comma")


def reading_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read`, for the flags that were given.

    Parameters
    ----------
    args : argparse.Namespace
        From a parser that `add_reading_flags` has prepared.

    Returns
    -------
    dict
    """
    keywords = {name: getattr(args, name) for name in _PLAIN_FLAGS}
    keywords["time"] = _one_or_several(args.time)
    keywords["count"] = _one_or_several(args.count)
    if keywords["count"] == "none":
        keywords["count"] = False

    if args.days in ("all", "weekdays", "weekends"):
        keywords["days"] = args.days
    elif args.days:
        keywords["days"] = [day.strip() for day in args.days.split(",")]

    if args.where:
        where: dict[str, list[str]] = {}
        for column, value in args.where:
            where.setdefault(column, []).append(value)
        keywords["where"] = where
    return {name: value for name, value in keywords.items() if value is not None}


def _one_or_several(columns: list[str] | None) -> str | list[str] | None:
    """Digits stay text: `read` tries them as a name first, and then as a position."""
    if columns and len(columns) == 1:
        return columns[0]
    return columns


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not (column and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=VALUE")
    return column, value


def _window(text: str) -> tuple[float, float] | tuple[str, str]:
    start, comma, end = (part.strip() for part in text.partition(","))
    if not (start and comma and end):
        raise argparse.ArgumentTypeError(f"{text!r} is not START,END")
    try:
        return float(start), float(end)
    except ValueError:
        return start, end
