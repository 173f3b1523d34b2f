"""A Camtrap DP package, by its descriptor, its folder or its zip.

Camtrap DP (Bubnicki et al., 2023, Remote Sensing in Ecology and Conservation) is a Data Package.
That specification lets a resource have one path or several, and forbids those that are absolute or
lead upwards. It allows URLs, but nothing is ever fetched here.
"""

import errno
import json
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

from kjbayes.reading import limits
from kjbayes.reading.report import listing

DESCRIPTOR = "datapackage.json"
_GIVE_TABLES = (
    "Give the two tables, as in read_sightings('observations.csv', 'deployments.csv', ...)."
)
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:")
_ABSOLUTE = re.compile(r"[/~]|[A-Za-z]:")
_URL_WITH_HOST = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
# Enough of a file to tell whether it is a descriptor.
_OPENING_BYTES = 1 << 20
_ZIP_SIGNATURE = b"PK"


class Package:
    """The tables of a package in a folder."""

    def __init__(self, folder: Path, descriptor: str) -> None:
        self._folder = folder
        self._descriptor = self._read_descriptor(descriptor)

    def table(self, name: str) -> list[Path]:
        """The files of the resource "observations" or "deployments"."""
        paths = self._resource(name).get("path")
        if isinstance(paths, str):
            paths = [paths]
        is_list_of_text = isinstance(paths, list) and all(isinstance(path, str) for path in paths)
        if not (is_list_of_text and paths):
            raise ValueError(f"The package gives no path for its {name}. {_GIVE_TABLES}")

        files = []
        for path in paths:
            file = self._file(_checked_path(path, name))
            if file is None:
                raise ValueError(f"The package lacks {path!r}, its {name}. {_GIVE_TABLES}")
            files.append(file)
        return files

    def encoding(self, name: str) -> str | None:
        """UTF-8 is the default, and is left to be detected: a spreadsheet may have changed it."""
        stated = self._resource(name).get("encoding")
        if isinstance(stated, str) and not re.match("(?i)utf-?8", stated):
            return stated
        return None

    def common_names(self) -> dict[str, str]:
        """The scientific name for each common name in the descriptor."""
        scientific_names = {}
        for taxon in _records(self._descriptor.get("taxonomic")):
            by_language = taxon.get("vernacularNames")
            if not isinstance(by_language, dict):
                continue
            for name in by_language.values():
                scientific_names[str(name)] = str(taxon.get("scientificName", name))
        return scientific_names

    def _resource(self, name: str) -> dict[str, Any]:
        resources = _records(self._descriptor.get("resources"))
        for resource in resources:
            if resource.get("name") == name:
                return resource
        found = listing(resource.get("name") for resource in resources) or "none"
        raise ValueError(f"The package has no resource {name!r}. It has {found}. {_GIVE_TABLES}")

    def _read_descriptor(self, descriptor: str) -> dict[str, Any]:
        file = self._file(PurePosixPath(descriptor))
        if file is None:
            # The standard's file names serve where the descriptor was not passed on.
            names = ("observations", "deployments")
            return {"resources": [{"name": name, "path": f"{name}.csv"} for name in names]}

        limits.check(file.stat().st_size, limits.JSON_BYTES, "bytes of JSON", _GIVE_TABLES)
        try:
            content = json.loads(file.read_bytes())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{descriptor} is damaged ({error}). {_GIVE_TABLES}") from None
        return content if isinstance(content, dict) else {}

    def _file(self, path: PurePosixPath) -> Path | None:
        """Where a path of the package can be read; None if there is no such file."""
        file = self._folder / path
        target = Path(os.path.realpath(file))
        if not target.is_relative_to(os.path.realpath(self._folder)):
            raise ValueError(
                f"{str(path)!r} is a link that leads outside the package. {_GIVE_TABLES}"
            )
        return file if file.is_file() else None


class ZippedPackage(Package):
    """Only the tables that are read are unpacked, and never under a path from the archive."""

    def __init__(self, archive: zipfile.ZipFile, root: PurePosixPath, scratch: Path) -> None:
        self._archive = archive
        self._root = root
        self._unpacked_bytes = 0
        super().__init__(scratch, DESCRIPTOR)

    def _file(self, path: PurePosixPath) -> Path | None:
        member = _members(self._archive).get(self._root / path)
        if member is None:
            return None
        self._unpacked_bytes += member.file_size
        advice = "Unpack it first."
        limits.check(
            self._unpacked_bytes, limits.UNPACKED_TEXT_BYTES, "bytes when unpacked", advice
        )

        safe_name = re.sub(r"[^\w.-]", "_", path.name)
        file = Path(mkdtemp(dir=self._folder), safe_name)
        try:
            with self._archive.open(member) as packed, file.open("wb") as plain:
                shutil.copyfileobj(packed, plain)
        except (EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{str(path)!r} is damaged or encrypted ({error}). {advice}") from None
        return file


@contextmanager
def opened_package(source: object, *, required: bool) -> Iterator[Package | None]:
    """The package that `source` is; else None, or an error if one is `required`."""
    package = None
    with ExitStack() as stack:
        if isinstance(source, str) and _URL_WITH_HOST.match(source):
            raise ValueError(f"{source!r} is a URL, and nothing is fetched. Download it first.")
        if isinstance(source, str | os.PathLike):
            package = _package_at(Path(source).expanduser(), stack)
        if package is None and required:
            raise ValueError(
                "deployments may be left out only for a Camtrap DP package: its datapackage.json, "
                f"its folder or its zip. {_GIVE_TABLES}"
            )
        yield package


def _package_at(path: Path, stack: ExitStack) -> Package | None:
    """None if the path is of a plain table. `stack` closes and removes what a zip needs."""
    if path.is_dir():
        return Package(path, DESCRIPTOR)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if not path.is_file():
        return None

    with path.open("rb") as stream:
        opening = stream.read(_OPENING_BYTES)
    if opening.startswith(_ZIP_SIGNATURE) and zipfile.is_zipfile(path):
        archive = stack.enter_context(zipfile.ZipFile(path))
        root = _root(archive)
        if root is not None:
            scratch = stack.enter_context(TemporaryDirectory())
            return ZippedPackage(archive, root, Path(scratch))

    is_json_object = re.match(rb"\W*\{", opening)
    is_descriptor = is_json_object and re.search(rb'"resources"\s*:\s*\[', opening)
    if is_descriptor or path.name == DESCRIPTOR:
        return Package(path.parent, path.name)
    return None


def _members(archive: zipfile.ZipFile) -> dict[PurePosixPath, zipfile.ZipInfo]:
    """The files of an archive, by path."""
    members = {}
    for member in archive.infolist():
        # macOS adds a folder of metadata, and some programs on Windows write backslashes.
        if member.is_dir() or member.filename.startswith("__MACOSX"):
            continue
        path = PurePosixPath(member.filename.replace("\\", "/"))
        members[path] = member
    return members


def _root(archive: zipfile.ZipFile) -> PurePosixPath | None:
    """The folder of an archive that holds its package, if it has one."""
    paths = _members(archive)
    roots = [path.parent for path in paths if path.name == DESCRIPTOR]
    if not roots:
        roots = [path.parent for path in paths if path.name == "observations.csv"]
        roots = [root for root in roots if root / "deployments.csv" in paths]
    if len(roots) > 1:
        raise ValueError(
            f"The archive holds several packages, in {listing(map(str, roots), 4)}. "
            "Unpack it, and give one of them."
        )
    return roots[0] if roots else None


def _checked_path(path: str, name: str) -> PurePosixPath:
    """The path of the resource `name`, unless it could lead outside the package."""
    if _URL.match(path):
        raise ValueError(
            f"The package's {name} are at the URL {path!r}, and nothing is fetched. "
            f"Download the file. {_GIVE_TABLES}"
        )
    relative = PurePosixPath(path.replace("\\", "/"))
    if _ABSOLUTE.match(str(relative)) or ".." in relative.parts or "\0" in path:
        raise ValueError(
            f"The path {path!r} of the package's {name} leads outside the package. {_GIVE_TABLES}"
        )
    return relative


def _records(value: object) -> list[dict[str, Any]]:
    """The objects in a JSON list. A descriptor may hold anything in their place."""
    if not isinstance(value, list):
        return []
    return [record for record in value if isinstance(record, dict)]
