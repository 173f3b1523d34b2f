"""A regression's answers beside the plain estimates from the same rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kjbayes as kj
from kjbayes.core.days.cell_curve import CellCurve
from kjbayes.core.days.curves import CELL_EDGES
from kjbayes.core.families import FAMILIES
from kjbayes.regression.fitting.sparse import SparseData, pack_sparse
from kjbayes.regression.inputs.design import _zero_sum_basis
from studies import plain_estimates
from tests.regression.test_fits import quickly
from tests.support import TAU

ONE_PEAK = {"components": 1, "family": "von-mises"}
Z = pd.DataFrame({"z": np.linspace(0, 1, 500)})


def directions(degrees, **options):
    return quickly(kj.Events(degrees % 360, "degrees"), "z", Z, **ONE_PEAK | options)


def scatter(kappa):
    return np.degrees(np.random.default_rng(0).vonmises(0, kappa, len(Z)))


def assert_sound(table):
    # Two honest 90% intervals of the same rows can just miss each other, but not by a width.
    gap = np.maximum(table["lower"] - table["plain_upper"], table["plain_lower"] - table["upper"])
    near = gap < (table["plain_upper"] - table["plain_lower"]) / 2
    narrow = (table["width_ratio"] < 4) | (table["answer"] == "activity level")
    failed = table[~(table["cautioned"] | (near & narrow))]
    assert failed.empty, failed.to_string()


def test_a_sharp_peak_agrees_with_the_plain_estimates():
    table = plain_estimates.case("rate", "von-mises", 30, seed=0)
    assert not table["cautioned"].any()
    assert_sound(table)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [120, 5])
@pytest.mark.parametrize("kind", plain_estimates.KINDS)
def test_every_kind_of_fit_agrees_or_says_why(kind, spread):
    """The families take turns. `studies.plain_estimates` has every pairing."""
    turn = plain_estimates.KINDS.index(kind) + (spread == 5)
    table = plain_estimates.case(kind, list(FAMILIES)[turn % len(FAMILIES)], spread, seed=0)
    assert (table["cautioned"] == (spread == 5)).all()
    # Shares of whole bins need no excuse.
    table.loc[table["answer"].isin(["early share", "night share"]), "cautioned"] = False
    assert_sound(table)


def test_cells_keep_the_height_and_arcs_of_a_peak_of_five_minutes():
    peak = stats.norm(2.003, TAU / 288)
    curve = CellCurve(np.diff(peak.cdf(CELL_EDGES))[None])
    angles = np.linspace(1.9, 2.1, 41)
    np.testing.assert_allclose(curve.density(angles)[0], peak.pdf(angles), atol=0.03 * peak.pdf(2))
    arcs = np.diff(peak.cdf(angles))
    np.testing.assert_allclose(curve.arcs(angles + TAU)[0], arcs, atol=0.03 * arcs.max())


@pytest.mark.parametrize("turn", [180, 300])
def test_a_direction_that_turns_far_is_followed(turn):
    fit = directions(scatter(15) + turn * Z["z"])
    shift = fit.changes().loc[("z", "time 1")]
    assert shift["mean"] == pytest.approx(turn, abs=15)
    assert shift["sd"] < 10
    day = fit.at(z=0.1)
    share = kj.answers.share(day, (0.1 * turn - 20) % 360, 0.1 * turn + 20).draws.mean().item()
    assert share == pytest.approx(2 * stats.vonmises.cdf(np.radians(20), 15) - 1, abs=0.08)
    assert not day.cautions


@pytest.mark.slow
def test_two_peaks_that_pass_each_others_places_are_followed():
    fit = directions(scatter(15) + 200 * Z["z"] + 180 * (Z.index % 4 == 0), components=2)
    shifts = fit.changes().query("unit == 'degrees'")["mean"]
    assert shifts.tolist() == pytest.approx([200, 200], abs=25)


@pytest.mark.parametrize(
    ("degrees", "family"),
    [
        (scatter(20 * np.exp(-2.5 * Z["z"])), "von-mises"),
        (scatter(15) + 180 * Z["z"], "wrapped-cauchy"),
        (scatter(15) + 720 * Z["z"], "von-mises"),
    ],
    ids=["a spread that changes", "wrong tails that turn", "two whole turns"],
)
def test_what_cannot_be_followed_along_a_number_is_said_everywhere(degrees, family):
    fit = directions(degrees, family=family)
    assert not any("allow for it" in text for text in fit.problems)
    answer = kj.answers.share(fit.at(z=0.1), 340, 20)
    for texts in (fit.problems, answer.notes, fit.changes().attrs["notes"]):
        assert any("cannot be trusted for z" in text for text in texts)
    assert not fit.at().cautions


@pytest.mark.slow
def test_a_lack_of_fit_that_all_rows_share_needs_no_caution():
    fit = directions(scatter(15) + 90 * (Z.index % 2))
    assert any("allow for it" in text for text in fit.problems)
    assert not fit.at(z=0.1).cautions


@pytest.mark.slow
def test_rounded_events_are_scored_per_radian():
    degrees = (scatter(2) + 40 * Z["z"]) % 360
    rounded = kj.Events(5 * np.floor(degrees / 5), "degrees", resolution=5)
    exact, binned = directions(degrees), quickly(rounded, "z", Z, **ONE_PEAK)
    scores = [fit.waic().pointwise for fit in (exact, binned)]
    np.testing.assert_allclose(*scores, atol=0.25)


def test_stated_peaks_are_refused():
    priors = kj.Priors(peaks=[kj.Peak(90, sd=10)])
    with pytest.raises(ValueError, match="no stated peaks"):
        kj.regress(kj.Events(scatter(2) % 360, "degrees"), "z", Z, priors=priors)


@pytest.mark.parametrize("groups", [2, 3, 40])
def test_the_contrasts_between_groups_are_orthonormal_and_sparse(groups):
    basis = _zero_sum_basis(np.random.default_rng(0).random(groups))
    np.testing.assert_allclose(basis.T @ basis, np.eye(groups - 1), atol=1e-12)
    np.testing.assert_allclose(basis.sum(axis=0), 0, atol=1e-12)
    header = 1 + 2 * len(SparseData._fields)
    assert len(pack_sparse(basis)) <= header + 7 * (groups - 1)
