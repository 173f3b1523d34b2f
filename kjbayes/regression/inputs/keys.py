"""The keys of a dict of data as JSON, so that a loaded fit has the keys that it was given."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd


class _Codec(NamedTuple):
    """How the keys of one type are taken apart into plainer values, and put together again."""

    kind: type
    to_parts: Callable[[Any], list[Any]]
    from_parts: Callable[..., Any]


def _as_text(key: object) -> list[str]:
    return [str(key)]


def _as_iso_text(key: dt.date | dt.time) -> list[str]:
    return [key.isoformat()]


def _as_python_number(number: np.generic) -> list[Any]:
    return [number.item()]


def _timestamp_parts(key: pd.Timestamp) -> list[str | None]:
    # Before pandas 3 a zone is pytz's, whose name is `zone`.
    pytz_name = getattr(key.tz, "zone", None)
    return [key.isoformat(), getattr(key.tz, "key", pytz_name)]


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    return stamp.tz_convert(zone) if zone else stamp


# By each type's name in a file. A subclass stands before its base, since the first match is used.
_CODECS = {
    "tuple": _Codec(tuple, list, lambda *parts: parts),
    "Timestamp": _Codec(pd.Timestamp, _timestamp_parts, _timestamp),
    "Timedelta": _Codec(pd.Timedelta, lambda key: [key.value], pd.Timedelta),
    "Period": _Codec(pd.Period, lambda key: [str(key.start_time), key.freqstr], pd.Period),
    "Interval": _Codec(pd.Interval, lambda key: [key.left, key.right, key.closed], pd.Interval),
    "datetime": _Codec(dt.datetime, _as_iso_text, dt.datetime.fromisoformat),
    "date": _Codec(dt.date, _as_iso_text, dt.date.fromisoformat),
    "time": _Codec(dt.time, _as_iso_text, dt.time.fromisoformat),
    "timedelta": _Codec(
        dt.timedelta, lambda key: [key.days, key.seconds, key.microseconds], dt.timedelta
    ),
    "bytes": _Codec(bytes, lambda key: [key.hex()], bytes.fromhex),
    "Decimal": _Codec(Decimal, _as_text, Decimal),
    "UUID": _Codec(UUID, _as_text, UUID),
    "Path": _Codec(Path, _as_text, Path),
    "datetime64": _Codec(np.datetime64, _as_text, np.datetime64),
    "numpy.str_": _Codec(np.str_, _as_text, lambda text: np.str_(text)),
}
_NUMPY_NUMBERS = ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")
_CODECS |= {
    f"numpy.{dtype.name}": _Codec(dtype.type, _as_python_number, dtype.type)
    for dtype in map(np.dtype, _NUMPY_NUMBERS)
}


def key_to_json(key: object) -> Any:
    """A key that would not come back alike is kept as its text, by which covariates match it."""
    stored = _encoded(key)
    comes_back_alike = str(key_from_json(stored)) == str(key)
    return stored if comes_back_alike else str(key)


def _encoded(key: object) -> Any:
    for name, codec in _CODECS.items():
        if isinstance(key, codec.kind):
            parts = [_encoded(part) for part in codec.to_parts(key)]
            return {"type": name, "parts": parts}
    if key is None or type(key) in (bool, int, float):
        return key
    return str(key)


def key_from_json(stored: Any) -> Any:
    """The inverse of `key_to_json`. A file can name only the types that are listed here."""
    if not isinstance(stored, dict):
        return stored
    codec = _CODECS[stored["type"]]
    parts = [key_from_json(part) for part in stored["parts"]]
    return codec.from_parts(*parts)
