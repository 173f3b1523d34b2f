"""Outlying days, ranked by their Mahalanobis distance under the multivariate Student t.

Each is described by the one-parameter change that explains most of its residuals: of volume, of
timing, or in a stretch of bins, which a scan over all stretches finds.
"""

from typing import Any

import numpy as np
import pandas as pd

from kjbayes.core.days.student_t import inverse_anscombe
from kjbayes.traffic.caveats import as_notes, warned
from kjbayes.traffic.imputation import Imputer
from kjbayes.traffic.series import ENOUGH_DAYS, Series
from kjbayes.traffic.sources import Source, network_of
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array, position, shift_unit

# A stretch has its two ends to choose, so it must explain this much more than a change of volume.
_STRETCH_HANDICAP = 1.25
# A stretch longer than this share of the day is a change of volume.
_LONGEST_STRETCH = 0.6


@one_blas_thread
def unusual_days(fit: Source, *, holidays: Any = None) -> Table:
    """Every observed day, with the least expected first.

    A day is judged against its calendar and covariates, the days around it and other counters. So
    outages that were stored as zeros, closures and unlisted holidays come first.

    Parameters
    ----------
    fit : Counts, dict of Counts, Regression or Posterior
    holidays : str or dates, optional
        As for `fill_gaps`.

    Returns
    -------
    DataFrame
        The `day`, its `group` for a dict of counters, and its `surprise`, which is −log₁₀ of
        the chance of as odd a day under a Student t. Real days have heavier tails, so use it to
        rank them. `observed` and `expected` are totals over the time observed. `kind` is "volume",
        "timing" or "stretch", whichever explains most, and `how` says it in words.

    References
    ----------
    Liu and Rubin (1995). ML estimation of the t distribution using EM and its extensions, ECM and
    ECME. Statistica Sinica 5, 19–39.
    """
    network = network_of(fit, holidays)
    days = [int(series.observed.sum()) for series in network.counters]
    if max(days) < ENOUGH_DAYS:
        raise ValueError(
            f"What is unusual cannot be told from {max(days)} days. Give {ENOUGH_DAYS} or more."
        )

    # What is expected is learnt without the suspect days, or a long fault would pass for usual.
    imputers = network.without_suspect_cells.imputers
    rows = []
    for series, imputer in zip(network.counters, imputers, strict=True):
        rows += _days_of(series, imputer, network.unit)
    table = pd.DataFrame(rows).sort_values("surprise", ascending=False, kind="stable")

    notes = ["surprise ranks the days. Real counters have more high ones than chance would give."]
    if min(days) < ENOUGH_DAYS:
        notes.append(f"Warning: a counter has only {min(days)} days, too few to judge them by.")
    notes += warned(network.caveats)
    notes += as_notes(filter(None, [network.suspect_warning, network.outage_warning]))
    result = Table(table.reset_index(drop=True))
    result.attrs.update(title="Days, with the least expected first", notes=notes)
    return result


def _days_of(series: Series, imputer: Imputer, unit: str) -> list[dict[str, object]]:
    """A row of the table for each observed day."""
    mean = imputer.expectation.mean
    scores = imputer.outlier_scores(series.transformed)
    expected = inverse_anscombe(mean) * series.exposure
    rows = []
    for day in np.flatnonzero(series.observed).tolist():
        variances = np.diag(imputer.kind_of(day).with_poisson_floor.covariance)
        precisions = (series.exposure[day] > 0) / variances
        residuals = np.nan_to_num(series.transformed[day] - mean[day])
        kind, stretch, shift = _explanation(residuals, mean[day], precisions, series.edges)

        how = _change(series.counts[day, stretch].sum(), expected[day, stretch].sum())
        if kind == "stretch":
            start = position(series.edges[stretch.start], unit)
            end = position(series.edges[stretch.stop], unit)
            how = f"{how} from {start} to {end}"
        elif kind == "timing":
            name, per_radian = shift_unit(unit)
            direction = "late" if shift > 0 else "early"
            how = f"{abs(shift) * per_radian:.0f} {name} {direction}"

        row: dict[str, object] = {"day": day if series.dates is None else series.dates[day]}
        if series.key is not None:
            row["group"] = series.key
        row["surprise"] = scores[day]
        row["observed"] = series.counts[day].sum()
        row["expected"] = expected[day].sum()
        rows.append(row | {"kind": kind, "how": how})
    return rows


def _explanation(
    residuals: Array, mean: Array, precisions: Array, edges: Array
) -> tuple[str, slice, float]:
    """Which change explains most of a day's residuals, the bins that it covers, and any shift.

    A change along x lowers the weighted sum of squares by its score² over its information:
    (Σ p x r)² / Σ p x². For volume x is the mean, and for timing the mean's derivative by delay.
    """
    scores = np.append(0, np.cumsum(precisions * mean * residuals))
    information = np.append(0, np.cumsum(precisions * mean**2))
    volume_gain = scores[-1] ** 2 / information[-1]

    first, last = np.triu_indices(len(scores), 1)
    stretch_information = information[last] - information[first] + 1e-12
    stretch_gains = (scores[last] - scores[first]) ** 2 / stretch_information
    stretch_gains[last - first > _LONGEST_STRETCH * len(mean)] = 0
    best = stretch_gains.argmax()

    derivative = (np.roll(mean, 1) - np.roll(mean, -1)) / (2 * np.diff(edges))
    timing_score = precisions * derivative @ residuals
    shift = timing_score / (precisions @ derivative**2 + 1e-12)
    timing_gain = shift * timing_score

    if stretch_gains[best] > _STRETCH_HANDICAP * max(volume_gain, timing_gain):
        return "stretch", slice(first[best], last[best]), 0.0
    kind = "timing" if timing_gain > volume_gain else "volume"
    return kind, slice(None), float(shift)


def _change(counted: float, expected: float) -> str:
    if not counted:
        return "nothing counted"
    if counted > 3 * expected:
        return f"{counted:,.0f} counted for {expected:,.0f} expected"
    change = counted / expected - 1
    return f"{abs(change):.0%} {'more' if change > 0 else 'fewer'}"
