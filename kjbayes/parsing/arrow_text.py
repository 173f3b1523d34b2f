"""Arrow's columns of text, searched into NumPy's arrays."""

import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.utils.units import Array


def distinct(column: pa.Array) -> tuple[pa.Array, Array]:
    """The distinct values, and each cell's place among them: slow work is done once a value."""
    encoded = column.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()


def mask(flags: pa.Array) -> Array:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> Array:
    return mask(pc.match_substring_regex(text, pattern, ignore_case=True))
