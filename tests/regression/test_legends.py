"""Legends give numbers that a reader can take in, for days that differ visibly."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.regression.contrasts import as_text

ELEVATIONS = np.random.default_rng(0).uniform(300, 1500, 41)


@pytest.fixture(scope="module")
def slope():
    """The direction turns by a radian for each 1,000 m."""
    angles = np.random.default_rng(1).vonmises(ELEVATIONS / 1000 + 1, 30) % (2 * np.pi)
    table = pd.DataFrame({"elevation": ELEVATIONS, "latitude": 47 + ELEVATIONS[::-1] % 97 / 300})
    return kj.regress(
        angles, "elevation + latitude", table, components=1, family="von-mises", seed=0
    )


def numbers_in_legend(ax):
    return [line.get_label().split(" = ")[1] for line in ax.lines]


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([333.0709358916820, 939.2, 1476.88], ["333", "939", "1477"]),
        ([47.123456, 47.125149], ["47.12346", "47.12515"]),
        ([0.0, 0.1 + 0.2, 1000.0], ["0", "0.3", "1000"]),
        ([5432100.77], ["5432101"]),
        ([2019.5], ["2019.5"]),
        ([True, "May", 3], ["True", "May", "3"]),
    ],
)
def test_numbers_keep_the_digits_that_set_them_apart(values, texts):
    assert as_text(values) == texts


def test_days_along_a_number_span_it_and_are_named_briefly(slope):
    elevations = numbers_in_legend(slope.plot_along("elevation"))
    assert all(text.isdigit() for text in elevations)
    assert np.ptp([int(text) for text in elevations]) > 900
    latitudes = numbers_in_legend(slope.plot_along("latitude"))
    assert len(set(latitudes)) == 3
    assert max(map(len, latitudes)) <= len("47.123")
    assert numbers_in_legend(slope.at(elevation=1000 / 3).plot()) == ["333.333"]


def test_a_change_is_drawn_from_a_low_value_to_a_high_one(slope):
    ax = slope.plot_changes("elevation")
    ends = [float(text) for text in numbers_in_legend(ax)]
    np.testing.assert_allclose(ends, np.quantile(ELEVATIONS, [0.1, 0.9]), atol=20)
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in ax.lines]
    np.testing.assert_allclose(peaks, np.array(ends) / 1000 + 1, atol=0.25)
