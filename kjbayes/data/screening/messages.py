"""What a result says when it rests on days that the screen finds suspect."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kjbayes.data.calendar import Calendar
from kjbayes.data.counts import Counts
from kjbayes.data.screening.stretches import Screening, Stretch, screen_counters
from kjbayes.data.screening.wording import listed


def suspect_warning(data: object, calendar: Calendar | None = None) -> str:
    """The warning for `Counts`, or a dict of them; "" if nothing is suspect.

    It leaves likely outages to `outage_note`. Single events are not screened.
    """
    groups = data if isinstance(data, Mapping) else {None: data}
    counters = {key: own for key, own in groups.items() if isinstance(own, Counts)}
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
    sentences = []
    if faults:
        call = "counts.without(kj.traffic.screen(counts))"
        if list(counters) != [None]:
            call = (
                "its counter's without(), given that counter's rows of kj.traffic.screen(counters)"
            )
        sentences.append(
            f"Suspect days count as real: {listed(faults)}. Look at them with plot_days(). If the "
            f"counter was at fault, leave them out with {call}."
        )
    if steps:
        sentences.append(
            f"The volume changes for good: {listed(steps)}. An average across that date mixes two "
            "levels. If the counter changed and the traffic did not, leave out the wrong side "
            "with without([(first_date, last_date)])."
        )
    return " ".join(sentences)


def _is_outage(stretch: Stretch, data: Counts, screening: Screening) -> bool:
    """Whether `without_outages` would mend every day of it."""
    assert data.dates is not None
    rows = stretch.holds(data.dates) & data.exposure.any(axis=1)
    has_outage = screening.outages[rows].any(axis=1)
    return stretch.kind in ("zeros", "low") and bool(np.all(has_outage))
