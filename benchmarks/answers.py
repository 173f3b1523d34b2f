"""What the check of fit and the model discrepancy add to a fit."""

from collections.abc import Iterator

import numpy as np

import kjbayes as kj
from benchmarks.measuring import Row, seconds, within
from kjbayes.utils.alerts import collecting

_REPEATS = 9


def _times(data: kj.Counts) -> tuple[float, float]:
    """The seconds for a fit less its check, and for the check with the discrepancy."""
    fits = []
    with collecting():
        whole = seconds(lambda: fits.append(kj.sample(data, seed=1)))
    # A twin has nothing cached but the draws, which the fit needs in any case.
    twin = kj.Posterior(fits[0].trace)
    vars(twin)["draws"] = fits[0].draws
    check = seconds(twin.check)
    discrepancy = seconds(lambda: twin.curve("data").density(np.zeros(1)))
    return whole - check, check + discrepancy


def rows() -> Iterator[Row]:
    data = kj.datasets.i94("weekdays")
    fit, added = np.median([_times(data) for _ in range(_REPEATS + 1)][1:], axis=0)
    yield within("Check of fit and discrepancy, I-94 weekdays", added, "the default fit", fit, 0.25)
