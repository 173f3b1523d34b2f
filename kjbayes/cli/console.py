"""What a command prints: results on standard output, and each warning once on standard error."""

import errno
import json
import os
import sys
from typing import Any, TextIO

import pandas as pd

from kjbayes.core.data.base import CircularData
from kjbayes.utils.alerts import without_repeats
from kjbayes.utils.tables import Table


class Console:
    """A command's output. `raised` is the list in which the package's warnings gather."""

    def __init__(self, raised: list[str], *, as_json: bool) -> None:
        self._raised = raised
        self._as_json = as_json
        #: The warnings that have been printed.
        self.warned: list[str] = []

    def warn(self, *messages: str) -> None:
        for message in messages:
            if message not in self.warned:
                self.warned.append(message)
                _print(f"warning: {message}", sys.stderr)

    def print_warnings(self) -> None:
        self.warn(*self._raised)

    def fail(self, text: str) -> None:
        """Print why the command stopped, after the warnings so far."""
        self.print_warnings()
        _print(f"kjbayes: {text}", sys.stderr)

    def show(self, *parts: object) -> None:
        """Print text, data and tables for a person; with --json, nothing."""
        self.print_warnings()
        if not self._as_json:
            _print("\n\n".join(map(self._text, parts)) + "\n")

    def result(self, record: dict[str, Any], *parts: object) -> None:
        """Print `parts` for a person or, with --json, `record` for a program."""
        self.show(*parts)
        if self._as_json:
            _print(json.dumps(record | {"warnings": self.warned}))

    def _text(self, part: object) -> str:
        """A part as text, less the notes that were printed as warnings."""
        if isinstance(part, CircularData):
            lines = repr(part).split("\n  ")
            return "\n  ".join(without_repeats(lines, self.warned))
        if isinstance(part, Table):
            shown = Table(part)
            notes = without_repeats(part.attrs.get("notes", []), self.warned)
            shown.attrs = {**part.attrs, "notes": notes}
            return repr(shown)
        return str(part)


def _print(text: str, stream: TextIO | None = None) -> None:
    """A reader that has had enough, as `head` does, must not keep the files from being written."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # Windows reports a closed pipe as an invalid argument.
        if not (isinstance(error, BrokenPipeError) or error.errno == errno.EINVAL):
            raise
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def records(table: pd.DataFrame, index: str | None = None) -> Any:
    """A table's rows for JSON, with its index as the entry `index`."""
    rows = table if index is None else table.reset_index(names=index)
    return json.loads(rows.to_json(orient="records", double_precision=15))
