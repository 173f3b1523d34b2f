"""The file that holds any saved fit: netCDF groups, a JSON description and a checksum.

docs/files.md describes the format.
"""

import hashlib
import io
import json
import numbers
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from kjbayes.utils.files import replacing

FORMAT_VERSION = 4

# The checksum follows HDF5's last byte, where netCDF readers do not look. An editor that goes
# through HDF5 drops it, so a file that was changed on purpose is not taken for a damaged one.
_CHECKSUM_LABEL = b"kjbayes-sha256:"
_CHECKSUM_BYTES = len(_CHECKSUM_LABEL) + hashlib.sha256().digest_size
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Where each version of HDF5's superblock states the length of the file.
_LENGTH_OFFSET = {0: 40, 1: 44, 2: 28, 3: 28}
# Deflate compresses by at most 1,032 to 1, so no file holds more than this many times its size.
_BEST_COMPRESSION = 1100
_UNPACKING_ERRORS = (
    ArithmeticError, AssertionError, AttributeError, LookupError, OSError, RuntimeError, TypeError,
    ValueError,
)  # fmt: skip


def write_tree(
    path: str | os.PathLike[str], groups: Mapping[str, xr.Dataset], description: Mapping[str, Any]
) -> None:
    """Write `groups`, and a `description` whose entry "kind" says what they hold."""
    tree = xr.DataTree.from_dict(dict(groups))
    tree.attrs = {
        "kjbayes_format_version": FORMAT_VERSION,
        "kjbayes": json.dumps(json_ready(description)),
    }
    # HDF5 crashes the process after a write that fails part-way, so it writes to memory.
    content = _serialised(tree)
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(content)
        file.write(_checksum(content))


def read_tree(path: str | os.PathLike[str]) -> tuple[xr.DataTree, dict[str, Any]]:
    """A checked file's groups, in memory, and its description."""
    with _opened(path) as (tree, description), reporting_damage(path):
        return tree.load(), description


def file_kind(path: str | os.PathLike[str]) -> str:
    """What a checked file holds, such as "posterior"."""
    with _opened(path) as (_, description):
        kind: str = description["kind"]
        return kind


@contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the many errors of unpacking a broken file into one that says what to do."""
    try:
        yield
    except MemoryError:
        raise ValueError(
            f"{path} asks for more memory than this process may use. It may be damaged."
        ) from None
    except _UNPACKING_ERRORS as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a netCDF file ({error}). "
            "Copy it again, or refit and save it."
        ) from error


def json_ready(value: Any, enclosing: tuple[int, ...] = ()) -> Any:
    """`value` in JSON's types. What JSON has no type for, such as a date, becomes its text.

    `enclosing` holds the ids of the containers round `value`, so that a cycle ends as text.
    """
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    # NumPy counts a duration as an integer.
    if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if id(value) not in enclosing:
        enclosing = (*enclosing, id(value))
        if isinstance(value, Mapping):
            return {str(key): json_ready(item, enclosing) for key, item in value.items()}
        if isinstance(value, list | tuple | set | np.ndarray):
            return [json_ready(item, enclosing) for item in value]
    return str(value)


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[tuple[xr.DataTree, dict[str, Any]]]:
    """The unloaded tree and the description of a file that is intact, and in a known format."""
    content = Path(path).read_bytes()
    with reporting_damage(path):
        _check_intact(content)
        _check_self_contained(content)
        tree = xr.open_datatree(io.BytesIO(content), engine="h5netcdf")
    with tree:
        version = tree.attrs.get("kjbayes_format_version")
        if version is None:
            raise ValueError(
                f"{path} was not saved by kjbayes. For other netCDF files use arviz.from_netcdf."
            )
        if not isinstance(version, numbers.Real):
            raise ValueError(f"{path} has no valid format version. Refit and save it.")
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
                "kjbayes reads. Upgrade kjbayes to open it."
            )
        with reporting_damage(path):
            # Format 1 held nothing but posteriors.
            description = {"kind": "posterior"} | json.loads(tree.attrs["kjbayes"])
        yield tree, description


def _serialised(tree: xr.DataTree) -> bytes:
    """Not by `to_netcdf`, which asks any open Dask client for a lock, and fails on a buffer."""
    # These checksums protect readers other than `read_tree`. HDF5 filters only arrays of numbers.
    filters = {"zlib": True, "complevel": 1, "fletcher32": True}
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for node in tree.subtree:
            encoding = {
                name: filters
                for name, variable in node.data_vars.items()
                if variable.ndim and variable.size and variable.dtype.kind in "biuf"
            }
            store = xr.backends.H5NetCDFStore(file, group=node.path, mode="w")
            node.to_dataset(inherit=False).dump_to_store(store, encoding=encoding)
    return buffer.getvalue()


def _checksum(content: bytes) -> bytes:
    return _CHECKSUM_LABEL + hashlib.sha256(content).digest()


def _check_intact(content: bytes) -> None:
    """Find damage before HDF5 does, which can loop for ever on a broken file."""
    ending = content[-_CHECKSUM_BYTES:]
    if ending.startswith(_CHECKSUM_LABEL):
        if ending != _checksum(content[:-_CHECKSUM_BYTES]):
            raise ValueError("its checksum does not match")
    elif not content.startswith(_HDF5_SIGNATURE):
        raise ValueError("it does not start as a netCDF-4 file does")
    else:
        # Either the file never had a checksum, and ends where HDF5 says, or its end is damaged.
        superblock_version = content[len(_HDF5_SIGNATURE)]
        offset = _LENGTH_OFFSET[superblock_version]
        stated_length = int.from_bytes(content[offset : offset + 8], "little")
        if stated_length != len(content):
            raise ValueError("it does not end where it should")


def _check_self_contained(content: bytes) -> None:
    """HDF5 lets a file take its arrays from other files, or declare far more than it holds."""
    with h5py.File(io.BytesIO(content), "r") as file:
        root = file["/"]
        groups = [root]
        seen = {root.id}
        size = 0
        # The list grows as subgroups are found.
        for group in groups:
            for name in group:
                link = group.get(name, getlink=True)
                if not isinstance(link, h5py.HardLink):
                    raise ValueError(f"its {name!r} is a link")
                member = group[name]
                if isinstance(member, h5py.Group):
                    if member.id in seen:
                        raise ValueError(f"its group {name!r} occurs twice")
                    groups.append(member)
                    seen.add(member.id)
                elif isinstance(member, h5py.Dataset):
                    if member.external or member.is_virtual:
                        raise ValueError(f"its {name!r} is kept in another file")
                    size += member.nbytes
    if size > _BEST_COMPRESSION * len(content):
        raise ValueError(f"it declares {size:,} bytes, beyond the limit for a file of its size")
