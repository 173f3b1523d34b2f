"""Time `kj.read` on a large file of timestamps, beside pyarrow reading the same column.

Run as ``python benchmarks/reading.py [ROWS]``. Each reading has a fresh process, and imports are
not timed. Peak memory is the whole process's, imports included.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

_PIECE = 1_000_000
_TIMER = """
import json, resource, sys, time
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


def measure(rows: int = 50_000_000) -> list[dict]:
    """The best of three readings each way, for a CSV file and a Parquet file of `rows` rows."""
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for name, path in _write(Path(folder), rows).items():
            runs = [
                (_run("read(path).n", path, rows), _run(_PYARROW[name], path, rows))
                for _ in range(3)
            ]
            results.append(
                {
                    "work": f"reading {rows:,} timestamps from {name}",
                    "against": "pyarrow reading that column",
                    "ours": min(ours[0] for ours, _ in runs),
                    "theirs": min(theirs[0] for _, theirs in runs),
                    "peak_mb": max(ours[1] for ours, _ in runs),
                }
            )
    return results


def _write(folder: Path, rows: int) -> dict[str, Path]:
    """A year of vehicles in order of time, stamped to the second, each with its lane."""
    paths = {"CSV": folder / "events.csv", "Parquet": folder / "events.parquet"}
    schema = pa.schema({"time": pa.timestamp("s"), "lane": pa.int8()})
    rng, pace = np.random.default_rng(0), 365 * 86400 / rows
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


if __name__ == "__main__":
    for result in measure(*(int(argument) for argument in sys.argv[1:2])):
        print(
            "{work}: {ours:.2f} s against {theirs:.2f} s, peak {peak_mb:.0f} MB".format(**result),
            f"(ratio {result['ours'] / result['theirs']:.2f})",
        )
