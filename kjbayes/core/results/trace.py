"""What a posterior consists of, and so what a saved file must hold."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

from kjbayes import __version__
from kjbayes.core.families.base import Params
from kjbayes.core.predictive.criteria import DayRatios
from kjbayes.core.results.estimate import Estimate
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "nutpie", "pymc", "pytensor", "arviz", "xarray")


@dataclass(frozen=True)
class Trace:
    """`params` have shape (chains, draws, ...), and are sorted within each draw."""

    map: Estimate
    params: Params
    statistics: dict[str, Array]
    ratios: DayRatios | None
    seed: int
    settings: dict[str, Any]
    versions: dict[str, str]
    #: The models that were tried, where this one was chosen among them.
    comparison: Table | None = None
    #: With stated peaks, each draw's order of components that puts them first, as they were named.
    orders: Array | None = None
    #: Messages on stated peaks that the data contradict.
    conflicts: tuple[str, ...] = ()

    def points_by_name(self) -> Array:
        """The draws as points of the space, with any stated peaks first and in their order."""
        points = self.map.space.point(self.params)
        return points if self.orders is None else self.map.space.reorder(points, self.orders)


@cache
def library_versions() -> dict[str, str]:
    return {"kjbayes": __version__, **{name: version(name) for name in _LIBRARIES}}
