"""Days with covariates of every type, for tests that need a dataset and no fit."""

import json

import formulae.transforms
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kjbayes as kj
from kjbayes.core.results.netcdf import json_ready
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.storage import dataset_from_file, dataset_to_file

_rng = np.random.default_rng(0)
DATES = pd.date_range("2023-01-01", periods=200)
COUNTS = kj.Counts(_rng.poisson(50, (200, 6)), unit="hours", dates=DATES)
TABLE = pd.DataFrame(
    {
        "x": _rng.normal(size=200),
        "z": _rng.uniform(1, 3, 200).round(1),
        "snow": (_rng.exponential(3, 200) * (_rng.random(200) < 0.2)).round(1),
        "sky": _rng.choice(["dry", "fog", "wet"], 200),
        "road": _rng.choice(["open", "shut"], 200),
        "code": _rng.choice([1.0, 2.0, 3.0], 200),
        "wind speed": _rng.gamma(2, size=200),
    },
    DATES,
)


def with_spline(formula):
    """A case that is held to formulae's own splines, which its older versions lack."""
    lacking = "cr" not in formulae.transforms.TRANSFORMS
    reason = "this formulae has other splines; test_formulae_internals.py holds ours to 0.9's"
    return pytest.param(formula, marks=pytest.mark.skipif(lacking, reason=reason))


def dataset_of(formula, covariates=TABLE, data=COUNTS, holidays=None):
    return Dataset.of(data, formula, covariates, None, holidays)


def columns_of(dataset):
    """The terms' columns, with a row for each day or event."""
    return dataset.terms.matrix[dataset.cells[1]]


def saved(dataset):
    """The groups and the JSON, as a file gives them back."""
    groups, about = dataset_to_file(dataset)
    return xr.DataTree.from_dict(groups), json.loads(json.dumps(json_ready(about)))


def reloaded(dataset):
    return dataset_from_file(*saved(dataset))
