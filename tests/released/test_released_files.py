"""Files that releases saved open whole, and give the answers that they gave then.

If one no longer does, fix the code. The files and their answers are never made again.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import kjbayes as kj
from tests.results.warning_patterns import HIGH_PARETO_K
from tests.support import allowing

HERE = Path(__file__).parent
RECORDS = {
    f"{answers.parent.name}/{name}": record
    for answers in sorted(HERE.glob("*/answers.json"))
    for name, record in json.loads(answers.read_text()).items()
}
POSTERIORS = [name for name in RECORDS if "regression" not in name]
REGRESSIONS = [name for name in RECORDS if "regression" in name]


def path_of(name):
    return HERE / f"{name}.nc"


def means_of(table):
    return {str(label): mean for label, mean in table["mean"].items()}


def test_every_file_is_as_its_release_wrote_it():
    found = {
        f"{path.parent.name}/{path.stem}": hashlib.sha256(path.read_bytes()).hexdigest()
        for path in HERE.glob("*/*.nc")
    }
    assert found == {name: record["sha256"] for name, record in RECORDS.items()}
    assert {name.split("/")[0] for name in found} >= {"18e78ae", "0c0647e"}


@pytest.mark.parametrize("name", POSTERIORS)
def test_a_posterior_has_its_data_draws_and_score(name, tmp_path):
    record = RECORDS[name]
    posterior = kj.load(path_of(name))
    assert posterior.data.n == record["n"]
    assert means_of(posterior.summary()) == pytest.approx(record["means"])

    stored = xr.load_dataset(path_of(name), group="posterior", engine="h5netcdf")
    # With 100 draws, some Pareto k may be high.
    with allowing(HIGH_PARETO_K):
        xr.testing.assert_allclose(posterior.idata.posterior.to_dataset(), stored)
        elpd = posterior.loo().elpd
    # Those releases scored a rounded event by its interval's probability, not by its density.
    width = np.radians(10) if "rounded" in name else 1
    assert elpd == pytest.approx(record["elpd"] - record["n"] * np.log(width), abs=1e-3)

    posterior.save(tmp_path / "again.nc")
    again = kj.load(tmp_path / "again.nc")
    np.testing.assert_array_equal(again.draws.points, posterior.draws.points)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_regression_has_its_data_and_effects(name, tmp_path):
    record = RECORDS[name]
    fit = kj.load(path_of(name))
    groups = fit.data.values() if isinstance(fit.data, dict) else [fit.data]
    assert sum(data.n for data in groups) == record["n"]
    effects = means_of(fit.effects())
    assert {label: effects[label] for label in record["means"]} == pytest.approx(record["means"])
    assert np.isfinite(fit.changes()["mean"]).all()

    fit.save(tmp_path / "again.nc")
    assert means_of(kj.load(tmp_path / "again.nc").effects()) == pytest.approx(effects)
