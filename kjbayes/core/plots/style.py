"""The colours and legend texts that all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

DATA_COLOUR = "#d9d9d9"
FIT_COLOUR = "#14315c"
BAND_COLOUR = "#3b7dd8"
PRIOR_COLOUR = "#8c6d31"
ALARM_COLOUR = "#c0392b"
#: Okabe and Ito's colours, which stay apart for colour-blind readers.
COMPONENT_COLOURS = ("#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#0072b2")
#: Each fit on one axes takes the first of these that is free.
FIT_COLOURS = (FIT_COLOUR, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666")


def next_colour(ax: Axes, color: ColorType | None = None) -> ColorType:
    """`color`, or else one that no line on `ax` has."""
    if color is not None:
        return color
    taken = {str(line.get_color()) for line in ax.lines}
    for colour in FIT_COLOURS:
        if colour not in taken:
            return colour
    return f"C{len(ax.lines)}"


def literal(text: object) -> str:
    """Escape dollar signs, between which Matplotlib would read a formula."""
    return str(text).replace("$", r"\$")


def legend_text(label: str | None, text: str) -> str:
    """`text`, after the fit's `label` if it has one."""
    return text if label is None else f"{literal(label)}: {text}"
