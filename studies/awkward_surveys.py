"""Whether every call on an awkward survey gives a finite answer, or an error of our own.

The surveys are made up. They have rounded stamps, empty stations, single sightings, sightings that
all fall in one hour or on the very ends of a deployment, breaks, and changes of the clock.
"""

import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.utils.progress import progress
from studies.common import settings

ROUNDINGS = ("us", "s", "min", "15min", "h")
HABITS = ("dusk", "midnight", "one hour", "any time", "at the ends", "one moment", "two strays")
SIZES = (1, 2, 8, 20, 20, 120, 120)
FORMULAS = ("1", "wood", "wood", "wood + trend", "group")
# Berlin's clocks change in the last two, and São Paulo's skipped midnight in the first.
SEASONS = (
    ("2018-11-03", "America/Sao_Paulo"),
    ("2024-05-01", None),
    ("2024-03-30", "Europe/Berlin"),
    ("2024-10-26", "Europe/Berlin"),
)
_PACKAGE = Path(kj.__file__).parent
_DAY = pd.Timedelta("1D")
_SHORT_RUN: dict[str, Any] = {"draws": 50, "chains": 1, "seed": 0, "progressbar": False}


class Survey(NamedTuple):
    """The three tables of a survey, the zone of its clocks, and the model to fit to it."""

    description: str
    sightings: pd.DataFrame
    deployments: pd.DataFrame
    sites: pd.DataFrame
    timezone: str | None
    model: dict[str, Any]
    formula: str


def random_survey(seed: int) -> Survey:
    """Any run of 35 seeds has every pair of rounding and habit."""
    rng = np.random.default_rng(seed)
    rounding = ROUNDINGS[seed % len(ROUNDINGS)]
    habit = HABITS[seed % len(HABITS)]
    first_date, timezone = SEASONS[rng.integers(len(SEASONS))]
    size = rng.choice(SIZES)
    days = rng.choice([1, 3, 30])
    names = list("ABCDEF"[: rng.choice([1, 2, 4, 4, 6])])

    deployments = _deployments(names, pd.Timestamp(first_date), days, rng)
    visited = names[: rng.integers(1, len(names) + 1)]
    spells = deployments[deployments["station"].isin(visited)]
    spells = spells.iloc[rng.integers(len(spells), size=size)].reset_index(drop=True)
    times = _times(spells, habit, rng).dt.floor(rounding)
    sightings = pd.DataFrame({"station": spells["station"], "species": "fox", "time": times})

    sites = pd.DataFrame({"station": names, "wood": np.arange(len(names)) % 2 == 1})
    family = str(rng.choice(["kato-jones", "von-mises", "wrapped-cauchy"]))
    model = {"family": family, "components": int(rng.choice([1, 1, 2]))}
    formula = str(rng.choice(FORMULAS)) if len(names) > 1 else "1"
    description = (
        f"seed {seed}: {size} sightings ({habit}, to the {rounding}) at {len(visited)} of "
        f"{len(names)} stations, {days} days from {first_date}, {formula!r}, {model}"
    )
    return Survey(description, sightings, deployments, sites, timezone, model, formula)


def _deployments(
    names: list[str], first: pd.Timestamp, days: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Cameras start at midnight or at any second, and some run again after a break."""
    staggered = rng.random() < 0.5
    rows = []
    for name in names:
        start = first + pd.Timedelta(seconds=staggered * int(rng.integers(86_400)))
        for _ in range(rng.choice([1, 1, 2])):
            end = (
                start + days * _DAY - pd.Timedelta(seconds=1 + staggered * int(rng.integers(7200)))
            )
            rows.append({"station": name, "start": start, "end": end})
            start += (days + 2) * _DAY
    return pd.DataFrame(rows)


def _times(spells: pd.DataFrame, habit: str, rng: np.random.Generator) -> pd.Series:
    """A time for each row of `spells`. A few fall just outside it, as real ones do."""
    size = len(spells)
    anywhen = spells["start"] + (spells["end"] - spells["start"]) * rng.random(size)
    if habit == "any time":
        return anywhen
    if habit == "at the ends":
        ends = spells["start"].where(rng.random(size) < 0.5, spells["end"])
        return ends.where(rng.random(size) < 0.5, anywhen)
    hours = {
        "dusk": rng.normal(19, 1.5, size),
        "midnight": rng.normal(0, 0.5, size),
        "one hour": rng.uniform(2, 3, size),
        "one moment": np.full(size, 21.5),
        "two strays": rng.normal(12, 3, size),
    }
    times = anywhen.dt.normalize() + pd.to_timedelta(hours[habit] % 24, "h")
    if habit == "two strays":
        # Each is alone on its day, and so near midnight that watching seems to start or end there.
        first = times.min().normalize()
        last = times.max().normalize()
        times.iloc[0] = first - pd.Timedelta(seconds=rng.uniform(1, 200))
        times.iloc[-1] = last + _DAY + pd.Timedelta(seconds=rng.uniform(1, 200))
    return times


class Trial:
    """Makes calls, and keeps a line for each that goes wrong."""

    def __init__(self) -> None:
        self.faults: list[str] = []
        self.outcomes: Counter[str] = Counter()

    def call(self, name: str, function: Callable[[], Any]) -> Any:
        """The result, or None if there is none. Another library's warning is a fault."""
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", kj.DataWarning)
            warnings.simplefilter("ignore", kj.FitWarning)
            try:
                result = function()
            except Exception as error:
                self._judge(name, error)
                return None
        self.outcomes["answered"] += 1
        return result

    def figures(self, name: str, function: Callable[[], Any]) -> None:
        """Call for a table or an array, whose estimates must all be finite."""
        result = self.call(name, function)
        if isinstance(result, pd.DataFrame):
            result = result.filter(["mean", "sd", "lower", "upper"])
        if result is not None and not np.isfinite(np.asarray(result, float)).all():
            self.faults.append(f"{name}: not finite")

    def _judge(self, name: str, error: Exception) -> None:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if Path(frame.filename).is_relative_to(_PACKAGE)]
        deliberate = frames[-1] in ours and str(frames[-1].line).startswith("raise ")
        if deliberate and isinstance(error, ValueError):
            self.outcomes[f"refused: {str(error)[:70]}"] += 1
            return
        last = (ours or frames)[-1]
        self.faults.append(f"{name}: {error!r} at {Path(last.filename).name}:{last.lineno}")


def try_survey(survey: Survey, *, plots: bool = False) -> Trial:
    """Read the survey, fit it pooled and by station, and ask each fit every question."""
    trial = Trial()
    tables = (survey.sightings, survey.deployments)
    stations = trial.call(
        "read_sightings",
        lambda: kj.read_sightings(
            *tables, species="fox", independent=None, timezone=survey.timezone
        ),
    )
    if stations is None:
        return trial
    options = survey.model | _SHORT_RUN
    # A stated target_accept gives one run, however badly a few sightings mix.
    one_run = {"tune": 50, "target_accept": 0.8}
    times = survey.sightings["time"]
    terms = (survey.formula, survey.sites)
    # Read apart, each station's few times suggest a rounding of their own.
    apart = trial.call("Events", lambda: _read_apart(stations, survey.timezone))
    trial.call("estimate", lambda: repr(kj.estimate(stations["A"], **survey.model, seed=0)))
    fitters = {
        "sample of the times": lambda: kj.sample(times, **options, **one_run),
        "sample of a station": lambda: kj.sample(stations["A"], **options, **one_run),
        "sample of all stations": lambda: kj.sample(stations, **options, **one_run),
        "regress": lambda: kj.regress(stations, *terms, **options),
        "regress, rate": lambda: kj.regress(stations, *terms, rate=True, **options),
        "regress, read apart": lambda: kj.regress(apart, *terms, rate=True, **options),
    }
    for name, fitter in fitters.items():
        fit = trial.call(name, fitter)
        if fit is not None:
            _ask(trial, name, fit)
        if fit is not None and plots:
            trial.call(f"{name}, plot", fit.plot)
            trial.call(f"{name}, plot_ppc", fit.plot_ppc)
            plt.close("all")
    return trial


def _read_apart(stations: dict[str, kj.Events], timezone: str | None) -> dict[str, kj.Events]:
    return {
        name: kj.Events(events.values, windows=events.stated_windows, timezone=timezone)
        for name, events in stations.items()
    }


def _ask(trial: Trial, name: str, fit: Any) -> None:
    questions = {
        "summary": fit.summary,
        "peak_times": lambda: kj.answers.peak_times(fit).summary(),
        "busiest_hour": lambda: kj.answers.busiest_hour(fit).summary(),
        "share": lambda: kj.answers.share(fit, "18:00", "06:00").summary(),
        "activity_level": lambda: kj.activity_level(fit).summary(),
        "overlap": lambda: kj.overlap(fit, fit).summary(),
        "predict": lambda: fit.predict(3, seed=0).to_numpy(),
        "loo": lambda: fit.loo().elpd,
    }
    if hasattr(fit, "changes"):
        questions["changes"] = lambda: fit.changes(windows=[("09:00", "15:00")])
        questions["effects"] = fit.effects
        questions["last station"] = lambda: fit.at(group=list(fit.data)[-1]).summary()
    for question, function in questions.items():
        trial.figures(f"{name}, {question}", function)


def main() -> None:
    args = settings(__doc__, quick=35, full=140)
    plt.switch_backend("agg")
    outcomes: Counter[str] = Counter()
    for seed in progress(range(args.seed, args.seed + args.replicates), "surveys"):
        survey = random_survey(seed)
        trial = try_survey(survey, plots=seed % 7 == 0)
        outcomes += trial.outcomes
        outcomes["went wrong"] += len(trial.faults)
        if trial.faults:
            print(survey.description, *trial.faults, sep="\n  ", flush=True)
    for outcome, count in outcomes.most_common():
        print(f"{count:5} {outcome}")


if __name__ == "__main__":
    main()
