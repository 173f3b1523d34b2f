"""`kj.estimate`: a point estimate by MAP, maximum likelihood, or the paper's ETM or EM."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.estimation.checks import UNDERFLOW, check_data, redundant_components
from kjbayes.core.estimation.conflict import conflicts
from kjbayes.core.estimation.em import em
from kjbayes.core.estimation.etm import etm
from kjbayes.core.estimation.likelihood import GRID_ERROR, Likelihood
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import Priors, PriorsLike, as_priors, number_of_components
from kjbayes.core.estimation.search import COMPETITIVE_MARGIN, search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.starts import starting_point
from kjbayes.core.estimation.stated_peaks import best_order
from kjbayes.core.families.mixture import Mixture
from kjbayes.core.results.estimate import Estimate
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.arguments import as_seed, check_whole
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import TAU, Array

# The methods that make use of each optional argument.
_METHODS_USING = {
    "priors": ("map", "em"),
    "start": ("map", "mle", "em"),
    "q": ("etm", "em"),
    "tolerance": ("em",),
}
# EM starts with no weight below this, since a weight of zero would stay zero for ever.
_LEAST_EM_WEIGHT = 1e-3
# By default EM hands over to Newton's method once a step gains less than n times this.
_EM_HANDOVER = 1e-8
# EM that was stopped by the user's rule has converged if it is this near the optimum's log density.
_EM_SHORTFALL = 1e-3


@one_blas_thread
def estimate(
    data: Observations | ArrayLike,
    components: int | None = None,
    *,
    family: str = "kato-jones",
    method: str = "map",
    seed: int | None = None,
    priors: PriorsLike = None,
    start: Mixture | None = None,
    q: int | None = None,
    c: float = 0.9,
    tolerance: float | None = None,
) -> Estimate:
    """Fit a mixture by optimisation.

    Parameters
    ----------
    data : Events, Counts or array_like
        A plain array is taken as angles in radians, or as datetimes.
    components : int, optional
        By default the number of stated peaks in `priors`, or else 2.
    family : str
        See `Mixture`.
    method : {"map", "mle", "etm", "em"}
        "map" and "mle" search for the global optimum. The MAP is the posterior's mode in the
        unconstrained parameters that NUTS samples (μ, logit sharpness, logit skew and log-ratio
        weights), so it never lies on a boundary. "etm" matches trigonometric moments, for
        Kato–Jones alone. "em" is the paper's route to the maximum likelihood: ETM, then EM.
    seed : int, optional
        For the random starts. The default is a fixed seed.
    priors : Priors or dict, optional
        For "map". Given with "em", EM finds the MAP.
    start : Mixture, optional
        Find the local optimum that this leads to, with no search.
    q, c : int, float
        ETM matches q moments (2 × `components` by default), with weights cᵖ.
    tolerance : float, optional
        Stop EM once a step gains less than n × `tolerance`; the paper uses 1e-6. By default EM
        hands over to Newton's method, and converges.

    Returns
    -------
    Estimate

    Warns
    -----
    FitWarning
        If the fit did not converge, has an empty or duplicate component, or contradicts a stated
        peak.

    References
    ----------
    Nagasaki, Kato, Nakanishi and Jones, arXiv:2206.01355: Section 4.2 for ETM, and 4.3 for EM.

    Examples
    --------
    >>> import kjbayes as kj
    >>> angles = kj.datasets.kobe().rvs(100_000, random_state=1)
    >>> fit = kj.estimate(angles, components=2, method="mle")
    >>> fit.mixture.params["rho"].round(1)
    array([0.7, 0.2])
    """
    _check_method(method, priors=priors, start=start, q=q, tolerance=tolerance)
    seed = as_seed(seed, default=0)
    data = as_observations(data)
    uses_priors = method == "map" or priors is not None
    priors = as_priors(priors, data.unit) if uses_priors else None
    space = ParameterSpace.named(family, number_of_components(components, priors))
    check_data(data, space)
    likelihood = Likelihood.of(data)
    if q is None:
        q = 2 * space.components
    check_whole("q", q, 1)

    trace = None
    if method == "em":
        if start is not None:
            first_point = starting_point(space, start)
        elif space.family.moment_kernel is not None:
            first_point = etm(space, likelihood.reference.moments(q), c, seed).point
        else:
            first_point = search(likelihood, space, priors, seed)[0].point
        optimum, trace = _run_em(likelihood, space, first_point, priors, tolerance)
        optima = [optimum]
        # Rounded events are scored by a density, and not by their intervals' probabilities.
        trace -= data.n * log_interval_width(data)
    elif method == "etm":
        _check_whole_circle_observed(data)
        optima = [etm(space, likelihood.reference.moments(q), c, seed)]
    elif start is not None:
        optima = [likelihood.maximise(space, starting_point(space, start), priors)]
    else:
        optima = search(likelihood, space, priors, seed)

    fit = estimate_from_optima(data, space, method, priors, optima)
    problems = (*fit.problems, *_prior_conflicts(likelihood, fit))
    for problem in problems:
        warn(problem, FitWarning)
    return replace(fit, problems=problems, trace=trace, moment_settings=(q, c))


def estimate_from_optima(
    data: Observations,
    space: ParameterSpace,
    method: str,
    priors: Priors | None,
    optima: list[Optimum],
) -> Estimate:
    """An `Estimate` of the first optimum, with its problems found but not yet warned of."""
    optima = [optimum._replace(point=space.sorted(optimum.point)) for optimum in optima]
    point, value, converged = optima[0]
    names = list(priors.stated) if priors else []
    in_order_of_names = space.reorder(point, best_order(space, priors, point))
    problems = redundant_components(space, in_order_of_names[None], data.n, names)

    if not np.isfinite(value):
        converged = False
        problems.append(UNDERFLOW)
    elif space.has_collapsed(point):
        converged = converged and not Likelihood.of(data).is_degenerate(space, point)
        consequence = "" if converged else ", so the fit did not converge"
        or_prior = ", or method='map', whose prior prevents this" if priors is None else ""
        problems.append(
            f"A component has collapsed to a spike, at the limit of sharpness{consequence}. "
            f"Use fewer components{or_prior}."
        )
    elif not converged:
        remedy = "leave out tolerance" if method == "em" else "try another seed"
        problems.append(
            f"The fit did not converge to an optimum. Use fewer components, or {remedy}."
        )

    if np.isfinite(value) and _misses_a_sharp_peak(data, space, priors, optima):
        problems.append(
            "The fit leaves out a peak that is sharper than the limit of sharpness. If the values "
            "are tied there, remove them or give kj.Events(values, resolution=...)."
        )
    return Estimate(data, method, priors, bool(converged), space, optima, tuple(problems))


def _check_method(method: str, **optional_arguments: object) -> None:
    if method not in ("map", "mle", "etm", "em"):
        raise ValueError(f"method={method!r} is not known. Use 'map', 'mle', 'etm' or 'em'.")
    for name, value in optional_arguments.items():
        if value is not None and method not in _METHODS_USING[name]:
            raise ValueError(
                f"method={method!r} makes no use of {name}. Leave it out, or change the method."
            )


def _check_whole_circle_observed(data: Observations) -> None:
    """Moments cannot be estimated if some arc was never observed."""
    weighted_terms = data.weighted_terms()
    if not len(weighted_terms.totals):
        return
    spans_circle = np.isclose(np.ptp(weighted_terms.edges), TAU)
    if not (spans_circle and weighted_terms.bin_exposure.all()):
        raise ValueError(
            "ETM needs the whole circle to have been observed. Use method='mle' or 'map'."
        )


def _run_em(
    likelihood: Likelihood,
    space: ParameterSpace,
    start: Array,
    priors: Priors | None,
    tolerance: float | None,
) -> tuple[Optimum, Array]:
    """EM's last point, or with no `tolerance` the optimum that it leads to; and EM's trace."""
    coordinates, weights = space.split(start.clip(*space.bounds))
    start = space.join(coordinates, np.maximum(weights, _LEAST_EM_WEIGHT))
    weighted_terms = likelihood.resampling_base(space, start[None])
    gain_per_event = _EM_HANDOVER if tolerance is None else tolerance
    least_gain = weighted_terms.n * gain_per_event
    point, trace = em(space, weighted_terms, start, priors, least_gain=least_gain)

    refined = likelihood.maximise(space, point, priors)
    if tolerance is None:
        return refined, trace
    value = objective(space, likelihood.reference, priors)(point)
    converged = refined.converged and refined.value - value < _EM_SHORTFALL
    return Optimum(point, value, converged), trace


def _prior_conflicts(likelihood: Likelihood, fit: Estimate) -> list[str]:
    if fit.priors is None or not fit.priors.peaks or not fit.converged:
        return []
    weighted_terms = likelihood.weighted_terms_for(fit.space, fit.point[None], GRID_ERROR)
    log_posterior_under = partial(objective, fit.space, weighted_terms)
    return conflicts(fit.space, fit.priors, fit.point, log_posterior_under)


def _misses_a_sharp_peak(
    data: Observations, space: ParameterSpace, priors: Priors | None, optima: list[Optimum]
) -> bool:
    """Whether a degenerate optimum, which the search ranks last, gains more than noise could."""
    best, *others = optima
    threshold = best.value + 2 * COMPETITIVE_MARGIN * space.components
    higher = [other.point for other in others if other.value > threshold]
    if not higher:
        return False
    # A grid can overstate a collapsed component's fit, so the events decide.
    on_events = objective(space, data.weighted_terms(exact=True), priors)
    return any(on_events(point) > threshold for point in higher)
