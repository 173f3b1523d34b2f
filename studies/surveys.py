"""Are the test of overlap and the activity level of a camera survey's regression honest?

The real surveys are not bundled. They are read from ../shared/series, beside the repository.
"""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array
from studies.changes import fitted
from studies.common import report, settings
from studies.few_events import MINUTES, real_truths
from studies.rates import minnesota

type Stations = dict[str, kj.Events]

_FIRST_DAY = np.datetime64("2024-04-01T00:00:00")
_DAYS = 30
_STATIONS = 20
# Kernel estimates are held in quarter hours, and have a bandwidth of one hour.
_BINS = 96
_KERNEL = 4
_SHUFFLES = 1999
# A test by stations hardly depends on the mixture, so the quickest will do.
_QUICK: dict[str, Any] = {"components": 1, "family": "von-mises", "draws": 60}


def survey(truth: Array, size: int, rng: np.random.Generator, shift: float = 0) -> Stations:
    """Sightings of the pattern `truth`, `shift` minutes later, at stations of unequal use."""
    use = rng.lognormal(0, 1, _STATIONS)
    window = (_FIRST_DAY, _FIRST_DAY + np.timedelta64(_DAYS, "D"))
    stations = {}
    for name, seen in enumerate(rng.multinomial(size, use / use.sum())):
        minutes = (rng.choice(MINUTES, seen, p=truth) + rng.random(seen) + shift) % MINUTES
        seconds = 60 * (minutes + MINUTES * rng.integers(_DAYS, size=seen))
        with collecting():  # some stations see nothing
            stations[str(name)] = kj.Events(_FIRST_DAY + seconds.astype("m8[s]"), windows=[window])
    return stations


def _histograms(stations: Stations) -> Array:
    return np.array([np.histogram(x.angles, _BINS, (0, TAU))[0] for x in stations.values()])


def _kernel_estimates(counts: Array) -> Array:
    shares = counts / counts.sum(axis=-1, keepdims=True)
    return gaussian_filter1d(shares, _KERNEL, mode="wrap")


def permutation_p_value(first: Stations, second: Stations, rng: np.random.Generator) -> float:
    """That of shuffling single sightings between the two surveys."""
    counts = _histograms(first).sum(axis=0)
    both = counts + _histograms(second).sum(axis=0)
    shuffled = np.vstack([counts, rng.multivariate_hypergeometric(both, counts.sum(), _SHUFFLES)])
    distances = np.abs(_kernel_estimates(shuffled) - _kernel_estimates(both - shuffled)).sum(axis=1)
    return float(np.mean(distances >= distances[0]))


def p_value(first: Stations, second: Stations) -> float:
    fits = (fitted(stations, "1", rate=True, seed=0, **_QUICK) for stations in (first, second))
    return kj.overlap(*fits, curve="mixture").p_value


def _halves(stations: Stations, rng: np.random.Generator) -> tuple[Stations, Stations]:
    names = rng.permutation([name for name, events in stations.items() if events.n]).tolist()
    return {x: stations[x] for x in names[::2]}, {x: stations[x] for x in names[1::2]}


def _adjusted_p_value(truth: Array, rng: np.random.Generator) -> float:
    """For two days of one regression, which are tested by their draws."""
    stations = survey(truth, 400, rng)
    sites = pd.DataFrame({"x": rng.standard_normal(_STATIONS)}, list(stations))
    fit = fitted(stations, "x", sites, seed=0, **_QUICK | {"draws": 300})
    return kj.overlap(*(fit.at(x=value) for value in sites["x"].quantile([0.1, 0.9]))).p_value


def overlap_trials(replicates: int, seed: int) -> Iterator[tuple[str, bool]]:
    """Each trial's kind, and whether the test rejected."""
    truths = real_truths()
    patterns = cycle([*truths["Kerinci"].values(), *truths["Minnesota"].values()])
    species = cycle([minnesota(name)[0] for name in ("Wolf", "Coyote", "BlackBear")])
    for replicate in progress(range(replicates), "pairs"):
        rng = np.random.default_rng([seed, replicate])
        truth = next(patterns)
        first = survey(truth, 150, rng)
        yield "one pattern, p < 0.1", p_value(first, survey(truth, 400, rng)) < 0.1
        yield "a made-up covariate, p < 0.1", _adjusted_p_value(truth, rng) < 0.1
        if replicate % 2:
            yield "halves of real stations, p < 0.1", p_value(*_halves(next(species), rng)) < 0.1
        # The least shift that a permutation test finds.
        for shift in range(20, 360, 20):
            later = survey(truth, 400, rng, shift)
            if permutation_p_value(first, later, rng) <= 0.001:
                yield "permutation gives 0.001, p < 0.05", p_value(first, later) < 0.05
                break


def activity_levels(replicates: int, seed: int) -> pd.DataFrame:
    """Intervals from a regression of 300 sightings, and from a bootstrap of its stations."""
    truths = real_truths()
    patterns = cycle([*truths["Kerinci"].values(), *truths["Minnesota"].values()])
    rows = []
    for replicate, truth in zip(progress(range(replicates), "surveys"), patterns, strict=False):
        rng = np.random.default_rng([seed, replicate, 1])
        stations = survey(truth, 300, rng)
        fit = fitted(stations, "1", rate=True, seed=replicate, family="von-mises", draws=300)
        level = kj.activity_level(fit).summary().iloc[0]
        picks = rng.multinomial(_STATIONS, np.full(_STATIONS, 1 / _STATIONS), 500)
        curves = _kernel_estimates(picks @ _histograms(stations))
        resampled = np.quantile(curves.mean(axis=1) / curves.max(axis=1), [0.05, 0.95])
        true_level = truth.mean() / truth.max()
        intervals = {"regression": level[["lower", "upper"]], "bootstrap of stations": resampled}
        for method, (lower, upper) in intervals.items():
            rows.append((method, lower <= true_level <= upper, upper - lower))
    table = pd.DataFrame(rows, columns=["method", "covered", "width"])
    return table.groupby("method").mean().assign(surveys=replicates).reset_index()


def main() -> None:
    args = settings(__doc__, quick=4, full=60)
    trials = pd.DataFrame(overlap_trials(args.replicates, args.seed), columns=["trial", "rejected"])
    rates = trials.groupby("trial")["rejected"].agg(trials="size", rejected="mean")
    report(rates.reset_index(), "surveys_overlap", args.out)
    report(activity_levels(args.replicates, args.seed), "surveys_levels", args.out)


if __name__ == "__main__":
    main()
