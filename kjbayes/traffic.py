"""What a traffic office asks of counts, and answers from a posterior about the average day.

`screen`, `volumes`, `average_day`, `forecast`, `fill_gaps`, `expand`, `unusual_days` and
`annual_average` take the counts themselves, and need no fit. The rest are those of `kj.answers`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kjbayes.answers import (
        Answer,
        arrival_times,
        busiest_hour,
        components,
        membership,
        peak_times,
        share,
    )
    from kjbayes.gaps.annual import annual_average
    from kjbayes.gaps.expand import expand
    from kjbayes.gaps.fill import fill_gaps, forecast
    from kjbayes.gaps.screen import screen
    from kjbayes.gaps.unusual import unusual_days
    from kjbayes.gaps.volumes import average_day, volumes

__all__ = [
    "Answer", "annual_average", "arrival_times", "average_day", "busiest_hour", "components",
    "expand", "fill_gaps", "forecast", "membership", "peak_times", "screen", "share",
    "unusual_days", "volumes",
]  # fmt: skip

# Names load on first use, so that work on plain counts does not wait for Numba.
_GAP_MODULES = {
    "annual_average": "annual",
    "average_day": "volumes",
    "expand": "expand",
    "fill_gaps": "fill",
    "forecast": "fill",
    "screen": "screen",
    "unusual_days": "unusual",
    "volumes": "volumes",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = f"gaps.{_GAP_MODULES[name]}" if name in _GAP_MODULES else "answers"
    return getattr(import_module(f"kjbayes.{module}"), name)


def __dir__() -> list[str]:
    return __all__
