"""Tell what separates a text file's cells. csv.Sniffer is misled by title rows."""

import csv
import re
from collections import Counter
from contextlib import suppress

from kjbayes.reading.sources.header import NUMBER, SAMPLE_ROWS, TIME, kinds

# The first line that Excel writes to state the delimiter.
_DECLARATION = re.compile(r'"?sep=([ -~\t])"?\s*', re.IGNORECASE)
_LONE_NUMBER = re.compile(r"-?\d+(,\d+)?\s*$")
_NUMBER_AFTER_CLOCK = re.compile(r"(:\d\d|[ap]m)\s+[\d.]+(\s|$)", re.IGNORECASE)
_OTHER_DELIMITER = re.compile(r"[;\t|]|:.*,|,.*,")
# A date and a time, written out in full, have no more words than this.
_MOST_WORDS_IN_A_STAMP = 7
# These bound the work on a large file.
_CHARACTERS_PER_LINE = 20_000
_ROWS_SCORED = 40


def find_delimiter(lines: list[str]) -> str:
    """The delimiter that yields most times and numbers in rows of one length.

    A file of one column gets a tab, which splits nothing.
    """
    declared = _DECLARATION.fullmatch(lines[0])
    if declared:
        return declared[1]
    filled_lines = [line[:_CHARACTERS_PER_LINE] for line in lines if line.strip()]
    sample = filled_lines[:SAMPLE_ROWS] or [""]

    # One name over rows such as "12,5" is one column with decimal commas.
    if "," not in sample[0] and all(map(_LONE_NUMBER.match, sample[1:])):
        return "\t"
    scores = {delimiter: _score(sample, delimiter) for delimiter in "\t;|,"}
    if max(scores.values()):
        return max(scores, key=lambda delimiter: scores[delimiter])

    # This far down, a line is neither a title nor a footer.
    typical_line = sample[len(sample) * 2 // 3]
    return _delimiter_of_line(typical_line.strip())


def _delimiter_of_line(line: str) -> str:
    """Whether spaces or commas separate cells, or the whole line is one cell."""
    kind = kinds([line])
    is_one_stamp = (
        kind == TIME
        and not _NUMBER_AFTER_CLOCK.search(line)
        and len(line.split()) <= _MOST_WORDS_IN_A_STAMP
    )
    if " " in line and not is_one_stamp:
        return " "
    if "," in line and kind not in (TIME, NUMBER):
        return ","
    return "\t"


def _score(sample: list[str], delimiter: str) -> int:
    """How many times and numbers the delimiter yields, in the rows of the best width."""
    rows = []
    # A quote that never closes is reported when the rows are read, with its line number.
    with suppress(csv.Error):
        for row in csv.reader(sample, delimiter=delimiter, skipinitialspace=True):
            rows.append(row)

    values_by_width: Counter[int] = Counter({1: 0})
    stride = len(rows) // _ROWS_SCORED + 1
    for row in rows[::stride]:
        # A cell that still holds another delimiter only begins like a value.
        pattern = kinds([cell for cell in row if not _OTHER_DELIMITER.search(cell[:200])])
        values_by_width[len(row)] += pattern.count(TIME) + pattern.count(NUMBER)

    values, width = max((values, width) for width, values in values_by_width.items())
    if width <= 1:
        return 0
    # Commas also mark decimals, so tabs and semicolons count double.
    return 2 * values if delimiter in "\t;" else values
