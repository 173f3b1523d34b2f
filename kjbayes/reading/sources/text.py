"""CSV, TSV and other delimited text."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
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

# Blank lines and quoted line breaks make lines outnumber rows.
_SAMPLE_LINES = 20 * SAMPLE_ROWS
# A cell of more bytes than this is taken to hold more than spaces.
_LONGEST_BLANK = 8
_OPENING_BYTES = 4000


def open_text(
    path: Path, encoding: str | None, hints: Sequence[str], *, one_header: bool = False
) -> SourceTable:
    with unpacked(path) as (stream, _):
        sample = stream.read(HEAD_BYTES)
    chosen = codecs.lookup(encoding or detect_encoding(sample, hints)).name
    opening = sample[:_OPENING_BYTES].decode(chosen, "ignore")
    if is_json(opening):
        with unpacked(path) as (stream, _):
            return open_json(path, stream, chosen)
    if re.match(r"\W*<(\?xml|!doctype|html|table)", opening, re.IGNORECASE):
        raise ValueError(
            f"{path.name} is HTML or XML. Open it in a spreadsheet and save it as xlsx or CSV, or "
            "read a DataFrame from pandas.read_html or pandas.read_xml."
        )
    with closing(text_blocks(path, chosen)) as blocks:
        first, more = next(blocks, b""), next(blocks, None) is not None
    lines = list(islice(io.StringIO(first.decode(), newline=""), _SAMPLE_LINES))
    if not first.strip():
        raise NoDataError(f"{path.name} is empty{' for its first megabyte' if more else ''}.")
    _refuse_fixed_width(path, lines)
    delimiter = find_delimiter(lines)
    records = list(islice(_records(lines, delimiter, 1), SAMPLE_ROWS))
    header = find_header([row for _, row in records], one_header=one_header)
    if header is None:
        raise NoDataError(
            f"{path.name} has no data rows: no time or number was found below a header."
        )
    width, start = len(header.names), records[header.first_data_row][0]
    body = first[len("".join(lines[: start - 1]).encode()) :]
    everything = list(range(width))
    quick = _quick_columns(body, delimiter, width, everything)
    head, after = _batch(body, quick, delimiter, width, start)
    head.skipped["title"] = np.arange(1, records[header.title_rows][0])

    def rest(wanted: list[int]) -> Iterator[Batch]:
        def parse(block: bytes) -> tuple[bytes, dict[int, pa.Array] | None]:
            return block, _quick_columns(block, delimiter, width, wanted)

        line = after
        with closing(text_blocks(path, chosen)) as blocks:
            for block, quick in in_threads(parse, islice(blocks, 1, None)):
                batch, line = _batch(block, quick, delimiter, width, line)
                yield Batch(batch.lines, {k: batch.columns[k] for k in wanted}, batch.skipped)

    details = {"format": "text", "encoding": chosen, "delimiter": delimiter}
    rows = len(head) * max(path.stat().st_size, len(sample)) // len(sample)
    preamble = [row for _, row in records[: header.first_data_row]]
    later = rest if more else None
    return SourceTable(header.names, header.rows, head, later, rows, details, preamble=preamble)


def _refuse_fixed_width(path: Path, lines: list[str]) -> None:
    rows = [line for line in lines[:SAMPLE_ROWS] if line.strip()]
    joined = sum(bool(re.search(r"\d{24}", row)) and not re.search("[,;\t|]", row) for row in rows)
    if joined > len(rows) / 2:
        raise ValueError(
            f"{path.name} has fixed-width fields with no separator between them. Cut them apart "
            "with pandas.read_fwf(path, widths=[...], names=[...]), and read that DataFrame. "
            "Name the columns of counts by their times, such as '07:00'."
        )


def _records(lines: list[str], delimiter: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its first line."""
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            limits.check_columns(len(row))
            if reader.line_num > done + 1:
                # A stray quote would swallow the rows below it, which only strict reading shows.
                span = lines[done : reader.line_num]
                list(csv.reader(span, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield first + done, row
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Line {first + done:,} has a quote that is not closed, or too long a cell ({error})."
        ) from None


def _quick_columns(
    block: bytes, delimiter: str, width: int, wanted: list[int]
) -> dict[int, pa.Array] | None:
    """A block by pyarrow; None unless it has one whole row on each line."""
    from pyarrow import csv as arrow_csv

    quoted = b'"' in block
    if delimiter == " " or (quoted and f'{delimiter} "'.encode() in block):
        return None
    names = [str(k) for k in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[k] for k in wanted],
            ),
        )
    except pa.ArrowInvalid:
        return None
    if quoted and len(table) != block.count(b"\n") + (not block.endswith(b"\n")):
        return None
    columns = {
        k: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for k, column in zip(wanted, table.columns, strict=True)
    }
    if len(wanted) < width and _blank_rows(columns) is not None:
        # Only the other columns can tell a blank line from a row that lacks its time.
        return _quick_columns(block, delimiter, width, list(range(width)))
    return columns


def _blank_rows(columns: dict[int, pa.Array]) -> pa.Array | None:
    blank = None
    for column in columns.values():
        # Lengths are far cheaper to find than trimmed text.
        if not len(column) or pc.min(pc.binary_length(column)).as_py() > _LONGEST_BLANK:
            return None
        empty = pc.equal(as_text(column), "")
        blank = empty if blank is None else pc.and_(blank, empty)
        if not blank.true_count:
            return None
    return blank


def _batch(
    block: bytes, quick: dict[int, pa.Array] | None, delimiter: str, width: int, first: int
) -> tuple[Batch, int]:
    """The block's rows, and the number of the line after it."""
    if quick is None:
        lines = list(io.StringIO(block.decode(), newline=""))
        numbers, rows = zip(*_records(lines, delimiter, first), strict=True)
        return batch_of_rows(rows, numbers, width), first + len(lines)
    after = first + len(next(iter(quick.values())))
    batch = whole = Batch(range(first, after), quick)
    if len(quick) == width and (blank := _blank_rows(quick)) is not None:
        batch = whole.take(~mask(blank))
        batch.skipped[BLANK] = whole.lines_at(mask(blank))
    return batch, after
