"""Point estimation by any of the methods."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.estimation.checks import UNDERFLOW, check_data, idle_components
from kjbayes.core.estimation.conflict import conflicts
from kjbayes.core.estimation.em import em
from kjbayes.core.estimation.etm import etm
from kjbayes.core.estimation.likelihood import GRID_ERROR, Likelihood
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import Priors, PriorsLike, as_priors, number_of_components
from kjbayes.core.estimation.search import CLOSE, search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.starts import starting_point
from kjbayes.core.estimation.stated_peaks import best_order
from kjbayes.core.families.mixture import Mixture
from kjbayes.core.results.estimate import Estimate
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.arguments import as_seed, check_whole
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array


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
        coordinates that NUTS samples (μ, logit sharpness, logit skew and log-ratio weights), so
        it never lies on a boundary. "etm" matches trigonometric moments, for Kato–Jones alone.
        "em" is the paper's route to the maximum likelihood: ETM, then EM.
    seed : int, optional
        For the random starts. The default is a fixed seed.
    priors : Priors or dict, optional
        For "map". Given with "em", EM climbs to the MAP.
    start : Mixture, optional
        Climb from here, with no search.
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
    """
    if method not in ("map", "mle", "etm", "em"):
        raise ValueError(f"method={method!r} is not known. Use 'map', 'mle', 'etm' or 'em'.")
    unused = {
        "priors": priors is not None and method in ("mle", "etm"),
        "start": start is not None and method == "etm",
        "q": q is not None and method in ("map", "mle"),
        "tolerance": tolerance is not None and method != "em",
    }
    for name in filter(unused.get, unused):
        raise ValueError(
            f"method={method!r} makes no use of {name}. Leave it out, or change the method."
        )
    seed = as_seed(seed, default=0)
    data = as_observations(data)
    chosen = as_priors(priors, data.unit) if method == "map" or priors is not None else None
    space = ParameterSpace.named(family, number_of_components(components, chosen))
    check_data(data, space)
    likelihood = Likelihood.of(data)

    check_whole("q", q := 2 * space.components if q is None else q, 1)
    by_moments = method == "etm" or (method == "em" and space.family.moment_kernel is not None)
    if start is not None:
        optima = [Optimum(starting_point(space, start), -np.inf, False)]
        if method != "em":
            optima = [likelihood.polish(space, optima[0].point, chosen)]
    elif by_moments:
        if method == "etm" and not _watched_all_round(data):
            raise ValueError(
                "ETM needs the whole circle to have been watched. Use method='mle' or 'map'."
            )
        optima = [etm(space, likelihood.reference.moments(q), c, seed)]
    else:
        optima = search(likelihood, space, chosen, seed)
    trace = None
    if method == "em":
        optimum, trace = run_em(likelihood, space, optima[0].point, chosen, tolerance)
        optima = [optimum]
        trace -= data.n * log_interval_width(data)

    result = described(data, space, method, chosen, optima)
    problems = (*result.problems, *_conflicts(likelihood, result))
    result = replace(result, problems=problems, trace=trace, moment_settings=(q, c))
    for problem in result.problems:
        warn(problem, FitWarning)
    return result


def _conflicts(likelihood: Likelihood, fit: Estimate) -> list[str]:
    if fit.priors is None or not fit.priors.peaks or not fit.converged:
        return []
    weighted_terms = likelihood.weighted_terms_for(fit.space, fit.point[None], GRID_ERROR)
    return conflicts(
        fit.space, fit.priors, fit.point, partial(objective, fit.space, weighted_terms)
    )


def run_em(
    likelihood: Likelihood,
    space: ParameterSpace,
    start: Array,
    priors: Priors | None,
    tolerance: float | None,
) -> tuple[Optimum, Array]:
    """EM's last point under a stopping rule, or with no rule the optimum that it leads to."""
    # A weight of zero would stay zero for ever.
    coordinates, weights = space.split(start.clip(*space.bounds))
    start = space.join(coordinates, np.maximum(weights, 1e-3))
    weighted_terms = likelihood.resampling_base(space, start[None])
    point, trace = em(
        space,
        weighted_terms,
        start,
        priors,
        gain=weighted_terms.n * (1e-8 if tolerance is None else tolerance),
    )
    polished = likelihood.polish(space, point, priors)
    if tolerance is None:
        return polished, trace
    value = objective(space, likelihood.reference, priors)(point)
    return Optimum(point, value, polished.converged and polished.value - value < 1e-3), trace


def described(
    data: Observations,
    space: ParameterSpace,
    method: str,
    priors: Priors | None,
    optima: list[Optimum],
) -> Estimate:
    """An `Estimate` of the first optimum, with its problems found but not yet warned of."""
    optima = [optimum._replace(point=space.sorted(optimum.point)) for optimum in optima]
    point, value, converged = optima[0]
    by_name = space.reorder(point, best_order(space, priors, point))
    problems = idle_components(space, by_name[None], data.n, list(priors.stated if priors else ()))
    if not np.isfinite(value):
        converged = False
        problems.append(UNDERFLOW)
    elif space.has_spike(point):
        converged = converged and not Likelihood.of(data).is_degenerate(space, point)
        problems.append(
            "A component has collapsed to a spike, at the limit of sharpness"
            + ("" if converged else ", so the fit did not converge")
            + ". Use fewer components"
            + (", or method='map', whose prior prevents this." if priors is None else ".")
        )
    elif not converged:
        mend = "leave out tolerance" if method == "em" else "try another seed"
        problems.append(f"The fit did not converge to an optimum. Use fewer components, or {mend}.")
    if np.isfinite(value) and _passes_over_a_peak(data, space, priors, optima):
        problems.append(
            "The fit leaves out a peak that is sharper than the limit of sharpness. If the values "
            "are tied there, remove them or give kj.Events(values, resolution=...)."
        )
    return Estimate(data, method, priors, bool(converged), space, optima, tuple(problems))


def _passes_over_a_peak(
    data: Observations, space: ParameterSpace, priors: Priors | None, optima: list[Optimum]
) -> bool:
    """Whether a spike, which the search ranks last, gains far more than noise could."""
    height = optima[0].value + 2 * CLOSE * space.components
    higher = [optimum.point for optimum in optima[1:] if optimum.value > height]
    # A grid can flatter a spike, so the events have the last word.
    return any(
        objective(space, data.weighted_terms(exact=True), priors)(p) > height for p in higher
    )


def _watched_all_round(data: Observations) -> bool:
    weighted_terms = data.weighted_terms()
    return not len(weighted_terms.totals) or bool(
        weighted_terms.bin_exposure.all() and np.isclose(np.ptp(weighted_terms.edges), 2 * np.pi)
    )
