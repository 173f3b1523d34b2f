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
    """One run of the sampler."""

    map: Estimate
    #: With shape (chains, draws, ...). Each draw's components are in falling concentration.
    params: Params
    #: The sampler's, each with shape (chains, draws).
    statistics: dict[str, Array]
    #: What is needed to leave out a day. None where events are taken as independent.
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
        space = self.map.space
        points = space.point(self.params)
        return points if self.orders is None else space.reorder(points, self.orders)


@cache
def library_versions() -> dict[str, str]:
    return {"kjbayes": __version__, **{name: version(name) for name in _LIBRARIES}}
