"""The package's warnings."""

import warnings
from pathlib import Path


class DataWarning(UserWarning):
    """The data can be used, but look different from what was probably meant."""


class FitWarning(UserWarning):
    """A fit did not converge, or cannot be read as it stands. The text says what to change."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),))
