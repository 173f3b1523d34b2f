"""`kjbayes regress`: what covariates change, with gaps filled, odd days and a report."""

from argparse import Namespace
from typing import Any

import pandas as pd

import kjbayes as kj
from kjbayes.cli.console import Console, records
from kjbayes.cli.fit import where_written
from kjbayes.cli.holidays import holidays_in
from kjbayes.cli.sources import title_of
from kjbayes.reading.covariates import read_covariates
from kjbayes.reading.flags import reading_keywords
from kjbayes.report.page import write_page
from kjbayes.report.regression import RegressionReport
from kjbayes.utils.files import write_csv


def run(args: Namespace, console: Console) -> None:
    data = _data(args)
    console.show(f"{len(data):,} groups" if isinstance(data, dict) else data)
    holidays = holidays_in(args)
    names = ("by", "rate", "components", "family", "priors", "draws", "chains", "seed")
    formula = args.terms if args.formula is None else args.formula
    fit = kj.regress(
        data,
        formula,
        _covariates(args, data, formula),
        holidays=holidays,
        **{name: getattr(args, name) for name in names},
    )
    console.print_warnings()
    report = RegressionReport(fit, console.warned, args.noun, holidays)
    console.warn(*report.warnings)
    tables = {"changes": fit.changes(), "effects": fit.effects(), "summary": fit.summary()}
    about: dict[str, Any] = {"converged": fit.converged, "problems": fit.problems}
    about |= {name: records(table.reset_index()) for name, table in tables.items()}
    # Printing comes first, so that a full disk does not lose the result.
    with pd.option_context("display.max_rows", None):
        filled = [table for table in tables.values() if not table.empty]
        words = report.in_words() or "The formula has no terms."
        console.result({"formula": fit.formula, **about}, words, *filled)
    if args.out is not None:
        fit.save(args.out / "regression.nc")
        for name, table in (tables | report.tables | report.volumes.tables).items():
            numbered = isinstance(table.index, pd.RangeIndex)
            write_csv(table.reset_index(drop=numbered), args.out / f"{name}.csv")
        sections = report.sections()
        write_page(args.out / "report.html", title_of([args.file], args), sections)
        console.show(where_written(args.out))


def _data(args: Namespace) -> Any:
    if args.group is None:
        return kj.read(args.file, **reading_keywords(args))
    groups = kj.read_groups(args.file, args.group, **reading_keywords(args))
    for name, data in groups.items():
        if isinstance(data, Exception):
            raise ValueError(f"The group {name!r} cannot be read. {data}") from data
    return groups


def _covariates(args: Namespace, data: Any, formula: str) -> pd.DataFrame | None:
    if args.covariates is None:
        return None
    from kjbayes.regression.inputs.formula import Formula

    wanted = {*Formula.parse(formula).variables, *filter(None, [args.by])}
    wanted |= {"holiday"} if "day_off" in wanted else set()
    dated = (next(iter(data.values())) if isinstance(data, dict) else data).dates is not None
    keywords = reading_keywords(args)
    return read_covariates(args.covariates, wanted, args.group, dated=dated, **keywords)
