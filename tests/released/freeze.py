"""Save small fits to made-up data, with what they answered, as files that must open for ever.

Run it once for each release, with that release's package first on the path::

    python tests/released/freeze.py tests/released/COMMIT
"""

import hashlib
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import kjbayes as kj

TAU = 2 * np.pi
TRUTH = {"mu": [2.0, 4.5], "rho": [0.7, 0.5], "lam": [0.3, -0.4], "weights": [0.4, 0.5, 0.1]}
FIRST_DAY = np.datetime64("2024-03-04", "s")
SHORT_RUN = {"draws": 50, "chains": 2, "seed": 1}


def road(rng, days, daily_total):
    """Hourly counts on days whose peaks move a little."""
    edges = np.linspace(0, TAU, 25)
    counts = np.empty((days, 24))
    for day in range(days):
        moved = kj.Mixture(**TRUTH | {"mu": TRUTH["mu"] + rng.normal(0, 0.04, 2)})
        counts[day] = rng.poisson(daily_total * np.diff(moved.cdf(edges)))
    counts[1, 3:6] = np.nan
    return kj.Counts(counts, unit="hours", dates=pd.date_range(FIRST_DAY, periods=days))


def station(rng, sightings):
    """Sightings in the 20 days for which a camera ran."""
    fractions = rng.vonmises(2.0, 2.0, sightings) % TAU / TAU
    seconds = (rng.integers(20, size=sightings) + fractions) * 86400
    times = np.sort(FIRST_DAY + seconds.astype("m8[s]"))
    return kj.Events(times, windows=[(FIRST_DAY, FIRST_DAY + np.timedelta64(20, "D"))])


def fits(rng):
    angles = kj.Mixture(**TRUTH).rvs(120, rng)
    degrees = np.round(np.degrees(angles), -1) % 360
    yield "events", kj.sample(kj.Events(angles), **SHORT_RUN)
    yield "rounded_events", kj.sample(kj.Events(degrees, "degrees"), **SHORT_RUN)
    yield "counts", kj.sample(road(rng, 14, 3000), **SHORT_RUN)

    counter = road(rng, 42, 3000)
    rain = pd.DataFrame({"rain": rng.gamma(1, 2, 42)}, index=pd.DatetimeIndex(counter.dates))
    yield "regression_by", kj.regress(counter, "rain", rain, by="day_off", **SHORT_RUN)
    counters = {"north": road(rng, 21, 2000), "south": road(rng, 21, 4000)}
    yield "regression_groups", kj.regress(counters, "day_off + (1 | group)", **SHORT_RUN)

    if "rate" in inspect.signature(kj.regress).parameters:
        stations = {f"s{k}": station(rng, 15 + 5 * k) for k in range(6)}
        habitat = pd.DataFrame({"group": list(stations), "woods": [0, 1, 0, 1, 0, 1]})
        options = {"rate": True, "components": 1, "family": "von-mises"} | SHORT_RUN
        yield "regression_rate", kj.regress(stations, "woods + (1 | group)", habitat, **options)


def record(fit, path):
    is_regression = isinstance(fit, kj.Regression)
    table = fit.effects() if is_regression else fit.summary()
    groups = fit.data.values() if isinstance(fit.data, dict) else [fit.data]
    return {
        "sha256": hashlib.sha256(path.read_bytes()).hexdigest(),
        "n": sum(data.n for data in groups),
        "means": {str(label): float(mean) for label, mean in table["mean"].items()},
        "elpd": None if is_regression else fit.loo().elpd,
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    records = {}
    for name, fit in fits(np.random.default_rng(0)):
        path = folder / f"{name}.nc"
        fit.save(path)
        records[name] = record(fit, path)
    (folder / "answers.json").write_text(json.dumps(records, indent=1) + "\n")
