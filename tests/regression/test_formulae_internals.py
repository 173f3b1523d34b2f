"""What we lean on in formulae. If an upgrade breaks one, adapt formulae_internals.py."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.regression.inputs.formula import Formula, Terms
from kjbayes.regression.inputs.formulae_internals import (
    expand_as_format_2,
    expr,
    parse_tokens,
    pick_contrasts,
    scan,
)


def test_one_file_imports_formulae():
    importing = re.compile(r"^\s*(from|import) formulae\b", re.MULTILINE)
    sources = Path(kj.__file__).parent.rglob("*.py")
    found = [path.name for path in sources if importing.search(path.read_text(encoding="utf-8"))]
    assert found == ["formulae_internals.py"]


def test_the_scanner_takes_our_numbers_and_texts():
    tokens = scan("""f(`a b`, k=1e-3) + "it's\"""")
    assert [token.kind for token in tokens] == [
        "IDENTIFIER", "LEFT_PAREN", "BQNAME", "COMMA", "IDENTIFIER", "EQUAL", "NUMBER",
        "RIGHT_PAREN", "PLUS", "STRING", "EOF",
    ]  # fmt: skip
    assert (tokens[2].lexeme, tokens[6].literal, tokens[9].literal) == ("`a b`", 0.001, "it's")


def test_the_parser_takes_our_precedence():
    tree = parse_tokens(scan("-a ** b ** c"))
    assert isinstance(tree, expr.Unary)
    assert tree.right.left.name.lexeme == "a"
    assert tree.right.right.operator.lexeme == "**"


def test_the_nodes_have_the_fields_that_we_read():
    call = parse_tokens(scan("f((a['b']), `c d`, k=2)"))
    grouping, quoted, keyword = call.args
    assert [type(node) for node in (call, *call.args, call.callee, keyword.value)] == [
        expr.Call, expr.Grouping, expr.QuotedName, expr.Assign, expr.Variable, expr.Literal,
    ]  # fmt: skip
    assert call.callee.level is None
    assert grouping.expression.level.value == "b"
    assert quoted.expression.lexeme == "`c d`"
    assert (keyword.name.name.lexeme, keyword.value.value) == ("k", 2)


def test_contrasts_leave_out_what_earlier_terms_span():
    spanned = set()
    pick_contrasts([], spanned)
    assert pick_contrasts(["a"], spanned) == [{"a": False}]
    assert pick_contrasts(["a", "b"], spanned) == [{"a": True, "b": False}]


def test_the_algebra_of_format_2():
    tokens = scan("(a + b) ** 2 + c / d + (1 | site)")
    expansion = expand_as_format_2(tokens, lambda node: node.name.lexeme)
    assert expansion.products == [("a",), ("b",), ("a", "b"), ("c",), ("c", "d")]
    assert expansion.factors == ("site",)


# Rows 2 and 9 of the design matrices of formulae 0.9.0. Its 0.6 has another bs, and no cr or cc.
@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        (
            "bs(x, df=4)",
            [[0.089183, -0.261125, -0.256879, -0.222918], [-0.125383, 0.097244, 0.44071, 0.125328]],
        ),
        ("cr(x, df=3)", [[0.09868, -0.533823, -0.216003], [-0.556684, 0.569663, 0.16603]]),
        ("cc(x, 40, df=3)", [[0.562974, -0.239566, -0.252094], [-0.2829, -0.429198, 0.681236]]),
    ],
)
def test_splines_are_the_same_under_every_version(formula, rows):
    table = pd.DataFrame({"x": np.arange(12.0) ** 1.5})
    terms = Terms.learn(Formula.parse(formula).products, table, np.ones(12, int))
    np.testing.assert_allclose(terms.matrix[[2, 9]], rows, atol=1e-6)
