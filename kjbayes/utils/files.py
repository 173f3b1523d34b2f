"""Writing files safely."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from uuid import uuid4

import pandas as pd

# Well inside every system's limit on a file's name, with room for a suffix.
_LONGEST_STEM = 60
# A spreadsheet takes a cell as a formula if it starts with one of these, even after spaces.
_FORMULA_SIGNS = ("=", "+", "-", "@")
_CONTROL_CHARACTERS = ("\t", "\r")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is whole.

    As in a plain write, a symbolic link is followed, and an earlier file's permissions are kept.
    """
    final = _checked_destination(path)
    partial = final.with_name(f".{uuid4().hex}.partial")
    try:
        if final.exists():
            # The earlier file may be private, so nobody else may read this one meanwhile.
            partial.touch(mode=0o600)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if final.exists():
            _copy_permissions(final, partial)
        partial.replace(final)
    except OSError as error:
        failure = f"{final} could not be written"
        raise _explained(error, failure, "Any earlier file of that name is unchanged.") from error
    finally:
        # On a read-only disk, even removing a file that is not there fails.
        if os.path.exists(partial):
            partial.unlink()


def _checked_destination(path: str | os.PathLike[str]) -> Path:
    """The path to write to, after any symbolic link, if a plain file can go there."""
    final = Path(path)
    if final.is_symlink():
        final = Path(os.path.realpath(final))
    if not final.parent.is_dir():
        raise FileNotFoundError(f"The folder {final.parent} does not exist. Create it first.")
    if final.is_dir():
        raise IsADirectoryError(f"{final} is a folder. Give the name of a file.")
    if final.exists() and not final.is_file():
        raise OSError(f"{final} is a pipe or a device. Give the name of a file.")
    return final


def _copy_permissions(earlier: Path, new: Path) -> None:
    """As far as is allowed: only root may give a file away, and some disks have no permissions."""
    if hasattr(os, "chown"):
        status = earlier.stat()
        with suppress(OSError):
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
    with suppress(OSError):
        shutil.copymode(earlier, new)


def writable_folder(path: str | os.PathLike[str]) -> Path:
    """Create a folder for results, and return its absolute path once a trial write succeeds.

    Permissions alone would not show a read-only mount, a quota or a full disk.
    """
    folder = Path(path).resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(b"0")
    except OSError as error:
        failure = f"Results cannot be written to {path}"
        raise _explained(error, failure, "Choose another folder.") from error
    return folder


def _explained(error: OSError, failure: str, advice: str) -> OSError:
    """The same error, in words that name the user's path and not a scratch file."""
    message = f"{failure} ({error.strerror or error}). {advice}"
    return OSError(message) if error.errno is None else OSError(error.errno, message)


def file_stem(name: object) -> str:
    """What is left of a name from the data once it is safe in a path or a link on any system."""
    stem = re.sub(r"[^A-Za-z0-9]+", "_", str(name)).strip("_")
    return stem[:_LONGEST_STEM] or "counter"


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table's columns so that a spreadsheet shows its text as text, and runs none of it."""
    with replacing(path) as partial:
        escaped = pd.DataFrame(table).map(_escape_formula).rename(columns=_escape_formula)
        # Excel needs the byte-order mark to read UTF-8.
        escaped.to_csv(partial, index=False, encoding="utf-8-sig", errors="backslashreplace")


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run."""
    if not isinstance(cell, str):
        return cell
    is_formula = cell.startswith(_CONTROL_CHARACTERS) or cell.lstrip().startswith(_FORMULA_SIGNS)
    return f"'{cell}" if is_formula else cell


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)
