"""Counts in bins, by day."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core.data.base import CircularData, check_bins, day_matrix, largest_divisor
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
from kjbayes.core.data.coverage import COMPLETE, coverage_patterns, pattern_totals
from kjbayes.core.data.labels import Binned, by_labels
from kjbayes.core.data.screening.parts import PARTS_TAG, days_by_kind
from kjbayes.core.data.screening.search import outages_of
from kjbayes.core.data.screening.table import stretches_in
from kjbayes.core.data.screening.zero_runs import rows_by_date, runs_of
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.data.wording import number_of
from kjbayes.parsing.stamps import extremes
from kjbayes.utils.alerts import DataWarning, collecting, warn
from kjbayes.utils.units import TAU, Array, from_radians, position, working_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.sparse import csr_array

# Saved files keep a warning as plain text, so this opening is the only key to it. See `_withdraw`.
_OUTAGE_TAG = "Likely outage"
# Bins of a minute or so are too thin to show or predict. By default they are joined to this range.
_FEWEST_JOINED_BINS = 12
_MOST_JOINED_BINS = 96


def outage_warning(runs: int, start: str, end: str) -> str:
    return (
        f"{_OUTAGE_TAG}: {number_of(runs, 'run')} of zeros, or nearly, at usually busy "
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
        How many times each cell was observed, where that is not once: 0.5 for half of an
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

    Examples
    --------
    Two days in bins of six hours. The counter was off during the second night.

    >>> import numpy as np
    >>> import kjbayes as kj
    >>> counts = kj.Counts([[40, 310, 420, 180], [np.nan, 295, 450, 170]], unit="hours")
    >>> counts
    Counts: 1,865 in 4 bins of 360 minutes
      days: 2
      coverage: 7 of 8 intervals (87.5%); complete days: 1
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
        stated_edges = None if edges is None else np.asarray(edges, dtype=float) * factor

        binned = Binned(table, unit, stated_edges)
        if isinstance(given, pd.Series | pd.DataFrame):
            labels = given.index if isinstance(given, pd.Series) else given.columns
            binned = by_labels(table, labels, unit, factor, stated_edges)
            if exposure is not None and not np.array_equal(binned.counts, table, equal_nan=True):
                # The labels moved the counts, so their exposure must move with them.
                exposure = checked_exposure(exposure, table)
                exposure = by_labels(exposure, labels, unit, factor, stated_edges).counts
                exposure = np.nan_to_num(exposure)
                exposure = np.where(exposure == 0, 1, exposure)
        if dates is None:
            dates = dates_of_rows(given) if isinstance(given, pd.DataFrame) else binned.dates
        if exposure is None:
            exposure = binned.exposure

        self.counts = binned.counts
        self.unit = binned.unit
        self.edges = checked_edges(binned.edges, self.counts.shape[1], self.unit)
        self.exposure = checked_exposure(exposure, self.counts)
        self.dates = None if dates is None else checked_dates(dates, len(self.counts))
        # The likelihood's terms are cached, so a later edit would go unseen.
        for array in (self.counts, self.edges, self.exposure):
            array.flags.writeable = False
        self._warn_of_implausible_counts()

    def _warn_of_implausible_counts(self) -> None:
        row, column = np.unravel_index(np.nanargmax(self.counts), self.counts.shape)
        times_in_days = np.arange(len(self.counts))[:, None] + self.edges[:-1] / TAU
        messages = [
            count_marker_warning(self.counts, f"row {row}, bin {column}"),
            running_total_warning(self.counts.ravel(), times_in_days.ravel()),
            omitted_zeros_warning(self.counts),
        ]
        # Over several days, a place that closes at night is likelier than padding.
        if len(self.counts) == 1 and self.unit == "hours":
            messages.append(padding_warning(self.counts))
        messages.append(self._outage_warning())
        if self.dates is not None:
            messages.append(stray_date_warning(self.dates, extremes(self.dates)))
            messages.append(repeated_day_warning(self.counts, self.dates))
        for message in filter(None, messages):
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
        lengths = np.bincount(runs.run)
        first_cell, last_cell = runs.ends()[lengths.argmax()]

        bins = self.counts.shape[1]
        first_row, first_bin = divmod(first_cell, bins)
        last_row, last_bin = divmod(last_cell, bins)
        start = self._moment_in_words(order[first_row], self.edges[first_bin])
        end = self._moment_in_words(order[last_row], self.edges[last_bin + 1])
        return outage_warning(len(lengths), start, end)

    def _moment_in_words(self, row: int, edge: float) -> str:
        """A row's date or number, with the clock time of `edge` if the bins are times of day."""
        is_clock = self.unit == "hours"
        days_later = int(edge / TAU + 1e-9) if is_clock else 0
        if self.dates is None:
            day = f"row {row + days_later}"
        else:
            day = str(self.dates[row] + np.timedelta64(days_later, "D"))
        return f"{day} {position(edge, 'hours')}" if is_clock else day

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

        is_observed = self.exposure > 0
        cells = rows[:, None] & is_observed
        if cells.sum() == is_observed.sum():
            raise ValueError("The stretches cover every day of the counts. Leave out fewer.")
        days = len(np.unique(dates[cells.any(axis=1)]))
        return self._without_cells(cells, f"on {number_of(days, 'chosen day')}")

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
        marked = [] if stretches is None else stretches_in(stretches)
        return plot_days(self, marked, ax)

    def _dates_for(self, method: str) -> Array:
        if self.dates is None:
            raise ValueError(f"{method} needs counts with dates. Give kj.Counts its dates.")
        return self.dates

    def _without_cells(self, cells: Array, reason: str) -> Counts:
        """A copy with NaN in the masked `cells`, and without the warnings that they caused."""
        counts = np.where(cells, np.nan, self.counts)
        edges = from_radians(self.edges, self.unit)
        with collecting():  # these counts have been checked already
            copy = Counts(counts, edges, self.unit, dates=self.dates, exposure=self.exposure)
        copy.edges = self.edges  # to the last bit, which a change of unit may move
        copy.report = deepcopy(self.report)
        copy.notes = self.notes
        if cells.any():
            copy.notes += (f"left out: {cells.sum():,} intervals, {reason}",)

        if not (self.outages & ~cells).any():
            copy._withdraw(_OUTAGE_TAG)
        if self.dates is not None:
            masks = days_by_kind(self, self.dates)
            has_suspect_part = np.any(list(masks.values()), axis=0)
            if has_suspect_part.any() and not copy.exposure[has_suspect_part].any():
                copy._withdraw(PARTS_TAG)
        return copy

    def _withdraw(self, tag: str) -> None:
        """Take the warning with this tag, which no longer holds, out of the notes and report."""
        self.notes = tuple(note for note in self.notes if tag not in note)
        # After loading, a report is a plain dict.
        record = getattr(self.report, "__dict__", self.report) or {}
        if "warnings" in record:
            record["warnings"] = [text for text in record["warnings"] if tag not in text]

    @property
    def n(self) -> float:
        total = float(self.day_totals.sum())
        return int(total) if total.is_integer() else total

    @property
    def n_days(self) -> int:
        return int((self.day_totals > 0).sum())

    def histogram(self, bins: int = 24) -> Array:
        """Plain totals in equal bins from angle 0, with no correction for coverage.

        A count whose bin straddles one of the new edges is shared in proportion to width.

        Parameters
        ----------
        bins : int
            How many bins make up the circle.

        Returns
        -------
        ndarray, shape (bins,)
            Summed over the days.
        """
        check_bins(bins)
        # In units of the new bins, rounded so that edges which should coincide do.
        edges = (self.edges * bins / TAU).round(9)
        edges = edges - edges[0] // bins * bins

        # The edges now start in the first turn, and may end in the second.
        totals = np.nansum(self.counts, axis=0)
        cumulative = np.concatenate([[0], totals.cumsum()])
        at_new_edges = np.interp(np.arange(2 * bins + 1), edges, cumulative)
        by_turn = np.diff(at_new_edges).reshape(2, bins)
        histogram: Array = by_turn.sum(axis=0)
        return histogram

    @cached_property
    def day_totals(self) -> Array:
        """The total of each row."""
        totals: Array = np.nansum(self.counts, axis=1)
        return totals

    @cached_property
    def _coverage(self) -> tuple[Array, Array]:
        """The coverage patterns, and each day's row among them."""
        span = self.edges[-1] - self.edges[0]
        whole_circle = bool(np.isclose(span, TAU, rtol=1e-12))
        return coverage_patterns(self.exposure, self.day_totals, whole_circle=whole_circle)

    @cached_property
    def _terms(self) -> WeightedTerms:
        patterns, pattern_of_day = self._coverage
        return WeightedTerms(
            points=np.empty(0),
            edges=self.edges,
            counts=np.nansum(self.counts, axis=0),
            patterns=patterns,
            totals=pattern_totals(pattern_of_day, self.day_totals, len(patterns)),
        )

    def weighted_terms(self, *, exact: bool = False) -> WeightedTerms:
        return self._terms

    def day_weights(self, weighted_terms: WeightedTerms) -> csr_array:
        _, pattern_of_day = self._coverage
        has_events = self.day_totals > 0
        cells = np.nan_to_num(self.counts[has_events])
        totals = self.day_totals[has_events]
        return day_matrix(cells, totals, pattern_of_day[has_events], weighted_terms)

    def fold_weights(
        self, weighted_terms: WeightedTerms, folds: int, rng: np.random.Generator
    ) -> Array:
        patterns, pattern_of_day = self._coverage
        bins = self.counts.shape[1]
        weights = np.zeros((folds, bins + len(patterns)))
        for pattern in np.unique(pattern_of_day):
            counts = np.nansum(self.counts[pattern_of_day == pattern], axis=0)
            # Whole events are dealt at random, and a fraction of one is shared equally.
            whole, fraction = np.divmod(counts, 1)
            dealt = rng.multinomial(whole.astype(np.int64), np.full(folds, 1 / folds))
            counts_by_fold = dealt.T + fraction / folds
            weights[:, :bins] += counts_by_fold
            if pattern != COMPLETE:
                weights[:, bins + pattern] = -counts_by_fold.sum(axis=1)
        return weights

    def binned(self, bins: int | None = None) -> Counts:
        """The counts in fewer and wider bins, for plots and predictions.

        Parameters
        ----------
        bins : int, optional
            A divisor of the present number of bins. By default the largest from 12 to 96, or the
            present number if there is none.

        Returns
        -------
        Counts
            With the same rows. A bin that was observed in part has a fractional exposure.
        """
        days, present_bins = self.counts.shape
        if bins is None:
            bins = largest_divisor(
                present_bins, at_most=_MOST_JOINED_BINS, at_least=_FEWEST_JOINED_BINS
            )
        check_bins(bins)
        if bins == present_bins:
            return self
        if present_bins % bins:
            raise ValueError(
                f"bins={bins} does not divide the data's {present_bins} bins. Use a divisor."
            )

        joined = present_bins // bins
        shape = (days, bins, joined)
        widths = np.diff(self.edges).reshape(bins, joined)
        time_observed = (self.exposure.reshape(shape) * widths).sum(axis=2)
        exposure = time_observed / widths.sum(axis=1)
        counts = np.nansum(self.counts.reshape(shape), axis=2)
        counts = np.where(exposure > 0, counts, np.nan)
        edges = from_radians(self.edges[::joined], self.unit)
        with collecting():  # these counts have been checked already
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

        observed = self.exposure > 0
        lines.append(
            f"coverage: {observed.sum():,} of {observed.size:,} intervals ({observed.mean():.1%}); "
            f"complete days: {observed.all(axis=1).sum():,}"
        )
        return lines
