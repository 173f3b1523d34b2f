"""Opening a saved fit of either kind."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from kjbayes.core.results.netcdf import file_kind
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.results.storage import read

if TYPE_CHECKING:
    from kjbayes.regression.fit import Regression


def load(path: str | os.PathLike[str]) -> Posterior | Regression:
    """Open what `Posterior.save` or `Regression.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Posterior or Regression
    """
    if file_kind(path) != "regression":
        return Posterior(read(path))

    # Imported here so that opening a posterior does not import the regression and its libraries.
    from kjbayes.regression import storage
    from kjbayes.regression.fit import Regression

    return Regression(*storage.read(path))
