"""Open a source by what it holds, whatever its extension says."""

import io
import os
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from kjbayes.parsing.columns import as_narwhals, as_pandas
from kjbayes.reading import limits
from kjbayes.reading.options import Options
from kjbayes.reading.sources.block_dates import with_block_dates
from kjbayes.reading.sources.blocks import ZIP_SIGNATURE
from kjbayes.reading.sources.frames import open_arrow, open_frame, open_parquet
from kjbayes.reading.sources.several import JoinedTable
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.sources.text import open_text
from kjbayes.reading.sources.workbook import open_workbook, zipped_workbook_kind

_LIKE_A_TIME = re.compile(r"(?i)\d[-+/.:\dtz ]*([ap]m)?")
# The first bytes of each kind of file.
_PARQUET_SIGNATURE = b"PAR1"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


class FolderError(ValueError, IsADirectoryError):
    """A folder in place of a file. Programs may catch it as either kind."""


def open_table(source: Any, options: Options, *, one_header: bool = False) -> SourceTable:
    """Open a path, a table in memory, or a list of these.

    With `one_header`, every row below the names is data, however little it looks like it.
    """
    if isinstance(source, io.IOBase):
        # A file is opened several times over, which a stream does not allow.
        raise ValueError(
            f"source is an open stream ({type(source).__name__}). Give the file's path, or save "
            "the contents to a file, or give a DataFrame such as pandas.read_csv(source)."
        )

    sources = _as_sources(source) if isinstance(source, list | tuple | Iterator) else None
    if sources is not None:
        if len(sources) > 1:
            opener = partial(open_table, options=options, one_header=one_header)
            return JoinedTable(sources, opener)
        source = sources[0]

    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        table = with_block_dates(_open_file(path, options, one_header))
        table.details = {"source": path.name, **table.details}
    else:
        table = _open_in_memory(source)

    if options.sheet is not None and "sheet" not in table.details:
        raise ValueError("sheet= (--sheet) is for workbooks, and the source is not one.")
    table.decimal = options.decimal or table.decimal
    return table


def _as_sources(given: Iterable[Any]) -> list[Any] | None:
    """The paths or tables of a list or a glob; None if it holds values."""
    sources = list(islice(given, limits.FILES + 1))
    if not sources:
        raise ValueError("The list of files is empty. Check the folder and the pattern.")

    first = sources[0]
    if not (isinstance(first, str | os.PathLike | io.IOBase) or hasattr(first, "columns")):
        return None
    # A list of times or dates in text is no list of files.
    if isinstance(first, str) and _LIKE_A_TIME.fullmatch(first) and not os.path.exists(first):
        return None
    limits.check(len(sources), limits.FILES, "files", "Join some of them first.")
    return sources


def _open_in_memory(source: Any) -> SourceTable:
    """A table of pandas, polars, pyarrow or xarray."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return open_frame(_with_index(source))

    foreign = as_narwhals(source)
    if foreign is not None:
        frame = foreign.to_frame() if hasattr(foreign, "to_frame") else foreign
        return open_arrow(frame.to_arrow())

    converted = as_pandas(source)
    if isinstance(converted, pd.DataFrame | pd.Series):
        return open_frame(_with_index(converted))
    raise ValueError(
        "source must be a path, a table of pandas, polars or pyarrow, or a list of these, not "
        f"{type(source).__name__}. For an array, use kj.Events or kj.Counts."
    )


def _with_index(source: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """The result of `value_counts` keeps its bins in an index that may have no name."""
    frame = pd.DataFrame(source)
    from_value_counts = isinstance(source, pd.Series) and source.name == "count"
    if from_value_counts and frame.index.names == [None]:
        return frame.rename_axis("index")
    return frame


def _open_file(path: Path, options: Options, one_header: bool) -> SourceTable:
    if path.is_dir():
        raise FolderError(f"{path} is a folder. Give the files in it, as a list.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a pipe or a device. Save its contents to a file first.")

    with path.open("rb") as stream:
        signature = stream.read(4)
    if signature == _PARQUET_SIGNATURE:
        return open_parquet(path)
    if signature == _XLS_SIGNATURE:
        return open_workbook(path, "xls", options.sheet, one_header=one_header)
    if signature == ZIP_SIGNATURE:
        kind = zipped_workbook_kind(path)
        if kind:
            return open_workbook(path, kind, options.sheet, one_header=one_header)
    return open_text(path, options.encoding, options.expected_text(), one_header=one_header)
