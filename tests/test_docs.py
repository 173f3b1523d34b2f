"""The code in the README and the docs runs, and prints what the page shows.

A page's ``python`` and ``pycon`` blocks run in order, in one namespace and an empty folder, and
must give no warning but one that a comment ``# warns: its words`` names. A page with a ``pycon``
block is a slow test. Output is shown in three ways:

- A ``text`` block straight after a ``python`` block, with no prose between, is all that it prints.
- A comment ``# -> 07:20 ... 16:38`` after an expression is part of what printing it gives. Any
  other comment is not checked, so it should quote no result.
- In a ``pycon`` block, what follows a ``>>>`` statement is its output, if anything does.

``...`` stands for any text, and spacing is ignored. Words, dates and labels such as "peak 2" must
be exact. A decimal may be out by one in its last place. Once a page has drawn anything at random,
its numbers may also differ as they would with another stream of draws:

- a mean or an interval's end, in a table with a column ``sd`` or ``dse``, by 0.35 of that;
- an ``sd`` by 15%, and a column ``ess...`` by half;
- a clock time by 5 minutes, and any other number by 5% and one in its last place.

Paste tables as they are printed, since columns are found by their alignment. Round or leave out
whatever varies more than this.
"""

import ast
import doctest
import io
import re
from contextlib import nullcontext, redirect_stdout
from pathlib import Path

import pytest

from tests.printed import agrees

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```$(?:\s*^```text\n(.*?)^```)?", re.S | re.M)
_DRAWS = re.compile(r"seed=|\b(sample|sample_many|regress|rank|load|traffic\.\w+)\(")


def printed_by(code, names):
    with redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return output.getvalue()


def python_outputs(source, shown, names):
    """Run a block, and give each output that the page shows beside the true one."""
    printed, lines = "", source.splitlines()
    for statement in ast.parse(source).body:
        claim = lines[statement.end_lineno - 1].partition("# -> ")[2]
        if claim:
            assert isinstance(statement, ast.Expr), f"'# -> {claim}' follows no expression"
            yield f"... {claim} ...", printed_by(f"print({ast.unparse(statement)})", names)
            continue
        warning = lines[statement.end_lineno - 1].partition("# warns: ")[2]
        with pytest.warns(UserWarning, match=re.escape(warning)) if warning else nullcontext():
            printed += printed_by(compile(ast.Module([statement], []), "page", "exec"), names)
    if shown:
        yield shown, printed


def pycon_outputs(source, names):
    for example in doctest.DocTestParser().get_examples(source):
        printed = printed_by(compile(example.source, "page", "single"), names)
        if example.want:
            yield example.want.replace("<BLANKLINE>", ""), printed


def disagreements(text):
    names, drawn, found = {"__name__": "__main__"}, False, []
    for language, source, shown in _BLOCK.findall(text):
        drawn = drawn or bool(_DRAWS.search(source))
        if language == "python":
            outputs = python_outputs(source, shown, names)
        else:
            outputs = pycon_outputs(source, names)
        found += [
            f"The page shows\n{wanted}\nand the code prints\n{printed}"
            for wanted, printed in outputs
            if not agrees(wanted, printed, drawn=drawn)
        ]
    return found


def pages_with_code():
    for page in PAGES:
        if languages := {block[0] for block in _BLOCK.findall(page.read_text(encoding="utf-8"))}:
            yield pytest.param(
                page, id=page.name, marks=[pytest.mark.slow] * ("pycon" in languages)
            )


@pytest.mark.parametrize("page", list(pages_with_code()))
def test_the_code_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if found := disagreements(page.read_text(encoding="utf-8")):
        pytest.fail("\n".join(found), pytrace=False)


@pytest.mark.parametrize(
    "page",
    [
        "```python\nprint(6 * 7)\n```\n\n```text\n{}\n```",
        "```python\nx = 6\nx * 7, 'more'  # -> {}\n```",
        "```pycon\n>>> x = 6\n>>> x * 7\n{}\n```",
    ],
)
def test_each_way_of_showing_output_is_checked(page):
    assert [len(disagreements(page.format(shown))) for shown in (42, 43)] == [0, 1]


SHOWN = """\
          mean     sd  ess_bulk  clock
peak 1   7.124  0.020    4075.7  07:07
It passed on 2024-03-14, with 1,560 ... in all."""


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("7.124", "7.130", True),
        ("7.124", "7.140", False),
        ("0.020", "0.022", True),
        ("0.020", "0.030", False),
        ("4075.7", "3000.0", True),
        ("4075.7", "400.0", False),
        ("07:07", "07:10", True),
        ("07:07", "07:17", False),
        ("1,560", "1,600", True),
        ("1,560", "1,760", False),
        ("peak 1", "peak 2", False),
        ("passed", "failed", False),
        ("03-14", "03-15", False),
        ("in all.", "in all. And more.", False),
    ],
)
def test_only_what_other_draws_would_change_may_differ(old, new, same):
    printed = SHOWN.replace("...", "cars and 3 vans")
    assert agrees(SHOWN, printed, drawn=False)
    assert agrees(SHOWN, printed.replace(old, new), drawn=True) == same
    assert not agrees(SHOWN, printed.replace(old, new), drawn=False)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
