import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kjbayes as kj
from studies.few_events import short_fit
from studies.small_samples import SERIES
from tests.support import (
    EXAMPLES,
    HOUR,
    TAU,
    bin_shares,
    fitted,
    gap,
    sample_with_misfit,
    textbook_pdf,
    three_rushes,
)

GRID = np.arange(20_000) * TAU / 20_000


def true_overlap(first, second):
    return np.minimum(textbook_pdf(first, GRID), textbook_pdf(second, GRID)).mean() * TAU


def true_level(mixture):
    return 1 / (TAU * textbook_pdf(mixture, GRID).max())


def test_overlap_and_activity_level_equal_their_integrals(kobe, kobe_posterior):
    other = EXAMPLES["kato-jones"]
    overlap = kj.overlap(kobe_posterior, fitted(other)).draws.mean().item()
    assert overlap == pytest.approx(true_overlap(kobe, other), abs=2e-4)
    level = kj.activity_level(kobe_posterior).draws.mean().item()
    assert level == pytest.approx(true_level(kobe), abs=2e-4)
    assert np.allclose(kj.overlap(kobe_posterior, kobe_posterior).draws, 1)


@pytest.mark.slow
def test_both_allow_for_what_the_mixture_misses(kobe, kobe_posterior):
    truth = three_rushes()
    counts = kj.Counts(1e7 * bin_shares(truth, 48), unit="hours")
    posterior = sample_with_misfit(counts, family="von-mises", seed=0)
    for ask, true in [
        (
            lambda curve: kj.overlap(posterior, kobe_posterior, curve=curve),
            true_overlap(truth, kobe),
        ),
        (lambda curve: kj.activity_level(posterior, curve=curve), true_level(truth)),
    ]:
        errors = [abs(ask(curve).draws.mean().item() - true) for curve in ("data", "mixture")]
        assert errors[0] < min(0.005, errors[1] / 2)


def test_what_hourly_counts_hide_does_not_lower_the_activity_level(weekdays, weekday_posterior):
    hourly = weekdays.histogram()
    level = kj.activity_level(weekday_posterior).draws.mean().item()
    assert 0.95 < level / (hourly.mean() / hourly.max()) < 1


@pytest.mark.slow
def test_tigers_and_macaques_overlap_as_published():
    if not SERIES.exists():
        pytest.skip("the Kerinci sightings are not in ../shared")
    zone = pd.read_csv(SERIES / "kerinci.csv.gz").query("Zone == 2").groupby("Sps")["Time"]
    tigers, macaques = (
        kj.sample(kj.Events(zone.get_group(name), "days"), "auto", family="auto", seed=0)
        for name in ("tiger", "macaque")
    )
    # The 95% interval in the vignette of R's overlap.
    assert 0.318 < kj.overlap(tigers, macaques).draws.mean().item() < 0.529
    assert kj.overlap(tigers, macaques).p_value < 0.01


def test_a_flat_top_does_not_lower_the_activity_level():
    counts = kj.Counts(np.random.default_rng(0).poisson(100 * (np.abs(np.arange(96) - 48.5) < 24)))
    posterior = short_fit(counts, 0)
    level = kj.activity_level(posterior).summary().iloc[0]
    assert level["lower"] < 0.5 < level["upper"] < level["lower"] + 0.2
    # Each draw's own highest point would miss it.
    assert np.quantile(1 / (TAU * posterior.density(GRID[::50], curve="data").max(1)), 0.95) < 0.5


def test_the_p_value_is_that_of_shuffling_the_events(kobe):
    rng = np.random.default_rng(0)
    first, second = kobe.rvs(80, rng), (kobe.rvs(120, rng) + 0.25) % TAU
    kernels = stats.norm.pdf(gap(np.append(first, second)[:, None], GRID[::100]), scale=HOUR)

    def distance(rows):
        return np.abs(rows[:80].mean(axis=0) - rows[80:].mean(axis=0)).sum()

    shuffled = np.mean(
        [distance(rng.permutation(kernels)) >= distance(kernels) for _ in range(2000)]
    )
    answer = kj.overlap(*(short_fit(kj.Events(angles), 0) for angles in (first, second)))
    assert 0.02 < shuffled < 0.9
    assert answer.p_value == pytest.approx(shuffled, abs=0.07)
    said = re.search(r"overlap by (\S+), .* overlap by about (\S+):", " ".join(answer.notes))
    step = TAU / len(GRID[::100]) / 2
    usual = np.median([distance(rng.permutation(kernels)) for _ in range(500)])
    assert float(said[1]) == pytest.approx(1 - step * distance(kernels), abs=0.015)
    assert float(said[2]) == pytest.approx(1 - step * usual, abs=0.015)


def test_days_that_differ_are_no_difference_of_pattern(weekdays, weekday_posterior):
    order = np.random.default_rng(0).permutation(weekdays.n_days)
    halves = [short_fit(kj.Counts(weekdays.counts[order[k::2]], unit="hours"), 0) for k in (0, 1)]
    assert kj.overlap(*halves).p_value > 0.01
    assert kj.overlap(halves[0], short_fit(kj.datasets.i94("weekends"), 0)).p_value < 0.001


def test_the_plot_shades_the_overlap(kobe_posterior, weekday_posterior):
    answer = kj.overlap(kobe_posterior, weekday_posterior)
    ax = answer.plot(label=("Kobe", "I-94"), color=("red", "blue"))
    assert [(x.get_label(), x.get_color()) for x in ax.lines] == [("Kobe", "red"), ("I-94", "blue")]
    x, y = ax.collections[-1].get_paths()[0].vertices.T
    assert abs(np.trapezoid(y, x)) == pytest.approx(answer.draws.mean().item(), abs=0.015)
    with pytest.raises(ValueError, match="must be a pair"):
        answer.plot(label="Kobe")
