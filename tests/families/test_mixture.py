import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from tests.support import EXAMPLES, TAU, gap, textbook_pdf

ANGLE = st.floats(0, TAU)
RHO = st.sampled_from([0.0, 1e-9, 0.00099, 0.00101, 0.999]) | st.floats(0, 0.999)
KAPPA = st.sampled_from([0.0, 1e-8, 1e5]) | st.floats(0, 300)
every_family = pytest.mark.parametrize("family", FAMILIES)
RANGES = {
    "kato-jones": {"mu": ANGLE, "rho": RHO, "lam": ANGLE},
    "von-mises": {"mu": ANGLE, "kappa": KAPPA},
    "wrapped-cauchy": {"mu": ANGLE, "rho": RHO},
    "sine-skewed-von-mises": {"mu": ANGLE, "kappa": KAPPA, "lam": st.floats(-1, 1)},
    "sine-skewed-wrapped-cauchy": {"mu": ANGLE, "rho": RHO, "lam": st.floats(-1, 1)},
}


@st.composite
def mixtures(draw, family):
    m = draw(st.integers(1, 3))
    about = FAMILIES[family]
    params = {name: [draw(values) for _ in range(m)] for name, values in RANGES[family].items()}
    weights = np.array(
        [draw(st.floats(0.05, 1)) for _ in range(m)] + [draw(st.floats(0, 1))] * about.has_uniform
    )
    return kj.Mixture(family, **params, weights=weights / weights.sum())


def changed(mixture, **params):
    return kj.Mixture(mixture.family, **{**mixture.params, **params})


@every_family
@given(data=st.data())
def test_density_cdf_and_moments_agree_with_quadrature(family, data):
    mixture = data.draw(mixtures(family))
    theta = np.linspace(0, TAU, 2**16 + 1)
    density = mixture.pdf(theta)
    assert density[:-1].mean() * TAU == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(density, textbook_pdf(mixture, theta), rtol=1e-7, atol=1e-9)
    running = integrate.cumulative_simpson(density, x=theta, initial=0)
    np.testing.assert_allclose(mixture.cdf(theta[::512]), running[::512], atol=2e-6)
    orders = np.array([-2, 0, 1, 2, 5])
    waves = np.exp(1j * orders[:, None] * theta[:-1])
    np.testing.assert_allclose(
        mixture.moments(orders), waves @ density[:-1] * TAU / 2**16, atol=1e-9
    )


@every_family
@given(data=st.data())
def test_draws_follow_the_cdf(family, data):
    mixture = data.draw(mixtures(family))
    draws = mixture.rvs(4000, 0)
    assert ((draws >= 0) & (draws < TAU)).all()
    assert stats.kstest(draws, mixture.cdf).pvalue > 1e-5


@pytest.mark.parametrize(("rho", "lam"), [(0, 1), (0.3, 3), (0.73, 5.3), (0.95, 0.05), (0.95, 2)])
def test_kato_jones_draws_are_exact_at_high_precision(rho, lam):
    component = kj.Mixture(mu=1, rho=rho, lam=lam, weights=[1, 0])
    assert stats.kstest(component.rvs(400_000, 0), component.cdf).pvalue > 1e-4


@every_family
@given(data=st.data(), turn=ANGLE)
def test_rotation_reflection_and_whole_turns(family, data, turn):
    mixture = data.draw(mixtures(family))
    theta = np.linspace(0.05, 6.2, 40)
    params = mixture.params
    density = mixture.pdf(theta)
    mirrored = {name: -params[name] for name in ("mu", "lam") if name in params}
    for same in (
        changed(mixture, mu=params["mu"] + turn).pdf(theta + turn),
        changed(mixture, **mirrored).pdf(-theta),
        mixture.pdf(theta - TAU),
    ):
        np.testing.assert_allclose(same, density, rtol=1e-7, atol=1e-12)


@every_family
@given(data=st.data(), start=st.floats(-7, 7), bins=st.integers(2, 100))
def test_bins_sum_to_one(family, data, start, bins):
    edges = start + np.linspace(0, TAU, bins + 1)
    shares = FAMILIES[family].mixture_arc(
        np, edges[:-1], edges[1:], *data.draw(mixtures(family))._arguments
    )
    assert shares.min() >= 0
    assert shares.sum() == pytest.approx(1, abs=1e-9)


def test_a_far_von_mises_arc_keeps_its_relative_accuracy():
    peak = kj.Mixture("von-mises", mu=4, kappa=100, weights=1)
    expected = integrate.quad(lambda x: textbook_pdf(peak, x), 0, 1, epsabs=0, epsrel=1e-12)[0]
    assert expected < 1e-60
    assert peak.cdf(1.0) / expected == pytest.approx(1, rel=1e-8)


@every_family
def test_ppf_modes_and_responsibilities(family):
    mixture = EXAMPLES[family]
    levels = np.linspace(0, 1, 11)
    np.testing.assert_allclose(mixture.cdf(mixture.ppf(levels)), levels, atol=1e-12)
    theta = np.arange(100_000) * TAU / 100_000
    density = textbook_pdf(mixture, theta)
    tops = theta[(density > np.roll(density, 1)) & (density > np.roll(density, -1))]
    np.testing.assert_allclose(mixture.modes(), tops, atol=1e-4)
    weights = mixture.params["weights"]
    first = textbook_pdf(changed(mixture, weights=np.eye(len(weights))[0]), theta)
    assert mixture.component_modes()[0] == pytest.approx(theta[first.argmax()], abs=1e-4)
    np.testing.assert_allclose(
        mixture.responsibilities(theta)[:, 0], weights[0] * first / density, atol=1e-9
    )


def test_modes_of_a_sharp_small_peak_a_peak_on_midnight_and_a_flat_density():
    mixture = kj.Mixture("von-mises", mu=[0, 2.0005], kappa=[2, 1e7], weights=[0.9999, 0.0001])
    assert np.sort(gap(mixture.modes(), 0)) == pytest.approx([0, 2.0005], abs=1e-6)
    assert kj.Mixture("von-mises", mu=1, kappa=0, weights=1).modes().size == 0


def test_the_published_fit_gives_its_recovered_tables_and_four_modes(kobe):
    published = {
        "weights": [0.4845, 0.5155],
        "gamma": [0.3751, 0.4855],
        "alpha2": [0.1542, 0.0356],
        "beta2": [-0.2248, 0.0888],
    }
    for name, values in published.items():
        assert kobe.recover()[name] == pytest.approx(values, abs=1e-4)
    assert np.round(kobe.component_modes() * 1440 / TAU).tolist() == [7 * 60 + 28, 16 * 60 + 37]
    assert np.round(kobe.modes() * 1440 / TAU).tolist() == [7 * 60 + 32, 15 * 60 + 56]


@pytest.mark.parametrize("shape", [("rho", "lam"), ("alpha2", "beta2")])
def test_the_three_parametrizations_are_one_mixture(kobe, shape):
    again = kj.Mixture(
        **{name: kobe.recover()[name] for name in ("mu", "gamma", "weights", *shape)}
    )
    for name, values in kobe.params.items():
        np.testing.assert_allclose(again.params[name], values)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"rho": [1.0, 0.2]}, "0 <= rho < 1"),
        ({"weights": [0.5, 0.5]}, "then one for the uniform"),
        ({"weights": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"mu": [np.nan, 1]}, "finite"),
        ({"mu": [1]}, "one value a component"),
        ({"kappa": [1, 2]}, "takes mu, rho, lam, weights"),
        ({"gamma": [0.9, 0.1], "weights": [0.5, 0.5]}, "gamma=.* must lie between"),
    ],
)
def test_bad_parameters_are_named(kobe, params, message):
    with pytest.raises(ValueError, match=message):
        changed(kobe, **params)
