import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from tests.support import EXAMPLES, TAU, bin_shares, sample_with_misfit


@pytest.fixture(scope="module")
def directions():
    truth = EXAMPLES["von-mises"]
    return kj.sample(
        kj.Events(np.degrees(truth.rvs(3000, 0)), "degrees"), family="von-mises", seed=0
    )


def line(ax, label):
    return next(drawn for drawn in ax.lines if drawn.get_label() == label).get_data()


@pytest.mark.parametrize("polar", [False, True])
def test_each_plot_draws_on_the_axes_given(directions, weekday_posterior, polar):
    for fit in (directions, weekday_posterior):
        for plot in (fit.plot, fit.plot_ppc, fit.map.plot):
            ax = plt.subplots(subplot_kw={"polar": polar})[1]
            assert plot(ax=ax) is ax
            assert ax.has_data()
            ax.figure.draw_without_rendering()
        assert (fit.plot(polar=polar).name == "polar") == polar


def test_the_density_and_the_bars_are_per_unit_of_the_axis(directions):
    ax = directions.plot()
    x, y = line(ax, "fitted density")
    assert x[-1] == 360
    assert np.trapezoid(y, x) == pytest.approx(1, abs=1e-6)
    assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_bars_allow_for_coverage(kobe):
    counts = np.tile(1e4 * bin_shares(kobe), (4, 1))
    counts[1:, 6:12] = np.nan
    bars = kj.estimate(kj.Counts(counts, unit="hours")).plot().patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], bin_shares(kobe), rtol=1e-5)


def test_the_check_passes_a_true_model_and_flags_a_false_one(directions):
    wrong = sample_with_misfit(directions.data, 1, family="von-mises", seed=0)
    assert len(line(directions.plot_ppc(), "observed")[0]) >= 18
    ax = wrong.plot_ppc()
    assert len(line(ax, "observed, outside it")[0]) >= 15
    assert max(abs(bar.get_height()) for bar in ax.figure.axes[1].patches) > 5


def test_names_are_drawn_as_text_and_failures_marked():
    table = pd.DataFrame(
        {
            "elpd_diff": [0, -1e4],
            "dse": [0, 9],
            "within_error": [True, False],
            "converged": [True, False],
            "diag_elpd": ["unreliable", ""],
        },
        index=["best", r"$\nonsense$"],
    )
    ax = kj.plot_compare(table)
    ax.figure.draw_without_rendering()
    assert line(ax, "did not converge")[0] == [1e4]
    assert list(line(ax, "score is unreliable")[0]) == [0]


def test_polar_needs_polar_axes(directions):
    with pytest.raises(ValueError, match="polar ax"):
        directions.plot(plt.gca(), polar=True)


def test_results_show_as_tables_in_notebooks(directions):
    assert "<table" in directions._repr_html_()
    assert "<table" in directions.map._repr_html_()
    assert directions.summary().loc["mu 1", "mean"] == pytest.approx(1.5 * 360 / TAU, abs=2)


def test_fits_of_the_same_data_share_one_histogram(kobe):
    angles = kobe.rvs(500, 0)
    ax = kj.estimate(angles, 1).plot(label="one")
    kj.estimate(angles, 2).plot(ax, label="two")
    assert len(ax.containers) == 1
    kj.estimate(angles[:300], 2).plot(ax, label="fewer")
    assert len(ax.containers) == 2
