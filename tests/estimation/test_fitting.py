import numpy as np
import pytest
from scipy import optimize

import kjbayes as kj
from kjbayes.core.estimation.likelihood import Likelihood, log_likelihood
from kjbayes.core.estimation.search import search_sizes
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import FAMILIES
from tests.support import EXAMPLES, TAU, bin_shares, distance, gap, stamps_on, textbook_pdf


def test_etm_on_the_papers_moments_gives_the_papers_estimate():
    fit = kj.fit_moments([-0.329 - 0.123j, -0.0707 - 0.118j, 0.0946 + 0.0129j, -0.0161 + 0.0697j])
    published = {
        "mu": [2.7514, 4.0106],
        "rho": [0.7322, 0.1947],
        "lam": [5.3162, 1.1589],
        "weights": [0.4543, 0.4820, 0.0637],
    }
    for name, values in published.items():
        assert fit.params[name] == pytest.approx(values, abs=0.002)


def test_etm_searches_where_no_mixture_has_the_moments(kobe):
    moments = kobe.moments() * 1.15  # this would need a negative uniform weight

    def etm_error(mixture):
        return 0.9 ** np.arange(1, 5) @ np.abs(moments - mixture.moments()) ** 2

    def of_vector(x):
        return etm_error(kj.Mixture(mu=x[:2], rho=x[2:4], lam=x[4:6], weights=x[6:] / x[6:].sum()))

    bounds = [(None, None)] * 2 + [(0, 0.99)] * 2 + [(None, None)] * 2 + [(0, 1)] * 3
    plain = optimize.minimize(
        of_vector, np.concatenate([*kobe.params.values()]), bounds=bounds, tol=1e-14
    )
    assert 0 < etm_error(kj.fit_moments(moments)) <= plain.fun * (1 + 1e-6)


def test_etm_corrects_for_the_width_of_bins(kobe):
    assert (
        distance(kj.estimate(kj.Counts(1e6 * bin_shares(kobe)), method="etm").mixture, kobe) < 0.002
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("binned", [False, True])
def test_maximum_likelihood_recovers_the_truth_and_scipy_cannot_improve_it(family, binned):
    truth = EXAMPLES[family]
    events = kj.Events(EXAMPLES[family].rvs(5000, 0))
    fit = kj.estimate(
        kj.Counts(events.histogram(48)) if binned else events, family=family, method="mle"
    )
    assert fit.converged
    assert distance(fit.mixture, truth) < 0.04

    def plain(point):
        mixture = fit.space.mixture(fit.space.join(*fit.space.split(point)))
        if binned:
            return -events.histogram(48) @ np.log(bin_shares(mixture, 48))
        return -np.log(textbook_pdf(mixture, events.values)).sum()

    assert fit.log_likelihood == pytest.approx(-plain(fit.point), abs=1e-6)
    bounds = optimize.Bounds(fit.space.bounds[0], fit.space.bounds[1])
    assert -optimize.minimize(plain, fit.point, bounds=bounds).fun < fit.log_likelihood + 1e-4
    assert fit.aic == 2 * (len(fit.point) - 1) - 2 * fit.log_likelihood
    assert fit.bic - fit.aic == pytest.approx((np.log(5000) - 2) * (len(fit.point) - 1))


@pytest.mark.parametrize("family", ["kato-jones", "sine-skewed-von-mises"])
@pytest.mark.parametrize("kind", ["events", "gappy counts", "windows"])
@pytest.mark.parametrize("priors", [None, kj.Priors()])
def test_em_never_falls_and_ends_at_the_optimum(family, kind, priors):
    truth = EXAMPLES[family]
    angles = truth.rvs(800, 0)
    counts = np.array([kj.Events(half).histogram() for half in np.split(angles, 2)], dtype=float)
    counts[0, 5:9] = np.nan
    data = {
        "events": kj.Events(angles),
        "gappy counts": kj.Counts(counts),
        "windows": kj.Events(
            np.append(angles[:400], angles[400:][angles[400:] > 2]), windows=[(2, 2 * TAU)]
        ),
    }[kind]
    start = kj.Mixture(family, **{**truth.params, "mu": truth.params["mu"] + 0.25})
    fit = kj.estimate(data, family=family, method="em", start=start, priors=priors)
    assert len(fit.trace) > 5
    assert np.diff(fit.trace).min() >= -1e-9
    assert fit.trace[-1] == pytest.approx(fit.optima[0].value, abs=0.05)


def test_the_papers_stopping_rule_says_that_it_stopped_short(paper_sized):
    with pytest.warns(kj.FitWarning, match="leave out tolerance"):
        early = kj.estimate(paper_sized, method="em", tolerance=1e-6)
    best = kj.estimate(paper_sized, method="mle").log_likelihood
    assert not early.converged
    assert early.log_likelihood < best - 0.01
    assert kj.estimate(paper_sized, method="em").log_likelihood == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("family", "distances"),
    [
        ("kato-jones", [1.814e-2, 2.719e-3, 2.623e-4, 6.5e-5]),
        ("von-mises", [7.628e-2, 1.318e-2, 5.415e-3, 6.4e-4]),
    ],
)
def test_the_search_reaches_the_best_known_fits_of_real_counts(weekdays, family, distances, seed):
    counts = weekdays.histogram()
    saturated = counts @ np.log(counts / counts.sum())
    sizes = search_sizes(Likelihood.of(weekdays), FAMILIES[family], 4, None, seed)
    reached = [(saturated - optima[0].value) / weekdays.n for optima in sizes]
    assert reached[:3] == pytest.approx(distances[:3], rel=5e-4)
    assert reached[3] <= distances[3]


@pytest.mark.parametrize(
    "source", ["weekdays", pytest.param("published fit", marks=pytest.mark.slow)]
)
def test_the_likelihood_never_falls_from_one_component_to_eight(weekdays, kobe, source):
    data = weekdays if source == "weekdays" else kj.Events(kobe.rvs(2000, 0))
    sizes = search_sizes(Likelihood.of(data), FAMILIES["kato-jones"], 8, None, 0)
    heights = [
        log_likelihood(
            ParameterSpace.named("kato-jones", m), data.weighted_terms(), o[0].point[None]
        )[0]
        for m, o in enumerate(sizes, 1)
    ]
    assert np.diff(heights).min() >= -1e-6


def test_the_other_families_losses_on_the_published_density(kobe):
    data = kj.Counts(22_425 * bin_shares(kobe, 720))
    losses = {
        "von-mises": 247.6,
        "wrapped-cauchy": 930.6,
        "sine-skewed-von-mises": 62.6,
        "sine-skewed-wrapped-cauchy": 51.7,
    }
    best = kj.estimate(data, method="mle").log_likelihood
    for family, loss in losses.items():
        fit = kj.estimate(data, family=family, method="mle")
        assert best - fit.log_likelihood == pytest.approx(loss, rel=0.01)


@pytest.mark.parametrize(
    ("rho", "n"), [(0.73, 200_000), (0.99, 200_000), (0.999, 100_000), (0.97, 3000)]
)
def test_compression_is_within_its_promise_however_sharp_the_peak(rho, n):
    angles = kj.Mixture(mu=0.0, rho=rho, lam=0.0, weights=[0.7, 0.3]).rvs(n, 0)
    fit = kj.estimate(angles, 1, method="mle")
    assert fit.converged
    assert fit.mixture.params["rho"] == pytest.approx(rho, abs=0.1 * (1 - rho))
    assert fit.log_likelihood == pytest.approx(
        np.log(textbook_pdf(fit.mixture, angles)).sum(), abs=0.01
    )


@pytest.mark.parametrize("method", ["map", "mle", "etm"])
def test_rotating_the_data_rotates_the_fit(kobe, method):
    angles = kobe.rvs(20_000, 0)
    turn = TAU - kobe.modes()[0]
    first, second = (kj.estimate(x, method=method) for x in (angles, (angles + turn) % TAU))
    assert gap(first.mixture.params["mu"] + turn, second.mixture.params["mu"]).max() < 1e-4
    for name in ("rho", "lam", "weights"):
        assert second.mixture.params[name] == pytest.approx(first.mixture.params[name], abs=1e-4)
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-3)


def test_missing_mornings_on_the_busiest_days_bias_nothing(kobe):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.linspace(30_000, 3000, 100)[:, None] * bin_shares(kobe, 96)).astype(
        float
    )
    counts[:30, 24:48] = np.nan
    assert distance(kj.estimate(kj.Counts(counts)).mixture, kobe) < 0.003
    assert distance(kj.estimate(kj.Counts(np.nan_to_num(counts))).mixture, kobe) > 0.05


@pytest.mark.parametrize("form", ["inferred", "stated", "hours", "minutes"])
@pytest.mark.parametrize("last_hour", [35, 63])
def test_a_survey_with_unequal_coverage_grows_no_false_peak(kobe, form, last_hour):
    hours = (kobe.rvs((3, 100_000), 0) * 24 / TAU + 24 * np.arange(3)[:, None]).ravel()
    hours = hours[(hours >= 11) & (hours < last_hour)]
    stamps = stamps_on(0, hours * TAU / 24)
    window = np.array([11, last_hour])
    data = {
        "inferred": lambda: kj.Events(stamps),
        "stated": lambda: kj.Events(stamps, windows=[stamps_on(0, window * TAU / 24)]),
        "hours": lambda: kj.Events(hours % 24, "hours", windows=[window]),
        "minutes": lambda: kj.Events(stamps.astype("M8[m]")),
    }[form]()
    assert distance(kj.estimate(data).mixture, kobe) < 0.008
    assert last_hour == 35 or distance(kj.estimate(hours % 24 * TAU / 24).mixture, kobe) > 0.04


def test_counts_over_part_of_the_day():
    truth = kj.Mixture("von-mises", mu=3.0, kappa=2, weights=1)
    edges = np.arange(7, 20)
    data = kj.Counts(1e5 * np.diff(truth.cdf(edges * TAU / 24)), edges, "hours")
    assert distance(kj.estimate(data, 1, family="von-mises", method="mle").mixture, truth) < 1e-4
    with pytest.raises(ValueError, match="whole circle"):
        kj.estimate(data, 1, method="etm")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "from 1 to 12"),
        ({"components": 10**6}, "from 1 to 12"),
        ({"family": "normal"}, "family='normal'"),
        ({"method": "guess"}, "method='guess'"),
        ({"method": "etm", "family": "von-mises"}, "ETM is not defined"),
        ({"method": "etm", "q": 3}, "at least 4"),
        ({"method": "mle", "priors": {}}, "no use of priors"),
        ({"priors": {"rho": 1}}, "keys from"),
        ({"priors": {"skew": -1}}, "skew=-1"),
        ({"seed": -1}, "seed=-1"),
    ],
)
def test_bad_options_are_named(weekdays, options, message):
    with pytest.raises(ValueError, match=message):
        kj.estimate(weekdays, **options)


@pytest.mark.parametrize("data", [np.full(50, 1.0), np.full(100_000, 1.0), kj.Counts([0, 9, 0, 0])])
def test_data_with_no_spread_are_refused(data):
    with pytest.raises(ValueError, match="no shape can be fitted"):
        kj.estimate(data)


def test_ties_warn_and_a_collapsed_fit_is_not_called_converged(kobe):
    with pytest.warns((kj.DataWarning, kj.FitWarning)) as caught:
        fit = kj.estimate(np.append(kobe.rvs(50, 0), np.full(200, 1.0)), 1, method="mle")
    assert not fit.converged
    assert "identical" in str(caught[0].message)
    assert "spike" in str(caught[-1].message)


def test_more_parameters_than_bins_warn(kobe):
    with pytest.warns(kj.DataWarning, match="8 free parameters, but 6 observed bins"):
        kj.estimate(kj.Counts(1000 * bin_shares(kobe, 6)))


def test_a_component_too_many_warns():
    one = kj.Mixture("von-mises", mu=2, kappa=3, weights=1)
    with pytest.warns(kj.FitWarning, match="duplicate.*components=1"):
        kj.estimate(kj.Counts(1e5 * bin_shares(one)), family="von-mises", method="mle")


def test_priors_move_the_map(kobe):
    weights = kj.estimate(
        kobe.rvs(300, 0), priors={"uniform": 3000, "weights": 1000}
    ).mixture.params["weights"]
    assert weights == pytest.approx([0.2, 0.2, 0.6], abs=0.03)


def test_a_real_peak_just_inside_the_limit_of_sharpness_is_fitted():
    truth = kj.Mixture("wrapped-cauchy", mu=[1.0, 4.0], rho=[0.9994, 0.5], weights=[0.3, 0.7])
    angles = truth.rvs(200_000, 0)
    fit = kj.estimate(angles, family="wrapped-cauchy", method="mle")
    assert fit.converged
    assert 1 - fit.mixture.params["rho"][0] == pytest.approx(6e-4, rel=0.05)
    plain = np.log(textbook_pdf(fit.mixture, angles)).sum()
    assert fit.log_likelihood == pytest.approx(plain, abs=0.01)
    assert plain >= np.log(textbook_pdf(truth, angles)).sum()


@pytest.mark.parametrize("n", [3000, 70_000])
def test_a_real_peak_past_the_limit_of_sharpness_is_reported(n):
    truth = kj.Mixture("wrapped-cauchy", mu=[1.0, 4.0], rho=[0.9999, 0.5], weights=[0.3, 0.7])
    with pytest.warns(kj.FitWarning, match="limit of sharpness"):
        kj.estimate(truth.rvs(n, 0), family="wrapped-cauchy", method="mle")


def test_a_resample_does_not_trust_a_component_that_collapsed_onto_a_node():
    data = kj.Events(kj.datasets.kobe().rvs(200_000, 0))
    space = ParameterSpace.named("wrapped-cauchy", 2)
    resample = Likelihood(data.weighted_terms().on_grid(4096))
    collapsed, proper = (np.array([np.pi, 4.0, rho, 0.3, 0.001, 0.999]) for rho in (0.9994, 0.9))
    overstatement = (
        log_likelihood(space, resample.reference, collapsed[None])[0]
        - np.log(textbook_pdf(space.mixture(collapsed), data.angles)).sum()
    )
    assert overstatement > 1
    assert resample.is_degenerate(space, collapsed)
    assert not resample.is_degenerate(space, proper)


def test_the_greatest_sharpness_is_no_collapse_for_a_family_that_cannot_collapse(monkeypatch):
    space = ParameterSpace.named("wrapped-cauchy", 1)
    _, sharpest = space.family.sharpness_bounds
    point = np.array([1.0, sharpest, 1.0])
    assert space.has_collapsed(point)
    monkeypatch.setattr(space.family, "can_collapse", False)
    assert not space.has_collapsed(point)
