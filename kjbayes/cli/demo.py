"""`kjbayes demo`: the README's fit, set beside von Mises mixtures."""

from argparse import Namespace
from textwrap import fill

import kjbayes as kj
from kjbayes.cli.console import Console
from kjbayes.cli.fit import fit_record, where_written, write_fit
from kjbayes.report.fit import FitReport, comparison_figure
from kjbayes.report.page import Figure, Section
from kjbayes.utils.alerts import collecting
from kjbayes.utils.files import write_bytes

_TITLE = "Interstate 94, Minnesota, on weekdays"
_NOUN = "vehicles"
_CREDIT = "The counts are from MnDOT, by way of Hogue (2019), under CC BY 4.0."
# Four von Mises components have 11 parameters, and three Kato–Jones components have 12.
_RIVALS = [("kato-jones", 2), ("von-mises", 3), ("von-mises", 4)]
_SHOWN = ("parameters", "elpd_diff", "dse", "misplaced", "converged")
_KEY = (
    "elpd_diff is how much worse than the best a model predicts a day that was left out, summed "
    "over days, and dse is its standard error. misplaced is the share of the traffic that the "
    "model puts at the wrong time of day."
)


def run(args: Namespace, console: Console) -> None:
    data = kj.datasets.i94(days="weekdays")
    console.show(f"{_TITLE}. {_CREDIT}", data)
    report = FitReport(kj.sample(data, components=3, seed=args.seed), noun=_NOUN)
    fits = {"kato-jones 3": report.posterior}
    # The table shows each rival's misfit and convergence, in place of its warnings.
    with collecting():
        for family, size in _RIVALS:
            fits[f"{family} {size}"] = kj.sample(data, size, family=family, seed=args.seed)
    table = kj.compare(fits)
    table.insert(0, "parameters", [fits[name].space.free_parameters for name in table.index])
    table["misplaced"] = [fits[name].check().misplaced for name in table.index]
    table.attrs["hidden"] = [column for column in table if column not in _SHOWN]
    table.attrs["notes"].append(_KEY)
    console.warn(*report.warnings)
    console.result(
        fit_record(report, table),
        table,
        f"{report.posterior.space.title}. {report.posterior.check()!r}",
        report.answers["peaks"],
        report.answers["busiest_hour"],
        fill(report.modes_line, 100),
    )

    figure = comparison_figure(table)
    write_bytes(args.out / "comparison.png", figure.png)
    rival = Figure.drawn(fits["von-mises 3"].plot, "Three von Mises components.")
    write_bytes(args.out / "fit-von-mises.png", rival.png)
    sections = report.sections(Section("Beside other models", [table, figure]))
    write_fit(report, _TITLE, [*sections, Section("Credit", [_CREDIT])], args.out)
    console.show(where_written(args.out))
