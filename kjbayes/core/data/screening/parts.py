"""Suspect stretches of one lane or direction, which a reading's report keeps for their sum."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kjbayes.core.data.screening.counter import CounterData
from kjbayes.core.data.screening.stretch import Stretch, listed
from kjbayes.utils.units import Array

#: The key under which a report's facts hold the stretches.
PARTS_FACT = "suspect_parts"
#: Saved files keep a warning as plain text, so this opening is the only key to it.
PARTS_TAG = "One of the counts that are added up is suspect"


def parts_warning(found: Sequence[tuple[str, Stretch]]) -> str:
    return (
        f"{PARTS_TAG}: {listed(found)}. The sum keeps those days. If that sensor was at fault, "
        "leave them out with counts.without(kj.traffic.screen(counts)), or read the parts apart."
    )


def as_record(part: str, stretch: Stretch) -> dict[str, Any]:
    """In plain JSON types, since a report is saved with a fit."""
    return {
        "part": part,
        "start": str(stretch.start),
        "end": str(stretch.end),
        "kind": stretch.kind,
        "ratio": stretch.ratio if np.isfinite(stretch.ratio) else None,
    }


def days_by_kind(data: CounterData, dates: Array) -> dict[str, Array]:
    """For each kind but steps, the mask of the `dates` on which some part was so."""
    # After loading, a report is a plain dict.
    facts = getattr(data.report, "facts", data.report) or {}
    masks = {kind: np.zeros(len(dates), bool) for kind in ("stuck", "high", "low")}
    for record in facts.get(PARTS_FACT, ()):
        # While one part writes zeros, the sum is low.
        kind = "low" if record["kind"] == "zeros" else record["kind"]
        if kind in masks:
            start = np.datetime64(record["start"])
            end = np.datetime64(record["end"])
            masks[kind] |= (start <= dates) & (dates <= end)
    return masks
