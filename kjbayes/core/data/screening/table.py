"""Suspect stretches as the table that users get, and back from what they give."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.core.data.screening.stretch import Stretch
from kjbayes.parsing.dates import as_dates

_FORMS = (
    "Give the table from kj.traffic.screen, or pairs of dates such as "
    "[('2024-03-01', '2024-03-10')]."
)


def as_frame(stretches: Mapping[Any, Sequence[Stretch]]) -> pd.DataFrame:
    """A row for each stretch of each counter. A single counter, with the key None, is named ""."""
    names = []
    rows = []
    for key, found in stretches.items():
        for stretch in found:
            names.append("" if key is None else key)
            rows.append(stretch)
    starts = [row.start for row in rows]
    ends = [row.end for row in rows]
    kinds = [row.kind for row in rows]
    ratios = [row.ratio for row in rows]
    return pd.DataFrame(
        {
            "counter": pd.Series(names, dtype=object),
            "start": np.array(starts, "M8[s]"),
            "end": np.array(ends, "M8[s]"),
            "kind": pd.Series(kinds, dtype=object),
            "ratio": np.array(ratios, float),
        }
    )


def stretches_in(given: Any) -> list[Stretch]:
    """One counter's stretches, from its rows of the screen's table or from pairs of dates."""
    if isinstance(given, pd.Series) and {"start", "end"} <= set(given.index):
        given = pd.DataFrame([given])
    table = given if isinstance(given, pd.DataFrame) else _pairs(given)
    if not {"start", "end"} <= set(table.columns):
        raise ValueError(f"stretches has no columns 'start' and 'end'. {_FORMS}")
    if table.empty:
        return []
    if "counter" in table and table["counter"].nunique() > 1:
        raise ValueError(
            f"stretches has rows for {table['counter'].nunique()} counters, and these counts are "
            "of one. Choose its rows, as in stretches[stretches['counter'] == "
            f"{table['counter'].iloc[0]!r}]."
        )
    # Together, since all the dates decide whether the day or the month comes first.
    starts, ends = as_dates([*table["start"], *table["end"]], "stretches").reshape(2, -1)
    backwards = ends < starts
    if backwards.any():
        raise ValueError(
            f"A stretch ends on {ends[backwards][0]}, before its start on {starts[backwards][0]}. "
            "Give the earlier date first."
        )
    kinds = table["kind"].fillna("") if "kind" in table else [""] * len(table)
    ratios = table["ratio"] if "ratio" in table else [np.nan] * len(table)
    return [Stretch(*row) for row in zip(starts, ends, kinds, ratios, strict=True)]


def _pairs(given: Any) -> pd.DataFrame:
    is_list_like = pd.api.types.is_list_like
    if not is_list_like(given) or isinstance(given, Mapping):
        raise ValueError(f"stretches cannot be a {type(given).__name__}. {_FORMS}")
    pairs = list(given)
    if len(pairs) == 2 and not any(map(is_list_like, pairs)):
        pairs = [pairs]
    if not all(is_list_like(pair) and len(pair) == 2 for pair in pairs):
        raise ValueError(f"Each stretch needs a first and a last date. {_FORMS}")
    return pd.DataFrame([list(pair) for pair in pairs], columns=["start", "end"], dtype=object)
