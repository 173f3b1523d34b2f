"""The dimension names and types that our DataTrees and our PyMC models share."""

import numpy as np

from kjbayes.utils.units import Array

# ArviZ reserves the names "component" and "label".
COMPONENT_DIM = "mixture_component"
PART_DIM = "mixture_part"


def whole_if_possible(counts: Array) -> Array:
    """Whole counts as integers, since ArviZ tells counts from measurements by their type."""
    has_fractions = (counts % 1).any()
    return counts if has_fractions else counts.astype(np.int64)
