"""The `kjbayes` command. Each subcommand is the module of its name, with a function `run`.

`parser` has the flags, and `console` what is printed. `sources` finds the files, `holidays` reads
that flag, and `many` is `fit` for several counters.
"""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from kjbayes.cli.console import Console
from kjbayes.cli.parser import build_parser
from kjbayes.utils.alerts import collecting
from kjbayes.utils.files import writable_folder


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = build_parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        # A console in a legacy code page must not fail on a dash or a column's name.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")

    with warnings.catch_warnings(), collecting() as raised:
        console = Console(raised, as_json=args.json)
        warnings.showwarning = lambda message, *_: console.warn(str(message))
        try:
            if getattr(args, "out", None) is not None:
                writable_folder(args.out)
            _run_command(args, console)
        except (ValueError, OSError, MemoryError) as error:
            console.fail(f"error: {str(error) or 'out of memory'}")
            return 1
        except KeyboardInterrupt:
            console.fail("interrupted")
            return 130
        console.print_warnings()
    return 0


def _run_command(args: Namespace, console: Console) -> None:
    # Imported late, so that --help and each command load only the libraries that they need.
    match args.command:
        case "demo":
            from kjbayes.cli.demo import run
        case "inspect":
            from kjbayes.cli.inspect import run
        case "fit":
            from kjbayes.cli.fit import run
        case "compare":
            from kjbayes.cli.compare import run
        case "regress":
            from kjbayes.cli.regress import run
    run(args, console)
