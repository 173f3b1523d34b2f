"""What a pointwise likelihood needs of each event: its interval, and its day's exposure."""

from typing import Any, NamedTuple, Self

import numpy as np

from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.data.rounding import EDGE_NUDGE, alignment
from kjbayes.utils.units import TAU, Array, to_radians, wrap


def log_interval_width(data: Observations) -> float:
    """The log of the step, in radians, to which events were rounded; 0 for any other data.

    A rounded event's log probability, less this, is a log density per radian.
    """
    if isinstance(data, Events) and data.resolution:
        return float(np.log(to_radians(data.resolution, data.unit)))
    return 0.0


def rounding_note(data: Observations) -> str:
    """A line for the summary of a fit to rounded events, or else an empty string."""
    if not (isinstance(data, Events) and data.resolution):
        return ""
    step = f"{data.resolution:.4g} {data.unit}"
    if data.unit == "hours":
        step = f"{data.resolution * 60:.4g} min"
    return (
        f"The values are rounded to {step}, so each is fitted as an interval and scored as a "
        "density per radian. kj.Events(..., resolution=0) takes them as exact."
    )


class Rounding(NamedTuple):
    """The equal intervals that rounded events stand for.

    An angle that was recorded x steps from 0 belongs to the interval floor(x + `shift`).
    """

    edges: Array
    shift: float

    @classmethod
    def of(cls, data: Events) -> Self | None:
        if not data.resolution:
            return None
        edges = data.weighted_terms().edges
        aligned = alignment(data.values, len(edges) - 1, data.unit)
        return cls(edges, aligned.shift)

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    def interval_of(self, xp: Any, recorded: Any) -> Any:
        """The index of each recorded angle's interval. `xp` is NumPy or PyTensor."""
        place = recorded * (self.steps / TAU) + (self.shift + EDGE_NUDGE)
        return xp.floor(place).astype("int64") % self.steps

    def recorded(self, exact: Array) -> Array:
        """Exact angles as they would have been written down."""
        step = TAU / self.steps
        interval = np.floor((exact - self.edges[0]) / step) % self.steps
        # Data that lie on whole steps must tie exactly with their replicates.
        offset = round(0.5 - self.shift, 6)
        return wrap((interval + offset) * step)


class Coverage(NamedTuple):
    """Each event's row of `patterns` gives its day's exposure in the arcs between `edges`."""

    edges: Array
    patterns: Array
    pattern_of_event: Array

    @classmethod
    def of(cls, data: Events) -> Self:
        terms = None if data.windows is None else data.weighted_terms(exact=True)
        if terms is None or not len(terms.totals):
            whole_circle = np.array([0, TAU])
            return cls(whole_circle, np.ones((1, 1)), np.zeros(data.n, dtype=np.int64))

        # Pattern 0 is that of a day that was observed throughout.
        patterns = np.vstack([np.ones(len(terms.edges) - 1), terms.patterns])
        pattern_weights = data.day_weights(terms)[:, len(terms.counts) :]
        has_pattern = pattern_weights.toarray() != 0
        pattern_of_day = np.where(has_pattern.any(axis=1), 1 + has_pattern.argmax(axis=1), 0)
        day_of_event = np.zeros(data.n, dtype=np.int64)
        if data.dates is not None:
            _, day_of_event = np.unique(data.dates, return_inverse=True)

        # Neighbouring bins that no pattern tells apart are joined into one arc.
        changes = np.diff(patterns).any(axis=0)
        starts = np.flatnonzero(np.append(True, changes))
        edges = terms.edges[[*starts, -1]]
        return cls(edges, patterns[:, starts], pattern_of_day[day_of_event])

    @property
    def is_complete(self) -> bool:
        return bool((self.patterns == 1).all())
