"""Writing files safely."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

import pandas as pd


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is whole."""
    final = Path(path)
    if not final.parent.is_dir():
        raise FileNotFoundError(f"The folder {final.parent} does not exist. Create it first.")
    partial = final.with_name(f".{uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table's columns so that a spreadsheet shows its text as text, and runs none of it."""

    def inert(cell: object) -> object:
        formula = isinstance(cell, str) and (
            cell[:1] in ("\t", "\r") or cell.lstrip()[:1] in ("=", "+", "-", "@")
        )
        return f"'{cell}" if formula else cell

    with replacing(path) as partial:
        # Excel needs the byte-order mark to read UTF-8.
        pd.DataFrame(table).map(inert).rename(columns=inert).to_csv(
            partial, index=False, encoding="utf-8-sig"
        )
