"""What each term does to the curve that follows the counts: its total, its peaks and any window."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from kjbayes.answers.peaks import Hill, Summit, hills_of, summits
from kjbayes.answers.smoothing import FINEST, smoothed
from kjbayes.answers.times import window_of
from kjbayes.core.days.interpolation import overlaps
from kjbayes.regression.contrasts import Contrast, contrasts, stem
from kjbayes.regression.effects import Row, figures
from kjbayes.regression.scenario import Scenario
from kjbayes.regression.submodels.base import Submodel
from kjbayes.utils.units import TAU, Array, circular_mean, position, shift_unit, signed, unwrap

# A day that has no peak on a hill in more of its draws than this gets a note.
_OFTEN_A_SHOULDER = 0.1
_MOST_OF_A_UNIT = 0.9
# Rounding can leave a window this much of the next bin's count.
_NOTHING = 1e-3
# A component belongs to a peak that lies within this angle of its mode, which is three hours.
_NEAR = TAU / 8
# A shift disagrees with its peak's beyond this many standard deviations, and two minutes.
_DISAGREEMENT, _LEAST_DISAGREEMENT = 2.0, TAU / 720

#: A contrast, and the masses of its two days.
type Compared = tuple[Contrast, Array, Array]


class Change(NamedTuple):
    """Draws of what a contrast does: log ratios, and for each peak its shift in radians."""

    total: Array
    times: list[Array]
    heights: list[Array]
    shoulders: list[int]


def days_of(submodel: Submodel, contrast: Contrast) -> tuple[Scenario, Scenario]:
    """The days at a contrast's two ends, each averaged over everything else in the data."""
    design = submodel.design
    before, after = contrast.inside_the_data.applied(design.matrix[contrast.cells])
    weights = design.sizes[contrast.cells] / design.sizes[contrast.cells].sum()
    return Scenario(submodel, before, weights), Scenario(submodel, after, weights)


def days_of_term(submodels: list[Submodel], term: str) -> dict[Submodel, list[Compared]]:
    """The days that `term` compares, be it one contrast's label or the stem of several."""
    every = [(one, x) for one in submodels for x in contrasts(one.design, True, low_to_high=True)]
    found: dict[Submodel, list[Compared]] = {}
    for one, contrast in every:
        if term in (contrast.label, stem(contrast.label)):
            before, after = days_of(one, contrast)
            found.setdefault(one, []).append((contrast, before.masses, after.masses))
    if not found:
        terms = list(dict.fromkeys(contrast.label for _, contrast in every))
        raise ValueError(f"The regression has no term {term!r}. Give one of {terms[:30]}.")
    return found


def _without_rivals(heights: Array, hills: list[Hill]) -> list[Hill]:
    """Each hill, less any far peak that this day has on it beside its own.

    A morning rush may be a mere shoulder of the average day's evening, and the higher on Tuesdays.
    Their evening has not moved to the morning.
    """
    own, mean, narrowed = hills_of(heights, ragged=False), heights.mean(axis=0), []
    for hill in hills:
        tall = [x for x in own if mean[x.basin].max() > mean[hill.basin].max() / 2]
        if near := [x.basin for x in tall if abs(signed(np.array(x.top - hill.top))) < _NEAR]:
            far = [x.basin for x in tall if abs(signed(np.array(x.top - hill.top))) >= _NEAR]
            rivals = np.setdiff1d(np.concatenate([[], *far]), np.concatenate(near))
            kept = ~np.isin(hill.basin, rivals)
            hill = Hill(hill.top, hill.basin[kept], hill.low[kept])
        narrowed.append(hill)
    return narrowed


def _is_vague(summit: Summit) -> bool:
    """Whether a day's peak is often a mere shoulder, or often somewhere else altogether."""
    strays = np.abs(signed(summit.angles - circular_mean(summit.angles))) > _NEAR
    return bool(max(1 - summit.present, strays.mean()) > _OFTEN_A_SHOULDER)


def _turned(hill: Hill, angle: float, cells: int) -> Hill:
    steps = round(angle / TAU * cells)
    return Hill(hill.top + angle, (hill.basin + steps) % cells, hill.low)


def _with_whole_turns(angles: Array, near: float) -> Array:
    """Draws of a shift as one unbroken range, in the turn whose mean lies closest to `near`."""
    unbroken = unwrap(angles)
    return unbroken + TAU * np.round((near - unbroken.mean()) / TAU)


def windows_of(windows: Any, unit: str) -> dict[str, Array]:
    """Each window's label, and the share of each cell that it holds."""
    pairs = list(windows) if np.iterable(windows) else [windows]
    if len(pairs) == 2 and not any(np.ndim(end) for end in pairs):
        pairs = [pairs]
    if any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"windows={windows!r} must be pairs, as in [('07:00', '09:00')].")
    arcs = [np.array(window_of(start, end, unit)) for start, end in pairs]
    return {"–".join(position(end, unit) for end in arc): overlaps(arc)[:, 0] for arc in arcs}


@dataclass(frozen=True, eq=False)
class Changes:
    """A submodel's changes, with the peaks read from the curve after a kernel of `smooth` hours."""

    submodel: Submodel
    smooth: float
    groups: bool

    @classmethod
    def of(cls, submodel: Submodel, smooth: float = 1, groups: bool = False) -> Self:
        """Worked out once. The groups' own changes are given anyway if there are no others."""
        key = (smooth, groups or not submodel.design.dataset.terms.labels)
        return submodel.known_changes.setdefault(key, cls(submodel, *key))

    def _heights(self, masses: Array) -> Array:
        return smoothed(masses, max(self.smooth, FINEST))

    @cached_property
    def _average_day_and_row(self) -> tuple[Scenario, Scenario]:
        day = Scenario.of(self.submodel, {})
        return day, Scenario(self.submodel, day.row[None], np.ones(1))

    @cached_property
    def hills(self) -> list[Hill]:
        """The peaks of the average day, or of the average row if that has fewer.

        Where a term moves a peak by more than its width, the average day shows it twice.
        """
        average_day, average_row = self._average_day_and_row
        days = [average_row] if self._peaks_move_far else [average_day, average_row]
        shares = (day.masses / day.masses.sum(axis=1, keepdims=True) for day in days)
        return min((hills_of(self._heights(x), ragged=True) for x in shares), key=len)

    @cached_property
    def _contrasts(self) -> list[Contrast]:
        return list(contrasts(self.submodel.design, self.groups))

    def _masses(self) -> Iterator[Compared]:
        for contrast in self._contrasts:
            before, after = days_of(self.submodel, contrast)
            yield contrast, before.masses, after.masses

    def _component_moves(self, contrast: Contrast) -> Array:
        """How far each component lies from the average row's, at each end: (2, components)."""
        layout = self.submodel.layout
        rows = np.array(contrast.inside_the_data.applied(np.zeros(layout.columns)))
        return (rows @ layout.coefficients(self.submodel.centre))[:, : layout.m]

    @cached_property
    def _peaks_move_far(self) -> bool:
        """Whether some term carries every peak off its hill.

        One component alone may wander where its peak has faded, and so may those of counts.
        """
        ends = (end for contrast in self._contrasts for end in self._component_moves(contrast))
        moves = (np.abs(end).min() for end in ends)
        return not self.submodel.layout.models_total and any(move > _NEAR for move in moves)

    @cached_property
    def _nearest_components(self) -> Array:
        tops = np.array([hill.top for hill in self.hills])
        return np.abs(signed(tops[:, None] - self.submodel.component_modes)).argmin(axis=1)

    def _summits(self, masses: Array, moves: Array) -> list[Summit]:
        """A day's peak on each hill. `moves` says how far that hill's component has gone."""
        heights = self._heights(masses)
        hills = self.hills
        if self._peaks_move_far:
            hills = [_turned(*pair, heights.shape[1]) for pair in zip(hills, moves, strict=True)]
        return summits(heights, _without_rivals(heights, hills))

    @cached_property
    def by_term(self) -> dict[str, Change]:
        found = {}
        for contrast, before, after in self._masses():
            moves = self._component_moves(contrast)[:, self._nearest_components]
            starts = self._summits(before, moves[0])
            ends = self._summits(after, moves[1])
            pairs = list(zip(starts, ends, strict=True))
            shifts = moves[1] - moves[0]
            times = [
                _with_whole_turns(end.angles - start.angles, shift) / contrast.within
                for (start, end), shift in zip(pairs, shifts, strict=True)
            ]
            found[contrast.label] = Change(
                np.log(after.sum(axis=1) / before.sum(axis=1)) / contrast.within,
                times,
                [np.log(end.heights / start.heights) / contrast.within for start, end in pairs],
                [number for number, pair in enumerate(pairs, 1) if any(map(_is_vague, pair))],
            )
        return found

    def rows(self, prob: float, windows: dict[str, Array]) -> Iterator[Row]:
        unit = self.submodel.design.rows.unit
        shifts, per_radian = shift_unit(unit)

        def per_cent(logs: Array, peak: str = "") -> dict[str, Any]:
            return figures(100 * np.expm1(logs), prob, peak, "%")

        cells = np.array([*windows.values()]).T
        in_windows = {
            contrast.label: np.log(after @ cells / (before @ cells)).T / contrast.within
            for contrast, before, after in (self._masses() if windows else ())
        }
        for label, change in self.by_term.items():
            if self.submodel.has_total:
                yield label, "total", per_cent(change.total)
            for k, hill in enumerate(self.hills):
                peak, times = position(hill.top, unit), change.times[k] * per_radian
                yield label, f"time {k + 1}", figures(times, prob, peak, shifts)
                yield label, f"height {k + 1}", per_cent(change.heights[k], peak)
            for name, logs in zip(windows, in_windows.get(label, ()), strict=True):
                yield label, name, per_cent(logs)

    def interaction_notes(self) -> Iterator[str]:
        wheres = {stem(x.label): x.where for x in self._contrasts if x.where}
        for term, where in wheres.items():
            yield f"The rows of {term} hold where {where}. Elsewhere, its interactions add to them."

    def window_notes(self, windows: dict[str, Array]) -> Iterator[str]:
        data = self.submodel.data
        counted = overlaps(data.edges) @ np.nansum(data.counts, axis=0)
        for name, cells in windows.items():
            if cells @ counted < _NOTHING:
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
        for number in range(1, len(self.hills) + 1):
            if terms := [x for x, change in self.by_term.items() if number in change.shoulders]:
                yield (
                    f"Peak {number}{self.submodel.design.suffix} is flat or absent on one of the "
                    f"days of {', '.join(terms)}, so its time says little. Ask for a window there."
                )

    def warnings(self) -> Iterator[str]:
        """The submodel's cautions about the variables that have rows, peaks and seasons."""
        pooled = self.submodel.design.dataset.formula.factors
        for variable, caution in self.submodel.term_cautions.items():
            if self.groups or variable not in pooled:
                yield f"Warning: {caution}"
        peaks = self._average_day_and_row[1].unresolved_peaks
        for caution in (*peaks, *self.submodel.season_problems):
            yield f"Warning: {caution}"

    def disagreements(self, effects: Iterable[Row]) -> Iterator[str]:
        """A note for each shift of a component that is not the shift of the peak where it lies."""
        own, tops = self.submodel, np.array([hill.top for hill in self.hills])
        unit, per_radian = shift_unit(own.design.rows.unit)
        distances = np.abs(signed(own.component_modes[:, None] - tops))
        peak_of = {
            f"shift {k + 1}": int(row.argmin())
            for k, row in enumerate(distances)
            if row.min() < _NEAR
        }
        for label, quantity, effect in effects:
            if (peak := peak_of.get(quantity)) is None:
                continue
            moved = self.by_term[label].times[peak] * per_radian
            limit = _DISAGREEMENT * max(effect["sd"], moved.std())
            if abs(effect["mean"] - moved.mean()) > max(limit, _LEAST_DISAGREEMENT * per_radian):
                yield (
                    f"{label}{own.design.suffix}: {quantity} is {effect['mean']:+.0f} {unit}, but "
                    f"the peak at {position(tops[peak], own.design.rows.unit)} moves by "
                    f"{moved.mean():+.0f}. See changes()."
                )
