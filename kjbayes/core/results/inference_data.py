"""The tree of `Posterior.idata`: ArviZ's groups, in the variables of the PyMC model."""

from typing import Any

import numpy as np
import xarray as xr

from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.prediction import Predictor
from kjbayes.core.estimation.scores import Score
from kjbayes.core.families.base import Params
from kjbayes.core.families.mixture import part_names
from kjbayes.core.predictive.arviz_conventions import whole_if_possible
from kjbayes.core.predictive.pointwise import (
    day_terms,
    terms_by_batch,
    terms_by_bin,
    terms_by_event,
)
from kjbayes.core.predictive.replicates import replicate_events
from kjbayes.core.results.trace import Trace
from kjbayes.utils.units import Array, from_radians, unwrap

DRAWS = ("chain", "draw")
# Above this many entries (160 MB), no draws × events matrix is built.
_LARGEST_MATRIX = 20_000_000


def draw_groups(trace: Trace) -> dict[str, xr.Dataset]:
    """The draws, also as the free variables of `build_model`, and the sampler's statistics."""
    space = trace.map.space
    variables = {}
    for name, draws in (trace.params | _free_variables(trace)).items():
        last_dim = "part" if name in ("weights", "shares") else "component"
        variables[name] = ((*DRAWS, last_dim), draws)
    statistics = {name: (DRAWS, values) for name, values in trace.statistics.items()}
    numbers = np.arange(1, space.components + 1)
    parts = part_names(space.family, space.components)
    return {
        "posterior": dataset(variables, component=numbers, part=parts),
        "sample_stats": dataset(statistics),
    }


def _free_variables(trace: Trace) -> Params:
    """PyMC looks for these by name, and draws any that it misses from the prior."""
    space = trace.map.space
    priors = trace.map.priors
    points = trace.points_by_name()
    coordinates, weights = space.split(points)
    directions = coordinates[..., 0, :]
    if priors is not None:
        directions = priors.directions(space, points)

    # Any turn will do for the model, so take one on which ArviZ's linear statistics hold.
    free = {"direction": unwrap(directions, axis=(0, 1)), "sharpness": coordinates[..., 1, :]}
    if space.rows == 3:
        free["skew"] = (1 + coordinates[..., 2, :]) / 2
    if space.parts > 1:
        free["shares"] = weights
    return free


def has_single_events(data: Observations, draws: int) -> bool:
    """Whether a matrix with an entry for each draw and event is small, and can be made."""
    weighted_terms = data.weighted_terms()
    is_small = data.n * draws <= _LARGEST_MATRIX
    is_compressed = bool(weighted_terms.nodes)
    has_fractions = (weighted_terms.counts % 1).any()
    return is_small and not is_compressed and not has_fractions


def terms_by_day(trace: Trace, score: Score) -> Array:
    """Each day's term, with shape (draws, days), for a fit with ``variation="days"``."""
    assert trace.ratios is not None
    assert trace.map.priors is not None
    points = trace.points_by_name()
    log_prior = trace.map.priors.log_unconstrained_density(trace.map.space, points)
    adjusted_log_likelihood = trace.statistics["lp"] - log_prior
    return day_terms(trace.ratios, score, adjusted_log_likelihood.ravel())


def data_groups(
    trace: Trace, predictor: Predictor, grid: WeightedTerms, days: Array | None
) -> dict[str, xr.Dataset]:
    """The observed data, replicates of them, and the pointwise log-likelihood.

    `grid` must be accurate for the draws, and `days` holds any `terms_by_day`.
    """
    data = trace.map.data
    table = predictor.table
    shape = trace.params["mu"].shape[:2]
    rng = np.random.default_rng(trace.seed)
    single_events = has_single_events(data, len(predictor.points))

    # Each entry is a dimension and terms of shape (draws, units). That of `loo` comes first.
    pointwise = {}
    labels = {}
    if days is not None:
        pointwise["days"] = ("day", days)
        if table.dates is not None:
            scored_dates = table.dates[table.day_totals > 0]
            labels["day"] = scored_dates.astype("M8[ns]")
    if single_events:
        by_event = terms_by_event(data, predictor.space, predictor.points)
        pointwise["theta"] = ("event", by_event)

    if single_events and not len(data.weighted_terms().edges):
        assert isinstance(data, Events)
        observed = observed_angles(data)
        predictive = replicated_angles(data, predictor, trace.params, rng)
    else:
        observed = observed_counts(predictor)
        predictive = replicated_counts(predictor, shape, rng)
        labels["bin"] = observed["bin"].to_numpy()
        replicated = predictive["counts"].to_numpy().reshape(len(predictor.points), -1)
        by_bin = terms_by_bin(data, predictor, grid, replicated)
        if not pointwise:
            by_batch = terms_by_batch(predictor, by_bin.sum(axis=1))
            pointwise["batches"] = ("batch", by_batch)
        pointwise["counts"] = ("bin", by_bin)

    variables = {
        name: ((*DRAWS, axis), terms.reshape(*shape, -1))
        for name, (axis, terms) in pointwise.items()
    }
    # az.loo and az.compare want a single variable, but az.loo_pit wants the observed one's name.
    # As coordinates, the others are found by name and do not count as variables.
    others = list(pointwise)[1:]
    log_likelihood = dataset(variables, **labels).set_coords(others)
    return {
        "observed_data": observed,
        "posterior_predictive": predictive,
        "log_likelihood": log_likelihood,
    }


def observed_angles(data: Events) -> xr.Dataset:
    return xr.Dataset({"theta": ("event", data.angles)})


def replicated_angles(
    data: Events, predictor: Predictor, params: Params, rng: np.random.Generator
) -> xr.Dataset:
    replicated = replicate_events(data, predictor.space.family, params, rng)
    return dataset({"theta": ((*DRAWS, "event"), replicated)})


def observed_counts(predictor: Predictor) -> xr.Dataset:
    totals = whole_if_possible(np.nansum(predictor.table.counts, axis=0))
    return xr.Dataset({"counts": ("bin", totals)}, {"bin": _bin_starts(predictor)})


def replicated_counts(
    predictor: Predictor, shape: tuple[int, ...], rng: np.random.Generator
) -> xr.Dataset:
    """Each bin's total for each of the predictor's draws, laid out in `shape` (chains, draws)."""
    every_draw = np.arange(len(predictor.points))
    totals = predictor.replicated_totals(every_draw, rng)
    variables = {"counts": ((*DRAWS, "bin"), totals.reshape(*shape, -1))}
    return dataset(variables, bin=_bin_starts(predictor))


def _bin_starts(predictor: Predictor) -> Array:
    return from_radians(predictor.table.edges[:-1], predictor.table.unit)


def leaving_out(idata: xr.DataTree, unit: str) -> xr.DataTree:
    """A tree that shares the arrays of `idata`, with only the log-likelihood of each `unit`."""
    terms = idata["log_likelihood"].to_dataset().reset_coords()
    names = {term.dims[-1]: name for name, term in terms.items()}
    if unit not in names:
        raise ValueError(
            f"This fit has a log-likelihood by {' and by '.join(map(repr, names))}, not by "
            f"{unit!r}. Days need variation='days', and single events need whole counts and at "
            f"most {_LARGEST_MATRIX:,} draws × events."
        )
    chosen = idata.copy()
    chosen["log_likelihood"] = xr.DataTree(terms[[names[unit]]])
    return chosen


def dataset(variables: dict[str, Any], **coords: Any) -> xr.Dataset:
    """A group of draws. A dimension that has no `coords` is numbered from 0."""
    attrs = {"inference_library": "kjbayes", "sample_dims": list(DRAWS)}
    group = xr.Dataset(variables, coords, attrs=attrs)
    numbered = {name: np.arange(size) for name, size in group.sizes.items() if name not in coords}
    return group.assign_coords(numbered)
