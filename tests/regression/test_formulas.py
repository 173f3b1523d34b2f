"""A formula means what Python and R would mean, or is refused, and can call nothing unlisted."""

import copy
import pickle
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from formulae import design_matrices
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import kjbayes as kj
from kjbayes.regression.conditions import completed, counterfactual
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.design import designs_of
from kjbayes.regression.inputs.format_2 import old_formula
from kjbayes.regression.inputs.formula import Formula, Terms
from tests.regression.days import COUNTS, TABLE, columns_of, dataset_of, reloaded, with_spline

X, Z, SNOW, SKY = (TABLE[name].to_numpy() for name in ("x", "z", "snow", "sky"))
FORMS = [
    "log(z) + I(x ** 2) + `wind speed`",
    "C(sky) + T(code, 2)",
    "T(sky, 'wet') * x",
    "sky / x + I(road == 'shut')",
    "bs(x, df=4) + cr(z, df=3)",
    "cc(season, 1, df=3) + poly(snow, 2)",
    "scale(snow) + center(z) + harmonics(x, 1)",
    "weekday + season + trend + (1 | code)",
]


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        ("exp(-x**2)", np.exp(-(X**2))),
        ("I(2**z**2)", 2 ** (Z**2)),
        ("I(z**-x * 2)", Z**-X * 2),
        ("{1e-3 * x - z - 1}", 1e-3 * X - Z - 1),
        ("I((x > 0) + (z > 2))", (X > 0) * 1 + (Z > 2)),
        ("I(-(x > 0))", (X > 0) * -1),
        ("I(sky != 'wet')", SKY != "wet"),
        ("log(z, 10)", np.log10(Z)),
        ("np.sqrt(z)", np.sqrt(Z)),
        ("scale(snow)", (SNOW - SNOW.mean()) / SNOW.std()),
        ("center(snow)", SNOW - SNOW.mean()),
        ("x:center(snow)", X * (SNOW - SNOW.mean())),
    ],
)
def test_arithmetic_is_pythons(formula, right):
    np.testing.assert_allclose(columns_of(dataset_of(formula))[:, 0], right, atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        with_spline("bs(x, df=5)"),
        with_spline("bs(z, 4, degree=2, lower_bound=0)"),
        with_spline("cr(z, df=4)"),
        with_spline("cr(x, df=3, lower_bound=-1, upper_bound=1)"),
        with_spline("cc(x, 2, df=4)"),
        "poly(snow, 3)",
        "poly(z, 2, raw=True)",
        "sky * road + sky:x",
        "sky:road",
        "(sky + road + x) ** 2",
        "T(sky, ref='wet') + C(code) + C(x > 0)",
    ],
)
def test_columns_are_those_of_formulae_on_all_the_rows(formula):
    theirs = design_matrices(formula, TABLE).common
    terms = (dataset := dataset_of(formula)).terms
    assert terms.labels == list(theirs.as_dataframe())[1:]
    np.testing.assert_allclose(columns_of(dataset), theirs.design_matrix[:, 1:], atol=1e-10)
    beyond = TABLE.assign(x=X * 2, z=Z + 1, snow=SNOW + 1)
    right = theirs.evaluate_new_data(beyond).design_matrix[:, 1:]
    np.testing.assert_allclose(terms.columns(beyond), right, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("sky / x", "sky + sky:x"),
        ("sky * road - road:sky", "sky + road"),
        ("x:z + z:x", "x:z"),
        ("(x + z) * (x + z)", "x + z + x:z"),
        ("(x + z) / (sky + road:snow)", "x + z + x:z:sky + x:z:road:snow"),
        ("sky:road + sky", "sky + sky:road"),
        ("(x + z) ** 1000000000", "x * z"),
    ],
)
def test_the_algebra_is_rs(formula, same):
    assert sorted(dataset_of(formula).terms.labels) == sorted(dataset_of(same).terms.labels)


def test_an_interaction_of_three_categories_spans_every_cell():
    columns = columns_of(dataset_of("sky:road:C(code)"))
    assert (
        np.linalg.matrix_rank(columns - columns.mean(axis=0)) == columns.shape[1] == 3 * 2 * 3 - 1
    )


def test_terms_that_differ_only_in_brackets_are_both_fitted():
    dataset = dataset_of("I(x + z * snow) + I((x + z) * snow)")
    assert dataset.terms.labels == ["I(x + z * snow)", "I((x + z) * snow)"]
    np.testing.assert_allclose(columns_of(dataset).T, [X + Z * SNOW, (X + Z) * SNOW])


def test_a_spline_of_a_covariate_that_is_mostly_zero_has_full_rank():
    assert np.linalg.matrix_rank(columns_of(dataset_of("bs(snow, df=6)"))) == 6


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *((text, "out of place") for text in ("x, z", "x z", "x) + z", "x % 2", "x // 2")),
        *((text, r"I\(x \*\* 2\)") for text in ("x ** 2", "x ^ 2", "x * x")),
        ("x - z", r"I\(x - z\)"),
        ("x > 0", r"I\(x > 0\)"),
        ("I(0 < x < 1)", "chain of comparisons"),
        ("sky[wet]", "subscript"),
        ("x + 'z'", "backticks"),
        ("x + 2", "reads no column"),
        ("x:(1 | sky)", r"Add those with \+"),
        ("(1 | sky / road)", r"\(1 \| column\)"),
        ("C(sky, 'wet')", r"T\(column, 'level'\)"),
        ("T(sky, 'hail')", r"one of \['dry', 'fog', 'wet'\]"),
        ("I(sky == 'Wet')", r"one of \['dry', 'fog', 'wet'\]"),
        ("log(sky)", "needs numbers"),
        ("bs(x)", "needs df"),
        ("bs(x, df=z)", "constant"),
        ("bs(x, df=4, df=5)", "at most once"),
        ("poly(code, 3)", "4 distinct values"),
        ("scale(log(snow))", "not finite"),
        ("exp(x, z)", "takes x"),
        ("exp(x, out=z)", "takes x"),
        ("np.exp.__call__(x)", "calls np.exp.__call__"),
        ("np.C(x)", "calls np.C"),
        ("offset(x)", "calls offset"),
        ("harmonics['a'](x)", "other than a function's name"),
        ("I(x)(z)", "other than a function's name"),
        ("I(Treatment)", "not a column"),
        ("I(x:z)", "no meaning"),
        ("I(z * center(0))", "needs a column"),
        ("`x", "not closed"),
        ("(" * 5000 + "x" + ")" * 5000, "too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_what_has_no_clear_meaning_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        _ = dataset_of(formula).terms


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x, df=100000)",
        "poly(x, 9**9**2)",
        "harmonics(x, 900)",
        "*".join(f"I(x + {k})" for k in range(40)),
        "(" + "+".join(f"I(x + {k})" for k in range(60)) + ")**30",
        ":".join(f"C(x > {k / 40})" for k in range(40)),
        "C(x):C(`wind speed`)",
        "x+" * 30_000 + "x",
    ],
    ids=lambda text: text[:20],
)
def test_a_huge_formula_is_refused_before_it_is_built(formula, monkeypatch):
    monkeypatch.setattr(Terms, "columns", lambda *_: pytest.fail("columns were built"))
    with pytest.raises(ValueError, match="limit"):
        _ = dataset_of(formula).terms


def test_pooled_levels_and_distinct_rows_count_towards_the_limits():
    rng = np.random.default_rng(0)
    events = kj.Events(rng.uniform(0, 6.28, 70_000))
    table = pd.DataFrame({"x": rng.normal(size=70_000), "site": np.arange(70_000) % 1001})
    for formula, message in [("(1 | site)", "limit is 1,000"), ("cr(x, df=900)", "distinct rows")]:
        with pytest.raises(ValueError, match=message):
            _ = Dataset.of(events, formula, table, None, None).terms


@pytest.mark.parametrize("formula", FORMS)
def test_every_form_gives_its_own_columns_under_conditions_and_after_saving(formula):
    dataset = dataset_of(formula)
    designs = designs_of(dataset)
    copies = [pickle.loads(pickle.dumps(designs)), copy.deepcopy(designs)]
    for design, *_ in [designs, designs_of(reloaded(dataset)), *copies]:
        np.testing.assert_array_equal(design.matrix, designs[0].matrix)
        values = completed(design.dataset, dataset.table.iloc[17].to_dict())
        row = design.dataset.terms.columns(counterfactual(design, values)[0])
        np.testing.assert_allclose(row, columns_of(dataset)[[17]], atol=1e-12)


def test_a_number_that_is_no_level_is_named():
    with pytest.raises(ValueError, match=r"code=2.5 is not a level.*\[1.0, 2.0, 3.0\]"):
        completed(dataset_of("C(code)"), {"code": 2.5})


def test_no_text_and_a_dicts_pooling_are_kept():
    assert Formula.parse(" ~ ").products == ()
    dataset = Dataset.of({"a": COUNTS, "b": COUNTS}, "1 | code", TABLE, None, None)
    assert dataset.formula.factors == ("code", "group")


def canary(*arguments, **options):
    canary.calls += 1


# Each of these leads to `canary`, for an evaluator that follows names, dots or subscripts.
_WAYS = ["canary", "np.canary", "np.exp.canary", "harmonics.canary", "I.canary", "`canary`"]
_COLUMNS = st.sampled_from(["x", "z", "sky"])
_ATOMS = _COLUMNS | st.sampled_from([*_WAYS, "1", "2", "'canary'", "True", "None"])
_CALLEES = st.sampled_from(["I", "C", "T", "bs", "log", "np.exp", "scale"]) | st.sampled_from(_WAYS)
_SIGNS = st.sampled_from([*"+++-*/:|~=,.<", "**", "==", " "])
_TEXTS = st.recursive(
    _ATOMS,
    lambda inner: st.one_of(
        st.builds("{}({})".format, _CALLEES, inner),
        st.builds("{}(x, {})".format, _CALLEES, inner),
        st.builds(
            "{}(x, {}={})".format, _CALLEES, st.sampled_from(["df", "ref", "contrast"]), inner
        ),
        st.builds("{}['a']({})".format, _CALLEES, inner),
        st.builds("({})({})".format, inner, inner),
        st.builds("{}{}{}".format, inner, _SIGNS, inner),
    ),
    max_leaves=4,
)


def test_any_text_gives_columns_or_a_value_error_and_calls_nothing_else(monkeypatch):
    from formulae.transforms import TRANSFORMS

    from kjbayes.core.data.calendar import harmonics

    canary.calls = 0
    outcomes = []
    for holder in (np, harmonics, TRANSFORMS["I"], sys.modules["builtins"]):
        monkeypatch.setattr(holder, "canary", canary, raising=False)
    monkeypatch.setitem(TRANSFORMS, "canary", canary)
    # Columns of the same names get a formula past the check of its variables.
    table = dataset_of("x + z + sky").table.assign(**dict.fromkeys(_WAYS, X))

    @seed(19)
    @settings(max_examples=300, deadline=None, database=None)
    @given(_TEXTS)
    def check(text):
        for parse, sizes in [(Formula.parse, np.ones(len(table), int)), (old_formula, None)]:
            outcomes.append(False)
            with suppress(ValueError):
                if set((formula := parse(text)).variables) <= set(table):
                    outcomes[-1] = bool(Terms.learn(formula.products, table, sizes).labels)
        assert canary.calls == 0

    check()
    assert set(outcomes) == {True, False}
