"""A saved regression keeps its columns and keys, and nothing in its file is trusted."""

import copy
import datetime as dt
import pickle
import re
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pytest
from formulae import design_matrices

import kjbayes as kj
from kjbayes.core.data import calendar
from kjbayes.core.results.netcdf import read_tree, write_tree
from kjbayes.regression.inputs import transforms
from kjbayes.regression.inputs.storage import dataset_from_file
from tests.regression.days import (
    COUNTS,
    TABLE,
    columns_of,
    dataset_of,
    reloaded,
    saved,
    with_spline,
)
from tests.support import allowing


def as_format_2(dataset, formula, columns):
    """A file's groups and JSON, with only the formula's text and its columns' labels."""
    tree, about = saved(dataset)
    for entry in ("design", "variables", "factors", "rate"):
        del about[entry]
    return tree, about | {"formula": formula, "columns": columns}


def test_loading_learns_nothing_and_asks_no_library(monkeypatch):
    formula = "bs(x, df=4) + cr(z, df=3) + poly(snow, 2) + scale(code) + season + trend + day_off"
    dataset = dataset_of(formula, holidays="CN")
    stored = saved(dataset)
    later = np.arange("2024-01-01", "2026-01-01", dtype="M8[D]")
    days = dataset.calendar.columns(later)
    for name, transform in transforms.TRANSFORMS.items():
        monkeypatch.setitem(transforms.TRANSFORMS, name, transform._replace(learn=None))
    monkeypatch.setattr(calendar, "_MONTHS_FOR_TWO", 5)
    monkeypatch.setattr(calendar, "_national", None)
    loaded = dataset_from_file(*stored)
    np.testing.assert_array_equal(columns_of(loaded), columns_of(dataset))
    pd.testing.assert_frame_equal(loaded.calendar.columns(later), days)


@pytest.mark.parametrize(
    "formula",
    [
        with_spline("scale(snow) + bs(z, df=4) + poly(code, 2)"),
        "scale(snow) + poly(code, 2)",
        "np.exp(-x**2) + I(2**z**2)",
        "I((x > 0) + (z > 2)) + I(-(snow > 0)) + I(0 < z < 1 + x)",
        "sky['wet'] + snow, z",
        "sky * road - road:sky",
        "sky:road:weekday",
    ],
)
def test_format_2_gets_the_columns_that_formulae_gave_its_distinct_rows(formula):
    names = dict.fromkeys(x for x in re.findall(r"\w+", formula) if x in [*TABLE, "weekday"])
    dataset = dataset_of(" + ".join(names))
    theirs = design_matrices(formula, dataset.cells[0]).common
    columns = list(theirs.as_dataframe())[1:]
    with allowing("does not record the version of formulae"):
        old = dataset_from_file(*as_format_2(dataset, formula, columns))
    for loaded in (old, reloaded(old)):
        np.testing.assert_allclose(loaded.terms.matrix, theirs.design_matrix[:, 1:], atol=1e-10)


@pytest.mark.parametrize("formula", ["bs(x, df=4)", "z + z:I(2 * bs(x, df=4))"])
def test_a_b_spline_of_format_2_warns_until_it_is_saved_again(formula):
    dataset = dataset_of(formula)
    with pytest.warns(kj.FitWarning, match=r"bs\(x, df=4\).*fitted with 0\.7 or earlier"):
        old = dataset_from_file(*as_format_2(dataset, formula, dataset.terms.labels))
    reloaded(old)


@pytest.mark.parametrize("formula", ["poly(x, 2)", "bs(x, df=4, intercept=True)"])
def test_terms_of_format_2_that_every_version_agrees_on_do_not_warn(formula):
    dataset = dataset_of(formula)
    dataset_from_file(*as_format_2(dataset, formula, dataset.terms.labels))


def test_keys_come_back_as_they_were():
    keys = [
        "a/bü", 7, 2.5, True, np.int64(8), np.float32(0.1), np.str_("s"), b"\xff", (),
        ("north", np.int64(1), (2, None)), dt.date(2020, 1, 2), dt.datetime(2020, 1, 3, 4),
        pd.Timestamp("2020-01-04", tz="Europe/Paris"), np.datetime64("2020-02"), Decimal("1.10"),
        pd.Period("2020Q3"), pd.Interval(0, 5), dt.timedelta(3), pd.Timedelta("1h"),
    ]  # fmt: skip
    loaded = reloaded(dataset_of("1", None, dict.fromkeys(keys, COUNTS)))
    assert list(map(repr, loaded.groups)) == list(map(repr, keys))


def test_a_key_of_another_type_comes_back_as_its_text_with_its_covariates():
    data = {frozenset([1]): COUNTS, frozenset([2]): COUNTS}
    loaded = reloaded(dataset_of("x", pd.DataFrame({"group": list(data), "x": [3, 4]}), data))
    assert list(loaded.groups) == ["frozenset({1})", "frozenset({2})"]
    assert loaded.table["x"].tolist() == [3] * 200 + [4] * 200


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"function": "eval"}, "calls eval"),
        ({"function": "np.exp"}, "calls np.exp"),
        ({"options": {"df": 4, "out": "x"}}, "no option out"),
        ({"options": {"df": 10**9}}, "limit"),
        ({"operands": [{"attribute": "x"}]}, "no name, constant or listed call"),
        ({"learnt": {"knots": list(range(10_000)), "means": [1] * 5}}, "do not suit"),
    ],
)
def test_a_saved_term_is_checked_as_a_new_one_is(change, message):
    tree, about = saved(dataset_of("bs(x, df=4)"))
    about["design"]["terms"][0][0]["expression"] |= change
    with pytest.raises(ValueError, match=message):
        dataset_from_file(tree, about)


def test_a_saved_category_with_a_level_twice_is_damage():
    tree, about = saved(dataset_of("sky"))
    about["design"]["levels"]["sky"].append("dry")
    with pytest.raises(ValueError, match="one level twice"):
        dataset_from_file(tree, about)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_a_dataset_gives_the_same_columns_for_new_rows(copied):
    dataset = dataset_of("bs(x, df=4) + T(sky, 'wet') + season + day_off", holidays="US")
    rows = dataset.table.assign(x=dataset.table["x"] / 2)
    for one in (dataset, reloaded(dataset)):
        np.testing.assert_array_equal(copied(one).terms.columns(rows), dataset.terms.columns(rows))


@pytest.mark.parametrize("formula", ["*".join(f"v{k}" for k in range(30)), "x + np.load(x)"])
def test_a_formula_of_format_2_is_bounded_and_checked(formula):
    tree, about = saved(dataset_of("x"))
    del about["design"]
    with pytest.raises(ValueError, match=r"limit|calls np\.load"):
        dataset_from_file(tree, about | {"formula": formula})


@pytest.mark.parametrize("fault", ["is a link", "another file", "beyond the limit", "twice"])
def test_a_file_cannot_reach_beyond_itself(fault, tmp_path):
    write_tree(path := tmp_path / "fit.nc", {}, {"kind": "regression"})
    (tmp_path / "other").write_bytes(bytes(8))
    with h5py.File(path, "r+") as file:
        if fault == "is a link":
            file["a"] = h5py.ExternalLink(tmp_path / "other", "/")
        elif fault == "another file":
            file.create_dataset("a", (8,), "u1", external=[(tmp_path / "other", 0, 8)])
        elif fault == "twice":
            group = file.create_group("a")
            group["b"] = group
        else:
            file.create_dataset("a", (10**12,), "f8", chunks=(1000,))
    for opened in (read_tree, kj.load):
        with pytest.raises(ValueError, match=fault):
            opened(path)
