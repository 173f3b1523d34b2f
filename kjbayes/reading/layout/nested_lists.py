"""JSON records that each hold a long list, which may be their data or only a route or some tags."""

import numpy as np

from kjbayes.reading import vocabulary
from kjbayes.reading.layout.detection import TableLayout, find_layout
from kjbayes.reading.options import Options
from kjbayes.reading.sources.json_records import list_advice
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.spacing import seconds_of, spacing
from kjbayes.utils.units import Array

# Fewer records than this are more likely the sites or the days that their lists belong to.
_FEWEST_EVENTS = 20


def layout_beside_lists(
    table: SourceTable, options: Options, chosen: Array, labels: set[int]
) -> TableLayout:
    """As `find_layout`. Lists are passed over if the other fields make sense without them."""
    lists = table.details.get("lists")
    if not lists:
        return find_layout(table, options, chosen, labels)

    named_as_data = [name for name in lists if _names_data(name)]
    advice = list_advice((named_as_data or lists)[0])
    try:
        layout = find_layout(table, options, chosen, labels)
    except ValueError as error:
        raise ValueError(f"{advice} Without it: {error}") from None

    stated = options.time or options.rows_are_events
    guessed_events = not (stated or layout.counts or layout.angle is not None)
    if guessed_events and (named_as_data or _are_unlike_events(layout)):
        raise ValueError(f"{advice} If each record is one event, give count=False (--count none).")
    return layout


def _names_data(name: str) -> bool:
    return vocabulary.COUNT(name) or vocabulary.COUNTED(name) or vocabulary.names_time(name)


def _are_unlike_events(layout: TableLayout) -> bool:
    """Whether the records are too few, or too evenly spaced, to be events themselves."""
    if layout.all_stamps is None:
        return False
    stamps = layout.all_stamps[~np.isnat(layout.all_stamps)]
    return len(stamps) < _FEWEST_EVENTS or spacing(seconds_of(stamps)).is_regular
