"""Whether a covariate holds numbers, flags or levels, and whether its cells are what they seem."""

import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.reading.cells import MISSING, as_numbers, decimal_mark
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array

# A few levels such as "0", "1" and "2+" are categories. Dozens are a column that went wrong.
_MOST_NUMBERED_LEVELS = 12
# Text is judged as numbers if half of it is. Above this share, a category gets a warning.
_MOSTLY_NUMBERS = 0.8
# Numbers that loggers and databases write for missing data, such as -9999 and 32767.
_MARKER = re.compile(r"-9|-?(99+[89]?|888+|777+)(\.9+)?|-?3276[78]|65535|-?214748364[78]")
# Climate files mark gaps with 1e20, or with the largest number that their type holds.
_HUGE_MARKER = 1e19
# Markers are sought among this many of the lowest values, and of the highest.
_EXTREMES_SEARCHED = 3
# "none" is a likely level, as of precipitation.
_MISSING_TEXT = set(MISSING) - {"none"}
_WITH_A_UNIT = r"[<>~$€£]? ?[+−-]?\d+([.,]\d+)? ?[^\d]{0,8}"
# In codes this short, such as the genotypes Aa and aa, case tells levels apart.
_LONGEST_CODE = 2

_CONVERT = (
    "Convert it with pandas.to_numeric, or with astype('category') if each value is a level of "
    "its own."
)
_KEEP_LEVELS = "To keep them as they are, convert the column with astype('category')."

type RowDescriber = Callable[[int], str]


def typed(
    column: pd.Series, fitted: Array, describe_row: RowDescriber, *, category: bool
) -> pd.Series:
    """The column as floats, flags or an ordered category of text.

    Only the `fitted` rows are checked. The formula may say that the column is a `category`,
    whatever it holds.
    """
    known = column.dropna().infer_objects()
    kind = known.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = dict.fromkeys(map(str, column.cat.categories))
        text = known.astype(str).reindex(column.index)
        return text.astype(pd.CategoricalDtype(list(levels), ordered=True))
    if kind == "b" and len(known) == len(column):
        return column.astype(bool)
    if kind in "mMc":
        content = "complex numbers" if kind == "c" else "times"
        raise ValueError(
            f"The covariate {column.name!r} holds {content}. Turn it into numbers or categories."
        )

    if kind in "biuf" or all(isinstance(cell, Real | Decimal | np.bool_) for cell in known):
        numbers = known.astype(float).reindex(column.index)
        if category:
            return numbers
        return _checked_for_markers(numbers, fitted, describe_row)

    text = known.astype(str).str.strip()
    text = text[text != ""].reindex(column.index)
    if not category:
        numbers = _text_as_numbers(text, fitted, describe_row)
        if numbers is not None:
            return _checked_for_markers(numbers, fitted, describe_row)
    return _text_as_levels(text, fitted)


def _text_as_numbers(
    text: pd.Series, fitted: Array, describe_row: RowDescriber
) -> pd.Series | None:
    """Text that stands for numbers, or None if it is levels."""
    given = fitted & text.notna().to_numpy()
    if not given.any():
        return None
    cells = pa.array(text.fillna("").tolist(), pa.string())
    with_point = np.isfinite(as_numbers(cells))
    with_comma = np.isfinite(as_numbers(cells, ","))
    numeric_share = (with_point | with_comma)[given].mean()
    if numeric_share < 0.5:
        _warn_of_units(text[given])
        return None

    numbers = _parse_numbers(cells, text.name)
    distinct = np.unique(numbers[given & np.isfinite(numbers)])
    has_fractions = bool((distinct % 1 != 0).any())
    is_measurement = has_fractions or len(distinct) > _MOST_NUMBERED_LEVELS

    stray = given & np.isnan(numbers)
    if stray.any():
        _check_stray_text(text, stray, describe_row, is_measurement, numeric_share)
        return None
    if text[given].str.match(r"0\d").any():
        return None  # codes, such as 007
    if is_measurement:
        return pd.Series(numbers, text.index, name=text.name)
    if len(distinct) > 2:
        warn(
            f"The covariate {text.name!r} holds numbers as text, and so is a category. {_CONVERT}",
            DataWarning,
        )
    return None


def _parse_numbers(cells: pa.Array, name: object) -> Array:
    try:
        return as_numbers(cells, decimal_mark(cells))
    except ValueError:
        raise ValueError(
            f"The covariate {name!r} holds text in which a point or a comma may mark decimals or "
            f"thousands. {_CONVERT}"
        ) from None


def _warn_of_units(text: pd.Series) -> None:
    """Many levels such as "12 mm" were meant as numbers."""
    levels = text.drop_duplicates()
    if len(levels) > _MOST_NUMBERED_LEVELS and levels.str.fullmatch(_WITH_A_UNIT).mean() > 0.5:
        warn(
            f"The covariate {text.name!r} holds text such as {levels.iloc[0]!r}, and so is a "
            f"category with {len(levels):,} levels. Remove any unit. {_CONVERT}",
            DataWarning,
        )


def _check_stray_text(
    text: pd.Series,
    stray: Array,
    describe_row: RowDescriber,
    is_measurement: bool,
    numeric_share: float,
) -> None:
    """Text among numbers is an error, unless the column may well be a category."""
    first = int(stray.argmax())
    cause = (
        f"The covariate {text.name!r} holds text such as {text.iloc[first]!r} "
        f"({describe_row(first)}) among its numbers"
    )
    stray_text = text[stray]
    all_mark_gaps = stray_text.str.lower().isin(_MISSING_TEXT).all()
    if is_measurement or all_mark_gaps:
        raise ValueError(f"{cause}. Correct those cells. {_CONVERT}")

    all_open_classes = stray_text.str.fullmatch(r"\d+\+").all()  # such as "2+"
    if numeric_share > _MOSTLY_NUMBERS and not all_open_classes:
        warn(f"{cause}, and so is a category. {_CONVERT}", DataWarning)


def _checked_for_markers(
    numbers: pd.Series, fitted: Array, describe_row: RowDescriber
) -> pd.Series:
    """Warn of markers of missing data on the fitted rows, and make those on other rows NaN."""
    values = numbers.to_numpy()
    distinct = np.unique(values[np.isfinite(values)])
    extremes = np.union1d(distinct[:_EXTREMES_SEARCHED], distinct[-_EXTREMES_SEARCHED:])
    suspects = [value for value in extremes if _looks_like_marker(value)]
    others = np.setdiff1d(distinct, suspects)
    if not len(others):
        return numbers

    low = others[0]
    high = others[-1]
    markers = [value for value in suspects if _is_implausible(value, low, high)]
    marked = np.isin(values, markers)
    marked_and_fitted = marked & fitted
    if marked_and_fitted.any():
        first = int(marked_and_fitted.argmax())
        warn(
            f"The covariate {numbers.name!r} is {values[first]:.10g} in "
            f"{marked_and_fitted.sum():,} row(s) ({describe_row(first)}), far from its other "
            f"values of {low:g} to {high:g}. That looks like a marker of missing data, and is "
            "kept. If it is one, correct those rows, or remove them from the data.",
            DataWarning,
        )
    return numbers.mask(marked & ~fitted)


def _looks_like_marker(value: float) -> bool:
    if abs(value) > _HUGE_MARKER:
        return True
    # Six digits for a fraction, so that a float32's 999.9 keeps the value that it shows.
    text = f"{value:.6g}" if value % 1 else f"{value:.0f}"
    return bool(_MARKER.fullmatch(text))


def _is_implausible(value: float, low: float, high: float) -> bool:
    """Whether a value lies beyond the others by more than their range, or is alone negative."""
    distance = max(low - value, value - high)
    return distance > high - low or value < 0 <= low


def _text_as_levels(text: pd.Series, fitted: Array) -> pd.Series:
    """An ordered category, in which levels that are spelt nearly alike are one."""
    merged = _commonest_spellings(text)
    fitted_levels = text[fitted].dropna().unique()

    merged_levels = {merged[level] for level in fitted_levels}
    if len(merged_levels) < len(fitted_levels):
        variant = next(level for level in fitted_levels if merged[level] != level)
        warn(
            f"The covariate {text.name!r} has levels that differ only in case or punctuation, such "
            f"as {variant!r} and {merged[variant]!r}, which are taken as one. {_KEEP_LEVELS}",
            DataWarning,
        )

    markers = [level for level in fitted_levels if level.lower() in _MISSING_TEXT]
    if markers:
        warn(
            f"The covariate {text.name!r} has the text {markers[0]!r}, which looks like a marker "
            "of missing data, and is taken as a level. If it is one, correct those rows. "
            f"{_KEEP_LEVELS}",
            DataWarning,
        )

    levels = sorted(set(merged.values()))
    return text.map(merged).astype(pd.CategoricalDtype(levels, ordered=True))


def _commonest_spellings(text: pd.Series) -> dict[str, str]:
    """For each level, the commonest of those that differ from it only in case or punctuation."""
    commonest_of_plain: dict[str, str] = {}
    spellings = {}
    for level in text.value_counts().index:
        plain = level
        if len(level) > _LONGEST_CODE:
            plain = normalized(level).strip(".,;\0")
        spellings[level] = commonest_of_plain.setdefault(plain, level)
    return spellings
