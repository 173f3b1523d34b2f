"""Summaries of draws, and the warnings on convergence.

R-hat and effective sample sizes come from `mixing`. Angles are first unwrapped about their
circular mean, so that those linear statistics also hold for a peak on midnight.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.estimation.label_switching import component_labels
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import Family
from kjbayes.core.results.mixing import Mixing
from kjbayes.core.sampling.settings import LEAST_ESS
from kjbayes.utils.alerts import Problem
from kjbayes.utils.tables import parameter_rows
from kjbayes.utils.units import Array, from_radians, period_of, position, unwrap, wrap

#: For each row of a summary, by its label: the parameter's name, and the draws of that one scalar.
type ScalarTraces = dict[str, tuple[str, Array]]

# The limit that Vehtari et al. (2021) advise, and ArviZ applies.
_WORST_R_HAT = 1.01
# PyMC warns above the same fraction of draws.
_MOST_AT_DEPTH_LIMIT = 0.05
# More draws will not help chains that have this R-hat, or this ESS per draw, after so many draws.
_STUCK_R_HAT = 1.1
_STUCK_EFFICIENCY = 0.02
_MANY_DRAWS = 2000
_ROUNDED_AND_STEPS = (
    "give rounded values their resolution. "
    "Raise target_accept towards 1 if you set it, or leave it out so that steps adapt."
)


class Remedies(NamedTuple):
    """The advice that depends on which arguments the call has. The defaults are for `sample`."""

    divergences: str = f"Use fewer components, and {_ROUNDED_AND_STEPS}"
    depth: str = "Use fewer components, or a lower target_accept."
    #: What to use in place of this model.
    simpler: str = "fewer components"


FOR_ONE_COMPONENT = Remedies(
    f"Use another family, and {_ROUNDED_AND_STEPS}",
    "Use another family, or a lower target_accept.",
    "another family",
)
FOR_SEVERAL_COMPONENTS = Remedies()


def scalar_traces(space: ParameterSpace, points: Array, labels: Sequence[str] = ()) -> ScalarTraces:
    """Each component's mode and parameters at `points`, with angles unwrapped."""
    family = space.family
    params = space.params(points)
    modes = family.mode(*family.values(params))
    values = {"peak": modes, **params}
    angles = ("peak", *family.angles)
    labels = component_labels(space.components, labels)

    traces = {}
    for label, name, k in parameter_rows(family.parameters, labels, space.parts):
        draws = values[name][..., k]
        if name in angles:
            draws = unwrap(draws)
        traces[label] = (name, draws)
    return traces


def unit_of_angle(name: str, family: Family, data_unit: str) -> str | None:
    """The unit in which a parameter is reported, or None if it is no angle."""
    if name in ("peak", "mu"):
        return data_unit
    return "radians" if name in family.angles else None


def described_rows(
    traces: ScalarTraces,
    family: Family,
    unit: str,
    prob: float,
    mixing: Mixing | None = None,
) -> dict[str, dict[str, Any]]:
    """A summary's rows, in the data's `unit` and with any diagnostics of `mixing`."""
    rows = {}
    for label, (name, draws) in traces.items():
        row = describe(draws, prob, place_unit=unit_of_angle(name, family, unit))
        clock = row.pop("clock")
        if mixing is not None:
            row |= mixing[label]
        if unit == "hours":
            row["clock"] = clock
        rows[label] = row
    return rows


def sampler_problems(
    mixing: Mixing, statistics: dict[str, Array], remedies: Remedies = FOR_SEVERAL_COMPONENTS
) -> list[str]:
    """What went wrong with the chains, and what to change."""
    varying = {label: row for label, row in mixing.items() if not np.isnan(row["ess_bulk"])}
    if not varying:
        remedy = f"Use {remedies.simpler}, and check the data for identical values."
        return [Problem("The chains never moved.", remedy)]

    r_hats = {label: row["r_hat"] for label, row in varying.items()}
    worst = max(r_hats, key=r_hats.__getitem__)
    r_hat = r_hats[worst]
    sizes = {label: min(row["ess_bulk"], row["ess_tail"]) for label, row in varying.items()}
    slowest = min(sizes, key=sizes.__getitem__)
    ess = sizes[slowest]

    draws = statistics["diverging"].size
    stuck = r_hat > _STUCK_R_HAT or ess < _STUCK_EFFICIENCY * draws
    if stuck and draws >= _MANY_DRAWS:
        remedy = f"Use {remedies.simpler}, since more draws are unlikely to help."
    else:
        remedy = f"Raise draws, or use {remedies.simpler}."

    problems: list[str] = []
    if r_hat > _WORST_R_HAT:
        cause = (
            f"R-hat is {r_hat:.3f} for {worst}, above {_WORST_R_HAT}: the chains disagree, so the "
            "intervals cannot be trusted."
        )
        problems.append(Problem(cause, remedy))
    if ess < LEAST_ESS:
        cause = (
            f"The effective sample size (ESS) is {ess:.0f} for {slowest}, "
            f"under {LEAST_ESS}, so the intervals' ends are noisy."
        )
        problems.append(Problem(cause, remedy))
    divergences = int(statistics["diverging"].sum())
    if divergences:
        cause = (
            f"There were divergences in {divergences} of the draws, so part of the posterior may "
            "be missed."
        )
        problems.append(Problem(cause, remedies.divergences))
    return problems


def depth_problems(
    statistics: dict[str, Array], remedies: Remedies = FOR_SEVERAL_COMPONENTS
) -> list[str]:
    """A message if NUTS often stopped at its limit on the tree's depth, short of a U-turn."""
    stopped = statistics.get("reached_max_treedepth", np.zeros(1))
    fraction = stopped.mean()
    if fraction <= _MOST_AT_DEPTH_LIMIT:
        return []
    cause = (
        f"{fraction:.0%} of draws reached the tree's depth limit, so NUTS crosses the "
        "posterior slowly."
    )
    return [Problem(cause, remedies.depth)]


def check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob={prob!r} must lie between 0 and 1, as 0.9 does for a 90% interval.")


def describe(draws: Array, prob: float, *, place_unit: str | None = None) -> dict[str, Any]:
    """Mean, standard deviation and equal-tailed interval.

    With `place_unit`, the draws are unwrapped locations on the circle in radians. They are reported
    in that unit, within one turn, so an interval across midnight has `lower` above `upper`.
    """
    check_probability(prob)
    limits = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2])
    mean_and_limits = np.array([draws.mean(), *limits])
    sd = float(draws.std(ddof=1))

    clock = ""
    if place_unit == "hours":
        times = [position(angle, place_unit) for angle in mean_and_limits]
        clock = "{} ({}–{})".format(*times)
    if place_unit is not None:
        in_unit = from_radians(mean_and_limits, place_unit)
        mean_and_limits = wrap(in_unit, period_of(place_unit))
        sd = float(from_radians(sd, place_unit))
    mean, lower, upper = mean_and_limits
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "clock": clock}
