"""`kjbayes fit`: the posterior of one counter, with its check, answers and report."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import kjbayes as kj
from kjbayes.cli.console import Console, records
from kjbayes.cli.holidays import checked_holidays
from kjbayes.cli.many import fit_many
from kjbayes.cli.parser import sampling_keywords
from kjbayes.cli.sources import files_in, title_of
from kjbayes.reading.flags import reading_keywords
from kjbayes.report.fit import FitReport
from kjbayes.report.page import Section, write_page
from kjbayes.utils.files import write_bytes, write_csv
from kjbayes.utils.tables import Table


def run(args: Namespace, console: Console) -> None:
    options = sampling_keywords(args) | {"family": args.family, "target_accept": args.target_accept}
    is_several = len(args.files) > 1 or os.path.isdir(args.files[0])
    if (is_several and not args.join) or args.by is not None:
        fit_many(args, options, console)
        return

    data = kj.read(files_in(args.files, args.out), **reading_keywords(args))
    console.show(data)
    holidays = checked_holidays(args, [data])
    posterior = kj.sample(data, args.components, **options)
    console.print_warnings()
    report = FitReport(posterior, console.warned, args.noun, holidays=holidays)

    # Printing comes first, so that a full disk does not lose the result.
    _print_fit(report, console)
    if args.out is not None:
        write_fit(report, title_of(args.files, args), report.sections(), args.out)
        if posterior.comparison is not None:
            write_csv(posterior.comparison.reset_index(names="model"), args.out / "comparison.csv")
        console.show(where_written(args.out))


def _print_fit(report: FitReport, console: Console) -> None:
    posterior = report.posterior
    console.warn(*report.warnings, *report.volume_warnings)
    record = fit_record(report, posterior.comparison)
    # The summary tells of the components already.
    tables = [table for name, table in report.answers.items() if name != "components"]
    if posterior.comparison is not None:
        tables.append(posterior.comparison)
    tables.append(posterior.summary())
    console.result(record, *report.for_console(), *tables, report.check_line)


def fit_record(report: FitReport, comparison: Table | None) -> dict[str, Any]:
    """What --json prints."""
    posterior = report.posterior
    check = posterior.check()
    record = {
        "n": posterior.data.n,
        "family": posterior.space.family.name,
        "components": posterior.space.components,
        "variation": posterior.variation,
        "converged": posterior.converged,
        "problems": posterior.problems,
        "check": {"passed": check.passed, "misplaced": check.misplaced},
        "summary": records(posterior.summary(), "quantity"),
    }
    for name in ("peaks", "busiest_hour", "shares"):
        if name in report.answers:
            record[name] = records(report.answers[name], "quantity")
    for name, table in report.alone.tables.items():
        record[name] = records(table)
    if comparison is not None:
        record["comparison"] = records(comparison, "model")
    return record


def write_fit(report: FitReport, title: str, sections: list[Section], folder: Path) -> None:
    """The posterior, its tables and plots, and the report."""
    report.posterior.save(folder / "posterior.nc")
    write_csv(report.posterior.summary().reset_index(names="quantity"), folder / "summary.csv")
    write_csv(report.answers["peaks"].reset_index(names="quantity"), folder / "peaks.csv")
    for name, table in report.alone.tables.items():
        write_csv(table, folder / f"{name}.csv")
    write_bytes(folder / "fit.png", report.fit_figure.png)
    write_bytes(folder / "ppc.png", report.check_figure.png)
    write_page(folder / "report.html", title, sections)


def where_written(folder: Path) -> str:
    return f"Open {folder / 'report.html'}. The tables, plots and posterior are beside it."
