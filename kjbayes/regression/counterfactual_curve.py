"""One stratum's curve under given conditions: its counterfactual mixtures, corrected."""

from dataclasses import dataclass
from functools import cached_property

from kjbayes.core.days.interpolation import overlaps
from kjbayes.core.days.resolution import unresolved_peaks
from kjbayes.regression.submodels.base import Submodel
from kjbayes.regression.submodels.counterfactual import Counterfactual
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array


@dataclass(frozen=True, eq=False)
class CounterfactualCurve(Counterfactual):
    """A `Counterfactual` of a whole `Submodel`, which can correct it and check it."""

    submodel: Submodel

    @cached_property
    @one_blas_thread
    def masses(self) -> Array:
        """The expected number in each cell, or its share without a total: (kept draws, cells)."""
        return self.submodel.masses(self)

    @property
    def cautions(self) -> list[str]:
        """Where `masses` may not follow the data: along a condition, or inside a narrow peak."""
        rows = self.submodel.rows_like(self)
        found = (self.submodel.caution(name, rows, value) for name, value in self.values.items())
        return [*filter(None, found), *self.unresolved_peaks]

    @property
    def unresolved_peaks(self) -> tuple[str, ...]:
        """A caution for each peak that is narrower than the bins."""
        submodel = self.submodel
        counts = self.masses.mean(axis=0) @ overlaps(submodel.corrected_edges)
        counts *= submodel.data.n / counts.sum()
        return unresolved_peaks(counts, submodel.corrected_edges, submodel.design.rows.unit)
