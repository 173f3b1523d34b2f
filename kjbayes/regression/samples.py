"""The events that a regression's day describes, by station, for the test of overlap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kjbayes.answers.chance import Sample
from kjbayes.regression.submodels.counterfactual import Counterfactual
from kjbayes.regression.submodels.events import EventSubmodel
from kjbayes.utils.units import Array

# Rows stand for a day if adjusting for the other covariates moves less than this share of it.
_MOST_ADJUSTED = 0.02
# Keeps the division finite in a bin that no station observed.
_LEAST_EXPOSURE = 1e-300


class _StratumSample(NamedTuple):
    """`counts` and `exposure` have the shape (stations, bins). `rows` are the dataset's."""

    edges: Array
    counts: Array
    exposure: Array
    rows: Array


def sample_of(strata: Sequence[Counterfactual], bins: int) -> Sample | None:
    """The events behind all of these counterfactuals, or None if no events stand for one."""
    parts = []
    for stratum in strata:
        part = _stratum_sample(stratum, bins)
        if part is None:
            return None
        parts.append(part)
    names = strata[0].submodel.design.dataset.group_names
    return Sample(
        edges=parts[0].edges,
        counts=np.sum([part.counts for part in parts], axis=0),
        exposure=np.sum([part.exposure for part in parts], axis=0),
        unit="stations" if names else "events",
        stations=np.array(names, dtype=str) if names else None,
        rows=np.concatenate([part.rows for part in parts]),
    )


def _stratum_sample(counterfactual: Counterfactual, bins: int) -> _StratumSample | None:
    submodel = counterfactual.submodel
    if not isinstance(submodel, EventSubmodel):
        return None
    rows = submodel.rows_like(counterfactual)
    if not _stand_for(rows, counterfactual):
        return None
    events, total_exposure = submodel.correction.binned_rows(rows, bins)
    if len(total_exposure) % bins:
        return None

    counts = np.zeros((len(submodel.design.dataset.groups), len(total_exposure)))
    np.add.at(counts, (events.groups, events.bins_of_events(events.edges)), 1)
    # Each bin's exposure is shared between the stations as that of their events is.
    exposure = np.zeros(counts.shape)
    np.add.at(exposure, events.groups, events.patterns[events.pattern])
    exposure *= total_exposure / exposure.sum(axis=0).clip(min=_LEAST_EXPOSURE)

    joined = len(total_exposure) // bins
    counts = counts.reshape(-1, bins, joined).sum(axis=2)
    exposure = exposure.reshape(-1, bins, joined).mean(axis=2)
    return _StratumSample(events.edges[::joined], counts, exposure, submodel.design.chosen[rows])


def _stand_for(rows: Array, counterfactual: Counterfactual) -> bool:
    """Whether the rows have the conditions that were set, and are like all rows in the others."""
    submodel = counterfactual.submodel
    design = submodel.design
    table = design.table.iloc[np.unique(design.cell[rows])]
    if any(table[name].nunique() > 1 for name in counterfactual.values):
        return False
    median = submodel.median[None]
    of_rows = Counterfactual.of_rows(submodel, rows).average_mixtures(median)
    total_variation = np.abs(counterfactual.average_mixtures(median) - of_rows).sum() / 2
    return bool(total_variation < _MOST_ADJUSTED)
