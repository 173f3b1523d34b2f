"""Hold a stream of events in little more memory than the result needs."""

import numpy as np

from kjbayes.reading import limits
from kjbayes.reading.sources.table import Batch
from kjbayes.utils.units import Array

# Enough stamps to judge a survey's span, at little cost beside the reading.
_SAMPLE = 200_000


class GrowingArray:
    """One array filled piece by piece, since joining pieces would need twice the memory."""

    def __init__(self, expected: int) -> None:
        # The number of rows in a text file is only an estimate.
        with_margin = expected + expected // 20
        self._expected = min(with_margin, limits.EVENTS)
        self._array: Array | None = None
        self.size = 0

    def add(self, values: Array) -> None:
        end = self.size + len(values)
        limits.check_events(end)
        if self._array is None:
            self._array = np.empty(max(self._expected, end), values.dtype)
        elif end > len(self._array):
            capacity = min(end + end // 4, limits.EVENTS)
            self._array.resize(capacity, refcheck=False)
        self._array[self.size : end] = values
        self.size = end

    def finished(self) -> Array:
        """The values, with the spare room given back."""
        assert self._array is not None
        self._array.resize(self.size, refcheck=False)
        return self._array


class StampSample:
    """An even sample of a stream of stamps, which always holds the earliest and the latest."""

    def __init__(self, expected: int) -> None:
        self.stride = expected // _SAMPLE + 1
        self._parts: list[tuple[Array, Array]] = []

    def add(self, stamps: Array, batch: Batch) -> None:
        picked = _sample_positions(stamps, self.stride)
        self._parts.append((stamps[picked], batch.lines_at(picked)))

        # A packed file holds more rows than its size suggests, so the sample may need thinning.
        size = sum(len(lines) for _, lines in self._parts)
        if size > 4 * _SAMPLE:
            stamps, lines = self.joined()
            picked = _sample_positions(stamps, stride=2)
            self._parts = [(stamps[picked], lines[picked])]
            self.stride *= 2

    def joined(self) -> tuple[Array, Array]:
        """The stamps and their line numbers."""
        stamps, lines = zip(*self._parts, strict=True)
        return np.concatenate(stamps), np.concatenate(lines)


def _sample_positions(stamps: Array, stride: int) -> Array:
    """Every `stride`th position, and those of the earliest and the latest stamp."""
    ticks = stamps.view(np.int64)
    earliest = _position_of(ticks, ticks.min(), guess=0)
    latest = _position_of(ticks, ticks.max(), guess=len(ticks) - 1)
    not_yet_picked = [end for end in {earliest, latest} if end % stride]
    positions: Array = np.r_[0 : len(ticks) : stride, *not_yet_picked]
    return positions


def _position_of(ticks: Array, value: np.int64, guess: int) -> int:
    """argmin would copy Arrow's read-only buffer, and most files are in order anyway."""
    if ticks[guess] == value:
        return guess
    return int((ticks == value).argmax())
