"""Long tables whose times begin only after the head, as when a logger's clock was set late."""

from dataclasses import replace
from itertools import islice

import numpy as np

from kjbayes.reading.cells import filled
from kjbayes.reading.sources.table import SourceTable, joined


def with_later_head(table: SourceTable) -> SourceTable | None:
    """A copy to infer the layout from, whose head has the rows that fill a column empty so far.

    None if there are no such rows. The data are still to be read from `table` itself.
    """
    if table.rest is None or "files" in table.details:
        return None
    empty = [k for k, column in table.head.columns.items() if not filled(column).any()]
    if not empty:
        return None

    parts = []
    rows = 0
    for batch in islice(table.batches(table.head.columns), 1, None):
        has_value = np.any([filled(batch.columns[k]) for k in empty], axis=0)
        parts.append(batch.take(has_value))
        rows += len(parts[-1])
        # A few rows would not show how the times are spaced.
        if rows >= len(table.head):
            break
    if not rows:
        return None

    head = joined(parts, "bytes in its first rows", "Keep only the columns needed.")
    first_rows = np.arange(min(rows, len(table.head)))
    return replace(table, head=head.take(first_rows))
