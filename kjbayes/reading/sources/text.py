"""CSV, TSV and other delimited text.

Arrow parses the blocks that have one whole row on each line. Python's `csv` module, which is far
slower, parses the rest.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.arrow_text import mask
from kjbayes.reading import limits
from kjbayes.reading.cells import as_text
from kjbayes.reading.sources.blocks import HEAD_BYTES, text_blocks, unpacked
from kjbayes.reading.sources.delimiter import find_delimiter
from kjbayes.reading.sources.encoding import detect_encoding
from kjbayes.reading.sources.header import SAMPLE_ROWS, find_header
from kjbayes.reading.sources.json_records import is_json, open_json
from kjbayes.reading.sources.table import (
    BLANK,
    Batch,
    NoDataError,
    SourceTable,
    batch_of_rows,
    in_threads,
)
from kjbayes.utils.units import Array

# Blank lines and quoted line breaks make lines outnumber rows.
_SAMPLE_LINES = 20 * SAMPLE_ROWS
# A cell of more bytes than this is taken to hold more than spaces.
_LONGEST_BLANK = 8
# Enough to tell JSON, HTML and XML from a table.
_OPENING_BYTES = 4000

type _Columns = dict[int, pa.Array]


@dataclass(frozen=True)
class _TextFile:
    """A file whose encoding, delimiter and number of columns are known."""

    path: Path
    encoding: str
    delimiter: str
    width: int

    def later_batches(self, first_line: int, wanted: list[int]) -> Iterator[Batch]:
        """The blocks after the first. `first_line` is the number of the line that they begin."""

        def parse(block: bytes) -> tuple[bytes, _Columns | None]:
            return block, self.parse_with_arrow(block, wanted)

        line = first_line
        with closing(text_blocks(self.path, self.encoding)) as blocks:
            for block, columns in in_threads(parse, islice(blocks, 1, None)):
                batch, line = self.batch(block, columns, line)
                yield batch.select(wanted)

    def parse_with_arrow(self, block: bytes, wanted: list[int]) -> _Columns | None:
        """The columns of a block; None unless it has one whole row on each line."""
        from pyarrow import csv as arrow_csv

        has_quotes = b'"' in block
        space_before_quote = has_quotes and f'{self.delimiter} "'.encode() in block
        if self.delimiter == " " or space_before_quote:
            return None

        names = [str(k) for k in range(self.width)]
        reading = arrow_csv.ReadOptions(
            column_names=names, use_threads=False, block_size=len(block) + 1
        )
        parsing = arrow_csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False)
        converting = arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=[names[k] for k in wanted],
        )
        try:
            table = arrow_csv.read_csv(pa.BufferReader(block), reading, parsing, converting)
        except pa.ArrowInvalid:
            return None
        if has_quotes and len(table) != _count_lines(block):
            return None  # a quoted cell holds a line break

        columns = {}
        for k, column in zip(wanted, table.columns, strict=True):
            columns[k] = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        if len(wanted) < self.width and _blank_rows(columns) is not None:
            # Only the other columns can tell a blank line from a row that lacks its time.
            return self.parse_with_arrow(block, list(range(self.width)))
        return columns

    def batch(self, block: bytes, columns: _Columns | None, first_line: int) -> tuple[Batch, int]:
        """The block's rows, and the number of the line after it. `columns` are Arrow's, if any."""
        if columns is None:
            lines = list(io.StringIO(block.decode(), newline=""))
            line_numbers, rows = zip(*_records(lines, self.delimiter, first_line), strict=True)
            return batch_of_rows(rows, line_numbers, self.width), first_line + len(lines)

        any_column = next(iter(columns.values()))
        next_line = first_line + len(any_column)
        every_line = Batch(range(first_line, next_line), columns)
        blank = _blank_rows(columns) if len(columns) == self.width else None
        if blank is None:
            return every_line, next_line
        batch = every_line.take(~blank)
        batch.skipped[BLANK] = every_line.lines_at(blank)
        return batch, next_line


def open_text(
    path: Path, encoding: str | None, hints: Sequence[str], *, one_header: bool = False
) -> SourceTable:
    """Delimited text or JSON. `hints` are words that help to tell the encoding."""
    with unpacked(path) as (stream, _):
        sample = stream.read(HEAD_BYTES)
    encoding = codecs.lookup(encoding or detect_encoding(sample, hints)).name

    opening = sample[:_OPENING_BYTES].decode(encoding, "ignore")
    if is_json(opening):
        with unpacked(path) as (stream, _):
            return open_json(path, stream, encoding)
    if re.match(r"\W*<(\?xml|!doctype|html|table)", opening, re.IGNORECASE):
        raise ValueError(
            f"{path.name} is HTML or XML. Open it in a spreadsheet and save it as xlsx or CSV, or "
            "read a DataFrame from pandas.read_html or pandas.read_xml."
        )
    return _open_delimited(path, encoding, len(sample), one_header)


def _open_delimited(path: Path, encoding: str, head_bytes: int, one_header: bool) -> SourceTable:
    """Find the delimiter and the header in the first block, whose other rows are the head."""
    with closing(text_blocks(path, encoding)) as blocks:
        first_block = next(blocks, b"")
        has_more = next(blocks, None) is not None
    lines = list(islice(io.StringIO(first_block.decode(), newline=""), _SAMPLE_LINES))
    if not first_block.strip():
        extent = " for its first megabyte" if has_more else ""
        raise NoDataError(f"{path.name} is empty{extent}.")

    _refuse_fixed_width(path, lines)
    delimiter = find_delimiter(lines)
    records = list(islice(_records(lines, delimiter, 1), SAMPLE_ROWS))
    line_numbers = [line for line, _ in records]
    rows = [row for _, row in records]
    header = find_header(rows, one_header=one_header)
    if header is None:
        raise NoDataError(
            f"{path.name} has no data rows: no time or number was found below a header."
        )

    file = _TextFile(path, encoding, delimiter, width=len(header.names))
    first_data_line = line_numbers[header.first_data_row]
    above_data = "".join(lines[: first_data_line - 1]).encode()
    body = first_block[len(above_data) :]
    columns = file.parse_with_arrow(body, list(range(file.width)))
    head, next_line = file.batch(body, columns, first_data_line)
    head.skipped["title"] = np.arange(1, line_numbers[header.title_rows])

    file_bytes = max(path.stat().st_size, head_bytes)
    return SourceTable(
        names=header.names,
        header_rows=header.rows,
        head=head,
        rest=partial(file.later_batches, next_line) if has_more else None,
        rows=len(head) * file_bytes // head_bytes,
        details={"format": "text", "encoding": encoding, "delimiter": delimiter},
        preamble=rows[: header.first_data_row],
    )


def _refuse_fixed_width(path: Path, lines: list[str]) -> None:
    rows = [line for line in lines[:SAMPLE_ROWS] if line.strip()]
    undelimited = [row for row in rows if not re.search("[,;\t|]", row)]
    run_together = [row for row in undelimited if re.search(r"\d{24}", row)]
    if len(run_together) > len(rows) / 2:
        raise ValueError(
            f"{path.name} has fixed-width fields with no separator between them. Cut them apart "
            "with pandas.read_fwf(path, widths=[...], names=[...]), and read that DataFrame. "
            "Name the columns of counts by their times, such as '07:00'."
        )


def _records(lines: list[str], delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its first line. A quoted cell may span several lines."""
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    lines_read = 0
    try:
        for row in reader:
            limits.check_columns(len(row))
            if reader.line_num > lines_read + 1:
                # A stray quote would swallow the rows below it, which only strict reading shows.
                span = lines[lines_read : reader.line_num]
                list(csv.reader(span, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield first_line + lines_read, row
            lines_read = reader.line_num
    except csv.Error as error:
        line = first_line + lines_read
        raise ValueError(
            f"Line {line:,} has a quote that is not closed, or too long a cell ({error})."
        ) from None


def _count_lines(block: bytes) -> int:
    breaks = block.count(b"\n")
    return breaks if block.endswith(b"\n") else breaks + 1


def _blank_rows(columns: _Columns) -> Array | None:
    """Mask of the rows that are empty in all of the columns; None if there is no such row."""
    blank = None
    for column in columns.values():
        # Lengths are far cheaper to find than trimmed text.
        if not len(column) or pc.min(pc.binary_length(column)).as_py() > _LONGEST_BLANK:
            return None
        is_empty = pc.equal(as_text(column), "")
        blank = is_empty if blank is None else pc.and_(blank, is_empty)
        if not blank.true_count:
            return None
    return None if blank is None else mask(blank)
