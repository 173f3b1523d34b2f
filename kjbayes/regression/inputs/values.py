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
_MOSTLY = 0.8
_MARKER = re.compile(r"-9|-?(99+[89]?|888+|777+)(\.9+)?|-?3276[78]|65535|-?214748364[78]")
# Climate files mark gaps with 1e20, or with the largest number that their type holds.
_HUGE = 1e19
_WITH_A_UNIT = r"[<>~$€£]? ?[+−-]?\d+([.,]\d+)? ?[^\d]{0,8}"


def typed(
    column: pd.Series, used: Array, place: Callable[[int], str], *, category: bool
) -> pd.Series:
    """The column as floats, flags or an ordered category of text.

    Only the `used` rows are judged, and `place` names one. The formula may say that the column is
    a `category`, whatever it holds.
    """
    name, known = column.name, column.dropna().infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = dict.fromkeys(map(str, column.cat.categories))
        return (
            known.astype(str).reindex(column.index).astype(pd.CategoricalDtype(list(levels), True))
        )
    if known.dtype.kind == "b" and len(known) == len(column):
        return column.astype(bool)
    if known.dtype.kind in "mMc":
        what = "complex numbers" if known.dtype.kind == "c" else "times"
        raise ValueError(
            f"The covariate {name!r} holds {what}. Turn it into numbers or categories."
        )
    if known.dtype.kind in "biuf" or all(isinstance(x, Real | Decimal | np.bool_) for x in known):
        numbers = known.astype(float).reindex(column.index)
        return numbers if category else _judged(numbers, used, place)
    text = known.astype(str).str.strip()
    text = text[text != ""].reindex(column.index)
    if not category and (numbers := _as_numbers(text, used, place)) is not None:
        return _judged(numbers, used, place)
    return _as_levels(text, used)


def _as_numbers(text: pd.Series, used: Array, place: Callable[[int], str]) -> pd.Series | None:
    """Text that stands for numbers, or None if it is levels."""
    name, cells = text.name, pa.array(text.fillna("").tolist(), pa.string())
    mend = (
        "Convert it with pandas.to_numeric, or with astype('category') if each value is a level of "
        "its own."
    )
    numbers, given = as_numbers(cells), used & text.notna().to_numpy()
    either = np.isfinite(numbers) | np.isfinite(as_numbers(cells, ","))
    if not given.any():
        return None
    if either[given].mean() < 0.5:
        levels = text[given].drop_duplicates()
        if len(levels) > _MOST_NUMBERED_LEVELS and levels.str.fullmatch(_WITH_A_UNIT).mean() > 0.5:
            warn(
                f"The covariate {name!r} holds text such as {levels.iloc[0]!r}, and so is a "
                f"category with {len(levels):,} levels. Remove any unit. {mend}",
                DataWarning,
            )
        return None
    try:
        numbers = as_numbers(cells, decimal_mark(cells))
    except ValueError:
        raise ValueError(
            f"The covariate {name!r} holds text in which a point or a comma may mark decimals or "
            f"thousands. {mend}"
        ) from None
    odd, distinct = given & np.isnan(numbers), np.unique(numbers[given & np.isfinite(numbers)])
    measured = len(distinct) > _MOST_NUMBERED_LEVELS or (distinct % 1 != 0).any()
    if odd.any():
        first = int(odd.argmax())
        fault = f"The covariate {name!r} holds text such as {text.iloc[first]!r} ({place(first)})"
        gaps = text[odd].str.lower().isin(set(MISSING) - {"none"}).all()
        if measured or gaps:
            raise ValueError(f"{fault} among its numbers. Mend those cells. {mend}")
        if either[given].mean() > _MOSTLY and not text[odd].str.fullmatch(r"\d+\+").all():
            warn(f"{fault} among its numbers, and so is a category. {mend}", DataWarning)
        return None
    if text[given].str.match(r"0\d").any():
        return None  # codes, such as 007
    if not measured and len(distinct) > 2:
        warn(
            f"The covariate {name!r} holds numbers as text, and so is a category. {mend}",
            DataWarning,
        )
    return pd.Series(numbers, text.index, name=name) if measured else None


def _judged(numbers: pd.Series, used: Array, place: Callable[[int], str]) -> pd.Series:
    """Warn of markers of no data on the rows that are fitted, and forget those on other rows."""
    values = numbers.to_numpy()
    distinct = np.unique(values[np.isfinite(values)])
    ends = np.unique([*distinct[:3], *distinct[-3:]])
    # Six digits for a fraction, so that a float32's 999.9 keeps the value that it shows.
    suspects = [
        x for x in ends if abs(x) > _HUGE or _MARKER.fullmatch(f"{x:.6g}" if x % 1 else f"{x:.0f}")
    ]
    if not len(rest := np.setdiff1d(distinct, suspects)):
        return numbers
    low, high = rest[0], rest[-1]
    markers = [x for x in suspects if max(low - x, x - high) > high - low or x < 0 <= low]
    marked = np.isin(values, markers)
    if (found := marked & used).any():
        first = int(found.argmax())
        warn(
            f"The covariate {numbers.name!r} is {values[first]:.10g} in {found.sum():,} row(s) "
            f"({place(first)}), far from its other values of {low:g} to {high:g}. That looks like "
            "a marker of missing data, and is kept. If it is one, mend those rows, or remove them "
            "from the data.",
            DataWarning,
        )
    return numbers.mask(marked & ~used)


def _as_levels(text: pd.Series, used: Array) -> pd.Series:
    name, spelling, merged = text.name, dict[str, str](), {}
    for level in text.value_counts().index:
        # In short codes, such as the genotypes Aa and aa, case tells levels apart.
        plain = normalized(level).strip(".,;\0") if len(level) > 2 else level
        merged[level] = spelling.setdefault(plain, level)
    seen = text[used].dropna().unique()
    keep = "To keep them as they are, convert the column with astype('category')."
    if len({merged[level] for level in seen}) < len(seen):
        odd = next(level for level in seen if merged[level] != level)
        warn(
            f"The covariate {name!r} has levels that differ only in case or punctuation, such as "
            f"{odd!r} and {merged[odd]!r}, which are taken as one. {keep}",
            DataWarning,
        )
    if gaps := [level for level in seen if level.lower() in set(MISSING) - {"none"}]:
        warn(
            f"The covariate {name!r} has the text {gaps[0]!r}, which looks like a marker of "
            f"missing data, and is taken as a level. If it is one, mend those rows. {keep}",
            DataWarning,
        )
    text = text.map(merged)
    return text.astype(pd.CategoricalDtype(sorted(set(merged.values())), ordered=True))
