"""The command line's flags, which are named as the functions' keywords."""

import argparse
import json
import os
from pathlib import Path
from typing import Any, NoReturn

from kjbayes import __version__
from kjbayes.reading.flags import add_reading_flags

_AS_ONE = "several are read as one series"
# A range of sizes is cut off here. One past the limit is enough to be refused by name later.
_LONGEST_RANGE = 100


class _CommandParser(argparse.ArgumentParser):
    """Gives errors in one line, and lets --holidays stand before the files."""

    def parse_known_args(self, *arguments: Any, **keywords: Any) -> Any:
        args, unknown = super().parse_known_args(*arguments, **keywords)
        if getattr(args, "files", None) == []:
            # In `fit --holidays US counts.csv`, the flag has taken the files too.
            values = args.holidays or []
            args.files = [value for value in values[1:] if os.path.exists(value)]
            args.holidays = [value for value in values if value not in args.files]
            if not args.files:
                self.error("the following arguments are required: FILE")
        return args, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _CommandParser(
        prog="kjbayes", description="Bayesian mixtures for times of day and other circular data."
    )
    parser.add_argument("--version", action="version", version=f"kjbayes {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=text, description=text.capitalize() + ".")
        subparser.add_argument("--json", action="store_true", help="print JSON, for programs")
        return subparser

    demo = command("demo", "fit the bundled road counts, compare with von Mises, and plot")
    inspect = command("inspect", "show what is understood of a file")
    fit = command("fit", "sample the posterior for one counter, or for many")
    compare = command("compare", "rank families and numbers of components")
    regress = command("regress", "find what covariates and the calendar do to totals and peaks")

    _add_demo_flags(demo)
    _add_inspect_flags(inspect)
    _add_fit_flags(fit)
    _add_compare_flags(compare)
    _add_regress_flags(regress)
    return parser


def _add_demo_flags(demo: argparse.ArgumentParser) -> None:
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("kjbayes-demo"),
        metavar="DIR",
        help="folder for the results (default: %(default)s)",
    )
    demo.add_argument("--seed", type=int, default=1)


def _add_inspect_flags(inspect: argparse.ArgumentParser) -> None:
    inspect.add_argument("files", nargs="+", metavar="FILE", help=_AS_ONE)
    add_reading_flags(inspect)


def _add_fit_flags(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("files", nargs="*", metavar="FILE", help="or a folder; each file is a counter")
    fit.add_argument(
        "--holidays",
        nargs="+",
        metavar="CODE",
        help="such as US or DE-NW, or some dates; they count as no weekday in the volumes",
    )
    fit.add_argument(
        "--join", action="store_true", help="read the files as one series, and not as many counters"
    )

    many = fit.add_argument_group("many counters")
    many.add_argument("--by", metavar="COLUMN", help="fit each value of this column apart")
    many.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one a core)"
    )
    many.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")

    fit.add_argument(
        "--components",
        type=_size,
        metavar="M",
        help="a number, or auto (default: 2, or the peaks in --priors)",
    )
    _add_family_and_noun(fit)
    _add_variation(fit)
    _add_output_and_sampling(fit)
    add_reading_flags(fit)
    fit.add_argument("--target-accept", type=float, metavar="RATE", help="NUTS's acceptance rate")


def _add_compare_flags(compare: argparse.ArgumentParser) -> None:
    compare.add_argument("files", nargs="+", metavar="FILE", help=_AS_ONE)
    compare.add_argument(
        "--components",
        type=_sizes,
        action="extend",
        nargs="+",
        metavar="M",
        help="such as 2 3, or 1-4 (default: 1-6)",
    )
    compare.add_argument(
        "--families",
        "--family",
        action="extend",
        nargs="+",
        metavar="FAMILY",
        help="default: all",
    )
    compare.add_argument("--criterion", choices=["loo", "waic", "cv"], default="loo")
    compare.add_argument("--folds", type=int, default=50, metavar="K", help="for cv (default: 50)")
    _add_variation(compare)
    _add_output_and_sampling(compare)
    add_reading_flags(compare)


def _add_regress_flags(regress: argparse.ArgumentParser) -> None:
    regress.add_argument("file", metavar="FILE")
    formula = regress.add_mutually_exclusive_group(required=True)
    formula.add_argument("terms", nargs="?", metavar="FORMULA", help="such as 'weekday + snow'")
    formula.add_argument("--formula", help="the same, as a flag")

    regress.add_argument(
        "--covariates", type=Path, metavar="FILE", help="with a column date, group or both"
    )
    regress.add_argument("--by", metavar="NAME", help="a separate mixture for each value of this")
    regress.add_argument(
        "--holidays", nargs="+", metavar="CODE", help="such as US or DE-NW, or some dates"
    )
    regress.add_argument("--group", metavar="COLUMN", help="pool the counters that this names")
    regress.add_argument(
        "--rate", action="store_true", help="for events with --windows: model how many a day too"
    )
    regress.add_argument(
        "--components", type=_size, default=2, metavar="M", help="a number, or auto (default: 2)"
    )
    _add_family_and_noun(regress)
    _add_output_and_sampling(regress)
    add_reading_flags(regress)


def _add_family_and_noun(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--family", default="kato-jones", help="such as von-mises, or auto (default: kato-jones)"
    )
    command.add_argument(
        "--noun", metavar="WORD", help="what was counted, for the report, such as cyclists"
    )


def _add_variation(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--variation", choices=["days", "none"], help="default: days, given ten or more"
    )


def _add_output_and_sampling(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, metavar="DIR", help="folder for the results")
    command.add_argument(
        "--priors", type=json.loads, metavar="JSON", help="such as '{\"weights\": 2}'"
    )
    command.add_argument(
        "--draws", type=int, default=1000, metavar="N", help="in each chain (default: 1000)"
    )
    command.add_argument("--chains", type=int, default=4, metavar="N", help="default: 4")
    command.add_argument("--seed", type=int, default=0, help="default: 0")


def sampling_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that `sample` and `rank` share."""
    names = ("variation", "priors", "draws", "chains", "seed")
    return {name: getattr(args, name) for name in names}


def _size(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor auto") from None


def _sizes(text: str) -> list[int]:
    """The numbers of components in text such as "2", "1-4" or "1,3-5"."""
    sizes: list[int] = []
    for part in text.split(","):
        try:
            ends = [int(end) for end in part.split("-", 1)]
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a number or a range such as 1-4"
            ) from None
        first = ends[0]
        last = min(ends[-1], first + _LONGEST_RANGE)
        sizes += range(first, last + 1)
    return sizes
