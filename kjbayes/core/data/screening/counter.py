"""What the screen needs of one counter. `Counts` provides it, and so may call the screen."""

from typing import Any, Protocol

from kjbayes.utils.units import Array


class CounterData(Protocol):
    """A table of counts by day and bin. See `Counts` for the attributes."""

    counts: Array
    exposure: Array
    edges: Array
    dates: Array | None
    unit: str
    report: Any

    @property
    def day_totals(self) -> Array: ...
