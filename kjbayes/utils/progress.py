"""Progress bars."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(
    items: Iterable[Any] | None, label: str, *, total: int | None = None, show: bool | None = None
) -> Any:
    """A bar that appears once work has run for two seconds, and clears when it ends.

    With `show` as None it appears in terminals and notebooks, but not in logs.
    """
    if show is None:
        show = "ipykernel" in sys.modules or sys.stderr.isatty()
    return tqdm(items, desc=label, total=total, disable=not show, delay=2, leave=False)
