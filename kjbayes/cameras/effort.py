"""Check the stated effort against the dates of all images, whatever they show.

These are rules of our own, which docs/sightings.md tabulates. A *silence* is active time with no
image. Nothing is cut: a silent camera may have been working, and only the user can tell.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import lgamma, log
from typing import Literal, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from kjbayes.cameras.deployments import Deployments
from kjbayes.cameras.spans import DAY
from kjbayes.reading.report import Report, plural
from kjbayes.utils.units import Array

# A deployment may outlast the survey's images by the span of those, held within these bounds.
_LEAST_OVERRUN_DAYS = 30
_MOST_OVERRUN_DAYS = 180
# Even then, the rest of the survey must lead one to expect this many days with images.
_FEWEST_EXPECTED_DAYS = 12
# A mistyped year adds at least about this many days, and makes a deployment this much longer.
_MISTYPED_YEAR_DAYS = 330
_MISTYPED_YEAR_RATIO = 3
# Time-lapse frames come at one minute of the day on this many dates, nearly all evenly spaced.
_FEWEST_FRAMES = 4
_EVENLY_SPACED_SHARE = 0.8
_MOST_MISSED_FRAMES = 3
# Animals come and go with bait and season, so their absence tells only at long odds.
_FEWEST_DAYS_WITH_IMAGES = 10
_SILENCE_P_VALUE = 1e-8
# A failure that is marked matters if the images end this many days early.
_EARLY_END_DAYS = 2

_MOST_NAMED = 3
_MINUTE = np.timedelta64(1, "m")

type Kind = Literal["beyond", "long", "silent", "failed"]

_CAUSE_AND_REMEDY: dict[Kind, tuple[str, str]] = {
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
    """Why a deployment's effort may be overstated."""

    kind: Kind
    evidence: str


class _Entry(TypedDict):
    """An entry of ``report.facts["doubtful_deployments"]``. Its keys are public."""

    station: str
    line: int
    doubt: str


class _Run(NamedTuple):
    """One deployment, with the minutes of its images in order."""

    row: int
    windows: Array
    images: Array
    frames: Array  # the images that show no animal

    @property
    def start(self) -> np.datetime64:
        start: np.datetime64 = self.windows[0, 0]
        return start

    @property
    def end(self) -> np.datetime64:
        end: np.datetime64 = self.windows[-1, 1]
        return end

    @property
    def last_date(self) -> str:
        """A deployment that ends at midnight last ran on the day before."""
        return _date(self.end - _MINUTE)

    @property
    def span_days(self) -> float:
        """From its start to its end, breaks included."""
        return float(np.ptp(self.windows) / DAY)

    def effort_until(self, moments: Array) -> Array:
        """The days for which the camera had been active by each moment."""
        lengths = np.diff(self.windows)[:, 0] / DAY
        at_ends = np.cumsum(lengths)
        at_starts = at_ends - lengths
        efforts = np.column_stack([at_starts, at_ends]).ravel()
        edges = (self.windows.ravel() - self.start) / DAY
        elapsed = (moments - self.start) / DAY
        effort: Array = np.interp(elapsed, edges, efforts)
        return effort


def find_caveats(cameras: Deployments, images: pd.DataFrame) -> dict[int, Caveat]:
    """By row, the deployments that may not have been active for as long as they say."""
    runs = list(_runs(cameras, images))
    if not runs:
        return {}
    median_days = float(np.median([run.span_days for run in runs]))

    caveats = _beyond_the_images(runs)
    for run in runs:
        if run.row in caveats:
            continue
        caveat = _caveat_from_silences(run, cameras.failures[run.row], median_days)
        if caveat is not None:
            caveats[run.row] = caveat
    return dict(sorted(caveats.items()))


def report_caveats(caveats: dict[int, Caveat], cameras: Deployments, report: Report) -> None:
    """Record every caveat, and give one warning for each kind."""
    by_kind: dict[Kind, list[_Entry]] = defaultdict(list)
    for row, (kind, evidence) in caveats.items():
        failure = cameras.failures[row]
        if failure:
            evidence = f"{evidence}, and {failure}"
        entry = _Entry(station=cameras.stations[row], line=int(cameras.lines[row]), doubt=evidence)
        by_kind[kind].append(entry)

    recorded: list[_Entry] = []
    for kind, entries in by_kind.items():
        recorded += entries
        report.warnings.append(_warning(kind, entries, cameras.report))
    report.facts["doubtful_deployments"] = recorded

    marks = [failure for failure in cameras.failures if failure]
    if marks:
        report.notes.append(
            f"marked as failed: {plural(len(marks), 'deployment')}, as where {marks[0]}"
        )


def _warning(kind: Kind, entries: list[_Entry], deployments_report: Report) -> str:
    cause, remedy = _CAUSE_AND_REMEDY[kind]
    examples = []
    for entry in entries[:_MOST_NAMED]:
        place = deployments_report.place(entry["line"])
        examples.append(f"{entry['station']!r} ({place}) {entry['doubt']}")
    unnamed = len(entries) - _MOST_NAMED
    if unnamed > 0:
        examples.append(f"and {unnamed:,} more, in report.facts['doubtful_deployments']")
    return (
        f"Some deployments {cause}: {'; '.join(examples)}. That time counts as effort, which "
        f"lowers the rates. {remedy}"
    )


def _runs(cameras: Deployments, images: pd.DataFrame) -> Iterator[_Run]:
    """Each deployment that was ever active."""
    images = images.sort_values("minute")
    minutes = images["minute"].to_numpy().astype("M8[us]")
    shows_animal = images["animal"].to_numpy()
    images_by_key = images.groupby("key").indices

    for row, key in enumerate(cameras.keys):
        windows = cameras.windows(np.array([row]))
        if not len(windows):
            continue
        of_key = images_by_key.get(key, np.empty(0, int))
        # The images may be in UTC, and so up to a day from the deployment's clock.
        earliest = windows[0, 0] - DAY
        latest = windows[-1, 1] + DAY
        first, last = np.searchsorted(minutes[of_key], [earliest, latest])
        during = of_key[first:last]
        frames = during[~shows_animal[during]]
        yield _Run(row, windows, minutes[during], minutes[frames])


def _beyond_the_images(runs: list[_Run]) -> dict[int, Caveat]:
    """By row, the deployments that start long before the first image or end long after the last."""
    # Images outside their deployments may have wrong dates, and so do not show the survey's span.
    extremes = [run.images[[0, -1]] for run in runs if len(run.images)]
    if not extremes:
        return {}
    first_image = np.min(extremes)
    last_image = np.max(extremes)
    span = np.array([first_image, last_image])
    allowed_days = np.clip(np.ptp(span) / DAY, _LEAST_OVERRUN_DAYS, _MOST_OVERRUN_DAYS)

    days_early = {run.row: (first_image - run.start) / DAY for run in runs}
    days_late = {run.row: (run.end - last_image) / DAY for run in runs}
    overruns = {row: max(days_early[row], days_late[row]) for row in days_early}
    overrunning = [run for run in runs if overruns[run.row] > allowed_days]
    if not overrunning:
        return {}
    expected_days = _expected_days_outside(span, runs, overrunning)

    caveats = {}
    for run in overrunning:
        days = overruns[run.row]
        if expected_days < _FEWEST_EXPECTED_DAYS and days < _MISTYPED_YEAR_DAYS:
            continue
        if days == days_late[run.row]:
            evidence = f"ends on {run.last_date}, {days:,.0f} days after the last image"
        else:
            evidence = f"starts on {_date(run.start)}, {days:,.0f} days before the first image"
        caveats[run.row] = Caveat("beyond", evidence)
    return caveats


def _expected_days_outside(span: Array, runs: list[_Run], overrunning: list[_Run]) -> float:
    """The days with images that `overrunning` would have outside `span`, at the rate within it."""
    effort_within = {run.row: np.ptp(run.effort_until(span)) for run in runs}
    effort_outside = 0.0
    for run in overrunning:
        effort = np.diff(run.windows).sum() / DAY
        effort_outside += effort - effort_within[run.row]

    # The first and the last day have images by construction.
    days_with_images = sum(_count_dates(run.images) for run in runs) - 2
    rate = days_with_images / max(sum(effort_within.values()), 1)
    return float(rate * effort_outside)


def _caveat_from_silences(run: _Run, failure: str, median_days: float) -> Caveat | None:
    """What the gaps between one deployment's images suggest. `failure` is its mark, or ""."""
    moments = np.concatenate([[run.start], run.images, [run.end]])
    silences = np.diff(run.effort_until(moments))
    longest = int(silences.argmax())
    last = len(silences) - 1

    def describe(silence: int) -> str:
        first_date = _date(moments[silence])
        last_date = _date(moments[silence + 1] - _MINUTE)
        return f"has no image from {first_date} to {last_date}"

    if failure and (silences[last] > _EARLY_END_DAYS or not len(run.images)):
        return Caveat("failed", describe(last))

    plausible_days = max(median_days + _MISTYPED_YEAR_DAYS, _MISTYPED_YEAR_RATIO * median_days)
    if run.span_days > plausible_days and silences[longest] > median_days:
        return Caveat("long", f"runs from {_date(run.start)} to {run.last_date}")

    frame_days = _time_lapse_days(run.frames)
    if frame_days and silences[longest] > _MOST_MISSED_FRAMES * frame_days:
        return Caveat("silent", f"takes regular frames, but {describe(longest)}")

    if longest == last and _stops_early(run.images, silences):
        return Caveat("silent", describe(last))
    return None


def _time_lapse_days(frames: Array) -> float:
    """The days between frames that come at one minute of the day; 0 if there are none such."""
    if len(frames) < _FEWEST_FRAMES:
        return 0
    dates = frames.astype("M8[D]")
    clocks = frames - dates
    distinct_clocks, counts = np.unique(clocks, return_counts=True)
    commonest = distinct_clocks[counts.argmax()]
    regular_dates = np.unique(dates[clocks == commonest])
    if len(regular_dates) < _FEWEST_FRAMES:
        return 0

    gaps = np.diff(regular_dates) / DAY
    step = float(np.median(gaps))
    evenly_spaced = np.mean(gaps == step) >= _EVENLY_SPACED_SHARE
    return step if evenly_spaced else 0


def _stops_early(images: Array, silences: Array) -> bool:
    """Whether the last silence is too long beside the longest before it.

    Of n + 1 independent exponential gaps, the last is over r times the largest of the others with
    probability Γ(n + 1) Γ(r + 1) / Γ(n + r + 1). A day counts once, since images come in bursts.
    """
    n = _count_dates(images)
    if n < _FEWEST_DAYS_WITH_IMAGES:
        return False
    longest_before = max(silences[:-1].max(), 1)
    r = silences[-1] / longest_before
    log_numerator = lgamma(n + 1) + lgamma(r + 1)
    log_p_value = log_numerator - lgamma(n + r + 1)
    return log_p_value < log(_SILENCE_P_VALUE)


def _count_dates(moments: Array) -> int:
    return len(np.unique(moments.astype("M8[D]")))


def _date(moment: np.datetime64) -> str:
    return str(moment.astype("M8[D]"))
