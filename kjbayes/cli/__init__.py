"""The `kjbayes` command."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from kjbayes.cli.parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = build_parser().parse_args(arguments)
    # Imported late, so that --help loads no numerical library that it can do without.
    from kjbayes.cli import commands

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        # A console in a legacy code page must not fail on a dash or a column's name.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            getattr(commands, args.command)(args)
        except (ValueError, OSError, MemoryError) as error:
            print(f"kjbayes: error: {str(error) or 'out of memory'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("kjbayes: interrupted", file=sys.stderr)
            return 130
    return 0
