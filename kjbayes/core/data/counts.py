"""Counts in bins, by day."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core.data.base import CircularData, check_bins, day_matrix
from kjbayes.core.data.checks.plausibility import (
    count_marker_warning,
    omitted_zeros_warning,
    padding_warning,
    repeated_day_warning,
    running_total_warning,
    stray_date_warning,
)
from kjbayes.core.data.count_values import (
    as_table,
    checked_counts,
    checked_dates,
    checked_edges,
    checked_exposure,
    dates_of_rows,
)
from kjbayes.core.data.coverage import coverage_patterns
from kjbayes.core.data.labels import Binned, by_labels
from kjbayes.core.data.screening.parts import PARTS_OPENING, days_by_kind
from kjbayes.core.data.screening.search import outages_of
from kjbayes.core.data.screening.table import stretches_in
from kjbayes.core.data.screening.zero_runs import rows_by_date, runs_of
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.parsing.stamps import extremes
from kjbayes.utils.alerts import DataWarning, collecting, warn
from kjbayes.utils.units import TAU, Array, from_radians, position, working_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.sparse import csr_array

_LIKELY_OUTAGE = "Likely outage"


def outage_warning(runs: int, start: str, end: str) -> str:
    return (
        f"{_LIKELY_OUTAGE}: {runs:,} run{'s' * (runs > 1)} of zeros, or nearly, at usually busy "
        f"hours, the longest from {start} to {end}. The zeros are kept. Unless nothing passed "
        "then, leave them out with without_outages() (--without-outages)."
    )


class Counts(CircularData):
    """Counts in bins of the circle, such as vehicles per quarter of an hour.

    Parameters
    ----------
    counts : array_like, shape (bins,) or (days, bins)
        NaN means not observed, and 0 that none passed. Fractions are allowed. The index of a
        Series, or the columns of a DataFrame, place the bins if they are numbers in `unit`, times,
        intervals or points of the compass.
    edges : array_like, shape (bins + 1,), optional
        Ascending, in `unit`, over at most one turn. By default, equal parts of the circle from 0.
    unit : {"radians", "degrees", "hours", "days"}
        The unit of `edges`, and of summaries and plots. Fractions of a day are kept as hours.
    dates : array_like, shape (days,), optional
        The date of each row. A DataFrame's DatetimeIndex is used by default.
    exposure : array_like, optional
        How many times each cell was watched, where that is not once: 0.5 for half of an
        interval, or 2 for the hour that a clock change repeats.
    axial : bool
        Whether the bins are of axes, for which one turn is 180°; see `Events`.
    missing : number or list, optional
        Counts that mean not observed, such as 9999.

    Attributes
    ----------
    counts, exposure : ndarray, shape (days, bins)
        Exposure is 0 where the count is NaN.
    edges : ndarray
        In radians.
    dates : ndarray of datetime64[D], or None
    """

    def __init__(
        self,
        counts: ArrayLike,
        edges: ArrayLike | None = None,
        unit: str = "radians",
        *,
        dates: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        axial: bool = False,
        missing: Any = None,
    ) -> None:
        unit, factor = working_unit(unit, axial)
        given = as_table(counts)
        table = checked_counts(given, missing)
        stated = None if edges is None else np.asarray(edges, dtype=float) * factor
        found = Binned(table, unit, stated)
        if isinstance(given, pd.Series | pd.DataFrame):
            labels = given.index if isinstance(given, pd.Series) else given.columns
            found = by_labels(table, labels, unit, factor, stated)
            if exposure is not None and not np.array_equal(found.counts, table, equal_nan=True):
                watched = checked_exposure(exposure, table)
                exposure = np.nan_to_num(by_labels(watched, labels, unit, factor, stated).counts)
                exposure = np.where(exposure == 0, 1, exposure)
        if dates is None:
            dates = dates_of_rows(given) if isinstance(given, pd.DataFrame) else found.dates
        self.counts, self.unit = found.counts, found.unit
        self.edges = checked_edges(found.edges, self.counts.shape[1], self.unit)
        exposure = found.exposure if exposure is None else exposure
        self.exposure = checked_exposure(exposure, self.counts)
        self.dates = None if dates is None else checked_dates(dates)
        if self.dates is not None and self.dates.shape != self.counts.shape[:1]:
            raise ValueError(
                f"dates has {self.dates.size} entries for {len(self.counts)} rows of counts. "
                "Give one date a row."
            )
        # Tallies are cached, so a later edit would go unseen.
        for array in (self.counts, self.edges, self.exposure):
            array.flags.writeable = False
        self._warn_of_odd_counts()

    def _warn_of_odd_counts(self) -> None:
        day, cell = np.unravel_index(np.nanargmax(self.counts), self.counts.shape)
        times = np.arange(len(self.counts))[:, None] + self.edges[:-1] / TAU
        for message in (
            count_marker_warning(self.counts, f"row {day}, bin {cell}"),
            running_total_warning(self.counts.ravel(), times.ravel()),
            omitted_zeros_warning(self.counts),
            # Over several days, a place that closes at night is the likelier cause.
            padding_warning(self.counts) if len(self.counts) == 1 and self.unit == "hours" else "",
            self._outage_warning(),
            "" if self.dates is None else stray_date_warning(self.dates, extremes(self.dates)),
            "" if self.dates is None else repeated_day_warning(self.counts, self.dates),
        ):
            if message:
                warn(message, DataWarning)

    @cached_property
    def outages(self) -> Array:
        """Mask, shaped like `counts`, of the cells that `without_outages` leaves out."""
        found = outages_of(self)
        found.flags.writeable = False
        return found

    def _outage_warning(self) -> str:
        if not self.outages.any():
            return ""
        order = rows_by_date(self)
        runs = runs_of(self.outages[order], self.exposure[order] > 0)
        rows, bins = np.divmod(runs.ends()[np.bincount(runs.run).argmax()], self.counts.shape[1])
        ends = []
        for row, edge in zip(order[rows], self.edges[bins + np.arange(2)], strict=True):
            turns = int(edge / TAU + 1e-9) if self.unit == "hours" else 0
            day = (
                f"row {row + turns}"
                if self.dates is None
                else str(self.dates[row] + np.timedelta64(turns, "D"))
            )
            ends.append(f"{day} {position(edge, 'hours')}" if self.unit == "hours" else day)
        return outage_warning(int(runs.run[-1]) + 1, *ends)

    def without_outages(self) -> Counts:
        """A copy in which likely outages are NaN, as not observed, and no longer zeros.

        These are the zeros and the nearly dead days that `kj.traffic.screen` finds. Zeros must run
        for three hours or more, in which the nearest days of the same weekday lead one to expect
        50 or more. A season that fades out, or that is silent in other years too, is no outage.
        One abrupt closure looks like one: then keep the zeros.

        Returns
        -------
        Counts
            With the same rows. `outages` marks the cells that it leaves out.
        """
        return self._without_cells(self.outages, "likely outages")

    def without(self, stretches: Any) -> Counts:
        """A copy in which some days are NaN, as not observed.

        Parameters
        ----------
        stretches : DataFrame or pairs of dates
            This counter's rows from `kj.traffic.screen`, whose steps are left alone. Or the first
            and last date of each stretch, such as ``[("2024-03-01", "2024-03-10")]``.

        Returns
        -------
        Counts
            With the same rows.
        """
        dates = self._dates_for("without")
        rows = np.zeros(len(dates), bool)
        for stretch in stretches_in(stretches):
            if stretch.end < dates.min() or stretch.start > dates.max():
                warn(
                    f"The stretch from {stretch.start} to {stretch.end} lies outside the counts, "
                    f"which run from {dates.min()} to {dates.max()}. Check its year and counter.",
                    DataWarning,
                )
            if stretch.kind != "step":
                rows |= stretch.holds(dates)
        cells = rows[:, None] & (self.exposure > 0)
        if cells.sum() == (self.exposure > 0).sum():
            raise ValueError("The stretches cover every day of the counts. Leave out fewer.")
        days = len(np.unique(dates[cells.any(axis=1)]))
        return self._without_cells(cells, f"on {days:,} chosen day{'s' * (days > 1)}")

    def plot_days(self, stretches: Any = None, ax: Axes | None = None) -> Axes:
        """Plot the daily totals against the date, with gaps and suspect stretches marked.

        Parameters
        ----------
        stretches : DataFrame or pairs of dates, optional
            As for `without`. By default none are marked.
        ax : Axes, optional
            By default, a new one.

        Returns
        -------
        Axes
            Its scale is logarithmic if a few days would otherwise flatten the rest.
        """
        from kjbayes.core.data.screening.plot import plot_days

        self._dates_for("plot_days")
        return plot_days(self, [] if stretches is None else stretches_in(stretches), ax)

    def _dates_for(self, method: str) -> Array:
        if self.dates is None:
            raise ValueError(f"{method} needs counts with dates. Give kj.Counts its dates.")
        return self.dates

    def _without_cells(self, cells: Array, reason: str) -> Counts:
        counts = np.where(cells, np.nan, self.counts)
        edges = from_radians(self.edges, self.unit)
        with collecting():  # these counts have been judged already
            mended = Counts(counts, edges, self.unit, dates=self.dates, exposure=self.exposure)
        mended.edges = self.edges
        mended.report = deepcopy(self.report)
        mended.notes = self.notes
        if cells.any():
            mended.notes += (f"left out: {cells.sum():,} intervals, {reason}",)
        if not (self.outages & ~cells).any():
            mended._withdraw(_LIKELY_OUTAGE)
        if self.dates is not None:
            in_parts = np.any(list(days_by_kind(self, self.dates).values()), axis=0)
            if in_parts.any() and not mended.exposure[in_parts].any():
                mended._withdraw(PARTS_OPENING)
        return mended

    def _withdraw(self, opening: str) -> None:
        """Take a warning that no longer holds out of the notes and the report."""
        self.notes = tuple(note for note in self.notes if opening not in note)
        # After loading, a report is a plain dict.
        record = getattr(self.report, "__dict__", self.report) or {}
        if "warnings" in record:
            record["warnings"] = [text for text in record["warnings"] if opening not in text]

    @property
    def n(self) -> float:
        total = float(self.day_totals.sum())
        return int(total) if total.is_integer() else total

    @property
    def n_days(self) -> int:
        return int((self.day_totals > 0).sum())

    def histogram(self, bins: int = 24) -> Array:
        """Plain totals in equal bins from angle 0, with no correction for coverage.

        A count whose own bin straddles an edge is shared in proportion to width.
        """
        check_bins(bins)
        # In units of the new bins, rounded so that edges which should coincide do.
        edges = (self.edges * bins / TAU).round(9)
        edges = edges - edges[0] // bins * bins
        running = np.concatenate([[0], np.nansum(self.counts, axis=0).cumsum()])
        return np.diff(np.interp(np.arange(2 * bins + 1), edges, running)).reshape(2, -1).sum(0)

    @cached_property
    def day_totals(self) -> Array:
        return np.nansum(self.counts, axis=1)

    @cached_property
    def _coverage(self) -> tuple[Array, Array]:
        whole_circle = bool(np.isclose(self.edges[-1] - self.edges[0], TAU, rtol=1e-12))
        return coverage_patterns(self.exposure, self.day_totals, whole_circle=whole_circle)

    @cached_property
    def _pooled(self) -> WeightedTerms:
        patterns, index = self._coverage
        totals = np.bincount(index + 1, self.day_totals, len(patterns) + 1)[1:]
        return WeightedTerms(
            np.empty(0), self.edges, np.nansum(self.counts, axis=0), patterns, totals
        )

    def weighted_terms(self, *, exact: bool = False) -> WeightedTerms:
        return self._pooled

    def day_weights(self, weighted_terms: WeightedTerms) -> csr_array:
        busy = self.day_totals > 0
        cells = np.nan_to_num(self.counts[busy])
        return day_matrix(cells, self.day_totals[busy], self._coverage[1][busy], weighted_terms)

    def fold_weights(
        self, weighted_terms: WeightedTerms, folds: int, rng: np.random.Generator
    ) -> Array:
        patterns, index = self._coverage
        bins = self.counts.shape[1]
        weights = np.zeros((folds, bins + len(patterns)))
        for pattern in np.unique(index):
            whole, fraction = np.divmod(np.nansum(self.counts[index == pattern], axis=0), 1)
            dealt = rng.multinomial(whole.astype(np.int64), np.full(folds, 1 / folds))
            parts = dealt.T + fraction / folds
            weights[:, :bins] += parts
            if pattern >= 0:
                weights[:, bins + pattern] = -parts.sum(axis=1)
        return weights

    def binned(self, bins: int | None = None) -> Counts:
        """Counts by day and bin, for plots and predictions."""
        own = self.counts.shape[1]
        if bins is None:
            # Bins of a minute or so are too thin to show or predict: join them.
            bins = next((size for size in range(96, 11, -1) if own % size == 0), own)
        check_bins(bins)
        if bins == own:
            return self
        if own % bins:
            raise ValueError(f"bins={bins} does not divide the data's {own} bins. Use a divisor.")
        shape, widths = (len(self.counts), bins, -1), np.diff(self.edges).reshape(bins, -1)
        exposure = (self.exposure.reshape(shape) * widths).sum(axis=2) / widths.sum(axis=1)
        counts = np.where(exposure > 0, np.nansum(self.counts.reshape(shape), axis=2), np.nan)
        edges = from_radians(self.edges[:: own // bins], self.unit)
        with collecting():  # these counts have been judged already
            return Counts(counts, edges, self.unit, dates=self.dates, exposure=exposure.round(9))

    def _describe(self) -> list[str]:
        days, bins = self.counts.shape
        widths = from_radians(np.diff(self.edges), self.unit)
        width = f"{widths[0]:.4g} {self.unit}"
        if self.unit == "hours":
            width = f"{widths[0] * 60:.4g} minutes"
        size = f"of {width}" if np.allclose(widths, widths[0]) else "of unequal width"
        lines = [f"Counts: {self.n:,} in {bins} bins {size}"]
        if self.dates is not None:
            lines.append(f"days: {days:,}, from {self.dates.min()} to {self.dates.max()}")
        elif days > 1:
            lines.append(f"days: {days:,}")
        seen = self.exposure > 0
        lines.append(
            f"coverage: {seen.sum():,} of {seen.size:,} intervals ({seen.mean():.1%}); "
            f"complete days: {seen.all(axis=1).sum():,}"
        )
        return lines
