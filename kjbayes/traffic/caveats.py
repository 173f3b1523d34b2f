"""What the results of the gap functions share: their intervals and their warnings."""

from collections.abc import Iterable

from kjbayes.utils.alerts import FitWarning, warn, warning_note


def interval_ends(prob: float) -> tuple[float, float]:
    if not 0 < prob < 1:
        raise ValueError(f"prob={prob!r} must lie between 0 and 1, such as 0.9.")
    return (1 - prob) / 2, (1 + prob) / 2


def warned(caveats: Iterable[str], category: type[Warning] = FitWarning) -> list[str]:
    """Warn of each caveat that is not empty, and return them as a table's notes."""
    caveats = list(dict.fromkeys(filter(None, caveats)))
    for caveat in caveats:
        warn(caveat, category)
    return as_notes(caveats)


def as_notes(caveats: Iterable[str]) -> list[str]:
    return [warning_note(caveat) for caveat in caveats]
