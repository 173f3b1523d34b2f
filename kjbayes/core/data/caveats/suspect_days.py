"""What a result says when it rests on days that the screen finds suspect."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kjbayes.core.data.calendar import Calendar
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.screening.search import Screening, screen_counters
from kjbayes.core.data.screening.stretch import Stretch, listed
from kjbayes.utils.alerts import Problem

_LEAVE_OUT = (
    "Look at the days with plot_days(). If the counter was at fault, leave them out with "
    "counts.without(kj.traffic.screen(counts))."
)
_LEAVE_OUT_OF_EACH = (
    "List the days with suspect = kj.traffic.screen(counters). If a counter was at fault, leave "
    "them out with counters[name].without(suspect[suspect['counter'] == name])."
)
_MIND_THE_STEP = (
    "An average across a step mixes two levels. If the counter changed and the traffic did not, "
    "leave out the wrong side with without([(first_date, last_date)])."
)


def suspect_warning(data: object, calendar: Calendar | None = None) -> str:
    """The warning for `Counts`, or a dict of them; "" if nothing is suspect.

    It leaves likely outages to `outage_note`. Single events are not screened.
    """
    groups = data if isinstance(data, Mapping) else {None: data}
    counters = {key: group for key, group in groups.items() if isinstance(group, Counts)}
    return warning_of(counters, screen_counters(list(counters.values()), calendar))


def warning_of(counters: Mapping[Any, Counts], screenings: Sequence[Screening]) -> str:
    """`suspect_warning` for counters that have been screened."""
    faults = []
    steps = []
    for (key, data), screening in zip(counters.items(), screenings, strict=True):
        for stretch in screening.stretches:
            if stretch.kind == "step":
                steps.append((key, stretch))
            elif not _is_outage(stretch, data, screening):
                faults.append((key, stretch))

    causes = []
    advice = []
    if faults:
        causes.append(f"Suspect days count as real: {listed(faults)}.")
        advice.append(_LEAVE_OUT if list(counters) == [None] else _LEAVE_OUT_OF_EACH)
    if steps:
        causes.append(f"The volume takes a lasting step: {listed(steps)}.")
        advice.append(_MIND_THE_STEP)
    return Problem(" ".join(causes), " ".join(advice))


def _is_outage(stretch: Stretch, data: Counts, screening: Screening) -> bool:
    """Whether `without_outages` would leave out something of every day of it."""
    assert data.dates is not None
    rows = stretch.holds(data.dates) & data.exposure.any(axis=1)
    has_outage = screening.outages[rows].any(axis=1)
    return stretch.kind in ("zeros", "low") and bool(np.all(has_outage))
