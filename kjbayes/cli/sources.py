"""The files that a command is given, and the names of their sites."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from kjbayes.report.wording import some_of
from kjbayes.utils.alerts import DataWarning, warn

# In a folder, files with these endings are taken as data.
_DATA_SUFFIXES = {
    ".csv", ".tsv", ".tab", ".txt", ".dat", ".prn", ".asc", ".log", ".json", ".jsonl", ".ndjson",
    ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".pq", ".gz", ".bz2", ".xz", ".zip",
}  # fmt: skip
_NOT_DATA = {"readme", "license", "licence"}
# Hidden files, the locks of open workbooks, and what Windows leaves in a folder.
_SYSTEM_FILES = (".", "~$", "thumbs.db", "desktop.ini")
_MOST_FILES_NAMED = 5


def files_in(paths: Sequence[str], out: Path | None = None) -> list[str]:
    """The `paths`, with each folder replaced by the data files in it, in order of name."""
    files = []
    for path in paths:
        if os.path.isdir(path):
            files += _files_of_folder(Path(path), out)
        else:
            files.append(path)
    return files


def _files_of_folder(folder: Path, out: Path | None) -> list[str]:
    if out is not None and out.resolve() == folder.resolve():
        raise ValueError(
            f"--out is {folder} itself, whose results a second run would read as counts. Choose "
            f"another folder, such as {folder / 'results'}."
        )
    if (folder / "datapackage.json").exists():
        raise ValueError(
            f"{folder} is a data package, whose files are not counters. Name one of its files, or "
            "read a camera survey with kj.read_sightings."
        )

    files = []
    skipped = []
    for entry in sorted(folder.iterdir()):
        is_results = out is not None and entry.resolve() == out.resolve()
        if is_results or entry.name.lower().startswith(_SYSTEM_FILES):
            continue
        is_data = entry.suffix.lower() in _DATA_SUFFIXES and entry.stem.lower() not in _NOT_DATA
        if is_data and not entry.is_dir():
            files.append(str(entry))
        else:
            skipped.append(entry.name)

    if not files:
        held = f"only {some_of(skipped, _MOST_FILES_NAMED)}" if skipped else "nothing"
        raise ValueError(
            f"The folder {folder} has no data files, such as .csv or .xlsx: it holds {held}. "
            "Folders inside it are not searched. Name the files, or the folder that holds them."
        )
    if skipped:
        warn(
            f"Not read from {folder}: {some_of(skipped, _MOST_FILES_NAMED)}. If any holds counts, "
            "name it in the command too.",
            DataWarning,
        )
    return files


def site_of(path: str) -> str:
    """A folder's name, or a file's without its endings."""
    if os.path.isdir(path):
        return Path(path).resolve().name or path
    name = Path(path)
    while name.suffix.lower() in _DATA_SUFFIXES:
        name = name.with_suffix("")
    return name.name


def sites_of(files: Sequence[str]) -> dict[str, str]:
    """Each file's site. Those that would share a name get their folder too, or else their path."""
    sites = {file: site_of(file) for file in files}
    for longer_name in (_with_folder, _file_name, str):
        uses = Counter(sites.values())
        sites = {
            file: site if uses[site] == 1 else longer_name(file) for file, site in sites.items()
        }
    return sites


def _with_folder(file: str) -> str:
    return f"{Path(file).absolute().parent.name}, {site_of(file)}"


def _file_name(file: str) -> str:
    return Path(file).name


def title_of(paths: Sequence[str], args: Namespace) -> str:
    """The title of one series that was read from `paths`, with the rows that --where chose."""
    title = site_of(paths[0])
    if len(paths) > 1:
        title += f" and {len(paths) - 1:,} more"
    chosen = ", ".join(value for _, value in args.where or ())
    return f"{chosen} ({title})" if chosen else title
