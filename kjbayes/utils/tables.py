"""DataFrames that carry a title and notes, and print at a readable precision."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd


class Table(pd.DataFrame):
    """A DataFrame that shows ``attrs["title"]`` above itself and ``attrs["notes"]`` below.

    Columns in ``attrs["hidden"]`` repeat what the rest says, and are not shown. Values keep full
    precision. Anything derived from it is a plain DataFrame.
    """

    @classmethod
    def of_rows(
        cls, rows: Mapping[Any, Mapping[str, Any]], *, title: str, notes: Iterable[str] = ()
    ) -> Self:
        """From each row's label and its values by column. Empty notes are dropped."""
        table = cls(list(rows.values()), index=list(rows))
        table.attrs.update(title=title, notes=[note for note in notes if note])
        return table

    def formatted(self) -> pd.DataFrame:
        """The columns that are shown, with their numbers as text."""
        shown = pd.DataFrame(self).drop(columns=self.attrs.get("hidden", []), errors="ignore")
        return shown.apply(_format_column)

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 100) for note in self.attrs.get("notes", [])]
        body = self.formatted().to_string(max_rows=pd.get_option("display.max_rows"))
        return "\n".join([self.attrs.get("title", ""), body, *notes]).lstrip("\n")

    def _repr_html_(self) -> str:
        body = self.formatted().to_html(border=0, max_rows=pd.get_option("display.max_rows"))
        notes = "<br>".join(escape(note) for note in self.attrs.get("notes", []))
        title = escape(self.attrs.get("title", ""))
        return f"<p><b>{title}</b></p>{body}<p><small>{notes}</small></p>"


def _format_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        return column
    return column.map(partial(_format_number, str(column.name)))


def _format_number(column: str, value: float) -> str:
    """With the digits that mean something in the column of this name."""
    if np.isnan(value):
        return ""
    if column.startswith("ess"):
        return f"{value:,.0f}"
    if column == "misplaced":
        return f"{value:.1%}"
    if column in ("elpd", "elpd_diff", "dse", "p") or abs(value) >= 1000:
        return f"{value:,.1f}"
    if column in ("r_hat", "weight", "p_worse", "pareto_k"):
        return f"{value:.3f}"
    if 0 < abs(value) < 1e-3:
        return f"{value:.2e}"
    return f"{value:.4f}" if abs(value) < 100 else f"{value:.1f}"


def parameter_rows(
    parameters: Iterable[str], labels: Sequence[str], parts: int
) -> Iterator[tuple[str, str, int]]:
    """A summary's rows, as (label, parameter, index): each component in turn, then the uniform."""
    for k, label in enumerate(labels):
        for name in ("peak", *parameters, "weights"):
            yield f"{name.removesuffix('s')} {label}", name, k
    if parts > len(labels):
        yield "weight uniform", "weights", len(labels)
