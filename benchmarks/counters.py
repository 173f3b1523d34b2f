"""Many counters on one worker and on two."""

import sys
from collections.abc import Iterator
from pathlib import Path

import kjbayes as kj
from benchmarks.measuring import Row, faster, seconds

# VicRoads' counts state no licence, so they are not in the repository.
SCATS = Path(__file__).parents[2] / "shared" / "counter-files" / "scats_wide_v00_v95.csv"


def rows() -> Iterator[Row]:
    if not SCATS.exists():
        print(f"skipped: many counters, since {SCATS.name} is absent", file=sys.stderr)
        return
    counters = kj.read_groups(SCATS, "Location")
    tables = []
    one, two = (
        seconds(lambda n=n: tables.append(kj.sample_many(counters, workers=n))) for n in (1, 2)
    )
    same = tables[0].equals(tables[1])
    clean = (tables[0].groupby("counter")["problems"].first() == "").sum()
    note = (
        f", {'equal' if same else 'DIFFERENT'} tables, {clean} of {len(counters)} with no warning"
    )
    yield faster(
        f"{len(counters)} SCATS counters, two workers",
        two,
        "one worker",
        one,
        1.6,
        note=note,
        also=same,
    )
