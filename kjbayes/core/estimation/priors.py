"""The priors that the MAP, NUTS and the PyMC models share. The paper has none.

For each component, in the coordinates of `families/base.py`, and independently:

    μ               ~ von Mises(*direction), which is uniform by default
    sharpness       ~ Beta(*sharpness)
    (1 + skew) / 2  ~ Beta(skew, skew)
    the weights     ~ Dirichlet(weights, ..., weights, uniform)

A stated peak has its von Mises prior on the mode and not on μ: see `peak.py` and `stated_peaks.py`.

To change a prior
-----------------
For one fit, pass `priors=kj.Priors(sharpness=(8, 2))`. For every fit, edit the field's default in
`Priors`, which is the only copy that the package uses. Then update what restates the defaults:

    text      the docstring of `Priors`, docs/priors.md and the first notebook
    scripts   models/plain_numpy.py, benchmarks/sampling.py and studies/calibration.py
    tests     estimation/test_priors.py, sampling/test_stated_peaks.py and pymc_models/test_model.py

Another *form* of prior, such as one that is not a Beta, must be written in each of these. The
same tests hold them to each other.

    NumPy       `Priors.log_densities`, `log_normaliser` and `draw`, below
    compiled    `_log_prior` in compiled_likelihood.py; with stated peaks, `_fill_log_factors` and
                `_add_shape_terms` in stated_peaks.py
    PyMC        pymc_models/prior.py, with its Beta from pymc_models/started_priors.py
    regression  regression/fitting/parameters.py and density.py, and regression/pymc_model.py, where
                sharpness, skew and the uniform's share go through one loop of Betas

A saved fit holds a prior's numbers and not its form. So give a new form a new field of `Priors`,
whose default is today's form, or old files will open with the wrong prior. Pass that field wherever
`sharpness` goes: `Peak`, `ComponentPriors`, and the arrays that objective.py, stated_peaks.py and
regression/fitting/likelihood.py pack. Any new default also moves the manual's seeded outputs.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.estimation.peak import (
    Peak,
    are_finite_numbers,
    positive_number,
    positive_pair,
    von_mises_of,
)
from kjbayes.core.estimation.space import MOST_COMPONENTS, ParameterSpace
from kjbayes.utils.units import TAU, Array

# Beyond this concentration, the von Mises normaliser overflows.
_LARGEST_CONCENTRATION = 700
_DEFAULT_COMPONENTS = 2


class ComponentPriors(NamedTuple):
    """Each field has an entry for each component, the stated peaks first.

    `centre` and `concentration` are those of a von Mises prior: on the mode for a stated peak,
    and otherwise on μ. `alpha` and `beta` are those of the sharpness's Beta prior. `skew` is both
    parameters of the skew's Beta prior, and `weight` the Dirichlet concentration.
    """

    centre: Array
    concentration: Array
    alpha: Array
    beta: Array
    skew: Array
    weight: Array


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors for a mixture. Every component has the same, unless it is one of the `peaks`.

    For Kato–Jones the defaults amount to μ and λ uniform, ρ² ~ Beta(1, 2), and weights uniform
    on the simplex.

    Parameters
    ----------
    sharpness : (float, float)
        Beta prior on a component's sharpness s: γ̄, the mean resultant length, for Kato–Jones;
        ρ for wrapped Cauchy; and the s in κ = 2s / (1 − s)² for von Mises. A larger first
        number favours sharp components, and a larger second number broad ones.
    skew : float
        Both parameters of the Beta prior on (1 + skew) / 2. Larger values favour symmetry.
    weights : float
        Dirichlet concentration of each component's weight. Larger values favour equal weights.
    uniform : float
        The same for the uniform's weight in a Kato–Jones mixture.
    direction : (float, float)
        Centre in radians, and concentration, of a von Mises prior on the μ of every component
        that is no stated peak. With concentration 0, no hour of the day is favoured.
    peaks : dict of Peak, or list of Peak, optional
        Where components are expected to peak. Summaries and plots use a dict's names. The number
        of components defaults to the number of peaks, and any further ones have the priors above.

    Examples
    --------
    >>> import kjbayes as kj
    >>> kj.Priors(sharpness=(8, 2)).sharpness
    (8.0, 2.0)
    >>> peaks = {"dawn": kj.Peak("06:30", sd="45min"), "dusk": kj.Peak("19:00", sd="1h")}
    >>> priors = kj.Priors(peaks=peaks)
    >>> priors.peaks["dusk"]
    Peak('19:00', sd='1h')
    """

    sharpness: tuple[float, float] = (2.0, 3.0)
    skew: float = 2.5
    weights: float = 1.0
    uniform: float = 1.0
    direction: tuple[float, float] = (0.0, 0.0)
    peaks: Mapping[str, Peak] | Sequence[Peak] | None = None

    # The unit of the peaks' numbers. It is no field, since it comes with the data: see `as_priors`.
    unit = "radians"

    def __post_init__(self) -> None:
        checked = {
            "sharpness": positive_pair("sharpness", self.sharpness),
            "skew": positive_number("skew", self.skew),
            "weights": positive_number("weights", self.weights),
            "uniform": positive_number("uniform", self.uniform),
            "direction": _checked_direction(self.direction),
            "peaks": _checked_peaks(self.peaks),
        }
        # The class is frozen, so plain assignment is refused.
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        shared = (self.sharpness, self.skew, self.weights, self.uniform, self.direction)
        return hash((shared, frozenset(self.stated.items())))

    def __repr__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        shown = [f"{name}={value!r}" for name, value in given.items() if value is not None]
        return f"Priors({', '.join(shown)})"

    @property
    def stated(self) -> dict[str, Peak]:
        """The peaks by name. Those of a list are named "1", "2" and so on."""
        if isinstance(self.peaks, Mapping):
            return dict(self.peaks)
        return {str(number): peak for number, peak in enumerate(self.peaks or (), 1)}

    def with_peaks(self, peaks: Sequence[Peak]) -> "Priors":
        """The same shared priors, with other stated peaks or none."""
        return as_priors(replace(self, peaks=peaks), self.unit)

    def by_component(self, components: int) -> ComponentPriors:
        """The hyperparameters of so many components."""
        rows = []
        for peak in self.stated.values():
            centre, concentration = von_mises_of(peak, self.unit)
            alpha, beta = peak.sharpness or self.sharpness
            skew = peak.skew or self.skew
            weight = peak.weight or self.weights
            rows.append((centre, concentration, alpha, beta, skew, weight))
        shared = (*self.direction, *self.sharpness, self.skew, self.weights)
        rows += [shared] * (components - len(rows))
        return ComponentPriors(*np.array(rows).T.copy())

    def concentrations(self, space: ParameterSpace) -> Array:
        """The Dirichlet's parameters, one for each weight."""
        uniform = [self.uniform] * (space.parts - space.components)
        return np.append(self.by_component(space.components).weight, uniform)

    def directions(self, space: ParameterSpace, points: Array) -> Array:
        """The angles that have von Mises priors: each stated peak's mode, and any other μ."""
        directions = points[..., : space.components].copy()
        stated = len(self.stated)
        if stated:
            directions[..., :stated] += space.mode_offsets(points)[..., :stated]
        return directions

    def log_densities(self, space: ParameterSpace, points: Array) -> dict[str, Array]:
        """The log prior of each of `build_model`'s free variables, with no Jacobian.

        The components of `points` must be in the order of the stated peaks.
        """
        prior = self.by_component(space.components)
        coordinates, weights = space.split(points)
        logs = {}

        offsets = self.directions(space, points) - prior.centre
        log_mass = log_von_mises_mass(prior.concentration)
        logs["direction"] = prior.concentration * (np.cos(offsets) - 1) - log_mass

        sharpness = coordinates[..., 1, :]
        logs["sharpness"] = _beta_log_density(sharpness, prior.alpha, prior.beta)

        if space.rows == 3:
            skew = coordinates[..., 2, :]
            logs["skew"] = _beta_log_density((1 + skew) / 2, prior.skew, prior.skew)

        if space.parts > 1:
            concentrations = self.concentrations(space)
            logs["shares"] = np.log(weights) @ (concentrations - 1) - _log_beta(*concentrations)
        return logs

    def log_unconstrained_density(self, space: ParameterSpace, points: Array) -> Array:
        """The log prior of the parameters that NUTS samples: `log_densities` and the Jacobians."""
        coordinates, weights = space.split(points)
        sharpness = coordinates[..., 1, :]
        skew = coordinates[..., 2:, :]
        # Of logit sharpness, logit (1 + skew) / 2, and PyMC's log-ratio transform of the weights.
        total: Array = np.log(sharpness * (1 - sharpness)).sum(axis=-1)
        total += np.log((1 - skew**2) / 4).sum(axis=(-2, -1))
        total += np.log(weights).sum(axis=-1) + np.log(space.parts)
        for logs in self.log_densities(space, points).values():
            total += logs.reshape(*total.shape, -1).sum(axis=-1)
        return total

    def log_normaliser(self, space: ParameterSpace) -> float:
        """The constant terms of `log_unconstrained_density`, which the kernels leave out."""
        stated = len(self.stated)
        has_skew = space.rows == 3
        shared = -math.log(TAU * np.i0(self.direction[1])) - _log_beta(*self.sharpness)
        if has_skew:
            shared -= _log_beta(self.skew, self.skew)
        total = (space.components - stated) * shared

        prior = self.by_component(space.components)
        for k in range(stated):
            log_mass = log_von_mises_mass(prior.concentration[k])
            total -= log_mass + _log_beta(prior.alpha[k], prior.beta[k])
            if has_skew:
                total -= _log_beta(prior.skew[k], prior.skew[k])
        return total + math.log(space.parts) - _log_beta(*self.concentrations(space))

    def draw(self, space: ParameterSpace, size: int, rng: np.random.Generator) -> Array:
        """Points from the prior: the stated peaks in their order, then any others in no order."""
        prior = self.by_component(space.components)
        shape = (size, space.components)
        direction = rng.vonmises(prior.centre, prior.concentration, shape)
        sharpness = rng.beta(prior.alpha, prior.beta, shape)
        skew = 2 * rng.beta(prior.skew, prior.skew, shape) - 1
        weights = rng.dirichlet(self.concentrations(space), size)

        coordinates = np.stack([direction, sharpness, skew][: space.rows], axis=1)
        points = space.join(coordinates, weights)
        stated = len(self.stated)
        if stated:
            # What was drawn for a stated peak is its mode.
            points[:, :stated] -= space.mode_offsets(points)[:, :stated]
        return points


type PriorsLike = Priors | Mapping[str, Any] | None


def as_priors(given: PriorsLike, unit: str | None = None) -> Priors:
    """`Priors`, whose stated peaks are read in the data's `unit` where that is known."""
    names = [field.name for field in fields(Priors)]
    if isinstance(given, Priors):
        priors = given
    elif given is None:
        priors = Priors()
    elif isinstance(given, Mapping) and set(given) <= set(names):
        priors = Priors(**given)
    else:
        raise ValueError(f"priors={given!r} must be a kj.Priors, or a dict with keys from {names}.")
    if unit is None or not priors.stated:
        return priors

    for peak in priors.stated.values():
        von_mises_of(peak, unit)  # It raises if the peak does not suit the unit.
    in_unit = replace(priors)
    object.__setattr__(in_unit, "unit", unit)
    return in_unit


def number_of_components(components: Any, priors: Priors | None) -> Any:
    """The argument `components`, or its default: the number of stated peaks, or else two."""
    stated = len(priors.stated) if priors else 0
    if components is None:
        return stated or _DEFAULT_COMPONENTS
    if isinstance(components, int | np.integer) and 0 < components < stated:
        raise ValueError(
            f"The priors state {stated} peaks, but components={components}. Each peak needs a "
            "component: leave out components, or state fewer peaks."
        )
    return components


def with_room_for_peaks(
    spaces: list[ParameterSpace], priors: Priors | None
) -> list[ParameterSpace]:
    """Those of the models that have a component for each stated peak."""
    largest = max(space.components for space in spaces)
    number_of_components(largest, priors)  # It raises if none has.
    stated = len(priors.stated) if priors else 0
    return [space for space in spaces if space.components >= stated]


def log_von_mises_mass(concentration: Any) -> Any:
    """The log of the integral of exp(κ (cos θ − 1)) round the circle."""
    from scipy.special import i0e

    return np.log(TAU * i0e(concentration))


def _checked_direction(given: object) -> tuple[float, ...]:
    value = np.asarray(given)
    is_pair = are_finite_numbers(value, shape=(2,))
    if not (is_pair and 0 <= value[1] <= _LARGEST_CONCENTRATION):
        raise ValueError(
            f"The prior direction={given!r} must be a centre, and a concentration from 0 to "
            f"{_LARGEST_CONCENTRATION}."
        )
    return tuple(map(float, value))


def _checked_peaks(given: object) -> dict[str, Peak] | tuple[Peak, ...] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping | list | tuple):
        raise ValueError(f"peaks={given!r} must be a dict of names and kj.Peak, or a list of them.")
    if len(given) > MOST_COMPONENTS:
        raise ValueError(f"peaks has {len(given)} entries. State at most {MOST_COMPONENTS}.")
    if not isinstance(given, Mapping):
        return tuple(map(_as_peak, given)) or None

    for name in given:
        # Numbers label the other components, and "uniform" labels the last weight.
        if not isinstance(name, str) or name.strip() in ("", "uniform") or name.isdigit():
            raise ValueError(
                f"A peak cannot be named {name!r}. Give it a word, such as 'dawn', other than "
                "'uniform'. For numbered peaks, give a list."
            )
    return {name: _as_peak(peak) for name, peak in given.items()} or None


def _as_peak(given: object) -> Peak:
    """A dict stands for a `Peak` in JSON: in a saved file, or on the command line."""
    if isinstance(given, Peak):
        return given
    names = {field.name for field in fields(Peak)}
    if isinstance(given, Mapping) and {"at", "sd"} <= set(given) <= names:
        return Peak(**given)
    raise ValueError(f"peaks holds {given!r}. Write each as kj.Peak('06:30', sd='45min').")


def _beta_log_density(x: Array, alpha: Array, beta: Array) -> Array:
    from scipy.special import betaln

    unnormalised = (alpha - 1) * np.log(x) + (beta - 1) * np.log1p(-x)
    log_density: Array = unnormalised - betaln(alpha, beta)
    return log_density


def _log_beta(*parameters: float) -> float:
    """The log of the Beta function, which with more parameters normalises a Dirichlet."""
    return sum(map(math.lgamma, parameters)) - math.lgamma(sum(parameters))
