"""The answers of `kj.answers` that `kj.traffic` also gives."""

from kjbayes.answers import (
    Answer,
    arrival_times,
    busiest_hour,
    components,
    membership,
    peak_times,
    share,
)

__all__ = [
    "Answer",
    "arrival_times",
    "busiest_hour",
    "components",
    "membership",
    "peak_times",
    "share",
]
