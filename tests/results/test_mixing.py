import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from kjbayes.core.results.mixing import mixing_of


@pytest.mark.parametrize("shape", [(4, 1000), (2, 301), (1, 400), (3, 20)])
def test_the_diagnostics_equal_those_of_arviz(shape):
    noise = np.random.default_rng(0).standard_normal((5, *shape))
    traces = {
        "independent": noise[0],
        "slow": lfilter([1], [1, -0.97], noise[1]),
        "alternating": lfilter([1], [1, 0.6], noise[2]),
        "tied": noise[3].round(1),
        "apart": noise[4] + np.arange(shape[0])[:, None],
    }
    for label, found in mixing_of(traces).items():
        draws = traces[label]
        expected = {
            "ess_bulk": array_stats.ess(draws, method="bulk"),
            "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
            "r_hat": array_stats.rhat(draws if len(draws) > 1 else draws.reshape(2, -1)),
        }
        assert found == pytest.approx({k: float(v) for k, v in expected.items()}, rel=1e-6), label


def test_a_fixed_quantity_has_no_diagnostics_and_stuck_chains_the_worst():
    found = mixing_of({"fixed": np.ones((2, 50)), "stuck": np.ones((2, 50)) * [[1], [2]]})
    assert np.isnan(list(found["fixed"].values())).all()
    assert found["stuck"]["r_hat"] > 100
