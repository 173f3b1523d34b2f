"""What `overlap` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.answers.answer import Answer
from kjbayes.core import plots
from kjbayes.core.results.diagnostics import check_probability
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, kw_only=True)
class Overlap(Answer):
    """An `Answer` about two patterns, which also says whether chance could part them as far.

    Attributes
    ----------
    p_value : float
        How often two samples of these sizes from one pattern would overlap as little. It is NaN
        if either curve is a prior.
    """

    p_value: float
    #: Some draws of each curve, at `plots.CURVE_ANGLES`.
    _densities: tuple[Array, Array]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        label: Sequence[str] = ("first", "second"),
        color: Sequence[Any] = (None, None),
        polar: bool = False,
        prob: float = 0.9,
    ) -> Axes:
        """Plot the two curves with their credible bands, and shade what lies under both.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default a new figure's.
        label, color : pair
            One for each curve, as in ``label=("tiger", "macaque")``.
        polar : bool
            Whether to draw round a circle.
        prob : float
            The probability of the bands, and of the interval in the title.

        Returns
        -------
        matplotlib Axes
        """
        check_probability(prob)
        for name, pair in (("label", label), ("color", color)):
            if isinstance(pair, str) or len(pair) != len(self._densities):
                raise ValueError(f"{name}={pair!r} must be a pair, with one for each curve.")

        ax, to_x = plots.circle_axes(ax, self.unit, polar)
        means = [
            plots.curve(ax, self.unit, densities, prob, label=name, color=line_color)
            for densities, name, line_color in zip(self._densities, label, color, strict=True)
        ]
        x = to_x(plots.CURVE_ANGLES)
        shared = np.minimum(*means)
        ax.fill_between(x, shared, color="0.45", alpha=0.35, linewidth=0, label="overlap")

        mean, lower, upper = self.summary(prob).loc["overlap", ["mean", "lower", "upper"]]
        title = f"Overlap {mean:.2f} ({prob:.0%} interval {lower:.2f}–{upper:.2f})"
        if not np.isnan(self.p_value):
            title += f", {p_text(self.p_value)}"
        return plots.finish(ax, title, plots.density_label(self.unit))


def p_text(p_value: float) -> str:
    if p_value < 0.001:
        return "p < 0.001"
    decimals = 3 if p_value < 0.1 else 2
    return f"p = {p_value:.{decimals}f}"
