"""Values that do not suit their unit, and values that were rounded."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.core.estimation.checks import check_data
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.alerts import collecting

TAU = 2 * np.pi
TURNS = {"radians": TAU, "degrees": 360, "hours": 24, "days": 1}


def turns(n=1000, centre=0.6, kappa=1.5):
    return (np.random.default_rng(0).vonmises(0, kappa, n) / TAU + centre) % 1


def mean_turn(data):
    return np.angle(data.weighted_terms().moments(1)[0]) / TAU % 1


@pytest.mark.parametrize("unit", [None, "hours", "degrees"])
def test_day_fractions_have_a_unit(unit):
    with pytest.warns(kj.DataWarning, match="unit='days'"):
        kj.Events(turns(), unit)
    data = kj.Events(turns(), "days", windows=[(0, 1)])
    assert (data.unit, data.windows.tolist()) == ("hours", [[0, 24]])
    np.testing.assert_allclose(data.angles, turns() * TAU)
    assert kj.Events(turns(), "radians").unit == "radians"
    assert kj.Counts([1, 2], [0, 0.25, 1], "days").edges[1] == pytest.approx(TAU / 4)


def test_values_in_another_unit_are_pointed_out():
    with pytest.warns(kj.DataWarning, match="unit='radians'"):
        kj.Events(turns() * TAU, "degrees")
    with pytest.warns(kj.DataWarning, match="odd for hours"):
        kj.Events(turns() * 1440, "hours")


@pytest.mark.parametrize(
    ("unit", "marker"),
    [("degrees", 999), ("degrees", -1), ("degrees", 9999.99), ("hours", 99), ("radians", -999)],
)
def test_markers_are_named(unit, marker):
    values = np.append(turns() * TURNS[unit], [marker] * 30)
    with pytest.warns(kj.DataWarning, match=rf"missing=\[{marker}\]"):
        kj.Events(values, unit)
    data = kj.Events(values, unit, missing=[marker])
    assert (data.n, data.notes) == (1000, ("left out: 30 marked as missing",))


def test_counts_are_judged_as_in_a_file():
    with pytest.warns(kj.DataWarning, match=r"missing=\[9999\]"):
        kj.Counts([12, 9999, 30])
    assert kj.Counts([12, 9999, 30, -1], missing=[9999, -1]).exposure.tolist() == [[1, 0, 1, 0]]
    with pytest.warns(kj.DataWarning, match="running total"):
        kj.Counts(np.random.default_rng(0).poisson(50, (3, 24)).cumsum(axis=1))


@pytest.mark.parametrize(
    ("step", "north", "centre", "calm"),
    [
        (10, 360, 0.75, 0.2),
        (10, 360, 0, 0.03),
        (45, 360, 0.75, 0.2),
        (10, 0, 0.75, 0.2),
        (1e-3, 0, 0.3, 0.05),
    ],
)
def test_calm_as_zero(step, north, centre, calm):
    degrees = np.rint(turns(3000, centre) * 360 / step) * step
    plain = kj.Events(degrees, "degrees")
    degrees[degrees % 360 == 0] = north
    with pytest.warns(kj.DataWarning, match="missing=0"):
        kj.Events(np.append(degrees, np.zeros(int(calm * 3000))), "degrees")
    if north:
        cleaned = kj.Events(np.append(degrees, np.zeros(99)), "degrees", missing=0)
        assert mean_turn(cleaned) == pytest.approx(mean_turn(plain))


@pytest.mark.parametrize("step", [1, 10, 22.5, 45])
@pytest.mark.parametrize("kappa", [1, 8])
def test_a_prevailing_north_is_not_calm(step, kappa):
    degrees = np.rint(turns(3000, 0, kappa) * 360 / step) * step
    assert kj.Events(degrees, "degrees").n == kj.Events(degrees % 360, "degrees").n


def test_compass_letters():
    data = kj.Events(pd.Series(["NNE", "sw", "calm"], dtype="category"), missing="calm")
    assert (data.unit, data.values.tolist(), data.resolution) == ("degrees", [22.5, 225], 22.5)
    with pytest.raises(ValueError, match=r"missing=\['calm'\]"):
        kj.Events(["NNE", "calm"], "degrees")


@pytest.mark.parametrize("low", [0, -0.25])
@pytest.mark.parametrize("unit", ["degrees", "radians"])
def test_axes(unit, low):
    axes = ((turns(500, 350 / 360, 1) / 2 - low) % 0.5 + low) * TURNS[unit]
    with pytest.warns(kj.DataWarning, match="axial=True"):
        kj.Events(axes, unit)
    either_way = axes + TURNS[unit] / 2 * (np.arange(500) % 2)
    for values in (axes, either_way % TURNS[unit]):
        assert 180 * mean_turn(kj.Events(values, unit, axial=True)) == pytest.approx(175, abs=5)
    with pytest.raises(ValueError, match="not times of day"):
        kj.Events(axes, "hours", axial=True)


def test_axes_from_sampling_to_a_saved_file(tmp_path):
    axes = (turns(500, 350 / 360, 4) * 180 / 5).round() * 5
    posterior = kj.sample(kj.Events(axes, "degrees", axial=True), 1, family="von-mises", seed=0)
    posterior.save(tmp_path / "axes.nc")
    for fit in (posterior, kj.load(tmp_path / "axes.nc")):
        assert fit.data.resolution == 5
        assert fit.summary()["mean"].iloc[0] == pytest.approx(175, abs=2)
        assert kj.traffic.peak_times(fit).summary()["mean"].iloc[0] == pytest.approx(175, abs=2)
        share = kj.traffic.share(fit, 162.5, 7.5).summary()["mean"].iloc[0]
        assert share == pytest.approx(((axes > 162.5) | (axes < 7.5)).mean(), abs=0.04)
        assert fit.plot().get_xlim() == (0, 180)
        assert fit.plot_ppc(polar=True).get_thetamax() == 180


@pytest.mark.parametrize(
    ("steps", "unit", "stored"),
    [
        (36, "radians", lambda x: x),
        (36, "radians", lambda x: x.round(2)),
        (36, "radians", lambda x: x.astype(np.float32)),
        (36, "radians", lambda x: ((x + np.pi) % TAU - np.pi).round(4)),
        (360, "radians", lambda x: x.round(3)),
        (16, "radians", lambda x: np.radians(np.degrees(x).round())),
        (16, "degrees", np.round),
        (16, "degrees", np.floor),
        (32, "degrees", lambda x: x.round(1)),
        (256, "degrees", lambda x: x.round(2)),
        (4, "degrees", lambda x: x),
        (18, "degrees", lambda x: x),
        (8, "hours", lambda x: x),
        (72, "hours", lambda x: x.round(2)),
        (144, "hours", lambda x: x.round(2)),
        (1440, "hours", lambda x: x.round(2)),
        (96, "days", lambda x: x.round(3)),
        (1440, "days", lambda x: x.round(4)),
    ],
)
def test_rounding_is_found_in_any_unit_and_to_any_digits(steps, unit, stored):
    index = np.rint(turns(6000) * steps).astype(int) % steps
    data = kj.Events(stored(index * TURNS[unit] / steps), unit)
    np.testing.assert_array_equal(data.weighted_terms().counts, np.bincount(index, minlength=steps))
    start = 0 if data.unit == "hours" else -np.pi / steps
    assert data.weighted_terms().edges[0] == pytest.approx(start)


@pytest.mark.parametrize(("unit", "steps"), [("degrees", 36), ("hours", 24)])
def test_midpoints_stand_for_the_intervals_around_them(unit, steps):
    index = (turns() * steps).astype(int)
    weighted_terms = kj.Events((index + 0.5) * TURNS[unit] / steps, unit).weighted_terms()
    assert (weighted_terms.edges[0], weighted_terms.counts.tolist()) == (
        0,
        np.bincount(index).tolist(),
    )


@pytest.mark.parametrize(("steps", "error"), [(8, 0), (96, 0.003)])
def test_rounded_datetimes(steps, error):
    index = (turns() * steps).astype(int)
    seconds = index * 86400 / steps - error * (np.arange(1000) % 2) * (index > 0)
    data = kj.Events(pd.to_datetime(seconds, unit="s"), windows=[("00:00", "24:00")])
    np.testing.assert_array_equal(data.weighted_terms().counts, np.bincount(index, minlength=steps))


@pytest.mark.parametrize("n", [5, 30, 300, 30_000])
@pytest.mark.parametrize("kappa", [0.5, 30])
def test_no_step_is_found_that_is_not_there(n, kappa):
    assert kj.Events(turns(n, kappa=kappa) * TAU).resolution == 0
    assert kj.Events((turns(n, kappa=kappa) * TAU).round(3)).resolution == 0
    assert kj.Events((turns(n, kappa=kappa) * 360).round(), "degrees").resolution in (0, 1)


def test_a_small_rounded_sample_gives_one_fit_in_either_unit():
    degrees = (turns(60, kappa=6) * 36).round() * 10
    fits = [
        kj.estimate(data, 1, family="von-mises").mixture.params
        for data in (kj.Events(degrees, "degrees"), kj.Events(np.radians(degrees)))
    ]
    assert kj.Events(np.radians(degrees)).resolution == pytest.approx(TAU / 36)
    assert fits[0]["kappa"] == pytest.approx(fits[1]["kappa"])


def test_ties_on_a_step_that_divides_no_turn_have_a_remedy():
    values, space = (turns() * TAU).round(1), ParameterSpace.named("von-mises", 1)
    with pytest.warns(kj.DataWarning, match="0.1 radians apart.*resolution="):
        check_data(kj.Events(values), space)
    data = kj.Events(values, resolution=0.1)
    check_data(data, space)
    assert mean_turn(data) == pytest.approx(mean_turn(kj.Events(turns() * TAU)), abs=0.002)


@pytest.mark.parametrize(("n", "ties", "decimals"), [(100, 6, 9), (3000, 40, 9), (3000, 90, 0)])
def test_a_heap_of_ties_is_pointed_out_before_a_fit(n, ties, decimals):
    values, space = (turns(n) * 360).round(decimals), ParameterSpace.named("von-mises", 2)
    check_data(kj.Events(values, "degrees"), space)
    with pytest.warns(kj.DataWarning, match="identical, at 99.0°.*collapse"):
        check_data(kj.Events(np.append(values, [99] * ties), "degrees"), space)


@pytest.mark.parametrize(
    ("values", "unit", "message"),
    [
        (turns(kappa=1) * 24, "degrees", "unit='hours'"),
        (np.ceil(turns(kappa=1) * 36), "degrees", "tens of degrees"),
        (turns(kappa=1) * TAU, "hours", "unit='radians'"),
        (turns() * 24 // 1 + turns() * 1440 % 60 // 1 / 100, "hours", "7.45 meant 07:45"),
        (turns() * 6 // 1 + 1, None, "whole numbers"),
    ],
)
def test_values_that_fill_another_scale_are_pointed_out(values, unit, message):
    with pytest.warns(kj.DataWarning, match=message):
        kj.Events(values, unit)


@pytest.mark.parametrize("unit", TURNS)
def test_simulated_data_seldom_raise_an_alarm(unit):
    rng, space = np.random.default_rng(0), ParameterSpace.named("von-mises", 1)
    with collecting() as messages:
        for n, kappa in product([20, 100, 2000], [0, 1, 4, 20, 200] * 8):
            values = (rng.vonmises(0, kappa, n) / TAU + rng.random()) % 1
            check_data(kj.Events(values * TURNS[unit], unit), space)
    assert len(messages) <= 4, messages


@pytest.mark.parametrize(("east", "south", "west"), ["OSW", "OZW", "ESO"])
def test_compass_letters_of_other_languages(east, south, west):
    letters = ["N", f"NN{east}", east, south + east, south, west]
    assert kj.Events(letters).values.tolist() == [0, 22.5, 90, 135, 180, 270]


@pytest.mark.parametrize(("step", "strays"), [(7, []), (10, [93.4])])
def test_ties_between_empty_intervals_are_pointed_out(step, strays):
    values = np.append((turns(600, 0.25, 2) * 360 / step).round() * step, strays)
    space = ParameterSpace.named("von-mises", 1)
    with pytest.warns(kj.DataWarning, match="identical") as caught:
        check_data(kj.Events(values, "degrees"), space)
    advised = float(re.search(r"mostly ([\d.]+) degrees", str(caught[0].message))[1])
    assert advised == pytest.approx(step, rel=0.01)
    check_data(kj.Events(values, "degrees", resolution=advised), space)


COUNTED = np.random.default_rng(0).poisson(np.tile(150 - 130 * np.cos(np.arange(24) * TAU / 24), 3))
METERS = {
    "misread once": COUNTED.cumsum() + 5000 - 400 * (np.arange(72) == 30),
    "on a quiet path": (COUNTED // 130).cumsum() + 500,
    "of twelve hours": np.where(np.arange(72) // 12 == 1, COUNTED.cumsum(), np.nan),
}


@pytest.mark.parametrize("name", METERS)
def test_running_totals(name):
    with pytest.warns(kj.DataWarning, match="running total"):
        kj.Counts(METERS[name].reshape(3, 24), unit="hours")
