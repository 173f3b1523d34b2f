"""A text file, packed or not, as UTF-8 blocks of whole lines."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from kjbayes.reading import limits
from kjbayes.reading.report import listing

HEAD_BYTES = 1 << 20
BLOCK_BYTES = 4 << 20
# The first bytes of each kind of packed file.
ZIP_SIGNATURE = b"PK\x03\x04"
_GZIP_SIGNATURE = b"\x1f\x8b"
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    _GZIP_SIGNATURE: gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_UNPACKING_ERRORS = (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_ZIP_ENCRYPTED_FLAG = 1
# Deflate packs no better than this, so a larger declared figure is not a size at all.
_BEST_DEFLATE_RATIO = 1032
# An open quote is looked for only so far back.
_MOST_LINES_IN_A_CELL = 200


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[IO[bytes], bool]]:
    """A stream of the file's bytes, and whether they were packed."""
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        first_bytes = raw.peek(8)
        stream: IO[bytes] = raw
        try:
            if first_bytes.startswith(_GZIP_SIGNATURE):
                _check_declared_size(raw, path.stat().st_size)
            for signature, opener in _OPENERS.items():
                if first_bytes.startswith(signature):
                    stream = stack.enter_context(opener(raw))
            if first_bytes.startswith(ZIP_SIGNATURE):
                archive = stack.enter_context(zipfile.ZipFile(raw))
                stream = stack.enter_context(archive.open(_only_member(archive)))
            yield stream, stream is not raw
        except _UNPACKING_ERRORS as error:
            raise ValueError(f"{path.name} is damaged or cut short ({error}).") from None


def _check_unpacked(size: int, advice: str = "Unpack it first.") -> None:
    limits.check(size, limits.UNPACKED_TEXT_BYTES, "bytes when unpacked", advice)


def _check_declared_size(raw: IO[bytes], packed_size: int) -> None:
    """A gzip file's last four bytes give its size when unpacked."""
    raw.seek(max(packed_size - 4, 0))
    declared = int.from_bytes(raw.read(4), "little")
    raw.seek(0)
    if declared <= _BEST_DEFLATE_RATIO * packed_size:
        _check_unpacked(declared, "Unpack it first, which also shows whether it was cut short.")


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = [
        member
        for member in archive.infolist()
        if not (member.is_dir() or member.filename.startswith("__MACOSX"))
    ]
    if len(files) != 1 or files[0].flag_bits & _ZIP_ENCRYPTED_FLAG:
        names = [file.filename for file in files]
        raise ValueError(
            f"The archive holds {listing(names, 4)}, not one plain text file. "
            "Unpack it, or save it as CSV or xlsx."
        )
    _check_unpacked(files[0].file_size)
    return files[0]


def text_blocks(path: Path, encoding: str) -> Generator[bytes, None, None]:
    """Blocks that end where a line does, outside quotes. The first is a small one."""
    with unpacked(path) as (stream, packed):
        decoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)()
        size = HEAD_BYTES
        bytes_read = 0
        unfinished_line = b""
        while block := stream.read(size):
            is_first = bytes_read == 0
            is_last = len(block) < size
            size = BLOCK_BYTES
            bytes_read += len(block)
            if packed:
                _check_unpacked(bytes_read)

            if decoder:
                block = decoder.decode(block, is_last).encode()
            if is_first:
                block = block.removeprefix(codecs.BOM_UTF8)
            block = unfinished_line + block
            _check_line_lengths(block)

            end = len(block) if is_last else _end_of_last_row(block)
            unfinished_line = block[end:]
            if end:
                yield block[:end]
        if unfinished_line:
            yield unfinished_line


def _check_line_lengths(block: bytes) -> None:
    """Jump from line break to line break, as far each time as a line may be long."""
    start = 0
    while len(block) - start > limits.LINE_BYTES:
        stop = start + limits.LINE_BYTES + 1
        line_break = block.rfind(b"\n", start, stop)
        if line_break < 0:
            line_break = block.rfind(b"\r", start, stop)
        if line_break < 0:
            raise ValueError(
                f"A line is longer than the limit of {limits.LINE_BYTES:,} bytes. "
                "The file should hold one row a line."
            )
        start = line_break + 1


def _end_of_last_row(block: bytes) -> int:
    """The offset just after the last line break outside quotes; 0 if there is no line break."""
    end = block.rfind(b"\n") + 1
    if not end:
        # A "\r" as the last byte may be the first half of "\r\n".
        end = block.rfind(b"\r", 0, -1) + 1
    if b'"' not in block or block.count(b'"', 0, end) % 2 == 0:
        return end

    # An odd number of quotes is a line break inside a cell, or else a stray inch mark.
    line_end = end
    for _ in range(_MOST_LINES_IN_A_CELL):
        line_start = block.rfind(b"\n", 0, max(line_end - 1, 0)) + 1
        if line_start and block.count(b'"', line_start, line_end) % 2:
            return line_start
        line_end = line_start
    return end
