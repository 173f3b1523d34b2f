"""ArviZ's main functions and plots against each kind of fit, as docs/arviz.md lists them."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import kjbayes as kj
from tests.results.warning_patterns import (
    HIGH_PARETO_K,
    LACK_OF_FIT,
    REDUNDANT_COMPONENT,
    SHORT_CHAINS,
)
from tests.support import EXAMPLES, allowing, bin_shares, shifting_days

# One bin of 24 can hold much of what is known of a peak, and ArviZ rightly says so.
A_BIN_MAY_WEIGH_MUCH = pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")

TRUTH = EXAMPLES["kato-jones"]
# Each kind of fit: its observed variable, and what `az.loo` leaves out.
KINDS = {
    "few events": ("theta", "event"),
    "many events": ("counts", "batch"),
    "counts": ("counts", "event"),
    "days of counts": ("counts", "day"),
    "days of events": ("theta", "day"),
}
ANGLES = [kind for kind, (name, _) in KINDS.items() if name == "theta"]
TOTALS = [kind for kind in KINDS if kind not in ANGLES]


def data_of(kind):
    rng = np.random.default_rng(0)
    if kind == "days of events":
        return kj.Events(np.sort(shifting_days(TRUTH, 30, 8, rng)))
    if kind == "days of counts":
        counts = rng.poisson(60 * bin_shares(TRUTH) * rng.lognormal(0, 0.3, (40, 24))).astype(float)
        counts[:3, 5:9], counts[7] = np.nan, 0
        return kj.Counts(counts, dates=np.datetime64("2024-01-01") + np.arange(40))
    if kind == "counts":
        return kj.Counts(rng.multinomial(300, bin_shares(TRUTH)))
    return TRUTH.rvs(200 if kind == "few events" else 40_000, rng)


@cache
def fit(kind, components=2):
    # These runs are too short to pass the checks of convergence, and one component is too few.
    with allowing(*SHORT_CHAINS, LACK_OF_FIT, REDUNDANT_COMPONENT):
        variation = "days" if "days" in kind else "none"
        return kj.sample(
            data_of(kind), components, variation=variation, draws=300, chains=2, seed=0
        )


def paired(kind):
    """With a log-likelihood for each observed value."""
    return fit(kind).idata_by("event" if kind in ANGLES else "bin")


def cases(names, kinds=KINDS, quick=("days of counts",)):
    return [
        pytest.param(name, kind, marks=() if kind in quick else pytest.mark.slow)
        for name in names
        for kind in kinds
    ]


def assert_drawn():
    artists = [artist for ax in plt.gcf().axes for artist in (*ax.lines, *ax.collections)]
    assert artists


@pytest.mark.parametrize("kind", KINDS)
def test_summaries_and_diagnostics(kind):
    idata = fit(kind).idata
    summary = az.summary(idata, round_to="none")
    assert np.isfinite(summary.to_numpy(dtype=float)).all()
    assert summary.loc["rho[1]", "mean"] == pytest.approx(0.8, abs=0.15)
    assert (az.bfmi(idata)["energy"] > 0.3).all()
    assert az.extract(idata, var_names="rho").shape == (2, 600)
    assert isinstance(az.diagnose(idata, show_diagnostics=False), bool)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "many events"])
def test_loo_leaves_out_what_the_posterior_does(kind):
    ours, theirs = fit(kind).loo(), az.loo(fit(kind).idata, pointwise=True)
    assert theirs.elpd_i.dims == (ours.unit,) == (KINDS[kind][1],)
    assert theirs.elpd == pytest.approx(ours.elpd, abs=0.1)
    assert theirs.se == pytest.approx(ours.se, rel=0.03)
    assert float(theirs.pareto_k.max()) == pytest.approx(ours.pareto_k.max(), abs=0.15)


def test_batches_score_as_their_events_do():
    ours, theirs = fit("many events").loo(), az.loo(fit("many events").idata, pointwise=True)
    assert theirs.elpd_i.dims == ("batch",)
    assert (theirs.elpd, theirs.p) == pytest.approx((ours.elpd, ours.p), abs=1)
    assert theirs.se == pytest.approx(ours.se, rel=0.1)


@pytest.mark.parametrize("kind", ["few events", "many events", "days of counts"])
def test_compare_finds_the_same_difference(kind):
    fits = {"one": fit(kind, 1), "two": fit(kind)}
    table = az.compare({key: fit.idata for key, fit in fits.items()}, round_to="none")
    with allowing(*SHORT_CHAINS, LACK_OF_FIT, HIGH_PARETO_K):
        ours = kj.compare(fits)
    assert list(table.index) == list(ours.index) == ["two", "one"]
    assert abs(table["elpd_diff"]["one"]) == pytest.approx(abs(ours["elpd_diff"]["one"]), abs=1)
    assert table["dse"]["one"] == pytest.approx(ours["dse"]["one"], rel=0.1)
    az.plot_compare(table)
    assert_drawn()


def test_days_are_labelled_by_date_and_an_empty_one_is_left_out():
    posterior = fit("days of counts")
    days = posterior.idata.log_likelihood["day"].values
    np.testing.assert_array_equal(days, np.delete(posterior.data.dates, 7))


@pytest.mark.parametrize("kind", KINDS)
def test_loo_pit_is_uniform_for_the_true_family(kind):
    values = az.loo_pit(fit(kind).idata)[KINDS[kind][0]]
    assert stats.kstest(values, "uniform").pvalue > 1e-3


def test_loo_pit_reveals_a_missing_peak():
    values = az.loo_pit(fit("days of counts", 1).idata)["counts"]
    assert (abs(values - 0.5) > 0.49).mean() > 0.25


@A_BIN_MAY_WEIGH_MUCH
@pytest.mark.parametrize(("name", "kind"), cases(["loo_metrics", "loo_score"], TOTALS))
def test_errors_of_left_out_bins_are_about_those_of_counting(name, kind):
    noise = np.sqrt(float(fit(kind).idata.observed_data["counts"].mean()))
    assert 0.3 * noise < abs(getattr(az, name)(paired(kind)).mean) < 2.5 * noise


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *cases(["plot_ppc_interval", "plot_ppc_pit", "plot_ppc_tstat", "plot_loo_pit"]),
        *cases(["plot_ppc_dist"], ANGLES, quick=["few events"]),
        *cases(["plot_ppc_rootogram"], TOTALS),
    ],
)
# ArviZ fits a tail to the replicates, and divides 0 by 0 where small counts tie there.
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:arviz_stats.base.diagnostics")
def test_predictive_plots(name, kind):
    getattr(az, name)(fit(kind).idata)
    assert_drawn()


@A_BIN_MAY_WEIGH_MUCH
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_plots_of_loo(kind):
    az.plot_khat(az.loo(fit(kind).idata, pointwise=True))
    assert_drawn()
    az.plot_loo_interval(paired(kind))
    assert_drawn()


@pytest.mark.parametrize(
    ("name", "kind"),
    cases(
        ["plot_trace_dist", "plot_dist", "plot_forest", "plot_pair", "plot_rank", "plot_ess"],
        ["few events", "days of counts"],
        quick=(),
    ),
)
def test_plots_of_the_draws(name, kind):
    getattr(az, name)(fit(kind).idata, var_names=["rho"])
    assert_drawn()


def test_the_energy_plot():
    az.plot_energy(fit("few events").idata)
    assert_drawn()


def test_choosing_a_unit_leaves_idata_as_it_was():
    posterior = fit("days of counts")
    for unit, name in {"day": "days", "event": "theta", "bin": "counts"}.items():
        terms = posterior.idata_by(unit).log_likelihood
        assert set(terms.variables) == {name, "chain", "draw", unit}
        np.testing.assert_array_equal(terms[name], posterior.idata.log_likelihood[name])
    assert list(posterior.idata.log_likelihood.data_vars) == ["days"]
    with pytest.raises(ValueError, match="by 'event', not by 'day'"):
        fit("few events").idata_by("day")


def test_arviz_reads_the_same_from_a_saved_file(tmp_path):
    posterior = fit("days of counts")
    posterior.save(tmp_path / "fit.nc")
    with az.from_netcdf(tmp_path / "fit.nc") as opened:
        assert az.loo(opened).elpd == az.loo(posterior.idata).elpd
        assert {"direction", "sharpness", "skew", "shares"} < set(opened.posterior.data_vars)


@pytest.mark.slow
def test_idata_needs_no_pymc():
    code = "import sys, kjbayes; kjbayes.load(sys.argv[1]).idata; print(*sys.modules)"
    command = [sys.executable, "-c", code, Path(__file__).with_name("format_1.nc")]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert {"xarray", "pymc", "pytensor"} & set(loaded) == {"xarray"}
