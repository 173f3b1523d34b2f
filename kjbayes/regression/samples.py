"""The events that a regression's day describes, by station, for the test of overlap."""

import numpy as np

from kjbayes.answers.chance import Sample
from kjbayes.regression.scenario import Scenario
from kjbayes.regression.submodels.events import EventSubmodel
from kjbayes.utils.units import Array

# Rows stand for a day if adjusting for the other covariates moves less than this share of it.
_MOST_ADJUSTED = 0.02


def sample_of(scenarios: list[Scenario], bins: int) -> Sample | None:
    """The events behind all of these scenarios, or None if some has none of its own."""
    parts = []
    for scenario in scenarios:
        if (part := _part(scenario, bins)) is None:
            return None
        parts.append(part)
    edges, counts, exposure, rows = zip(*parts, strict=True)
    names = scenarios[0].submodel.design.dataset.group_names
    return Sample(
        edges=edges[0],
        counts=np.sum(counts, axis=0),
        exposure=np.sum(exposure, axis=0),
        unit="stations" if names else "events",
        stations=np.array(names, dtype=str) if names else None,
        rows=np.concatenate(rows),
    )


def _part(scenario: Scenario, bins: int) -> tuple[Array, Array, Array, Array] | None:
    """The edges, each station's counts and exposure, and the dataset's rows."""
    submodel = scenario.submodel
    if not isinstance(submodel, EventSubmodel):
        return None
    rows = submodel.rows_like(scenario)
    if not _stand_for(rows, scenario):
        return None
    events, exposure = submodel.correction.binned_rows(rows, bins)
    if len(exposure) % bins:
        return None

    counts = np.zeros((len(submodel.design.dataset.groups), len(exposure)))
    np.add.at(counts, (events.groups, events.bins_of_events(events.edges)), 1)
    watched = np.zeros(counts.shape)
    np.add.at(watched, events.groups, events.patterns[events.pattern])
    watched *= exposure / watched.sum(axis=0).clip(min=1e-300)

    joined = len(exposure) // bins
    counts = counts.reshape(-1, bins, joined).sum(axis=2)
    watched = watched.reshape(-1, bins, joined).mean(axis=2)
    return events.edges[::joined], counts, watched, submodel.design.chosen[rows]


def _stand_for(rows: Array, scenario: Scenario) -> bool:
    """Whether the rows have the scenario's conditions, and are like all rows in the others."""
    submodel = scenario.submodel
    design = submodel.design
    table = design.table.iloc[np.unique(design.cell[rows])]
    if any(table[name].nunique() > 1 for name in scenario.values):
        return False
    centre = submodel.centre[None]
    theirs = Scenario.of_rows(submodel, rows).average_mixtures(centre)
    return bool(np.abs(scenario.average_mixtures(centre) - theirs).sum() / 2 < _MOST_ADJUSTED)
