"""The calls that a snapshot records. Each part takes `record(name, function, *arguments)`."""

import contextlib
import inspect
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import kjbayes as kj

SHARED = Path(__file__).resolve().parents[3] / "shared"
FAMILIES = [
    "kato-jones",
    "von-mises",
    "wrapped-cauchy",
    "sine-skewed-von-mises",
    "sine-skewed-wrapped-cauchy",
]
ANGLES = np.linspace(0, 6.2, 20)
SHORT_RUN = {"draws": 300, "seed": 1, "progressbar": False}
TWO_PEAKS = {"dawn": ("07:00", "45min"), "dusk": ("17:30", "1h")}


def stated_priors():
    return kj.Priors(peaks={name: kj.Peak(*peak) for name, peak in TWO_PEAKS.items()})


def timestamps(size, days, seed=0):
    rng = np.random.default_rng(seed)
    in_days = rng.integers(days, size=size) + kj.datasets.kobe().rvs(size, rng) / (2 * np.pi)
    return pd.Timestamp("2024-04-01") + pd.to_timedelta(np.sort(in_days), "D")


def hourly_table(level, days=500, seed=0):
    """A made-up counter with seasons, weather that counters share, and gaps."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2022-01-01", periods=days)
    shares = np.diff(kj.datasets.kobe().cdf(np.linspace(0, 2 * np.pi - 1e-9, 25)))
    season = 0.3 * np.sin(np.arange(days) / 58)
    weather = np.random.default_rng(9).normal(0, 0.15, days)
    totals = level * np.exp(season + weather - 0.3 * (dates.dayofweek > 4))
    counts = rng.poisson(np.outer(totals, shares)).astype(float)
    counts[rng.random(counts.shape) < 0.02] = np.nan
    counts[40:47] = np.nan
    return pd.DataFrame(counts, dates)


def as_counts(table):
    with warnings.catch_warnings(action="ignore", category=kj.DataWarning):
        return kj.Counts(table.to_numpy(), np.arange(25), "hours", dates=table.index)


def data_sets():
    kobe = kj.datasets.kobe()
    return {
        "few": kj.Events(kobe.rvs(60, 0)),
        "many": kj.Events(kobe.rvs(100_000, 0)),
        "rounded": kj.Events(np.round(np.degrees(kobe.rvs(400, 1)), -1) % 360, "degrees"),
        "dated": kj.Events(timestamps(4000, 30)),
        "gaps": as_counts(hourly_table(3000, 90)),
        "i94": kj.datasets.i94("weekdays"),
    }


def interface(record):
    """The public names, and the arguments and defaults of each."""
    for module in [kj, kj.answers, kj.traffic]:
        for name in sorted(module.__all__):
            value = getattr(module, name)
            members = {name: value}
            if inspect.isclass(value):
                members = {f"{name}.{key}": item for key, item in inspect.getmembers(value)}
            for key, member in members.items():
                if "._" not in key and inspect.isfunction(member):
                    parameters = inspect.signature(member).parameters.values()
                    defaults = {f"{x.name}={x.default!r}": i for i, x in enumerate(parameters)}
                    record(f"{module.__name__}.{key}", dict, defaults)


def data(record):
    for name, values in data_sets().items():
        record(name, lambda values=values: values)
        record(f"{name}.histogram", values.histogram, 12)
        record(f"{name}.binned", values.binned, 12)
    stamps = timestamps(3000, 250)
    record("zone", kj.Events, stamps.tz_localize("UTC"), timezone="Europe/Berlin")
    record("minutes", kj.Events, stamps.floor("15min"))
    record("windows", kj.Events, stamps, windows=[("2024-04-01", "2024-12-31")])
    record("text", kj.Events, ["7:30 PM", "08:15", "23:59:10"])
    record("compass", kj.Events, ["N", "NNE", "SW", "W"])
    record("axial", kj.Events, np.arange(0, 170, 7.0), "degrees", axial=True)
    record("daytime", kj.Events, stamps[(stamps.hour > 6) & (stamps.hour < 19)])
    record("labels", kj.Counts, pd.Series(stamps.hour).value_counts(), unit="hours")
    table = hourly_table(800)
    table.iloc[100:112] = 0
    table.iloc[200:215] *= 30
    table.iloc[380:] = np.round(table.iloc[380:] / 3)
    broken = record("broken", kj.Counts, table, unit="hours")
    suspect = record("screen", kj.traffic.screen, broken, holidays="US")
    record("outages", lambda: broken.outages)
    record("without", broken.without, suspect)
    record("without_outages", broken.without_outages)
    record("plot_days", broken.plot_days, suspect)
    for name in ["bear_stations", "i94_weather", "i94", "kobe"]:
        record(f"datasets.{name}", getattr(kj.datasets, name))


def estimates(record):
    sets = data_sets()
    for family in FAMILIES:
        for name in ["few", "many", "rounded", "gaps"]:
            fit = record(f"{family}.{name}", kj.estimate, sets[name], 2, family=family, seed=0)
        mixture = fit.mixture
        for method in ["pdf", "logpdf", "cdf", "responsibilities"]:
            record(f"{family}.{method}", getattr(mixture, method), ANGLES)
        for method in ["moments", "modes", "component_modes", "recover"]:
            record(f"{family}.{method}", getattr(mixture, method))
        record(f"{family}.ppf", mixture.ppf, ANGLES / 7)
        record(f"{family}.rvs", mixture.rvs, 50, 0)
        record(f"{family}.errors", fit.standard_errors, "fisher")
        peaks = {"priors": stated_priors(), "family": family, "seed": 0}
        record(f"{family}.peaks", kj.estimate, sets["dated"], **peaks)
        record(f"{family}.prior", lambda peaks=peaks: kj.sample_prior(**peaks).summary())
    for method in ["map", "mle", "etm", "em"]:
        fit = record(method, kj.estimate, sets["many"], 2, method=method, seed=0)
        record(f"{method}.summary", fit.summary)
    for name in ["few", "dated", "i94"]:
        fit = record(f"{name}.three", kj.estimate, sets[name], 3, seed=0)
        record(f"{name}.bootstrap", fit.standard_errors, "bootstrap", replicates=20)
        record(f"{name}.cross_validate", fit.cross_validate, 5)
        record(f"{name}.check", fit.check)
        record(f"{name}.density", fit.density, ANGLES, curve="data")
        record(f"{name}.predict", fit.predict, 20, seed=0)
        record(f"{name}.plot", fit.plot)
    record("fit_moments", kj.fit_moments, kj.datasets.kobe().moments())
    record(
        "from_original", kj.Mixture.from_original, [1, 3], [0.4, 0.3], [0.5, 0.2], [0, 1], [0.5] * 2
    )


def ask(record, name, day):
    """Every answer, and the methods that every kind of day has."""
    for curve in ["data", "mixture"]:
        for answer in [kj.answers.peak_times, kj.answers.busiest_hour, kj.activity_level]:
            result = record(f"{name}.{answer.__name__}.{curve}", answer, day, curve=curve)
            record(f"{name}.{answer.__name__}.{curve}.summary", result.summary)
        record(f"{name}.share.{curve}", kj.answers.share, day, 1, 3, curve=curve)
        record(f"{name}.density.{curve}", day.density, ANGLES, curve=curve)
    record(f"{name}.smoothed", kj.answers.peak_times, day, smooth=1)
    record(f"{name}.components", kj.answers.components, day)
    record(f"{name}.membership", kj.answers.membership, day, 2, 4)
    record(f"{name}.arrival_times", kj.answers.arrival_times, day, 30, seed=0)
    record(f"{name}.summary", day.summary)
    record(f"{name}.predict", day.predict, 20, seed=0)
    record(f"{name}.plot", day.plot)


def save_and_load(record, name, fit):
    path = Path(f"{name}.nc")
    fit.save(path)
    record(f"{name}.file", Path, path)
    record(f"{name}.loaded", kj.load, path)


def posteriors(record):
    sets = data_sets()
    fits = {}
    for name, values in sets.items():
        fit = fits[name] = record(name, kj.sample, values, 2, **SHORT_RUN)
        ask(record, name, fit)
        for method in ["check", "loo", "waic", "plot_ppc"]:
            record(f"{name}.{method}", getattr(fit, method))
        save_and_load(record, name, fit)
    for name in ["few", "rounded", "gaps"]:
        record(f"{name}.to_arviz", fits[name].to_arviz)
    record("idata_by", fits["dated"].idata_by, "day")
    record("polar", fits["rounded"].plot, polar=True)
    overlap = record("overlap", kj.overlap, fits["dated"], fits["gaps"])
    record("overlap.plot", overlap.plot)
    record("from_idata", kj.Posterior.from_idata, fits["few"].idata, sets["few"])
    record("peaks", kj.sample, sets["dated"], priors=stated_priors(), **SHORT_RUN)
    record("prior.plot", kj.sample_prior(sets["dated"], priors=stated_priors(), seed=0).plot)


def comparisons(record):
    sets = data_sets()
    fits = {
        family: record(family, kj.sample, sets["rounded"], 2, family=family, **SHORT_RUN)
        for family in FAMILIES
    }
    for criterion in ["loo", "waic", "cv"]:
        table = record(criterion, kj.compare, fits, criterion, folds=4)
    record("plot_compare", kj.plot_compare, table)
    record("rank", kj.rank, sets["dated"], [1, 2], families=FAMILIES[:2], **SHORT_RUN)
    uniform = np.random.default_rng(0).uniform(0, 2 * np.pi, 100)
    for name, values in {"few": sets["few"], "gaps": sets["gaps"], "uniform": uniform}.items():
        record(f"auto.{name}", kj.sample, values, "auto", family="auto", **SHORT_RUN)
    record("too many", kj.sample, sets["few"], 4, **SHORT_RUN)


def log_density(model):
    """Each variable's log density at the start, without Numba's long compilation."""
    point = model.initial_point(random_seed=0)
    terms = model.compile_fn(model.logp(sum=False), inputs=model.value_vars, mode="FAST_COMPILE")
    return {"point": point, "terms": terms(point)}


def pymc_models(record):
    import pymc as pm

    sets = data_sets()
    for name in ["few", "many", "rounded", "gaps"]:
        record(name, log_density, kj.build_model(sets[name], 2))
    for family in FAMILIES:
        with pm.Model() as model:
            options = {"family": family, "priors": stated_priors(), "start": sets["dated"]}
            kj.observe("y", sets["dated"], **kj.mixture_prior(**options))
        record(family, log_density, model)
    params = kj.datasets.kobe().params
    distributions = {
        "KatoJones": kj.KatoJones.dist(1.0, 0.4, 0.5, 0.3),
        "KatoJonesMixture": kj.KatoJonesMixture.dist(**params),
        "CircularMixture": kj.CircularMixture.dist("kato-jones", **params),
    }
    for name, distribution in distributions.items():
        for function in [pm.logp, pm.logcdf]:
            graph = function(distribution, ANGLES)
            record(f"{name}.{function.__name__}", graph.eval, mode="FAST_COMPILE")
        record(f"{name}.draw", pm.draw, distribution, 5, random_seed=0, mode="FAST_COMPILE")


def ask_regression(record, name, fit, **conditions):
    for method in ["summary", "changes", "effects", "check", "loo", "waic", "odd_days"]:
        record(f"{name}.{method}", getattr(fit, method))
    for method in ["plot_effects", "plot_ppc"]:
        record(f"{name}.{method}", getattr(fit, method))
    record(f"{name}.windows", fit.changes, windows=[("21:00", "24:00")], groups=True)
    record(f"{name}.plot_changes", fit.plot_changes, "x")
    record(f"{name}.plot_along", fit.plot_along, "x")
    day = record(f"{name}.at", fit.at, x=0.5, **conditions)
    ask(record, name, day)
    save_and_load(record, name, fit)


def regressions_of_counts(record):
    counters = {name: as_counts(hourly_table(2000, 120, seed)) for seed, name in enumerate("abc")}
    dates = pd.date_range("2022-01-01", periods=120)
    table = pd.DataFrame({"x": np.random.default_rng(9).normal(size=120)}, dates)
    fit = record("one", kj.regress, counters["a"], "weekday + x", table, **SHORT_RUN)
    ask_regression(record, "one", fit, weekday="Friday")
    record("one.fill_gaps", kj.traffic.fill_gaps, fit)
    options = {"by": "day_off", "holidays": "US", "family": "von-mises", **SHORT_RUN}
    fit = record("groups", kj.regress, counters, "bs(x, df=3)", table, **options)
    ask_regression(record, "groups", fit, day_off=False)
    record("auto", kj.regress, counters["b"], "x", table, components="auto", **SHORT_RUN)


def regressions_of_events(record):
    windows = [("2024-04-01", "2024-05-01")]
    stations = {
        f"station {seed}": kj.Events(timestamps(5 * seed, 30, seed), windows=windows)
        for seed in range(10)
    }
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=10)}, list(stations))
    rate = record("rate", kj.regress, stations, "x", table, rate=True, **SHORT_RUN)
    ask_regression(record, "rate", rate)
    record("overlap", kj.overlap, rate.at(x=-1), rate.at(x=1))
    table = pd.DataFrame({"x": rng.normal(size=300), "sex": rng.choice(["f", "m"], 300)})
    hours = np.round(rng.vonmises(0.3 * table["x"], 3) * 12 / np.pi, 1) % 24
    options = {"components": 1, "family": "von-mises", **SHORT_RUN}
    fit = record("events", kj.regress, kj.Events(hours, "hours"), "x * sex", table, **options)
    ask_regression(record, "events", fit, sex="f")


def traffic(record):
    stepped = hourly_table(900, seed=3)
    stepped.iloc[440:] = np.round(stepped.iloc[440:] / 3)
    stepped.iloc[90, 3] = 5000
    network = {name: as_counts(hourly_table(2000, seed=seed)) for seed, name in enumerate("abc")}
    network["short"] = as_counts(hourly_table(700, seed=4).iloc[100:102])
    sources = {
        "i94": kj.datasets.i94(),
        "network": network,
        "stepped": as_counts(stepped),
        "sparse": as_counts(hourly_table(2)),
    }
    functions = ["screen", "volumes", "average_day", "fill_gaps", "unusual_days", "annual_average"]
    for name, source in sources.items():
        for function in functions:
            record(f"{name}.{function}", getattr(kj.traffic, function), source, holidays="US")
        record(f"{name}.forecast", kj.traffic.forecast, source, ["2023-05-20", "2023-05-22"])
    record("expand", kj.traffic.expand, sources["i94"], 11_000, "07:00", "09:00")
    record("expand.date", kj.traffic.expand, network, 300, 7, 9.5, date="2022-06-01", group="a")


def shared_files(*patterns):
    if not SHARED.exists():
        print("The real files are not in ../shared, and are left out.")
    return [path for pattern in patterns for path in sorted(SHARED.glob(pattern))]


def reading(record):
    for path in shared_files("counter-files/*.*", "faults/*.*"):
        record(path.name, kj.read, path)
    stamps = timestamps(2000, 20).floor("s")
    pd.DataFrame({"time": stamps, "site": stamps.second % 2}).to_csv("events.csv", index=False)
    record("events", kj.read, "events.csv", days="weekdays", timezone="Europe/Berlin")
    record("groups", kj.read_groups, "events.csv", "site")
    hourly_table(500, 30).to_csv("wide.csv", index_label="date", date_format="%d/%m/%Y")
    record("wide", kj.read, "wide.csv")
    record("list", kj.read, ["wide.csv", "wide.csv"])


def cameras(record):
    record("bears", kj.datasets.bears)
    rng = np.random.default_rng(0)
    seen = {
        "station": rng.choice(["Ridge", "Creek", "Meadow"], 500),
        "species": rng.choice(["red fox", "roe deer", "blank"], 500),
        "time": timestamps(500, 40).floor("s"),
    }
    deployments = {
        "station": ["Ridge", "Creek", "Creek", "Meadow", "Pond"],
        "start": ["2024-04-01", "2024-04-01", "2024-04-20", "2024-04-03", "2024-04-01"],
        "end": ["2024-05-10", "2024-04-15", "2024-05-10", "2025-05-10", "2024-05-10"],
    }
    tables = (pd.DataFrame(seen), pd.DataFrame(deployments))
    surveys = {"plain": record("plain", kj.read_sightings, *tables, species="red fox")}
    record("period", kj.read_sightings, *tables, species="red fox", period=("2024-04-10", None))
    for path in shared_files("counter-files/camtrap_dp"):
        surveys["package"] = record(
            "package", kj.read_sightings, path, species="Anas platyrhynchos"
        )
    for name, survey in surveys.items():
        record(f"{name}.table", survey.table)
        record(f"{name}.report", getattr, survey, "report")


def commands(record):
    from kjbayes.cli import main

    def run(line):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            status = main(line.split())
        return status, output.getvalue()

    for seed, name in enumerate("ab"):
        table = hourly_table(2000, 400, seed)
        table.iloc[200:210] = 0
        table.to_csv(f"{name}.csv", index_label="date")
    record("inspect", run, "inspect a.csv")
    lines = {
        "fit": "fit a.csv --holidays US --seed 0",
        "many": "fit a.csv b.csv --seed 0 --workers 1",
        "regress": "regress a.csv --formula weekday+season --seed 0",
        "compare": "compare a.csv --components 1 2 --seed 0",
    }
    for name, line in lines.items():
        record(name, run, f"{line} --out {name}")
        record(f"{name}.files", Path, name)
    counters = {name: as_counts(hourly_table(900, 40, seed)) for seed, name in enumerate("ab")}
    record("sample_many", kj.sample_many, counters, 2, workers=1, draws=300)


PARTS = {
    part.__name__: part
    for part in [
        interface,
        data,
        estimates,
        posteriors,
        comparisons,
        pymc_models,
        regressions_of_counts,
        regressions_of_events,
        traffic,
        reading,
        cameras,
        commands,
    ]
}
