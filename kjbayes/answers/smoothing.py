"""Smoothing by a wrapped normal kernel, so that peaks do not depend on detail inside an hour."""

import numpy as np

from kjbayes.utils.units import TAU, Array

#: The least bandwidth for days of one fit, in hours. They share their finer detail, which would pin
#: their peaks together.
FINEST = 0.25
# A wider kernel leaves one sine wave of any day.
_WIDEST = 6


def check_smooth(smooth: float) -> None:
    if isinstance(smooth, str) or not 0 <= smooth <= _WIDEST:
        raise ValueError(
            f"smooth={smooth!r} must lie from 0 to {_WIDEST}. It is the kernel's standard "
            "deviation in hours, or in 24ths of the circle."
        )


def smoothed(masses: Array, smooth: float) -> Array:
    """The height per radian at the start of each cell, after a wrapped normal of `smooth` hours."""
    cells = masses.shape[-1]
    harmonics = np.arange(cells // 2 + 1)
    # A kernel with the standard deviation σ multiplies harmonic k by exp(−(k σ)² / 2).
    damping = np.exp(-((harmonics * smooth * TAU / 24) ** 2) / 2)
    # A cell's mass lies half a cell after its start.
    delay = np.exp(-1j * harmonics * np.pi / cells)
    heights: Array = np.fft.irfft(np.fft.rfft(masses) * damping * delay, cells)
    heights *= cells / TAU
    return heights
