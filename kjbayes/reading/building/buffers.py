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
        self._expected = min(expected + expected // 20, limits.EVENTS)
        self._array: Array | None = None
        self.size = 0

    def add(self, values: Array) -> None:
        end = self.size + len(values)
        limits.check_events(end)
        if self._array is None:
            self._array = np.empty(max(self._expected, end), values.dtype)
        elif end > len(self._array):
            self._array.resize(min(end + end // 4, limits.EVENTS), refcheck=False)
        self._array[self.size : end] = values
        self.size = end

    def finished(self) -> Array:
        assert self._array is not None
        self._array.resize(self.size, refcheck=False)
        return self._array


class StampSample:
    """An even sample of a stream of stamps, which always holds the earliest and the latest."""

    def __init__(self, expected: int) -> None:
        self.stride = expected // _SAMPLE + 1
        self._parts: list[tuple[Array, Array]] = []

    def add(self, stamps: Array, batch: Batch) -> None:
        picked = self._picked(stamps, self.stride)
        self._parts.append((stamps[picked], batch.lines_at(picked)))
        # A packed file holds more rows than its size suggests.
        if sum(len(lines) for _, lines in self._parts) > 4 * _SAMPLE:
            stamps, lines = self.joined()
            picked = self._picked(stamps, 2)
            self._parts, self.stride = [(stamps[picked], lines[picked])], 2 * self.stride

    def joined(self) -> tuple[Array, Array]:
        """The stamps and their line numbers."""
        stamps, lines = zip(*self._parts, strict=True)
        return np.concatenate(stamps), np.concatenate(lines)

    @staticmethod
    def _picked(stamps: Array, stride: int) -> Array:
        ticks = stamps.view(np.int64)
        # argmin would copy Arrow's read-only buffer, and most files are in order anyway.
        ends = {
            guess if ticks[guess] == extreme else int((ticks == extreme).argmax())
            for guess, extreme in ((0, ticks.min()), (len(ticks) - 1, ticks.max()))
        }
        return np.r_[0 : len(ticks) : stride, *(end for end in ends if end % stride)]
