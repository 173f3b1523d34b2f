"""Summaries and convergence checks that treat angles as angles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.estimation.label_switching import component_labels
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import Family
from kjbayes.core.sampling.settings import LEAST_ESS
from kjbayes.utils.alerts import Problem
from kjbayes.utils.tables import parameter_rows
from kjbayes.utils.units import Array, from_radians, period_of, position, unwrap, wrap

# ArviZ's advice.
_WORST_R_HAT = 1.01
# PyMC's own threshold for this warning.
_MOST_AT_DEPTH_LIMIT = 0.05
# Chains that are this far apart, or this slow, after so many draws will not be mended by more.
_HOPELESS_R_HAT, _HOPELESS_SHARE, _MANY_DRAWS = 1.1, 0.02, 2000
_ROUNDED_AND_STEPS = (
    "give rounded values their resolution. "
    "Raise target_accept towards 1 if you set it, or leave it out so that steps adapt."
)


class Mends(NamedTuple):
    """The advice that depends on which arguments the call has. The defaults are for `sample`."""

    divergences: str = f"Use fewer components, and {_ROUNDED_AND_STEPS}"
    depth: str = "Use fewer components, or a lower target_accept."
    #: What to use in place of this model.
    simpler: str = "fewer components"


FOR_ONE_COMPONENT = Mends(
    f"Use another family, and {_ROUNDED_AND_STEPS}",
    "Use another family, or a lower target_accept.",
    "another family",
)
_FOR_SAMPLE = Mends()


def tracks(
    space: ParameterSpace, points: Array, labels: Sequence[str] = ()
) -> dict[str, tuple[str, Array]]:
    """Each row of the summary: its parameter's name, and its draws with angles unwrapped."""
    params = space.params(points)
    values = {"peak": space.family.mode(*space.family.values(params)), **params}
    labels = component_labels(space.components, labels)
    rows = parameter_rows(space.family.parameters, labels, space.parts)
    angles = ("peak", *space.family.angles)
    return {
        label: (name, unwrap(values[name][..., k]) if name in angles else values[name][..., k])
        for label, name, k in rows
    }


def unit_of_angle(name: str, family: Family, data_unit: str) -> str | None:
    """The unit in which a parameter is reported, or None if it is no angle."""
    if name in ("peak", "mu"):
        return data_unit
    return "radians" if name in family.angles else None


def described_rows(
    tracked: dict[str, tuple[str, Array]],
    family: Family,
    unit: str,
    prob: float,
    mixing: dict[str, dict[str, float]] | None = None,
) -> dict[str, dict[str, Any]]:
    """A summary's rows, from `tracks` and the diagnostics of their `mixing`."""
    rows = {}
    for label, (name, draws) in tracked.items():
        row = describe(draws, prob, place_unit=unit_of_angle(name, family, unit))
        clock = row.pop("clock")
        if mixing is not None:
            row |= mixing[label]
        if unit == "hours":
            row["clock"] = clock
        rows[label] = row
    return rows


def sampler_problems(
    rows: dict[str, dict[str, float]], statistics: dict[str, Array], mends: Mends = _FOR_SAMPLE
) -> list[str]:
    """What went wrong with the chains, and what to change. `rows` maps labels to `mixing`."""
    varying = {label: row for label, row in rows.items() if not np.isnan(row["ess_bulk"])}
    if not varying:
        mend = f"Use {mends.simpler}, and check the data for identical values."
        return [Problem("The chains never moved.", mend)]
    worst = max(varying, key=lambda label: varying[label]["r_hat"])
    sizes = {label: min(row["ess_bulk"], row["ess_tail"]) for label, row in varying.items()}
    r_hat, least = varying[worst]["r_hat"], min(sizes, key=sizes.__getitem__)
    draws = statistics["diverging"].size
    stuck = r_hat > _HOPELESS_R_HAT or sizes[least] < _HOPELESS_SHARE * draws
    mend = f"Raise draws, or use {mends.simpler}."
    if stuck and draws >= _MANY_DRAWS:
        mend = f"Use {mends.simpler}, since more draws are unlikely to help."
    problems: list[str] = []
    if r_hat > _WORST_R_HAT:
        cause = (
            f"R-hat is {r_hat:.3f} for {worst}, above {_WORST_R_HAT}: the chains disagree, so the "
            "intervals cannot be trusted."
        )
        problems.append(Problem(cause, mend))
    if sizes[least] < LEAST_ESS:
        cause = (
            f"The effective sample size (ESS) is {sizes[least]:.0f} for {least}, "
            f"under {LEAST_ESS}, so the intervals' ends are noisy."
        )
        problems.append(Problem(cause, mend))
    if divergences := int(statistics["diverging"].sum()):
        cause = (
            f"There were divergences in {divergences} of the draws, so part of the posterior may "
            "be missed."
        )
        problems.append(Problem(cause, mends.divergences))
    return problems


def depth_problems(statistics: dict[str, Array], mends: Mends = _FOR_SAMPLE) -> list[str]:
    """A message if NUTS often stopped at its limit on the tree's depth, short of a U-turn."""
    stopped = statistics.get("reached_max_treedepth", np.zeros(1))
    if stopped.mean() <= _MOST_AT_DEPTH_LIMIT:
        return []
    cause = (
        f"{stopped.mean():.0%} of draws reached the tree's depth limit, so NUTS crosses the "
        "posterior slowly."
    )
    return [Problem(cause, mends.depth)]


def check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob={prob!r} must lie between 0 and 1, as 0.9 does for a 90% interval.")


def describe(draws: Array, prob: float, *, place_unit: str | None = None) -> dict[str, Any]:
    """Mean, standard deviation and equal-tailed interval.

    With `place_unit`, the draws are unwrapped places on the circle in radians. They are reported
    in that unit, within one turn, so an interval across midnight has `lower` above `upper`.
    """
    check_probability(prob)
    figures = np.array([draws.mean(), *np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2])])
    spread, text = float(draws.std(ddof=1)), ""
    if place_unit == "hours":
        text = "{} ({}–{})".format(*(position(angle, place_unit) for angle in figures))
    if place_unit is not None:
        figures = wrap(from_radians(figures, place_unit), period_of(place_unit))
        spread = float(from_radians(spread, place_unit))
    mean, lower, upper = figures
    return {"mean": mean, "sd": spread, "lower": lower, "upper": upper, "clock": text}
