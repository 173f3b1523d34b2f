"""The three regressions that give each counter's expected days.

Each is fitted to the residuals of the one before. studies/gap_stages.py measures what each earns.
"""

from kjbayes.traffic.calendar_fit import fit_calendar
from kjbayes.traffic.expectation import FEWEST_DAYS_TO_REGRESS, Expectation
from kjbayes.traffic.nearby_days import add_nearby_days
from kjbayes.traffic.other_counters import add_other_counters
from kjbayes.traffic.series import Series


def expected_days(counters: list[Series]) -> list[Expectation]:
    expectations = [fit_calendar(series) for series in counters]

    long_enough = [
        number
        for number, series in enumerate(counters)
        if series.observed.sum() >= FEWEST_DAYS_TO_REGRESS
    ]
    for number in long_enough:
        if counters[number].dates is not None:
            expectations[number] = add_nearby_days(expectations[number])

    if len(long_enough) > 1:
        improved = add_other_counters([expectations[number] for number in long_enough])
        for number, expectation in zip(long_enough, improved, strict=True):
            expectations[number] = expectation
    return expectations
