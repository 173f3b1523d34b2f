"""Plots of fits, predictions and comparisons. Each draws on `ax`, or a new one, and returns it.

Matplotlib is slow to import, so it is imported only by the functions that need it.
"""

from kjbayes.core.plots.checks import add_residuals, days_check, predictive_check
from kjbayes.core.plots.circle import circle_axes, density_label, finish, strip_under
from kjbayes.core.plots.densities import CURVE_ANGLES, curve, fit, prior
from kjbayes.core.plots.scores import comparison
from kjbayes.core.plots.style import COMPONENT_COLOURS, FIT_COLOURS, literal, next_colour

__all__ = [
    "COMPONENT_COLOURS",
    "CURVE_ANGLES",
    "FIT_COLOURS",
    "add_residuals",
    "circle_axes",
    "comparison",
    "curve",
    "days_check",
    "density_label",
    "finish",
    "fit",
    "literal",
    "next_colour",
    "predictive_check",
    "prior",
    "strip_under",
]
