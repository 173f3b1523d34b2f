"""What `kj.compare` needs of a regression: one score for all strata, and a key for its data."""

import hashlib
from dataclasses import replace

import numpy as np

from kjbayes.core.estimation.scores import Score
from kjbayes.regression.inputs.rows import DayRows, EventRows
from kjbayes.regression.submodels.base import Submodel
from kjbayes.utils.units import Array


def data_key(rows: DayRows | EventRows) -> tuple[str, str]:
    """The same for fits to the same rows, whose scores can therefore be compared."""
    arrays = [rows.counts, rows.exposure] if isinstance(rows, DayRows) else [rows.angles]
    numbers = np.concatenate([rows.edges, *arrays], axis=None)
    digest = hashlib.sha256(numbers.round(9).tobytes())
    return rows.noun, digest.hexdigest()


def joint_score(submodels: list[Submodel], criterion: str) -> Score:
    """The strata's scores as one, with its entries in the order of the data."""
    scores = [submodel.score(criterion) for submodel in submodels]
    order = np.argsort(np.concatenate([submodel.design.chosen for submodel in submodels]))

    def in_order(parts: list[Array]) -> Array:
        return np.concatenate(parts)[order]

    pareto_ks = [score.pareto_k for score in scores if score.pareto_k is not None]
    return replace(
        scores[0],
        pointwise=in_order([score.pointwise for score in scores]),
        weights=in_order([score.weights for score in scores]),
        pareto_k=in_order(pareto_ks) if pareto_ks else None,
        p=sum(score.p for score in scores),
        problems=tuple(text for score in scores for text in score.problems),
    )
