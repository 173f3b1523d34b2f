"""`kjbayes demo`: the README's fit, set beside von Mises mixtures."""

from argparse import Namespace
from textwrap import fill

import kjbayes as kj
from kjbayes.cli.console import Console
from kjbayes.cli.fit import fit_record, where_written, write_fit
from kjbayes.core.results.posterior import Posterior
from kjbayes.report.fit import FitReport, comparison_figure
from kjbayes.report.page import Figure, Section
from kjbayes.utils.alerts import collecting
from kjbayes.utils.files import write_bytes
from kjbayes.utils.tables import Table

_TITLE = "Interstate 94, Minnesota, on weekdays"
_NOUN = "vehicles"
_CREDIT = "The counts are from MnDOT, by way of Hogue (2019), under CC BY 4.0."
# Four von Mises components have 11 parameters, and three Kato–Jones components have 12.
_OTHER_MODELS = [("kato-jones", 2), ("von-mises", 3), ("von-mises", 4)]
_SHOWN_COLUMNS = ("parameters", "elpd_diff", "dse", "misplaced", "converged")
_COLUMNS_EXPLAINED = (
    "elpd_diff is how much worse than the best a model predicts a day that was left out, summed "
    "over days, and dse is its standard error. misplaced is the share of the traffic that the "
    "model puts at the wrong time of day."
)


def run(args: Namespace, console: Console) -> None:
    data = kj.datasets.i94(days="weekdays")
    console.show(f"{_TITLE}. {_CREDIT}", data)

    posterior = kj.sample(data, components=3, seed=args.seed)
    report = FitReport(posterior, noun=_NOUN)
    fits = {"kato-jones 3": posterior}
    # The table shows the other models' lack of fit and convergence, in place of their warnings.
    with collecting():
        for family, size in _OTHER_MODELS:
            fits[f"{family} {size}"] = kj.sample(data, size, family=family, seed=args.seed)
    table = _comparison(fits)

    console.warn(*report.warnings)
    console.result(
        fit_record(report, table),
        table,
        f"{posterior.space.title}. {posterior.check()!r}",
        report.answers["peaks"],
        report.answers["busiest_hour"],
        fill(report.modes_line, 100),
    )

    figure = comparison_figure(table)
    write_bytes(args.out / "comparison.png", figure.png)
    von_mises = Figure.drawn(fits["von-mises 3"].plot, "Three von Mises components.")
    write_bytes(args.out / "fit-von-mises.png", von_mises.png)
    sections = report.sections(Section("Beside other models", [table, figure]))
    write_fit(report, _TITLE, [*sections, Section("Credit", [_CREDIT])], args.out)
    console.show(where_written(args.out))


def _comparison(fits: dict[str, Posterior]) -> Table:
    table = kj.compare(fits)
    ranked = [fits[name] for name in table.index]
    table.insert(0, "parameters", [fit.space.free_parameters for fit in ranked])
    table["misplaced"] = [fit.check().misplaced for fit in ranked]
    table.attrs["hidden"] = [column for column in table if column not in _SHOWN_COLUMNS]
    table.attrs["notes"].append(_COLUMNS_EXPLAINED)
    return table
