"""The notes under a posterior's summary, which say how to read its rows."""

import numpy as np

from kjbayes.core.data.single_events import rounding_note
from kjbayes.core.data.variation import ENOUGH_DAYS
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.core.estimation.label_switching import undo_label_switching
from kjbayes.core.results.trace import Trace

# A smaller fraction of draws would print as 0%.
_LEAST_FRACTION_REPORTED = 0.005


def summary_notes(trace: Trace, draws: MixtureDraws, prob: float) -> list[str]:
    """For the relabelled `draws` of `trace`. A note that does not apply is empty."""
    data = trace.map.data
    units_note = (
        f"{prob:.0%} intervals. peak (a component's mode) and mu are in {data.unit}. For the "
        "whole curve's peaks, see kj.answers.peak_times."
    )
    labels_note = _names_note(trace, draws) if draws.names else _order_note(draws)
    return [_variation_note(trace), rounding_note(data), units_note, labels_note]


def _variation_note(trace: Trace) -> str:
    """Whether the intervals allow for clustering by day."""
    days = trace.map.data.n_days
    if trace.ratios is not None:
        low, high = np.sqrt(trace.ratios.dispersions[[0, -1]])
        return (
            f"variation='days': the average of {days:,} days that differ. Intervals are "
            f"{low:.1f} to {high:.1f} times wider for it, depending on the quantity."
        )

    note = "variation='none': events are taken as independent."
    if days != 1:
        note += f" If the {days:,} days differ, the intervals are too narrow."
    if 1 < days < ENOUGH_DAYS:
        note += f" From {ENOUGH_DAYS} days, variation='days' is the default."
    return note


def _names_note(trace: Trace, draws: MixtureDraws) -> str:
    """How often the names of stated peaks switch between components."""
    relabelled = undo_label_switching(draws.space, draws.points, trace.map.point_by_name)
    named = slice(len(draws.names))
    differs = relabelled[:, named] != draws.points[:, named]
    switched = differs.any(axis=1).mean()
    if not switched:
        return ""
    return (
        f"In {switched:.1%} of draws a name is on another component than usual, as its prior "
        "allows. That widens its rows. A smaller sd holds it to one peak."
    )


def _order_note(draws: MixtureDraws) -> str:
    """How often the summary's labels differ from those of `idata`, which sorts each draw."""
    concentration = draws.space.family.parameters[1]
    rises = np.diff(draws.params[concentration]) > 0
    out_of_order = rises.any(axis=1).mean()
    if out_of_order < _LEAST_FRACTION_REPORTED:
        return ""
    return (
        f"Rows follow peaks. In {out_of_order:.0%} of draws, idata's order by {concentration} "
        "differs."
    )
