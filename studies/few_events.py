"""Do answers follow few events? Sample them from known days, and compare with the truth.

The real days are not bundled. They are read from ../shared/series, beside the repository.
"""

from collections.abc import Sequence
from itertools import cycle, product
from zlib import crc32

import numpy as np
import pandas as pd
from scipy import stats
from scipy.ndimage import gaussian_filter1d

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array
from studies.common import report, settings
from studies.small_samples import SERIES

# A truth is the share of the day's events in each minute.
MINUTES = 1440
_HOURS = (np.arange(MINUTES) + 0.5) / 60
_KERNEL_MINUTES = 30
SIZES = (30, 100, 300)
# An interval covers if it comes this near. No interval could reach a share of exactly 0.
_SLACK = 0.005
# Three hours of rest hold less than this share, which is a sixth of an even one.
_REST = 0.02


def _smoothed(hours: Array) -> Array:
    counts = np.histogram(hours % 24, MINUTES, (0, 24))[0] / len(hours)
    return gaussian_filter1d(counts, _KERNEL_MINUTES, mode="wrap")


def made_up_truths() -> dict[str, dict[str, Array]]:
    diurnal = (
        2 * stats.gamma.pdf(_HOURS - 5.8, 2)
        + stats.uniform.pdf(_HOURS, 7, 10)
        + stats.gamma.pdf(18.5 - _HOURS, 2, scale=0.8)
    ) * ((_HOURS > 5) & (_HOURS < 19))
    edges = np.linspace(0, TAU, MINUTES + 1)
    two_humps = sum(stats.vonmises.pdf(_HOURS * TAU / 24, 3, mode) for mode in (1.8, 4.7))
    return {
        "Strictly diurnal": {"diurnal": diurnal / diurnal.sum()},
        "Flat-topped": {"06:00 to 18:00": (np.abs(_HOURS - 12) < 6) / 720},
        "Kato–Jones mixture": {"Kobe": np.diff(kj.datasets.kobe().cdf(edges))},
        "Von Mises mixture": {"two humps": two_humps / two_humps.sum()},
    }


def real_truths() -> dict[str, dict[str, Array]]:
    cycles = pd.read_csv(SERIES / "muenster_bike_15min.csv.gz", parse_dates=["time"])
    quarters = cycles.groupby(["site", cycles["time"].dt.time])["count"].mean().unstack()
    kerinci = pd.read_csv(SERIES / "kerinci.csv.gz").groupby("Sps")["Time"]
    images = pd.read_csv(SERIES / "minnesota_camera.csv.gz", parse_dates=["time"])
    minnesota = images[images["independent"]].groupby("species")["time"]
    return {
        "Münster cycles": {
            str(site): np.repeat(day.to_numpy(), 15) / (15 * day.sum())
            for site, day in quarters.iterrows()
        },
        "Kerinci": {
            name: _smoothed(24 * times.to_numpy()) for name, times in kerinci if len(times) >= 200
        },
        "Minnesota": {
            name: _smoothed((times.dt.hour + times.dt.minute / 60).to_numpy())
            for name, times in minnesota
        },
    }


def events_from(truth: Array, size: int, rng: np.random.Generator) -> kj.Events:
    minutes = rng.choice(MINUTES, size, p=truth) + rng.random(size)
    return kj.Events(minutes / 60, "hours", windows=[(0, 24)])


def short_fit(data: kj.Events | kj.Counts, seed: int) -> kj.Posterior:
    """The default model from one short run, which is enough for intervals of shares."""
    with collecting():
        return kj.sample(data, draws=400, chains=2, tune=200, target_accept=0.9, seed=seed)


def _three_hours(hourly: Array) -> Array:
    return sum(np.roll(hourly, -k, axis=-1) for k in range(3))


def scores(posterior: kj.Posterior, truth: Array) -> dict[str, float]:
    """Of the three-hour shares from each whole hour, and of the activity level."""
    true = _three_hours(truth.reshape(24, -1).sum(axis=1))
    data = posterior.data
    draws, alone = (
        _three_hours(posterior.curve(kind).arcs(np.linspace(0, TAU, 25)))
        for kind in ("data", "mixture")
    )
    ends, own = (np.quantile(each, [0.05, 0.95], axis=0) for each in (draws, alone))
    covered = (ends[0] - _SLACK <= true) & (true <= ends[1] + _SLACK)
    level = kj.activity_level(posterior).summary().iloc[0]
    true_level = truth.mean() / truth.max()
    return {
        "covered": covered.mean(),
        "covered_at_rest": covered[true < _REST].mean() if (true < _REST).any() else np.nan,
        "error": np.abs(draws.mean(axis=0) - true).mean(),
        "plain_error": np.abs(_three_hours(data.histogram(24) / data.n) - true).mean(),
        "width_ratio": np.diff(ends, axis=0).mean() / np.diff(own, axis=0).mean(),
        "level_covered": level["lower"] <= true_level <= level["upper"],
        "level_ratio": level["mean"] / true_level,
        "level_width": level["upper"] - level["lower"],
    }


def study(
    truths: dict[str, dict[str, Array]], replicates: int, seed: int, sizes: Sequence[int] = SIZES
) -> pd.DataFrame:
    """`replicates` fits for each source and size, shared among the source's truths."""
    rows = []
    for source, size in progress(list(product(truths, sizes)), "samples"):
        for replicate, truth in zip(range(replicates), cycle(truths[source].values())):
            rng = np.random.default_rng([seed, crc32(source.encode()), size, replicate])
            posterior = short_fit(events_from(truth, size, rng), replicate)
            rows.append({"source": source, "events": size} | scores(posterior, truth))
    table = pd.DataFrame(rows).set_index(["source", "events"]).astype(float)
    table = table.groupby(["source", "events"], sort=False).mean()
    table.insert(2, "error_ratio", table.pop("error") / table.pop("plain_error"))
    return table.assign(fits=replicates).reset_index()


def false_alarms(truths: dict[str, dict[str, Array]], replicates: int, seed: int) -> pd.DataFrame:
    """How often `overlap` has p < 0.1 for two samples of one pattern, of equal or unequal sizes."""
    rows = []
    patterns = [truth for source in truths.values() for truth in source.values()]
    for sizes in progress([(30, 30), (30, 300), (100, 100)], "pairs"):
        rng = np.random.default_rng([seed, *sizes])
        p_values = []
        for replicate, truth in zip(range(4 * replicates), cycle(patterns)):
            pair = (short_fit(events_from(truth, size, rng), replicate) for size in sizes)
            p_values.append(kj.overlap(*pair, curve="mixture").p_value)
        rows.append((*sizes, len(p_values), np.mean(np.array(p_values) < 0.1)))
    return pd.DataFrame(rows, columns=["first", "second", "pairs", "p_under_0.1"])


if __name__ == "__main__":
    args = settings(__doc__, quick=4, full=24)
    everything = real_truths() | made_up_truths()
    report(study(everything, args.replicates, args.seed), "few_events", args.out)
    report(false_alarms(everything, args.replicates, args.seed), "few_events_overlap", args.out)
