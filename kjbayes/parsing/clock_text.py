"""The one grammar of written times of day, for files and for arguments alike."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.arrow_text import distinct, matches
from kjbayes.utils.units import Array

DAY = 86400
_SPLIT = (
    r"(?is)^(?P<date>.*?)(?:(?:^|[\s,_@]+(?:at |- )?|(?P<iso>T)|(?P<day>日))"
    r"(?P<clock>(?:午前|午後)?\d\d?(?::\d|h|時|\s*[ap]\.?m).*))?$"
)
_DIGITS_AFTER_DATE = r"^(\d{8}|\d+[-/.]\d+[-/.]\d+)[ T_]+(\d\d?)\.?(\d\d)?\.?(\d\d)?(Z|[+-]\d{4})?$"
_ZONE = (
    r"(?i)^(?:(?P<a>.*?\d|.*[ap]m)\s*(?P<east>z|utc|gmt|(?:utc|gmt)?\s?\+\d\d?(?::?\d\d)?|"
    r"(?:utc|gmt)-\d\d?(?::?\d\d)?)|(?P<b>t[\d:]+|[\d]+:\d\d:[\d.,]+(?: ?[ap]m)?)\s*"
    r"(?P<west>-\d\d(?::?\d\d)?))(?: utc|\[.*\])?$"
)

# A timetable's day may run through the next.
_LATEST_HOUR = 47


def _clock_pattern(n: int) -> str:
    return (
        rf"(?P<before{n}>午前|午後)?(?P<h{n}>\d\d?)(?:[:h時.]?(?P<m{n}>\d\d)分?"
        rf"(?:[:.]?(?P<s{n}>\d\d(?:[.,]\d+)?)秒?)?)?\s*(?:h|hrs?|uhr|時台?)?"
        rf"\s*(?:(?P<half{n}>[ap])\.? ?m?\.?)?"
    )


_RANGE = (
    rf"(?i)^t?{_clock_pattern(1)}(?:\s*(?:-|–|—|~|〜|to|bis|à)\s*(?:\d+[-/.]\d+[-/.]\d+[ t])?"
    rf"{_clock_pattern(2)})?(?:\s+[a-z]{{1,3}}t)?$"
)


class Clocks(NamedTuple):
    """Seconds from midnight, a range's length, and the UTC offset; NaN where not written."""

    start: Array
    width: Array
    offset: Array


def split_stamps(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The date and the clock of each stamp, either of which may be empty."""
    if matches(text[:200], r"^\d{10,14}$").any():
        text = pc.replace_substring_regex(text, r"^(\d{8})(\d\d|\d{4}|\d{6})$", r"\1 \2")
    if matches(text[:200], _DIGITS_AFTER_DATE).any():
        text = pc.replace_substring_regex(text, _DIGITS_AFTER_DATE, r"\1T\2:\3:\4\5")
        for _ in range(2):
            text = pc.replace_substring_regex(text, r"(T.*):(:|Z|[+-]|$)", r"\1:00\2")
    parts = pc.extract_regex(text, _SPLIT)
    return (
        pc.binary_join_element_wise(parts.field("date"), parts.field("day"), ""),
        # The T stays, as it shows that "-05:00" is an offset and not the end of a range.
        pc.binary_join_element_wise(parts.field("iso"), parts.field("clock"), ""),
    )


def parse_clocks(text: pa.Array) -> Clocks:
    values, index = distinct(text)
    for word, clock in (("noon", "12:00 pm"), ("midnight", "12:00 am")):
        values = pc.replace_substring_regex(values, rf"(?i)(12(:00)? ?)?{word}", clock)
    zoned = pc.extract_regex(values, _ZONE)
    bare = pc.binary_join_element_wise(zoned.field("a"), zoned.field("b"), "")
    zone = pc.binary_join_element_wise(zoned.field("east"), zoned.field("west"), "")
    parts = pc.extract_regex(pc.if_else(zoned.is_valid(), bare, values), _RANGE)
    (start, own_half), (end, end_half) = _seconds(parts, 1), _seconds(parts, 2)
    # In "11:00-12:00 PM" the start shares a half of the day that is only written once.
    shared = end_half & ~own_half
    start = np.where(shared, (end - (end - start) % (DAY / 2)) % DAY, start)
    width = (end - start) % DAY
    # "13:00 - 13:59" and "13:00:00 - 13:59:59" name the last minute or second inside the range.
    width += np.where(width % 60 == 59, 1, np.where(width % 300 == 240, 60, 0))
    return Clocks(start[index], width[index], parse_offsets(zone)[index])


def parse_offsets(zone: pa.Array) -> Array:
    parts = pc.extract_regex(zone, r"(?P<sign>[+-])(?P<h>\d\d?):?(?P<m>\d\d)?$")
    seconds = _number(parts, "h") * 3600 + _number(parts, "m") * 60
    signed = np.where(matches(zone, "-"), -seconds, seconds)
    return np.where(matches(zone, "."), signed, np.nan)


def _number(parts: pa.StructArray, name: str) -> Array:
    digits = pc.utf8_lpad(pc.replace_substring(parts.field(name), ",", ".").fill_null(""), 1, "0")
    return digits.cast(pa.float64()).to_numpy()


def _seconds(parts: pa.StructArray, n: int) -> tuple[Array, Array]:
    hour, minute, second = (_number(parts, f"{name}{n}") for name in "hms")
    half = pc.binary_join_element_wise(parts.field(f"half{n}"), parts.field(f"before{n}"), "")
    halved = matches(half, ".") & (hour <= 12)
    hour = np.where(halved, hour % 12 + 12 * matches(half, "p|後"), hour)
    seconds = hour * 3600 + minute * 60 + second
    # Timetables count on past midnight, but a bare "25-30" is a class of speeds.
    latest = np.where(matches(parts.field(f"m{n}"), "."), _LATEST_HOUR, 24)
    valid = matches(parts.field(f"h{n}"), ".") & (minute < 60) & (second < 61) & (hour <= latest)
    return np.where(valid, seconds, np.nan), halved
