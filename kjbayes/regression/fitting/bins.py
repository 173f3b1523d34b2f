"""Each cell's intensity in each bin, and the way back to its parameters.

The shapes are shared, so bins are worked out at a few values of each μ and interpolated between.
"""

from typing import Any

import numpy as np

from kjbayes.regression.fitting.packed import AT, binned_cells, dot
from kjbayes.utils.compiled import array_in, call, helper
from kjbayes.utils.units import TAU, Array

# Cubic interpolation at this many nodes across a peak's width errs by about 1e-5 of its height.
_NODES_PER_WIDTH = 16


@helper
def interpolation_tables(
    kernel: int, data: Array, shapes: Array, placed: Array
) -> tuple[Array, Array, Array]:
    """The family's kernel at nodes of μ, and each cell's first node and its four weights."""
    m, cells, bins = len(shapes), binned_cells(data), len(array_in(data, AT.widths))
    grid, at = array_in(data, AT.bin_trigonometry), np.empty(3)
    lowest, steps, sizes, total = np.empty(m), np.empty(m), np.empty(m, np.int64), 0
    for k in range(m):
        low = high = placed[k, 0]
        for c in range(cells):
            low, high = min(low, placed[k, c]), max(high, placed[k, c])
        lowest[k], steps[k] = low, call(kernel, (shapes[k], at, at, 0, 0)) / _NODES_PER_WIDTH
        sizes[k] = int(min((high - low) / max(steps[k], 1e-12) + 4, cells))
        total += sizes[k]
    # Three rows of zeros follow the last, which a cell that has its own node reads with weight 0.
    tables = np.zeros((total + 3, 4, bins))
    firsts, weights, done = np.empty((m, cells), np.int64), np.zeros((m, cells, 4)), 0
    for k in range(m):
        exact, at[1], at[2] = sizes[k] == cells, shapes[k, 1], shapes[k, 2]
        for node in range(sizes[k]):
            at[0] = placed[k, node] if exact else lowest[k] + (node - 1) * steps[k]
            call(kernel, (at, grid, tables[done + node], 0, bins + 1))
        for c in range(cells):
            if exact:
                firsts[k, c], weights[k, c, 0] = done + c, 1.0
                continue
            place = (placed[k, c] - lowest[k]) / steps[k]
            node = min(int(place), sizes[k] - 4)
            x, firsts[k, c] = place - node, done + node
            weights[k, c, 0] = -x * (x - 1) * (x - 2) / 6
            weights[k, c, 1] = (x + 1) * (x - 1) * (x - 2) / 2
            weights[k, c, 2] = -(x + 1) * x * (x - 2) / 2
            weights[k, c, 3] = (x + 1) * x * (x - 1) / 6
        done += sizes[k]
    return tables, firsts, weights


@helper
def _between(tables: Array, first: int, row: int, b: int, weights: Any) -> float:
    return (
        weights[0] * tables[first, row, b]
        + weights[1] * tables[first + 1, row, b]
        + weights[2] * tables[first + 2, row, b]
        + weights[3] * tables[first + 3, row, b]
    )


@helper
def bin_intensities(data: Array, model: Any, interpolation: Any) -> Array:
    """Each cell's expected count in each bin, per unit of exposure, flattened."""
    (shapes, share, placed), (tables, firsts, weights) = model, interpolation
    widths, m, cells = array_in(data, AT.widths), len(shapes), binned_cells(data)
    bins = len(widths)
    result = np.zeros(cells * bins)
    for c in range(cells):
        own = result[c * bins :]
        for k in range(m):
            volume, first = placed[m + k, c], firsts[k, c]
            four = (weights[k, c, 0], weights[k, c, 1], weights[k, c, 2], weights[k, c, 3])
            for b in range(bins):
                peak = max(_between(tables, first, 0, b, four), 0.0)
                own[b] += volume * ((1 - share) * peak + share * widths[b] / TAU)
    return result


@helper
def pull_back(data: Array, model: Any, interpolation: Any, by_bin: Array, slopes: Any) -> None:
    """Add what the derivatives by the intensities, `by_bin`, give to the `slopes`."""
    (shapes, share, placed), (tables, firsts, weights) = model, interpolation
    (by_cell, by_shape), widths, m = slopes, array_in(data, AT.widths), len(shapes)
    bins = len(widths)
    for c in range(binned_cells(data)):
        own = by_bin[c * bins :]
        flat = dot(own, widths, bins) / TAU
        for k in range(m):
            first, value, by_mu, by_sharpness, by_skew = firsts[k, c], 0.0, 0.0, 0.0, 0.0
            four = (weights[k, c, 0], weights[k, c, 1], weights[k, c, 2], weights[k, c, 3])
            for b in range(bins):
                value += own[b] * _between(tables, first, 0, b, four)
                by_mu += own[b] * _between(tables, first, 1, b, four)
                by_sharpness += own[b] * _between(tables, first, 2, b, four)
                by_skew += own[b] * _between(tables, first, 3, b, four)
            volume = placed[m + k, c]
            peaked = volume * (1 - share)
            by_cell[k, c] += peaked * by_mu
            by_cell[m + k, c] += peaked * value + volume * share * flat
            by_shape[k] += peaked * by_sharpness
            by_shape[m + k] += peaked * by_skew
            by_shape[2 * m] += volume * (flat - value)
