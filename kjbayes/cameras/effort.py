"""Check the dates of the deployments against the dates of all images, whatever they show.

Nothing is cut: a silent camera may have been working, and only the user can tell.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import lgamma, log
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kjbayes.cameras.deployments import Deployments
from kjbayes.cameras.spans import DAY
from kjbayes.reading.report import Report, plural
from kjbayes.utils.units import Array

# A deployment may outlast the survey's images by their own span, within these bounds in days.
_LEAST_OVERRUN, _MOST_OVERRUN = 30, 180
# Even then, the rest of the survey must lead one to expect this many days with images.
_TELLING_SILENCE = 12
# A mistyped year adds at least about this many days.
_MISTYPED_YEAR = 330
# Time-lapse frames come at one minute of the day on this many dates, nearly all evenly spaced.
_FEWEST_FRAMES, _EVEN_SHARE = 4, 0.8
_MISSED_FRAMES = 3
# Animals come and go with bait and season, so their absence tells only at long odds.
_FEWEST_BUSY_DAYS, _CHANCE = 10, 1e-8
# A failure that is marked matters if the images end this many days early.
_EARLY_DAYS = 2
_MINUTE = np.timedelta64(1, "m")

_ADVICE = {
    "beyond": (
        "run far beyond the survey's images",
        "Check their dates, and that no observations are missing, or cut them with period=.",
    ),
    "long": ("are about a year longer than most, or more, and long silent", "Check their years."),
    "silent": (
        "have a silence that their other images make unlikely",
        "If the camera was not running, shorten the deployment or give a break.",
    ),
    "failed": (
        "are marked as failed, and have no images towards their end",
        "End each when its camera last worked.",
    ),
}


class Caveat(NamedTuple):
    kind: str  # a key of `_ADVICE`
    evidence: str


class _Run(NamedTuple):
    """One deployment, with the minutes of its own images in order."""

    row: int
    windows: Array
    images: Array
    frames: Array  # those that show no animal

    def watched_by(self, moments: Array) -> Array:
        """The days that the camera had run by each moment."""
        lengths = np.diff(self.windows)[:, 0] / DAY
        totals = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
        origin = self.windows[0, 0]
        ends = (self.windows.ravel() - origin) / DAY
        return np.interp((moments - origin) / DAY, ends, totals.ravel())


def find_caveats(cameras: Deployments, images: pd.DataFrame) -> dict[int, Caveat]:
    """By row, the deployments that may not have watched for as long as they say."""
    runs = list(_runs(cameras, images))
    if not runs:
        return {}
    usual_days = float(np.median([np.ptp(run.windows) / DAY for run in runs]))
    caveats = _beyond_the_images(runs)
    for run in runs:
        if run.row not in caveats and (doubt := _doubt(run, cameras.failures[run.row], usual_days)):
            caveats[run.row] = doubt
    return dict(sorted(caveats.items()))


def report_caveats(caveats: dict[int, Caveat], cameras: Deployments, report: Report) -> None:
    by_kind: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for row, (kind, evidence) in caveats.items():
        if cameras.failures[row]:
            evidence = f"{evidence}, and {cameras.failures[row]}"
        entry = {"station": cameras.stations[row], "line": int(cameras.lines[row])}
        by_kind[kind].append(entry | {"doubt": evidence})
    report.facts["doubtful_deployments"] = [entry for kind in by_kind.values() for entry in kind]
    for kind, entries in by_kind.items():
        _warn(kind, entries, cameras.report, report)
    if marks := list(filter(None, cameras.failures)):
        report.notes.append(
            f"marked as failed: {plural(len(marks), 'deployment')}, as where {marks[0]}"
        )


def _warn(kind: str, entries: list[dict[str, Any]], deployments: Report, report: Report) -> None:
    fault, advice = _ADVICE[kind]
    told = "; ".join(
        f"{entry['station']!r} ({deployments.place(entry['line'])}) {entry['doubt']}"
        for entry in entries[:3]
    )
    if len(entries) > 3:
        told += f"; and {len(entries) - 3:,} more, in report.facts['doubtful_deployments']"
    report.warnings.append(
        f"Some deployments {fault}: {told}. That time counts as watched, which lowers the rates. "
        f"{advice}"
    )


def _runs(cameras: Deployments, images: pd.DataFrame) -> Iterator[_Run]:
    images = images.sort_values("minute")
    minutes = images["minute"].to_numpy().astype("M8[us]")
    animal = images["animal"].to_numpy()
    of_key = images.groupby("key").indices
    for row, key in enumerate(cameras.keys):
        if len(windows := cameras.windows(np.array([row]))):
            own = of_key.get(key, np.empty(0, int))
            # The images may be in UTC, and so up to a day from the deployment's clock.
            first, last = np.searchsorted(minutes[own], [windows[0, 0] - DAY, windows[-1, 1] + DAY])
            own = own[first:last]
            yield _Run(row, windows, minutes[own], minutes[own[~animal[own]]])


def _beyond_the_images(runs: list[_Run]) -> dict[int, Caveat]:
    """By row, the deployments that start long before the first image or end long after the last."""
    # Images outside their deployments may have wrong dates, and so do not show the survey's span.
    seen = [run.images[[0, -1]] for run in runs if len(run.images)]
    if not seen:
        return {}
    span = np.array([np.min(seen), np.max(seen)])
    allowed = np.clip(np.ptp(span) / DAY, _LEAST_OVERRUN, _MOST_OVERRUN)
    early = {run.row: (span[0] - run.windows[0, 0]) / DAY for run in runs}
    late = {run.row: (run.windows[-1, 1] - span[1]) / DAY for run in runs}
    far = [run for run in runs if max(early[run.row], late[run.row]) > allowed]
    if not far:
        return {}
    busy_days = sum(len(np.unique(run.images.astype("M8[D]"))) for run in runs)
    within = {run.row: np.ptp(run.watched_by(span)) for run in runs}
    outside = sum(np.diff(run.windows).sum() / DAY - within[run.row] for run in far)
    # The first and the last day have images by construction.
    expected = (busy_days - 2) / max(sum(within.values()), 1) * outside
    found = {}
    for run in far:
        days = max(early[run.row], late[run.row])
        if expected < _TELLING_SILENCE and days < _MISTYPED_YEAR:
            continue
        if days == late[run.row]:
            detail = f"ends on {_last_date(run)}, {days:,.0f} days after the last image"
        else:
            detail = (
                f"starts on {_date(run.windows[0, 0])}, {days:,.0f} days before the first image"
            )
        found[run.row] = Caveat("beyond", detail)
    return found


def _doubt(run: _Run, failure: str, usual_days: float) -> Caveat | None:
    """What a deployment's own images put in doubt."""
    moments = np.concatenate([run.windows[0, :1], run.images, run.windows[-1, 1:]])
    silences = np.diff(run.watched_by(moments))

    def silence(k: int) -> str:
        return f"has no image from {_date(moments[k])} to {_date(moments[k + 1] - _MINUTE)}"

    longest = int(silences.argmax())
    last = len(silences) - 1
    if failure and (silences[last] > _EARLY_DAYS or not len(run.images)):
        return Caveat("failed", silence(last))
    days = np.ptp(run.windows) / DAY
    if days > max(usual_days + _MISTYPED_YEAR, 3 * usual_days) and silences[longest] > usual_days:
        return Caveat("long", f"runs from {_date(moments[0])} to {_last_date(run)}")
    step = _time_lapse_days(run.frames)
    if step and silences[longest] > _MISSED_FRAMES * step:
        return Caveat("silent", f"takes regular frames, but {silence(longest)}")
    if longest == last and _stops_early(run.images, silences):
        return Caveat("silent", silence(last))
    return None


def _time_lapse_days(frames: Array) -> float:
    """The days between frames that come at one minute of the day; 0 if there are none such."""
    if len(frames) < _FEWEST_FRAMES:
        return 0
    dates = frames.astype("M8[D]")
    clocks, counts = np.unique(frames - dates, return_counts=True)
    gaps = np.diff(np.unique(dates[frames - dates == clocks[counts.argmax()]])) / DAY
    if len(gaps) + 1 < _FEWEST_FRAMES:
        return 0
    step = float(np.median(gaps))
    return step if (gaps == step).mean() >= _EVEN_SHARE else 0


def _stops_early(images: Array, silences: Array) -> bool:
    """Whether the last silence is too long beside the longest before it.

    Of n + 1 independent exponential gaps, the last is over r times the largest of the others with
    probability Γ(n + 1) Γ(r + 1) / Γ(n + r + 1). A day counts once, since images come in bursts.
    """
    if len(images) < _FEWEST_BUSY_DAYS:
        return False
    n = len(np.unique(images.astype("M8[D]")))
    r = silences[-1] / max(silences[:-1].max(), 1)
    log_chance = lgamma(n + 1) + lgamma(r + 1) - lgamma(n + r + 1)
    return n >= _FEWEST_BUSY_DAYS and log_chance < log(_CHANCE)


def _date(moment: np.datetime64) -> str:
    return str(moment.astype("M8[D]"))


def _last_date(run: _Run) -> str:
    """A deployment that ends at midnight last ran on the day before."""
    return _date(run.windows[-1, 1] - _MINUTE)
