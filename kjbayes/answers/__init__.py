"""Every answer about a day, each with a credible interval and in the data's unit.

Subtract two answers for the difference between two days, such as weekdays and weekends.
"""

from kjbayes.answers.activity import activity_level, overlap
from kjbayes.answers.answer import Answer
from kjbayes.answers.arrivals import arrival_times
from kjbayes.answers.overlap_answer import Overlap
from kjbayes.answers.peaks import busiest_hour, peak_times
from kjbayes.answers.quantities import components, membership, share

__all__ = [
    "Answer", "Overlap", "activity_level", "arrival_times", "busiest_hour", "components",
    "membership", "overlap", "peak_times", "share",
]  # fmt: skip
