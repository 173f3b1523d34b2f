"""Labels of bins that are written as text, such as "7", "7 PM", "07:00-08:00" or "NNE"."""

import re

import numpy as np
import pandas as pd

from kjbayes.parsing.clock_times import hours_of
from kjbayes.parsing.compass import compass_turns
from kjbayes.utils.units import Array, full_turn

_NUMBER = r"(?i)(?:hour|hr|h)?[ _]?(-?\d+(?:\.\d+)?) ?(?:h|°|deg)?"
_RANGE = r"(\d.*?) ?(?:-|–|to) ?(\d.*)"


def as_numbers(labels: pd.Index) -> pd.Index:
    """Labels such as "7", "h7" or "10°" as numbers, and any others as they are."""
    if labels.dtype.kind != "O":
        return labels
    numbers = _numbers(_text(labels))
    return pd.Index(numbers, name=labels.name) if np.isfinite(numbers).all() else labels


def written_places(labels: pd.Index, unit: str) -> tuple[Array, str] | None:
    """The start of each time and the centre of each direction, with their unit; None for names."""
    text = _text(labels)
    ends = text.str.extract(f"^{_RANGE}$").fillna("")
    starts = _numbers(ends[0])
    stops = _numbers(ends[1])

    # The ways to read the labels, in the order in which they are tried.
    readings = [(hours_of(text, ranges=True), "hours"), (_numbers(text), unit)]
    if unit == "hours":
        readings.append((starts, unit))
    elif unit.endswith("degrees"):
        widths = (stops - starts) % 360
        centres = (starts + widths / 2) % 360
        readings.append((centres, unit))
    if unit != "hours":
        readings.append((compass_turns(text) * full_turn(unit), unit))

    for places, label_unit in readings:
        is_read = np.isfinite(places)
        if is_read.all():
            return places, label_unit
        if is_read.mean() > 0.5:
            raise ValueError(
                f"The label {text[~is_read].iloc[0]!r} is not a place on the circle, as the other "
                "labels of the counts are. Drop it."
            )
    return None


def serial_numbers(labels: pd.Index) -> Array | None:
    """The numbers of labels such as "V00" to "V95", which differ in nothing else."""
    parts = _text(labels).str.extract(r"^(?P<prefix>\D*)(?P<number>\d{1,9})(?P<suffix>\D*)$")
    if parts.isna().any(axis=None) or len(parts[["prefix", "suffix"]].drop_duplicates()) > 1:
        return None
    numbers: Array = parts["number"].to_numpy(int)
    return numbers


def _text(labels: pd.Index) -> pd.Series:
    return pd.Series([str(label).strip() for label in labels], dtype=object)


def _numbers(text: pd.Series) -> Array:
    found = (re.fullmatch(_NUMBER, label) for label in text)
    return np.array([float(match[1]) if match else np.nan for match in found])
