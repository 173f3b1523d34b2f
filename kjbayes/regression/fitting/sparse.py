"""Compiled products with a matrix whose columns are each a constant, but for a few entries.

The contrasts between groups are such a matrix, so a gradient's time is linear in the groups.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.utils.compiled import array_in, helper, pack, places
from kjbayes.utils.units import Array


class SparseData(NamedTuple):
    """The packed array. `values` add to the columns' `constants` at those `rows` and `columns`."""

    constants: Array
    rows: Array
    columns: Array
    values: Array


_AT = places(SparseData)


def pack_sparse(matrix: Array) -> Array:
    """Each column as its median, and the entries that differ from that."""
    constants = np.sort(matrix, axis=0)[len(matrix) // 2]
    differences = matrix - constants
    rows, columns = np.nonzero(differences)
    return pack(SparseData(constants, rows, columns, differences[rows, columns]))


@helper
def column_count(matrix: Array) -> int:
    return len(array_in(matrix, _AT.constants))


@helper
def add_product(out: Array, matrix: Array, vector: Array) -> None:
    """``out += matrix @ vector``, for a packed `matrix`."""
    constants = array_in(matrix, _AT.constants)
    rows = array_in(matrix, _AT.rows)
    columns = array_in(matrix, _AT.columns)
    values = array_in(matrix, _AT.values)
    common = 0.0
    for j in range(len(constants)):
        common += constants[j] * vector[j]
    for i in range(len(out)):
        out[i] += common
    for k in range(len(values)):
        row = np.uint32(rows[k])
        column = np.uint32(columns[k])
        out[row] += values[k] * vector[column]


@helper
def transposed_product(matrix: Array, vector: Array) -> Array:
    """``matrix.T @ vector``, for a packed `matrix`."""
    constants = array_in(matrix, _AT.constants)
    rows = array_in(matrix, _AT.rows)
    columns = array_in(matrix, _AT.columns)
    values = array_in(matrix, _AT.values)
    total = vector.sum()
    out = np.empty(len(constants))
    for j in range(len(constants)):
        out[j] = constants[j] * total
    for k in range(len(values)):
        column = np.uint32(columns[k])
        row = np.uint32(rows[k])
        out[column] += values[k] * vector[row]
    return out
