"""Camtrap DP may list an animal for its event, and again for each of the event's images.

An *event* here is that standard's: a sequence of images that were classified together.
"""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from kjbayes.cameras import standards
from kjbayes.cameras.species import BLANK_FRAME, NO_ANIMAL, OTHER_SPECIES, UNIDENTIFIED, WANTED
from kjbayes.cameras.tables import named
from kjbayes.parsing.arrow_text import matches
from kjbayes.reading.cells import as_text, filled
from kjbayes.reading.report import Report
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.utils.units import Array


class EventClassifications:
    """What each event's row shows, gathered batch by batch. `columns` are those that it reads."""

    def __init__(self, table: SourceTable) -> None:
        self._level_columns = named(table, standards.LEVEL)
        self._event_columns = named(table, standards.EVENT) if self._level_columns else []
        self.columns = self._level_columns + self._event_columns
        self._batches: list[pd.DataFrame] = []

    def levels_of(self, batch: Batch) -> dict[str, Array]:
        """Each row's `event`, or "", and whether it is the row of one `image`."""
        events = np.full(len(batch), "", object)
        for position in self._event_columns:
            text = as_text(batch.columns[position])
            events = pc.if_else(filled(text), text, "").to_numpy(zero_copy_only=False)

        is_image = np.zeros(len(batch), bool)
        for position in self._level_columns:
            is_image = matches(as_text(batch.columns[position]), "^media$")
        return {"event": events, "image": is_image}

    def add(self, batch: Batch, keys: Array, shown: pd.Categorical) -> None:
        if not self._event_columns:
            return
        rows = pd.DataFrame({"key": keys, "shown": shown, **self.levels_of(batch)})
        is_event = ~rows["image"] & (rows["event"] != "")
        self._batches.append(rows[is_event].drop_duplicates())

    def without_their_images(self, rows: pd.DataFrame, report: Report) -> pd.DataFrame:
        """An event's row stands for its images, unless it leaves them unidentified."""
        if not rows["image"].any():
            return rows.drop(columns=["event", "image"])

        counted = self._of_events_showing(rows, [WANTED]) | _during_an_event(rows)
        classified = self._of_events_showing(rows, [BLANK_FRAME, NO_ANIMAL, OTHER_SPECIES])
        unidentified = self._of_events_showing(rows, [UNIDENTIFIED])
        overruled = classified & ~counted & ~unidentified

        lines = rows["line"].to_numpy()
        report.leave_out("an image of an event that has its own row", lines[counted])
        report.leave_out("an image of an event that is classified otherwise", lines[overruled])
        return rows[~counted & ~overruled].drop(columns=["event", "image"])

    def _of_events_showing(self, rows: pd.DataFrame, shown: list[str]) -> Array:
        """Mask of the images whose event has a row that shows one of these."""
        if not self._batches:
            return np.zeros(len(rows), bool)
        events = pd.concat(self._batches)
        events = events[events["shown"].isin(shown)]
        showing = pd.MultiIndex.from_frame(events[["key", "event"]])
        event_of_row = pd.MultiIndex.from_frame(rows[["key", "event"]])
        mask: Array = event_of_row.isin(showing) & rows["image"].to_numpy()
        return mask


def _during_an_event(rows: pd.DataFrame) -> Array:
    """Mask of the images that name no event, but were taken during one of the same species."""
    ordered = rows.sort_values(["local", "image"])
    keys = ordered["key"]
    is_image = ordered["image"]

    lengths = ordered["length"].fillna(pd.Timedelta(0))
    event_ends = (ordered["local"] + lengths).mask(is_image)
    latest_end = event_ends.groupby(keys).cummax()
    latest_end = latest_end.groupby(keys).ffill()

    names_no_event = ordered["event"] == ""
    during = is_image & names_no_event & (ordered["local"] <= latest_end)
    mask: Array = during.sort_index().to_numpy()
    return mask
