"""A Camtrap DP package, by its descriptor, its folder or its zip.

The Data Package specification lets a resource have one path or several, and forbids those that
are absolute or lead upwards. It allows URLs, but nothing is ever fetched here.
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
_TWO_TABLES = (
    "Give the two tables, as in read_sightings('observations.csv', 'deployments.csv', ...)."
)
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:")
_ABSOLUTE = re.compile(r"[/~]|[A-Za-z]:")
_OPENING_BYTES = 1 << 20


class Package:
    """The tables of a package in a folder."""

    def __init__(self, folder: Path, descriptor: str) -> None:
        self._folder = folder
        self._about = self._described(descriptor)

    def table(self, name: str) -> list[Path]:
        """The files of the resource "observations" or "deployments"."""
        resource = self._resource(name)
        paths = resource.get("path")
        paths = [paths] if isinstance(paths, str) else paths
        if not (isinstance(paths, list) and paths and all(isinstance(x, str) for x in paths)):
            raise ValueError(f"The package gives no path for its {name}. {_TWO_TABLES}")
        files = []
        for path in paths:
            file = self._file(_checked(path, name))
            if file is None:
                raise ValueError(f"The package lacks {path!r}, its {name}. {_TWO_TABLES}")
            files.append(file)
        return files

    def encoding(self, name: str) -> str | None:
        """UTF-8 is the default, and is left to be detected: a spreadsheet may have changed it."""
        stated = self._resource(name).get("encoding")
        return stated if isinstance(stated, str) and not re.match("(?i)utf-?8", stated) else None

    def common_names(self) -> dict[str, str]:
        """The scientific name for each common name in the descriptor."""
        names = {}
        for taxon in _records(self._about.get("taxonomic")):
            common = taxon.get("vernacularNames")
            for name in common.values() if isinstance(common, dict) else ():
                names[str(name)] = str(taxon.get("scientificName", name))
        return names

    def _resource(self, name: str) -> dict[str, Any]:
        resources = _records(self._about.get("resources"))
        for resource in resources:
            if resource.get("name") == name:
                return resource
        found = listing(resource.get("name") for resource in resources) or "none"
        raise ValueError(f"The package has no resource {name!r}. It has {found}. {_TWO_TABLES}")

    def _described(self, descriptor: str) -> dict[str, Any]:
        file = self._file(PurePosixPath(descriptor))
        if file is None:
            # The standard's own names serve where the descriptor was not passed on.
            names = ("observations", "deployments")
            return {"resources": [{"name": name, "path": f"{name}.csv"} for name in names]}
        limits.check(file.stat().st_size, limits.JSON_BYTES, "bytes of JSON", _TWO_TABLES)
        try:
            about = json.loads(file.read_bytes())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{descriptor} is damaged ({error}). {_TWO_TABLES}") from None
        return about if isinstance(about, dict) else {}

    def _file(self, path: PurePosixPath) -> Path | None:
        file = self._folder / path
        if not Path(os.path.realpath(file)).is_relative_to(os.path.realpath(self._folder)):
            raise ValueError(
                f"{str(path)!r} is a link that leads outside the package. {_TWO_TABLES}"
            )
        return file if file.is_file() else None


class ZippedPackage(Package):
    """Only the tables that are read are unpacked, and never under a path from the archive."""

    def __init__(self, archive: zipfile.ZipFile, root: PurePosixPath, scratch: Path) -> None:
        self._archive = archive
        self._root = root
        self._unpacked = 0
        super().__init__(scratch, DESCRIPTOR)

    def _file(self, path: PurePosixPath) -> Path | None:
        member = _members(self._archive).get(self._root / path)
        if member is None:
            return None
        self._unpacked += member.file_size
        advice = "Unpack it first."
        limits.check(self._unpacked, limits.UNPACKED_TEXT_BYTES, "bytes when unpacked", advice)
        file = Path(mkdtemp(dir=self._folder), re.sub(r"[^\w.-]", "_", path.name))
        try:
            with self._archive.open(member) as packed, file.open("wb") as plain:
                shutil.copyfileobj(packed, plain)
        except (EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{str(path)!r} is damaged or encrypted ({error}). {advice}") from None
        return file


@contextmanager
def opened_package(source: Any, *, required: bool) -> Iterator[Package | None]:
    """The package that `source` is; else None, or an error if one is `required`."""
    package = None
    with ExitStack() as stack:
        if isinstance(source, str) and re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", source):
            raise ValueError(f"{source!r} is a URL, and nothing is fetched. Download it first.")
        if isinstance(source, str | os.PathLike):
            package = _opened(Path(source).expanduser(), stack)
        if package is None and required:
            raise ValueError(
                "deployments may be left out only for a Camtrap DP package: its datapackage.json, "
                f"its folder or its zip. {_TWO_TABLES}"
            )
        yield package


def _opened(path: Path, stack: ExitStack) -> Package | None:
    if path.is_dir():
        return Package(path, DESCRIPTOR)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        opening = stream.read(_OPENING_BYTES)
    if opening.startswith(b"PK") and zipfile.is_zipfile(path):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if (root := _root(archive)) is not None:
            return ZippedPackage(archive, root, Path(stack.enter_context(TemporaryDirectory())))
    describes = re.match(rb"\W*\{", opening) and re.search(rb'"resources"\s*:\s*\[', opening)
    if describes or path.name == DESCRIPTOR:
        return Package(path.parent, path.name)
    return None


def _members(archive: zipfile.ZipFile) -> dict[PurePosixPath, zipfile.ZipInfo]:
    """Some programs on Windows write backslashes, and macOS adds a folder of its own."""
    files = [member for member in archive.infolist() if not member.is_dir()]
    files = [member for member in files if not member.filename.startswith("__MACOSX")]
    return {PurePosixPath(member.filename.replace("\\", "/")): member for member in files}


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


def _checked(path: str, name: str) -> PurePosixPath:
    if _URL.match(path):
        raise ValueError(
            f"The package's {name} are at the URL {path!r}, and nothing is fetched. "
            f"Download the file. {_TWO_TABLES}"
        )
    relative = PurePosixPath(path.replace("\\", "/"))
    if _ABSOLUTE.match(str(relative)) or ".." in relative.parts or "\0" in path:
        raise ValueError(
            f"The path {path!r} of the package's {name} leads outside the package. {_TWO_TABLES}"
        )
    return relative


def _records(value: Any) -> list[dict[str, Any]]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []
