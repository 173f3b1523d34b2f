import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

import kjbayes as kj
from tests.results.warning_patterns import LACK_OF_FIT
from tests.support import EXAMPLES, TAU, allowing, bin_shares, sample_with_misfit, textbook_pdf

TRUTH = EXAMPLES["kato-jones"]


def expanded(posterior, event_logs):
    """The posterior with each event's log-likelihood, worked out plainly draw by draw."""
    draws = posterior.idata.posterior.dataset[list(posterior.map.mixture.params)]
    flat = {name: values.values.reshape(-1, values.shape[-1]) for name, values in draws.items()}
    mixtures = (
        kj.Mixture(posterior.map.mixture.family, **dict(zip(flat, row, strict=True)))
        for row in zip(*flat.values(), strict=True)
    )
    logs = np.array([event_logs(mixture) for mixture in mixtures])
    shaped = xr.Dataset(
        {"y": (("chain", "draw", "event"), logs.reshape(draws.sizes["chain"], -1, logs.shape[1]))}
    )
    return xr.DataTree.from_dict({"posterior": draws, "log_likelihood": shaped}), logs


def case(kind):
    angles = TRUTH.rvs(1500, 0)
    if kind == "nodes":
        return kj.Events(angles), lambda mixture: np.log(textbook_pdf(mixture, angles))
    first, second = (kj.Events(half).histogram() for half in np.split(angles, 2))
    seen = np.arange(24) >= (6 if kind == "gappy bins" else 0)

    def event_logs(mixture):
        shares = bin_shares(mixture)
        return np.log(
            np.append(
                np.repeat(shares, first), np.repeat(shares / shares[seen].sum(), second * seen)
            )
        )

    return kj.Counts([first, np.where(seen, second, np.nan)]), event_logs


@pytest.mark.parametrize("kind", ["nodes", "bins", "gappy bins"])
@pytest.mark.slow
def test_scores_equal_arviz_and_plain_waic_on_the_expanded_events(kind):
    data, event_logs = case(kind)
    posterior = kj.sample(data, draws=500, seed=0)
    assert len(posterior.weighted_terms.counts) < 300
    tree, logs = expanded(posterior, event_logs)
    ours, theirs = posterior.loo(), az.loo(tree)
    assert (ours.elpd, ours.se, ours.p) == pytest.approx(
        (theirs.elpd, theirs.se, theirs.p), abs=0.02
    )
    assert az.loo(posterior.idata).elpd == pytest.approx(theirs.elpd, abs=0.02)
    penalty = logs.var(axis=0, ddof=1)
    pointwise, waic = logsumexp(logs, axis=0, b=1 / len(logs)) - penalty, posterior.waic()
    assert (waic.elpd, waic.se, waic.p) == pytest.approx(
        (pointwise.sum(), np.sqrt(len(pointwise) * pointwise.var()), penalty.sum()), abs=0.01
    )


@pytest.fixture(scope="module")
def fits():
    angles = TRUTH.rvs(1200, 0)
    # Not every family fits, and that is what the table is to show.
    with allowing(LACK_OF_FIT):
        return {
            name: kj.sample(angles, family=name, seed=0)
            for name in ("von-mises", "kato-jones", "wrapped-cauchy")
        }


@pytest.mark.slow
def test_the_table_equals_arvizs(fits):
    ours = kj.compare(fits)
    theirs = az.compare({name: fit.idata for name, fit in fits.items()}, round_to="none")
    assert list(ours.index) == list(theirs.index)
    columns = ["elpd", "se", "p", "elpd_diff", "dse", "weight", "p_worse"]
    if "warning" in theirs:  # ArviZ 1.1, which has no p_worse, and gives differences as losses
        theirs = theirs.drop(columns="warning").assign(elpd_diff=-theirs["elpd_diff"].abs())
        columns.remove("p_worse")
    assert set(theirs.columns) <= set(ours.columns)
    for column in columns:
        np.testing.assert_allclose(ours[column], theirs[column].astype(float), atol=0.03)
    np.testing.assert_allclose(kj.compare(fits, "waic")["elpd"], ours["elpd"], atol=0.1)
    np.testing.assert_allclose(kj.compare(fits, "cv")["elpd"], ours["elpd"], atol=2)
    assert az.plot_compare(ours) is not None


def test_arvizs_predictive_plots_work_on_small_data(fits):
    idata = fits["kato-jones"].idata
    replicated = idata.posterior_predictive["theta"]
    assert replicated.shape == (4, 1000, 1200)
    assert np.exp(1j * replicated.values).mean() == pytest.approx(
        np.exp(1j * idata.observed_data["theta"].values).mean(), abs=0.02
    )
    assert az.plot_ppc_dist(idata, num_samples=5) is not None


def test_different_data_or_units_are_refused(fits, weekdays, weekday_posterior):
    other = kj.sample(TRUTH.rvs(1200, 1), seed=0)
    with pytest.raises(ValueError, match="different data"):
        kj.compare({**fits, "other": other})
    with pytest.raises(ValueError, match="different units"):
        kj.compare(
            {
                "days": weekday_posterior,
                "none": sample_with_misfit(weekdays, variation="none", seed=0),
            }
        )
    with pytest.raises(ValueError, match="criterion='cv'"):
        kj.compare({"map": other.map})
    with pytest.raises(ValueError, match="criterion='aic'"):
        kj.compare(fits, "aic")


def test_the_same_events_in_another_unit_and_order_are_the_same_data(fits):
    degrees = kj.Events(fits["kato-jones"].data.values[::-1] * 360 / TAU, "degrees")
    table = kj.compare({"radians": fits["kato-jones"], "degrees": kj.sample(degrees, seed=1)})
    assert table["elpd_diff"].min() > -0.5
    assert table["within_error"].all()
