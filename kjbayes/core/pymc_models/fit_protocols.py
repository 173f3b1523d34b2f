"""What a PyMC model needs to know of a fit. The fits themselves lie a layer above this one."""

from typing import Protocol, runtime_checkable

from kjbayes.core.data.observations import Observations
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.mixture import Mixture
from kjbayes.utils.units import Array


@runtime_checkable
class EstimateLike(Protocol):
    """The part of `kj.Estimate` that locates a model's mode."""

    @property
    def data(self) -> Observations: ...

    @property
    def space(self) -> ParameterSpace: ...

    @property
    def priors(self) -> Priors | None: ...

    @property
    def optima(self) -> list[Optimum]: ...

    @property
    def mixture(self) -> Mixture: ...


class PosteriorLike(Protocol):
    """The part of `kj.Posterior` that fixes each day's term of the log-likelihood."""

    @property
    def variation(self) -> str: ...

    @property
    def draws(self) -> MixtureDraws: ...

    def day_terms(self) -> Array | None: ...
