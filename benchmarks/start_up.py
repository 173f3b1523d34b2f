"""What a new process costs."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kjbayes as kj
from benchmarks.measuring import EVENTS, Row, medians, python, within

_POSTERIOR = """
import sys, numpy as np, kjbayes as kj
print(kj.sample(np.load(sys.argv[1]), seed=0).summary())
"""


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "angles.npy", kj.datasets.kobe().rvs(EVENTS, 0))
        python("-c", _POSTERIOR, str(path))
        imports, warm, cold = medians(
            lambda: python("-c", "import pymc, nutpie"),
            lambda: python("-c", _POSTERIOR, str(path)),
            lambda: python(
                "-c", _POSTERIOR, str(path), NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)
            ),
            repeats=3,
        )
    yield within(
        "new process, those events to a summary", warm, "`import pymc, nutpie`", imports, 2
    )
    yield within("the same, with empty caches", cold, "the same", imports, 6)

    base, helping, importing = medians(
        lambda: python("-c", "import numpy, pandas"),
        lambda: python("-m", "kjbayes", "--help"),
        lambda: python("-c", "import kjbayes"),
        repeats=7,
    )
    yield within("`kjbayes --help`", helping, "`import numpy, pandas`", base, 1.5)
    yield within("`import kjbayes`", importing, "the same", base, 1.5)
