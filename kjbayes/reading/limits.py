"""Sizes above real use, at which a file is refused before it can exhaust memory."""

COLUMNS = 5_000
LINE_BYTES = 1_000_000
UNPACKED_TEXT_BYTES = 2_000_000_000
UNPACKED_WORKBOOK_BYTES = 200_000_000
JSON_BYTES = 100_000_000
WORKBOOK_CELLS = 5_000_000
WORKBOOK_TEXT_BYTES = 500_000_000
ODS_CELLS = 20_000_000
JSON_CELLS = 100_000_000
EVENTS = 100_000_000
INTERVALS = 4_000_000
BINS = 8_640
SPAN_YEARS = 150
UNUSABLE_LINES = 10_000_000
SIGHTINGS = 10_000_000
FILES = 20_000
GROUPS = 10_000
GROUPED_BYTES = 600_000_000


def check(size: float, limit: int, what: str, advice: str) -> None:
    """Refuse a `size` above its `limit`. `what` names the things that are counted."""
    if size > limit:
        raise ValueError(f"The source has more than the limit of {limit:,} {what}. {advice}")


def check_columns(columns: int) -> None:
    check(columns, COLUMNS, "columns", "Keep only the time and count columns.")


def check_events(events: float) -> None:
    check(events, EVENTS, "events", "Choose some with where= (--where), or count them by minute.")


def check_intervals(intervals: int) -> None:
    advice = "Choose one counter with where= (--where), or use longer intervals."
    check(intervals, INTERVALS, "intervals", advice)
