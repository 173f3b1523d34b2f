"""The `kjbayes` command. Each subcommand is the module of its name, with a function `run`."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from kjbayes.cli.console import Console
from kjbayes.cli.parser import build_parser
from kjbayes.utils.alerts import collecting
from kjbayes.utils.files import writable_folder


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = build_parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        # A console in a legacy code page must not fail on a dash or a column's name.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    with warnings.catch_warnings(), collecting() as raised:
        console = Console(raised, as_json=args.json)
        warnings.showwarning = lambda message, *_: console.warn(str(message))
        try:
            if getattr(args, "out", None) is not None:
                writable_folder(args.out)
            # Imported late, so that --help loads no numerical library that it can do without.
            import_module(f"{__name__}.{args.command}").run(args, console)
        except (ValueError, OSError, MemoryError) as error:
            console.complain(f"error: {str(error) or 'out of memory'}")
            return 1
        except KeyboardInterrupt:
            console.complain("interrupted")
            return 130
        console.print_warnings()
    return 0
