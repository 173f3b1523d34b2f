"""Searches in Arrow's columns of text, with the results as NumPy arrays."""

import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.utils.units import Array


def distinct(column: pa.Array) -> tuple[pa.Array, Array]:
    """The distinct values, and each cell's place among them: slow work is done once a value."""
    encoded = column.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()


def mask(flags: pa.Array) -> Array:
    """Arrow's booleans as NumPy's, with False for null."""
    booleans: Array = flags.fill_null(False).to_numpy(zero_copy_only=False)
    return booleans


def matches(text: pa.Array, pattern: str) -> Array:
    """Mask of the cells that hold the regular expression, in either case."""
    return mask(pc.match_substring_regex(text, pattern, ignore_case=True))
