"""`kjbayes regress`: what covariates change, with gaps filled, outliers and a report."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import kjbayes as kj
from kjbayes.cli.console import Console, records
from kjbayes.cli.fit import where_written
from kjbayes.cli.holidays import holidays_in
from kjbayes.cli.sources import title_of
from kjbayes.reading.covariates import read_covariates
from kjbayes.reading.flags import reading_keywords
from kjbayes.regression.inputs.formula import Formula
from kjbayes.report.page import write_page
from kjbayes.report.regression import RegressionReport
from kjbayes.utils.files import write_csv

# The flags that go to `kj.regress` as they stand.
_KEYWORDS = ("by", "rate", "components", "family", "priors", "draws", "chains", "seed")


def run(args: Namespace, console: Console) -> None:
    data = _data(args)
    console.show(f"{len(data):,} groups" if isinstance(data, dict) else data)

    holidays = holidays_in(args)
    formula = args.terms if args.formula is None else args.formula
    covariates = _covariates(args, data, formula)
    keywords = {name: getattr(args, name) for name in _KEYWORDS}
    fit = kj.regress(data, formula, covariates, holidays=holidays, **keywords)
    console.print_warnings()
    report = RegressionReport(fit, console.warned, args.noun, holidays)
    console.warn(*report.warnings)

    # Printing comes first, so that a full disk does not lose the result.
    tables = {"changes": fit.changes(), "effects": fit.effects(), "summary": fit.summary()}
    record = {"formula": fit.formula, "converged": fit.converged, "problems": fit.problems}
    record |= {name: records(table.reset_index()) for name, table in tables.items()}
    with pd.option_context("display.max_rows", None):
        shown = [table for table in tables.values() if not table.empty]
        words = report.in_words() or "The formula has no terms."
        console.result(record, words, *shown)

    if args.out is not None:
        fit.save(args.out / "regression.nc")
        _write_tables(tables | report.tables | report.volumes.tables, args.out)
        write_page(args.out / "report.html", title_of([args.file], args), report.sections())
        console.show(where_written(args.out))


def _write_tables(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        has_row_numbers = isinstance(table.index, pd.RangeIndex)
        write_csv(table.reset_index(drop=has_row_numbers), folder / f"{name}.csv")


def _data(args: Namespace) -> Any:
    if args.group is None:
        return kj.read(args.file, **reading_keywords(args))
    groups = kj.read_groups(args.file, args.group, **reading_keywords(args))
    for name, data in groups.items():
        if isinstance(data, Exception):
            raise ValueError(f"The group {name!r} cannot be read. {data}") from data
    return groups


def _covariates(args: Namespace, data: Any, formula: str) -> pd.DataFrame | None:
    """The columns of --covariates that the formula and --by need."""
    if args.covariates is None:
        return None
    wanted = set(Formula.parse(formula).variables)
    if args.by:
        wanted.add(args.by)
    if "day_off" in wanted:
        wanted.add("holiday")

    first_group = next(iter(data.values())) if isinstance(data, dict) else data
    dated = first_group.dates is not None
    keywords = reading_keywords(args)
    return read_covariates(args.covariates, wanted, args.group, dated=dated, **keywords)
