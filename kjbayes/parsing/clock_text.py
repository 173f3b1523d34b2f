"""The one grammar of written times of day, for files and for arguments alike."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.arrow_text import distinct, matches
from kjbayes.utils.units import Array

DAY = 86400

# These patterns are for Arrow's engine, RE2, which has no verbose mode.

# A date, then perhaps a clock time: "2024-03-01T07:30", "1 March at 7 pm", "3月1日午前7時".
_DATE_AND_CLOCK = (
    r"(?is)^(?P<date>.*?)"
    r"(?:(?:^|[\s,_@]+(?:at |- )?|(?P<iso>T)|(?P<day>日))"  # what stands between them
    r"(?P<clock>(?:午前|午後)?\d\d?(?::\d|h|時|\s*[ap]\.?m).*))?$"
)
# A date, then a clock time with no colons: "20240301T0730Z", "1.3.2024 7.30".
_DIGITS_AFTER_DATE = r"^(\d{8}|\d+[-/.]\d+[-/.]\d+)[ T_]+(\d\d?)\.?(\d\d)?\.?(\d\d)?(Z|[+-]\d{4})?$"
# A clock time, then its offset from UTC.
_CLOCK_AND_OFFSET = (
    r"(?i)^(?:"
    # "Z", "+01:00" or "GMT-5" can follow any time.
    r"(?P<clock>.*?\d|.*[ap]m)\s*"
    r"(?P<offset>z|utc|gmt|(?:utc|gmt)?\s?\+\d\d?(?::?\d\d)?|(?:utc|gmt)-\d\d?(?::?\d\d)?)"
    # A bare "-05:00" could end a range, so it must follow a T or a time with seconds.
    r"|(?P<full_clock>t[\d:]+|[\d]+:\d\d:[\d.,]+(?: ?[ap]m)?)\s*"
    r"(?P<bare_offset>-\d\d(?::?\d\d)?)"
    r")(?: utc|\[.*\])?$"
)

# A timetable's day may run through the next.
_LATEST_HOUR = 47
# Formats are told from so many cells at the top of a column.
_CELLS_TRIED = 200


def _clock_pattern(end: str) -> str:
    """One time of day. Its groups are named for the `end` of the range: "start" or "stop"."""
    return (
        rf"(?P<{end}_prefix>午前|午後)?"
        rf"(?P<{end}_hour>\d\d?)"
        rf"(?:[:h時.]?(?P<{end}_minute>\d\d)分?"
        rf"(?:[:.]?(?P<{end}_second>\d\d(?:[.,]\d+)?)秒?)?)?"
        r"\s*(?:h|hrs?|uhr|時台?)?"
        rf"\s*(?:(?P<{end}_suffix>[ap])\.? ?m?\.?)?"
    )


# A time or a range of times: "07:30", "7-8 AM", "7h00 à 8h00".
_RANGE = (
    rf"(?i)^t?{_clock_pattern('start')}"
    r"(?:\s*(?:-|–|—|~|〜|to|bis|à)\s*"
    r"(?:\d+[-/.]\d+[-/.]\d+[ t])?"  # the date again
    rf"{_clock_pattern('stop')})?"
    r"(?:\s+[a-z]{1,3}t)?$"  # a zone's name, such as CEST, which is ignored
)


class Clocks(NamedTuple):
    """Seconds from midnight, a range's length, and the UTC offset; NaN where not written."""

    start: Array
    width: Array
    offset: Array


def split_stamps(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The date and the clock of each stamp, either of which may be empty."""
    parts = pc.extract_regex(_with_colons(text), _DATE_AND_CLOCK)
    dates = _joined(parts, "date", "day")
    # The T stays, as it shows that "-05:00" is an offset and not the end of a range.
    clocks = _joined(parts, "iso", "clock")
    return dates, clocks


def _with_colons(text: pa.Array) -> pa.Array:
    """Stamps such as "202403010730" or "20240301 0730" as "20240301T07:30:00"."""
    if matches(text[:_CELLS_TRIED], r"^\d{10,14}$").any():
        text = pc.replace_substring_regex(text, r"^(\d{8})(\d\d|\d{4}|\d{6})$", r"\1 \2")
    if matches(text[:_CELLS_TRIED], _DIGITS_AFTER_DATE).any():
        text = pc.replace_substring_regex(text, _DIGITS_AFTER_DATE, r"\1T\2:\3:\4\5")
        # Absent seconds, and then absent minutes, become 00.
        for _ in range(2):
            text = pc.replace_substring_regex(text, r"(T.*):(:|Z|[+-]|$)", r"\1:00\2")
    return text


def parse_clocks(text: pa.Array) -> Clocks:
    """Times of day or ranges of them, each perhaps with an offset from UTC."""
    values, value_of_cell = distinct(text)
    for word, clock in (("noon", "12:00 pm"), ("midnight", "12:00 am")):
        values = pc.replace_substring_regex(values, rf"(?i)(12(:00)? ?)?{word}", clock)

    zoned = pc.extract_regex(values, _CLOCK_AND_OFFSET)
    offset = parse_offsets(_joined(zoned, "offset", "bare_offset"))
    without_offset = pc.if_else(zoned.is_valid(), _joined(zoned, "clock", "full_clock"), values)
    start, width = _parse_ranges(without_offset)
    return Clocks(start[value_of_cell], width[value_of_cell], offset[value_of_cell])


def _parse_ranges(text: pa.Array) -> tuple[Array, Array]:
    """Each range's start and width in seconds. A single time has a width of NaN."""
    parts = pc.extract_regex(text, _RANGE)
    start, start_has_am_pm = _seconds(parts, "start")
    stop, stop_has_am_pm = _seconds(parts, "stop")

    # In "11:00-12:00 PM" only the stop says AM or PM. The start is within 12 hours before it.
    shares_am_pm = stop_has_am_pm & ~start_has_am_pm
    short_width = (stop - start) % (DAY / 2)
    start = np.where(shares_am_pm, (stop - short_width) % DAY, start)

    # "13:00:00 - 13:59:59" and "13:00 - 13:59" name the last second or minute inside the range.
    width = (stop - start) % DAY
    lacks_a_second = width % 60 == 59
    lacks_a_minute = width % 300 == 240
    width += np.select([lacks_a_second, lacks_a_minute], [1, 60], 0)
    return start, width


def parse_offsets(zone: pa.Array) -> Array:
    """Text such as "+01:00" or "Z" as seconds east of UTC; NaN where it is empty."""
    parts = pc.extract_regex(zone, r"(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?$")
    seconds = _number(parts, "hours") * 3600 + _number(parts, "minutes") * 60
    signed = np.where(matches(zone, "-"), -seconds, seconds)
    return np.where(_is_written(zone), signed, np.nan)


def _joined(parts: pa.StructArray, first: str, second: str) -> pa.Array:
    """The text of two groups of a pattern, end to end."""
    return pc.binary_join_element_wise(parts.field(first), parts.field(second), "")


def _is_written(text: pa.Array) -> Array:
    return matches(text, ".")


def _number(parts: pa.StructArray, group: str) -> Array:
    """A group's number, with a decimal point or comma; 0 where it is empty."""
    digits = pc.replace_substring(parts.field(group), ",", ".").fill_null("")
    numbers: Array = pc.utf8_lpad(digits, 1, "0").cast(pa.float64()).to_numpy()
    return numbers


def _seconds(parts: pa.StructArray, end: str) -> tuple[Array, Array]:
    """One end of each range in seconds from midnight, or NaN; and whether it says AM or PM."""
    hour = _number(parts, f"{end}_hour")
    minute = _number(parts, f"{end}_minute")
    second = _number(parts, f"{end}_second")

    am_pm = _joined(parts, f"{end}_suffix", f"{end}_prefix")
    has_am_pm = _is_written(am_pm) & (hour <= 12)
    is_pm = matches(am_pm, "p|後")
    hour = np.where(has_am_pm, hour % 12 + 12 * is_pm, hour)
    seconds = hour * 3600 + minute * 60 + second

    # Timetables count on past midnight, but a bare "25-30" is a class of speeds.
    has_hour = _is_written(parts.field(f"{end}_hour"))
    has_minute = _is_written(parts.field(f"{end}_minute"))
    latest_hour = np.where(has_minute, _LATEST_HOUR, 24)
    is_valid = has_hour & (hour <= latest_hour) & (minute < 60) & (second < 61)
    return np.where(is_valid, seconds, np.nan), has_am_pm
