"""Tell a text file's encoding."""

import codecs
import re
from collections.abc import Sequence

from kjbayes.reading.vocabulary import COUNT, names_time, normalized

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp932", "cp1250", "cp1251", "gb18030", "cp949", "big5", "euc_jp")
# Zero bytes are counted in so many at the start.
_PROBE_BYTES = 2000
# Text may hold a few zero bytes by accident, and a binary file holds many.
_MOST_STRAY_ZEROS = 4


def detect_encoding(sample: bytes, hints: Sequence[str]) -> str:
    """The encoding of a file that begins with `sample`, and may hold the words in `hints`."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if sample.startswith(mark):
            return encoding

    # In UTF-16 every other byte of a digit or a Latin letter is zero.
    start = sample[:_PROBE_BYTES]
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > 10 * fewer + len(start) // 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    if even_zeros + odd_zeros > _MOST_STRAY_ZEROS:
        raise ValueError("The file is not text, a workbook or Parquet. Export it as one of these.")

    if _decoded(sample, "utf-8") is not None:
        return "utf-8"
    return _code_page(_non_ascii_cells(sample), hints)


def _non_ascii_cells(sample: bytes) -> bytes:
    """Digits tell a detector nothing, and a few words among megabytes of them mislead it."""
    whole_lines = sample[: sample.rfind(b"\n") + 1] or sample
    distinct_cells = dict.fromkeys(re.split(rb'[\r\n\t,;"]+', whole_lines))
    return b"\n".join(cell for cell in distinct_cells if not cell.isascii())


def _code_page(words: bytes, hints: Sequence[str]) -> str:
    """The code page in which `words` make most sense."""
    readings = {}
    for page in _CODE_PAGES:
        text = _decoded(words, page)
        if text is not None:
            readings[page] = text

    expected = [normalized(hint) for hint in hints if not hint.isascii()]
    for page, text in readings.items():
        if any(hint in normalized(text) for hint in expected):
            return page
    # Western text has its accents one or two at a time, among plain letters.
    if "cp1252" in readings and not re.search(rb"[\x80-\xff]{3}|[\x81-\x9f].[\x81-\x9f]", words):
        return "cp1252"
    for page, text in readings.items():
        non_ascii = re.sub(r"[\x00-\x7f]", " ", text)
        if names_time(non_ascii) or COUNT(non_ascii):
            return page

    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=list(readings)).best() or from_bytes(words).best()
    if best is None and not readings:
        raise ValueError("The file's encoding is not clear. Give it as encoding= (--encoding).")
    return best.encoding if best else next(iter(readings))


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        # An incremental decoder allows a sample that ends inside a character.
        return codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeDecodeError:
        return None
