"""What can be asked of a regression."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import kjbayes as kj
from kjbayes import traffic
from kjbayes.core.days.student_t import StudentDays
from kjbayes.core.results.netcdf import read_tree, write_tree
from kjbayes.regression.fitting.likelihood import LogPosterior, ProcessLikelihood
from studies.regression import SHAPES, TRUE, simulated_days
from tests.regression.test_fits import quickly
from tests.support import TAU

EDGES = np.linspace(0, TAU, 25)


@pytest.fixture(scope="module")
def stations():
    """Thirty stations whose one peak moves with their height, and by 0.15 radians at random."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"height": rng.uniform(0, 2, 31)}, index=[f"s{k}" for k in range(31)])
    peaks = 2 + 0.3 * table["height"] + 0.15 * rng.standard_normal(31)
    data = {name: rng.vonmises(peak, 8, 20) % TAU for name, peak in peaks[:30].items()}
    return kj.regress(
        data, "height", table, components=1, family="von-mises", draws=400, seed=0
    ), peaks


@pytest.fixture(scope="module")
def calendar_fit():
    counts, table = kj.datasets.i94(), kj.datasets.i94_weather()
    table["sky"] = np.where(table["snow"], "<b>snow</b>", np.where(table["rain"], "rain", "dry"))
    data = kj.Counts(counts.counts[:200], unit="hours", dates=counts.dates[:200])
    formula = "weekday + season + sky + bs(temperature, df=3)"
    return quickly(data, formula, table, by="day_off", holidays="US", draws=60)


def test_a_day_is_the_true_mixture_under_its_conditions(day_regression):
    day, (first, second, *logs) = day_regression.at(x=1, friday=0, wave=0), TRUE["x"]
    volumes = np.array([0.45, 0.55]) * np.exp(logs)
    weights = np.append(0.9 * volumes / volumes.sum(), 0.1)
    true = kj.Mixture(**SHAPES | {"mu": SHAPES["mu"] + [first, second]}, weights=weights)
    for curve in ("data", "mixture"):
        assert day.density(EDGES, curve=curve).shape == (2000, 25)
        np.testing.assert_allclose(
            day.density(EDGES, curve=curve).mean(0), true.pdf(EDGES), rtol=0.06
        )
    assert day.total.mean() == pytest.approx(5000 * volumes.sum(), rel=0.04)


def test_what_is_left_out_is_averaged_over_the_data(day_regression, covariate_days):
    counted, day = covariate_days[0].counts.mean(axis=0), day_regression.at()
    np.testing.assert_allclose(day.curve().arcs(EDGES).mean(0), counted / counted.sum(), rtol=0.03)
    assert day.total.mean() == pytest.approx(counted.sum(), rel=0.005)


def test_differences_are_paired_by_draw(day_regression):
    low, high = (day_regression.at(x=x) for x in (0, 0.1))
    moved = (traffic.components(high) - traffic.components(low)).summary().loc["peak 1"]
    effect = day_regression.effects().loc["x", "shift 1"]
    assert moved["mean"] * 60 == pytest.approx(effect["mean"] / 10)
    assert moved["sd"] * 60 == pytest.approx(effect["sd"] / 10)
    assert (
        traffic.share(high, 6, 9) - traffic.share(day_regression.at(x=0.1), 6, 9)
    ).draws.abs().max().item() == 0


def test_every_answer_takes_a_day(day_regression):
    day = day_regression.at(x=0, friday=1)
    assert len(traffic.peak_times(day).summary()) == 2
    busiest = day.curve().arcs(EDGES).mean(axis=0).max()
    assert busiest <= traffic.busiest_hour(day).draws["share"].mean() < 1.05 * busiest
    assert traffic.membership(day, "07:40").draws.mean().iloc[0] > 0.8
    assert 0.9 < kj.overlap(day, day_regression.at(x=0, friday=0)).draws.mean().item() < 1
    assert 0.2 < kj.activity_level(day).draws.mean().item() < 0.5
    arrivals = traffic.arrival_times(day, 20_000, seed=0)
    share = traffic.share(day, 6, 9).draws.mean().item()
    assert np.mean((arrivals >= 6) & (arrivals < 9)) == pytest.approx(share, abs=0.02)
    whole, average = (traffic.share(x, 6, 9).draws for x in (day_regression, day_regression.at()))
    pd.testing.assert_frame_equal(whole, average)


@pytest.mark.slow
def test_groups_are_pooled_and_a_new_one_is_less_certain(stations):
    fit, peaks = stations
    spread = fit.summary().loc["sd between groups: shift 1"]
    assert abs(spread["mean"] - np.degrees(0.15)) < 3 * spread["sd"]
    # Unsmoothed, a peak's spread is largely that of the ripples, which pooling does not touch.
    days = {name: fit.at(group=name) for name in peaks.index[25:]}
    answers = pd.concat({k: traffic.peak_times(x, smooth=1).summary() for k, x in days.items()})
    assert (np.abs(answers["mean"].to_numpy() - peaks[25:]) < 3.5 * answers["sd"].to_numpy()).all()
    assert answers["sd"].iloc[-1] > 1.5 * answers["sd"].iloc[:-1].max()
    assert "  's30' is a new group" in repr(fit.at(group="s30"))
    assert len(fit.effects(groups=True)) == 31


def test_by_follows_from_the_weekday_or_is_averaged_over(calendar_fit):
    totals = {name: calendar_fit.at(weekday=name).total.mean() for name in ("Friday", "Sun")}
    assert totals["Friday"] > 1.3 * totals["Sun"]
    assert totals["Friday"] > calendar_fit.at().total.mean() > totals["Sun"]
    counted = np.nanmean(calendar_fit.data.counts, axis=0)
    shares = calendar_fit.at().curve().arcs(EDGES).mean(axis=0)
    assert np.abs(shares - counted / counted.sum()).sum() / 2 < 0.01
    assert "day_off is True" in repr(calendar_fit.at(date="2016-12-26"))
    assert "did not converge" in repr(traffic.peak_times(calendar_fit.at(weekday="Friday")))


def test_effects_name_their_comparisons(calendar_fit):
    effects = calendar_fit.effects()
    working, off = (
        set(effects.loc[level].index.get_level_values("term")) for level in (False, True)
    )
    assert {"weekday[Friday vs Monday]", "season[October vs average]"} <= working
    assert "weekday[Sunday vs Saturday]" in off
    assert not any("Sunday" in term for term in working)
    assert sum(term.startswith("temperature[") for term in working) == 2


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"snwo": 1}, "no 'snwo'"),
        ({"weekday": "Fryday"}, "not known"),
        ({"sky": "hail"}, "not a level"),
        ({"temperature": np.nan}, "finite number"),
        ({"temperature": [1, 2]}, "one value"),
        ({"weekday": "Sunday", "day_off": False}, "nothing like"),
    ],
)
def test_bad_conditions_are_named(calendar_fit, values, message):
    with pytest.raises(ValueError, match=message):
        calendar_fit.at(**values)


def test_extrapolation_warns(day_regression, calendar_fit):
    with pytest.warns(kj.FitWarning, match="x=9 lies outside"):
        day_regression.at(x=9)
    with pytest.warns(kj.FitWarning, match="near July"):
        calendar_fit.at(season="July", day_off=False)


def test_scores_prefer_the_true_formula(day_regression, covariate_days):
    fits = {"true": day_regression, "none": kj.regress(covariate_days[0], "1", draws=500, seed=0)}
    table = kj.compare(fits)
    loo = day_regression.loo()
    waic = day_regression.waic()
    assert table.index[0] == "true"
    assert abs(table.loc["none", "elpd_diff"]) > 3 * table.loc["none", "dse"]
    assert (loo.unit, len(loo.pointwise)) == ("day", 140)
    assert waic.p == pytest.approx(loo.p, rel=0.1)
    other = quickly(*simulated_days(30, np.random.default_rng(1))[:1], "1")
    with pytest.raises(ValueError, match="different data"):
        kj.compare({"true": day_regression, "other": other})


@pytest.mark.slow
def test_arviz_gives_the_same_loo(stations):
    import arviz as az

    fit = stations[0]
    assert az.loo(fit.idata).elpd == pytest.approx(fit.loo().elpd, abs=0.2)
    draw, angle = fit.idata["posterior"].isel(chain=1, draw=7), fit.data["s0"].angles[0]
    height = fit.dataset.table["height"]
    mu = (
        draw["mu"]
        + draw["shift"] * (height[0] - height.mean())
        + draw["group_shift"].sel(group="s0")
    )
    expected = stats.vonmises.logpdf(angle, draw["kappa"].item(), mu.item())
    assert fit.idata["log_likelihood"]["y"][1, 7, 0].item() == pytest.approx(expected)


def test_a_day_with_gaps_has_the_marginal_student_density():
    rng = np.random.default_rng(0)
    factor, day = rng.standard_normal((6, 9)), rng.standard_normal(6)
    covariance, seen = factor @ factor.T, np.array([0, 2, 3, 5])
    done = StudentDays(covariance).complete(np.where(np.isin(range(6), seen), day, np.nan)[None])
    of_seen = covariance[np.ix_(seen, seen)]
    assert done.log_densities[0] == pytest.approx(
        stats.multivariate_t(shape=of_seen, df=5).logpdf(day[seen])
    )
    np.testing.assert_allclose(
        done.filled[0], covariance[:, seen] @ np.linalg.solve(of_seen, day[seen])
    )


@pytest.mark.parametrize("kind", ["days", "stations"])
def test_the_pymc_model_has_the_density_that_was_sampled(kind, day_regression, stations):
    fit = day_regression if kind == "days" else stations[0]
    model, submodel, offsets = fit.model, fit.submodels[0], []
    likelihood = (
        submodel.likelihood
        if kind == "days"
        else ProcessLikelihood.of_events(submodel.layout, submodel.design)
    )
    density, sampled = model.compile_logp(mode="FAST_COMPILE"), LogPosterior(likelihood, fit.priors)
    assert len(model.observed_RVs) == 1
    for draw in range(3):
        values = fit.idata["posterior"].isel(chain=0, draw=draw)
        point, jacobian = {}, 0
        for variable in model.free_RVs:
            value, transform = values[variable.name].to_numpy(), model.rvs_to_transforms[variable]
            if variable.name == "mu":
                share = (value - submodel.mode[: len(value)]) / TAU + 0.5
                value, jacobian = np.log(share / (1 - share)), np.log(share * (1 - share)).sum()
            elif transform is not None:
                value = np.log(value if transform.name == "log" else value / (1 - value))
            point[model.rvs_to_values[variable].name] = np.asarray(value)
        offsets.append(density(point) - jacobian - sampled(submodel.chains[0, draw])[0])
    assert np.ptp(offsets) < 1e-6


@pytest.mark.slow
def test_pymc_samples_the_model_to_the_same_effects(day_regression):
    import nutpie

    compiled = nutpie.compile_pymc_model(day_regression.model, jitter_rvs=set())
    theirs = nutpie.sample(compiled, chains=2, seed=0, progress_bar=False)["posterior"][
        "coefficients"
    ]
    ours, dims = day_regression.idata["posterior"]["coefficients"], ("chain", "draw")
    assert (abs(theirs.mean(dims).values - ours.mean(dims)) < 0.25 * ours.std(dims)).all()
    np.testing.assert_allclose(theirs.std(dims), ours.std(dims), rtol=0.2)


@pytest.mark.parametrize("kind", ["calendar", "stations"])
def test_a_saved_fit_opens_whole(kind, calendar_fit, stations, tmp_path):
    fit, values = (
        (calendar_fit, {"sky": "rain"}) if kind == "calendar" else (stations[0], {"group": "s30"})
    )
    fit.save(tmp_path / "fit.nc")
    loaded = kj.load(tmp_path / "fit.nc")
    assert isinstance(loaded, kj.Regression)
    assert (loaded.problems, loaded.comparison_key) == (fit.problems, fit.comparison_key)
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.effects()), pd.DataFrame(fit.effects()))
    np.testing.assert_allclose(loaded.at(**values).density(EDGES), fit.at(**values).density(EDGES))
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert any(name.endswith("shift") for name in tree["posterior"].data_vars)


def test_a_formula_in_a_file_is_not_run(day_regression, tmp_path):
    day_regression.save(tmp_path / "fit.nc")
    tree, about = read_tree(tmp_path / "fit.nc")
    about["formula"] = f"x + open({json.dumps(str(tmp_path / 'ran'))}, 'w')"
    write_tree(tmp_path / "fit.nc", {n: g.to_dataset() for n, g in tree.children.items()}, about)
    with pytest.raises(ValueError, match="calls open"):
        kj.load(tmp_path / "fit.nc")
    assert not (tmp_path / "ran").exists()


def test_plots_show_the_figures_of_the_tables(day_regression, calendar_fit, stations):
    (shifts, volumes), effects = day_regression.plot_effects()[0], day_regression.effects()
    np.testing.assert_allclose(shifts.lines[0].get_xdata(), effects.xs("shift 1", level=1)["mean"])
    np.testing.assert_allclose(volumes.lines[2].get_xdata(), effects.xs("total", level=1)["mean"])
    ax = day_regression.plot_along("friday")
    assert [line.get_label() for line in ax.lines] == ["friday = 0", "friday = 1"]
    assert ax.lines[1].get_ydata().mean() * 24 == pytest.approx(
        day_regression.at(friday=1).total.mean(), rel=0.01
    )
    assert calendar_fit.plot_effects().shape == (2, 2)
    assert [ax.get_title("left") for ax in calendar_fit.plot_ppc()] == [
        f"Predictive check where day_off is {level}" for level in (False, True)
    ]
    assert (
        stations[0].plot_ppc(polar=True).name == stations[0].at().plot(polar=True).name == "polar"
    )


def test_two_fits_share_one_plot(day_regression, covariate_days):
    other = quickly(covariate_days[0], "friday", covariate_days[1])
    ax = other.plot_changes("friday", day_regression.plot_changes("friday"), label="other")
    assert len({line.get_color() for line in ax.lines}) == 4
    assert (len(ax.figure.axes), ax.lines[2].get_label()) == (2, "other: without friday")
    ax = other.plot_along("friday", label="other", color="red")
    assert [(x.get_color(), x.get_linestyle()) for x in ax.lines] == [("red", "-"), ("red", "--")]
    axes = other.plot_effects(label="other")
    shifts = day_regression.plot_effects(ax=axes, color="red")[0, 0]
    assert [tick.get_text() for tick in shifts.get_yticklabels()] == ["friday", "x", "wave"]
    added = next(line for line in shifts.lines if line.get_color() == "red")
    assert added.get_ydata().round().tolist() == [1, 0, 2]


def test_a_predictive_check_joins_bins(day_regression, stations):
    median = day_regression.plot_ppc(bins=6).lines[-1].get_ydata()
    assert (len(median), 4 * median.sum()) == (6, pytest.approx(1, abs=0.02))
    dots = np.concatenate([line.get_ydata() for line in stations[0].plot_ppc(bins=4).lines])
    assert (len(dots), dots.sum()) == (4, 600)


def test_problems_keep_their_cause_apart_from_their_advice(calendar_fit):
    assert calendar_fit.problems
    for problem in calendar_fit.problems:
        assert problem.cause.startswith("Where day_off is")
        assert problem == f"{problem.cause} {problem.advice}"


def test_the_same_seed_gives_the_same_draws(covariate_days):
    first, second = (quickly(covariate_days[0], "x", covariate_days[1], draws=20) for _ in range(2))
    np.testing.assert_array_equal(first.submodels[0].chains, second.submodels[0].chains)


def test_a_file_of_format_2_opens():
    """The file must never be regenerated."""
    fit = kj.load(Path(__file__).with_name("format_2.nc"))
    assert (fit.formula, list(fit.data)) == ("holiday + snow + (1 | group)", ["west", 2])
    stored = xr.load_dataset(
        Path(__file__).with_name("format_2.nc"), group="posterior", engine="h5netcdf"
    )
    shift = stored["shift"].sel(column="snow", component=1).mean().item() * 1440 / TAU
    assert fit.effects().loc[("snow", "shift 1"), "mean"] == pytest.approx(shift)
    counted = np.nanmean(fit.data["west"].counts, axis=0).sum()
    assert fit.at(group="west").total.mean() == pytest.approx(counted, rel=0.02)


def test_a_file_of_format_3_opens_with_the_same_answers():
    """The file must never be regenerated. It holds three spells of I-94 as three groups."""
    fit = kj.load(Path(__file__).with_name("format_3.nc"))
    assert fit.formula == "day_off + bs(temperature, df=3) + (1 | group)"
    cold, warm = "temperature[7.1 vs 15.2]", "temperature[23.9 vs 15.2]"
    changes = {
        ("day_off", "total"): (-24.372, 1.190),
        ("day_off", "height 2"): (-24.251, 1.004),
        ("day_off", "07:00–09:00"): (-64.075, 1.315),
        (cold, "total"): (2.020, 2.450),
        (cold, "time 1"): (3.951, 7.596),
        (warm, "time 2"): (2.260, 4.768),
    }
    effects = {
        ("day_off", "shift 1"): (169.181, 2.697),
        ("day_off", "total"): (-24.157, 1.039),
        (cold, "volume 2"): (2.571, 1.956),
        (warm, "shift 2"): (9.884, 6.819),
    }
    for table, known in ((fit.changes(windows=[(7, 9)]), changes), (fit.effects(), effects)):
        found = table.loc[list(known), ["mean", "sd"]]
        np.testing.assert_allclose(found, list(known.values()), atol=2e-3)
    assert fit.at(group="summer", temperature=20).total.mean() == pytest.approx(80426.8, abs=1)
