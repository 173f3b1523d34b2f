"""The days that were least expected, and how each differs."""

from typing import Any

import numpy as np
import pandas as pd

from kjbayes.core.days.student_t import to_counts
from kjbayes.traffic.caveats import as_notes, warned
from kjbayes.traffic.imputation import Completer
from kjbayes.traffic.series import ENOUGH_DAYS, Series
from kjbayes.traffic.sources import Source, network_of
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array, position, shift_unit

# A stretch has its two ends to choose, so it must explain this much more than a change of volume.
_STRETCH_HANDICAP = 1.25
_LONGEST_STRETCH = 0.6


@one_blas_thread
def unusual_days(fit: Source, *, holidays: Any = None) -> Table:
    """Every watched day, with the least expected first.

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
        rank them. `observed` and `expected` are totals over the time watched. `kind` is "volume",
        "timing" or "stretch", whichever explains most, and `how` says it in words.

    References
    ----------
    Liu and Rubin (1995). ML estimation of the t distribution using EM and its extensions, ECM and
    ECME. Statistica Sinica 5, 19–39.
    """
    network = network_of(fit, holidays)
    days = [int(series.watched.sum()) for series in network.counters]
    if max(days) < ENOUGH_DAYS:
        raise ValueError(
            f"What is unusual cannot be told from {max(days)} days. Give {ENOUGH_DAYS} or more."
        )
    # What is expected is learnt without the suspect days, or a long fault would pass for usual.
    judged = zip(network.counters, network.without_suspect_cells.completers, strict=True)
    rows = [row for series, one in judged for row in _days_of(series, one, network.unit)]
    table = pd.DataFrame(rows).sort_values("surprise", ascending=False, kind="stable")
    result = Table(table.reset_index(drop=True))
    notes = ["surprise ranks the days. Real counters have more high ones than chance would give."]
    if min(days) < ENOUGH_DAYS:
        notes.append(f"Warning: a counter has only {min(days)} days, too few to judge them by.")
    notes += warned(network.caveats) + as_notes(filter(None, [network.suspect, network.outages]))
    result.attrs.update(title="Days, with the least expected first", notes=notes)
    return result


def _days_of(series: Series, completer: Completer, unit: str) -> list[dict[str, Any]]:
    own, surprises, edges = completer.expectation, completer.surprises(series.roots), series.edges
    expected, rows = to_counts(own.mean) * series.exposure, []
    for day in np.flatnonzero(series.watched).tolist():
        precisions = (series.exposure[day] > 0) / np.diag(
            completer.kind_of(day).with_chance.covariance
        )
        misses = np.nan_to_num(series.roots[day] - own.mean[day])
        kind, stretch, shift = _explanation(misses, own.mean[day], precisions, edges)
        how = _change(series.counts[day, stretch].sum(), expected[day, stretch].sum())
        if kind == "stretch":
            ends = (position(edges[end], unit) for end in (stretch.start, stretch.stop))
            how = "{} from {} to {}".format(how, *ends)
        elif kind == "timing":
            name, per_radian = shift_unit(unit)
            how = f"{abs(shift) * per_radian:.0f} {name} {'late' if shift > 0 else 'early'}"
        rows.append(
            {"day": day if series.dates is None else series.dates[day]}
            | ({} if series.key is None else {"group": series.key})
            | {"surprise": surprises[day], "observed": series.counts[day].sum()}
            | {"expected": expected[day].sum(), "kind": kind, "how": how}
        )
    return rows


def _explanation(
    misses: Array, mean: Array, precisions: Array, edges: Array
) -> tuple[str, slice, float]:
    """Which change accounts for most of the misses, the bins that it covers, and any shift."""
    pulls = np.append(0, np.cumsum(precisions * mean * misses))
    sizes = np.append(0, np.cumsum(precisions * mean**2))
    first, last = np.triu_indices(len(pulls), 1)
    gains = (pulls[last] - pulls[first]) ** 2 / (sizes[last] - sizes[first] + 1e-12)
    gains[last - first > _LONGEST_STRETCH * len(mean)] = 0
    volume, best = pulls[-1] ** 2 / sizes[-1], gains.argmax()
    slope = (np.roll(mean, 1) - np.roll(mean, -1)) / (2 * np.diff(edges))
    shift = precisions * slope @ misses / (precisions @ slope**2 + 1e-12)
    timing = shift * (precisions * slope @ misses)
    if gains[best] > _STRETCH_HANDICAP * max(volume, timing):
        return "stretch", slice(first[best], last[best]), 0.0
    return "timing" if timing > volume else "volume", slice(None), float(shift)


def _change(counted: float, expected: float) -> str:
    if not counted:
        return "nothing counted"
    if counted > 3 * expected:
        return f"{counted:,.0f} counted for {expected:,.0f} expected"
    change = counted / expected - 1
    return f"{abs(change):.0%} {'more' if change > 0 else 'fewer'}"
