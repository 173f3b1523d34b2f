"""Average marginal effects on the corrected curve: on its total, its peaks and any window.

Each contrast gives two days by g-computation (Robins 1986, Mathematical Modelling): the term is set
to either end in every row, and the rows are averaged. The days are compared draw by draw. A peak is
followed from one to the other by the highest point within its basin on the average day.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from kjbayes.answers.peaks import BasinMaxima, PeakBasin, basin_maxima, peak_basins
from kjbayes.answers.smoothing import FINEST, smoothed
from kjbayes.answers.times import window_of
from kjbayes.core.days.interpolation import overlaps
from kjbayes.regression.contrasts import Contrast, contrasts
from kjbayes.regression.counterfactual_curve import CounterfactualCurve
from kjbayes.regression.effects import Row, figures
from kjbayes.regression.submodels.base import Submodel
from kjbayes.utils.units import TAU, Array, circular_mean, position, shift_unit, signed, unwrap

# A day that has no peak in a basin in more of its draws than this gets a note.
_OFTEN_A_SHOULDER = 0.1
# A number that spans less of its unit than this gets a note.
_MOST_OF_A_UNIT = 0.9
# Rounding can leave a window this much of the next bin's count.
_NOTHING_COUNTED = 1e-3
# A component belongs to a peak that lies within this angle of its mode, which is three hours.
_NEAR = TAU / 8
# A shift disagrees with its peak's beyond this many standard deviations, and two minutes.
_DISAGREEMENT_SDS = 2.0
_LEAST_DISAGREEMENT = TAU / 720
# An error lists this many terms at most.
_MOST_LISTED_TERMS = 30

#: A contrast, and the masses of its two days.
type Compared = tuple[Contrast, Array, Array]


class Change(NamedTuple):
    """Draws of what a contrast does: log ratios, and for each peak its shift in radians.

    `shoulders` numbers the peaks, from 1, that are flat or absent on one of the two days.
    """

    total: Array
    times: list[Array]
    heights: list[Array]
    shoulders: list[int]


def compared(submodel: Submodel, contrast: Contrast) -> Compared:
    """The days at a contrast's two ends, each averaged over everything else in the data."""
    design = submodel.design
    before, after = contrast.inside_the_data.applied(design.matrix[contrast.patterns])
    sizes = design.sizes[contrast.patterns]
    weights = sizes / sizes.sum()
    masses_before = CounterfactualCurve(submodel, before, weights).masses
    masses_after = CounterfactualCurve(submodel, after, weights).masses
    return contrast, masses_before, masses_after


def days_of_term(submodels: list[Submodel], term: str) -> dict[Submodel, list[Compared]]:
    """The days that `term` compares, be it one contrast's label or the stem of several."""
    found: dict[Submodel, list[Compared]] = {}
    labels = []
    for submodel in submodels:
        for contrast in contrasts(submodel.design, groups=True, low_to_high=True):
            labels.append(contrast.label)
            if term in (contrast.label, contrast.stem):
                found.setdefault(submodel, []).append(compared(submodel, contrast))
    if not found:
        listed = list(dict.fromkeys(labels))[:_MOST_LISTED_TERMS]
        raise ValueError(f"The regression has no term {term!r}. Give one of {listed}.")
    return found


def _without_far_peaks(heights: Array, peaks: list[PeakBasin]) -> list[PeakBasin]:
    """The basin of each of the average day's `peaks`, less any far peak that this day has in it.

    A morning rush may be a mere shoulder of the average day's evening, and the higher on Tuesdays.
    Their evening has not moved to the morning.
    """
    of_this_day = peak_basins(heights, has_ripples=False)
    mean = heights.mean(axis=0)
    narrowed = []
    for peak in peaks:
        half_height = mean[peak.basin].max() / 2
        near = []
        far = []
        for other in of_this_day:
            if not mean[other.basin].max() > half_height:
                continue
            if abs(signed(np.array(other.top - peak.top))) < _NEAR:
                near.append(other.basin)
            else:
                far.append(other.basin)
        if near:
            excluded = np.setdiff1d(np.concatenate([[], *far]), np.concatenate(near))
            kept = ~np.isin(peak.basin, excluded)
            peak = PeakBasin(peak.top, peak.basin[kept], peak.low[kept])
        narrowed.append(peak)
    return narrowed


def _is_vague(maximum: BasinMaxima) -> bool:
    """Whether a day's peak is often a mere shoulder, or often somewhere else altogether."""
    distances = np.abs(signed(maximum.angles - circular_mean(maximum.angles)))
    elsewhere = (distances > _NEAR).mean()
    return bool(max(1 - maximum.present, elsewhere) > _OFTEN_A_SHOULDER)


def _rotated(peak: PeakBasin, angle: float, cell_count: int) -> PeakBasin:
    steps = round(angle / TAU * cell_count)
    return PeakBasin(peak.top + angle, (peak.basin + steps) % cell_count, peak.low)


def _with_whole_turns(angles: Array, near: float) -> Array:
    """Draws of a shift as one unbroken range, in the turn whose mean lies closest to `near`."""
    unbroken = unwrap(angles)
    turns = np.round((near - unbroken.mean()) / TAU)
    shifts: Array = unbroken + TAU * turns
    return shifts


def windows_of(windows: Any, unit: str) -> dict[str, Array]:
    """Each window's label, and the share of each cell that it holds."""
    pairs = list(windows) if np.iterable(windows) else [windows]
    is_one_pair = len(pairs) == 2 and not any(np.ndim(end) for end in pairs)
    if is_one_pair:
        pairs = [pairs]
    if any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"windows={windows!r} must be pairs, as in [('07:00', '09:00')].")

    found = {}
    for start, end in pairs:
        arc = np.array(window_of(start, end, unit))
        label = "–".join(position(angle, unit) for angle in arc)
        found[label] = overlaps(arc)[:, 0]
    return found


@dataclass(frozen=True, eq=False)
class Changes:
    """A submodel's changes, with the peaks read from the curve after a kernel of `smooth` hours."""

    submodel: Submodel
    smooth: float
    groups: bool

    @classmethod
    def of(cls, submodel: Submodel, smooth: float = 1, groups: bool = False) -> Self:
        """Worked out once. Each group's changes are given anyway if there are no others."""
        groups = groups or not submodel.design.dataset.terms.labels
        known: Self = submodel.known_changes.setdefault(
            (smooth, groups), cls(submodel, smooth, groups)
        )
        return known

    def _heights(self, masses: Array) -> Array:
        return smoothed(masses, max(self.smooth, FINEST))

    @cached_property
    def _average_day(self) -> CounterfactualCurve:
        """The average of the rows' curves."""
        return CounterfactualCurve.of(self.submodel, {})

    @cached_property
    def _average_row(self) -> CounterfactualCurve:
        """The curve at the average of the rows' covariates."""
        return CounterfactualCurve(self.submodel, self._average_day.row[None], np.ones(1))

    @cached_property
    def peaks(self) -> list[PeakBasin]:
        """The peaks of the average day with their basins, or of the average row if that has fewer.

        Where a term moves a peak by more than its width, the average day shows it twice.
        """
        days = [self._average_day, self._average_row]
        if self._peaks_move_far:
            days = [self._average_row]
        candidates = []
        for day in days:
            shares = day.masses / day.masses.sum(axis=1, keepdims=True)
            candidates.append(peak_basins(self._heights(shares), has_ripples=True))
        return min(candidates, key=len)

    @cached_property
    def _contrasts(self) -> list[Contrast]:
        return list(contrasts(self.submodel.design, self.groups))

    @property
    def stems(self) -> dict[str, str]:
        """The `Contrast.stem` of each label."""
        return {contrast.label: contrast.stem for contrast in self._contrasts}

    def _component_shifts(self, contrast: Contrast) -> Array:
        """How far each component lies from the average row's, at each end: (2, components)."""
        layout = self.submodel.layout
        rows = np.array(contrast.inside_the_data.applied(np.zeros(layout.columns)))
        effects: Array = rows @ layout.coefficients(self.submodel.median)
        return effects[:, : layout.m]

    @cached_property
    def _peaks_move_far(self) -> bool:
        """Whether some term carries every peak out of its basin.

        One component alone may wander where its peak has faded, and so may those of counts.
        """
        if self.submodel.layout.models_total:
            return False
        ends = (end for contrast in self._contrasts for end in self._component_shifts(contrast))
        return any(np.abs(shifts).min() > _NEAR for shifts in ends)

    @cached_property
    def _peak_angles(self) -> Array:
        return np.array([peak.top for peak in self.peaks])

    @cached_property
    def _nearest_components(self) -> Array:
        """For each peak, the component whose mode is nearest."""
        distances = np.abs(signed(self._peak_angles[:, None] - self.submodel.component_modes))
        nearest: Array = distances.argmin(axis=1)
        return nearest

    def _day_maxima(self, masses: Array, shifts: Array) -> list[BasinMaxima]:
        """A day's maximum in each basin. `shifts` says how far that peak's component has gone."""
        heights = self._heights(masses)
        peaks = self.peaks
        if self._peaks_move_far:
            pairs = zip(peaks, shifts, strict=True)
            peaks = [_rotated(peak, shift, heights.shape[1]) for peak, shift in pairs]
        return basin_maxima(heights, _without_far_peaks(heights, peaks))

    @cached_property
    def by_term(self) -> dict[str, Change]:
        return {contrast.label: self._change(contrast) for contrast in self._contrasts}

    def _change(self, contrast: Contrast) -> Change:
        """That for the whole step, of which only the part `within` was taken."""
        _, before, after = compared(self.submodel, contrast)
        shifts_before, shifts_after = self._component_shifts(contrast)[:, self._nearest_components]
        starts = self._day_maxima(before, shifts_before)
        ends = self._day_maxima(after, shifts_after)

        total = np.log(after.sum(axis=1) / before.sum(axis=1)) / contrast.within
        change = Change(total, times=[], heights=[], shoulders=[])
        for k, (start, end) in enumerate(zip(starts, ends, strict=True)):
            of_component = shifts_after[k] - shifts_before[k]
            shift = _with_whole_turns(end.angles - start.angles, of_component)
            change.times.append(shift / contrast.within)
            change.heights.append(np.log(end.heights / start.heights) / contrast.within)
            if _is_vague(start) or _is_vague(end):
                change.shoulders.append(k + 1)
        return change

    def _in_windows(self, windows: dict[str, Array]) -> dict[str, Array]:
        """By contrast, the log ratio of what passes in each window: (windows, kept draws)."""
        if not windows:
            return {}
        to_windows = np.array([*windows.values()]).T
        found = {}
        for contrast in self._contrasts:
            _, before, after = compared(self.submodel, contrast)
            ratios = (after @ to_windows) / (before @ to_windows)
            found[contrast.label] = np.log(ratios).T / contrast.within
        return found

    def rows(self, prob: float, windows: dict[str, Array]) -> Iterator[Row]:
        """Those of the table of changes. `windows` comes from `windows_of`."""
        unit = self.submodel.design.rows.unit
        unit_of_shifts, per_radian = shift_unit(unit)

        def per_cent(logs: Array, place: str = "") -> dict[str, Any]:
            return figures(100 * np.expm1(logs), prob, place, "%")

        in_windows = self._in_windows(windows)
        for label, change in self.by_term.items():
            if self.submodel.has_total:
                yield label, "total", per_cent(change.total)
            for k, peak in enumerate(self.peaks):
                place = position(peak.top, unit)
                times = change.times[k] * per_radian
                yield label, f"time {k + 1}", figures(times, prob, place, unit_of_shifts)
                yield label, f"height {k + 1}", per_cent(change.heights[k], place)
            for name, logs in zip(windows, in_windows.get(label, ()), strict=True):
                yield label, name, per_cent(logs)

    def interaction_notes(self) -> Iterator[str]:
        wheres = {contrast.stem: contrast.where for contrast in self._contrasts if contrast.where}
        for term, where in wheres.items():
            yield f"The rows of {term} hold where {where}. Elsewhere, its interactions add to them."

    def window_notes(self, windows: dict[str, Array]) -> Iterator[str]:
        data = self.submodel.data
        counted = overlaps(data.edges) @ np.nansum(data.counts, axis=0)
        for name, cell_shares in windows.items():
            if cell_shares @ counted < _NOTHING_COUNTED:
                yield (
                    f"Nothing was counted in {name}{self.submodel.design.suffix}, so its changes "
                    "are the model's guess."
                )

    def span_notes(self) -> Iterator[str]:
        for contrast in self._contrasts:
            if contrast.within < _MOST_OF_A_UNIT:
                yield (
                    f"{contrast.label} spans only {contrast.within:.2g} of a unit"
                    f"{self.submodel.design.suffix}, so its changes for one are extrapolated. "
                    "Multiply it for a smaller step."
                )

    def shoulder_notes(self) -> Iterator[str]:
        for number in range(1, len(self.peaks) + 1):
            terms = [term for term, change in self.by_term.items() if number in change.shoulders]
            if terms:
                yield (
                    f"Peak {number}{self.submodel.design.suffix} is flat or absent on one of the "
                    f"days of {', '.join(terms)}, so its time says little. Ask for a window there."
                )

    def warnings(self) -> Iterator[str]:
        """The submodel's cautions about the variables that have rows, peaks and seasons."""
        grouping_factors = self.submodel.design.dataset.formula.factors
        for variable, caution in self.submodel.term_cautions.items():
            if self.groups or variable not in grouping_factors:
                yield f"Warning: {caution}"
        for caution in (*self._average_row.unresolved_peaks, *self.submodel.season_problems):
            yield f"Warning: {caution}"

    def _peak_of_shift(self) -> dict[str, int]:
        """By its quantity in the table of effects, the peak near each component that has one."""
        distances = np.abs(signed(self.submodel.component_modes[:, None] - self._peak_angles))
        return {
            f"shift {k + 1}": int(to_peaks.argmin())
            for k, to_peaks in enumerate(distances)
            if to_peaks.min() < _NEAR
        }

    def disagreements(self, effects: Iterable[Row]) -> Iterator[str]:
        """A note for each shift of a component that is not the shift of the peak where it lies."""
        design = self.submodel.design
        unit, per_radian = shift_unit(design.rows.unit)
        peak_of_shift = self._peak_of_shift()
        for label, quantity, effect in effects:
            if quantity not in peak_of_shift:
                continue
            k = peak_of_shift[quantity]
            moved = self.by_term[label].times[k] * per_radian
            by_chance = _DISAGREEMENT_SDS * max(effect["sd"], moved.std())
            limit = max(by_chance, _LEAST_DISAGREEMENT * per_radian)
            if abs(effect["mean"] - moved.mean()) > limit:
                place = position(self._peak_angles[k], design.rows.unit)
                yield (
                    f"{label}{design.suffix}: {quantity} is {effect['mean']:+.0f} {unit}, but "
                    f"the peak at {place} moves by {moved.mean():+.0f}. See changes()."
                )
