"""Time `kj.read` on a large file of timestamps, beside pyarrow reading the same column.

Each reading has a fresh process, and imports are not timed.
Peak memory is the whole process's, imports included.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.measuring import Row, within

_PIECE = 1_000_000
_TIMER = """
import json, resource, sys, time
from collections.abc import Iterator
from pathlib import Path
import pandas
from pyarrow import csv, parquet
from kjbayes import read

path = sys.argv[1]
start = time.perf_counter()
rows = {work}
seconds = time.perf_counter() - start
if (status := Path("/proc/self/status")).exists():
    # On Linux, getrusage would report the parent's peak if that were higher.
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([rows, seconds, peak / 1e6]))
"""
_PYARROW = {
    "CSV": "len(csv.read_csv(path, convert_options=csv.ConvertOptions(include_columns=['time'])))",
    "Parquet": "len(parquet.read_table(path, columns=['time']))",
}


def rows(size: int = 50_000_000) -> Iterator[Row]:
    """The best of three readings each way, for a CSV file and a Parquet file."""
    with tempfile.TemporaryDirectory() as folder:
        for name, path in _write(Path(folder), size).items():
            runs = [
                [_run(work, path, size) for work in ("read(path).n", _PYARROW[name])]
                for _ in range(3)
            ]
            (ours, theirs) = np.min(runs, axis=0)[:, 0]
            peak = np.max(runs, axis=0)[0, 1]
            work = f"reading {size:,} timestamps, {name}"
            note = f", peak {peak:.0f} MB"
            yield within(work, ours, "pyarrow, that column", theirs, 2, note=note, also=peak < 1000)


def _write(folder: Path, rows: int) -> dict[str, Path]:
    """A year of vehicles in order of time, stamped to the second, each with its lane."""
    paths = {"CSV": folder / "events.csv", "Parquet": folder / "events.parquet"}
    schema = pa.schema({"time": pa.timestamp("s"), "lane": pa.int8()})
    rng = np.random.default_rng(0)
    pace = 365 * 86400 / rows
    with (
        csv.CSVWriter(paths["CSV"], schema) as text,
        parquet.ParquetWriter(paths["Parquet"], schema) as columns,
    ):
        for start in range(0, rows, _PIECE):
            size = min(_PIECE, rows - start)
            seconds = np.sort(rng.uniform(start, start + size, size)) * pace
            stamps = np.datetime64("2023-01-01", "s") + seconds.astype("m8[s]")
            piece = pa.table([stamps, rng.integers(1, 5, size, np.int8)], schema=schema)
            text.write_table(piece)
            columns.write_table(piece)
    return paths


def _run(work: str, path: Path, rows: int) -> tuple[float, float]:
    command = [sys.executable, "-c", _TIMER.format(work=work), str(path)]
    found, seconds, peak = json.loads(subprocess.check_output(command))
    if found != rows:
        raise RuntimeError(f"{work} gave {found:,} of {rows:,} rows.")
    return seconds, peak
