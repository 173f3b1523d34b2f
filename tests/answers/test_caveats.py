"""Every answer says what it is from, and gives its caveats."""

import pickle

import numpy as np
import pytest

import kjbayes as kj
from kjbayes import traffic
from kjbayes.answers.answer import Answer, Row
from kjbayes.core.results.caveats import unobserved_arcs
from kjbayes.utils.alerts import LastingNote
from tests.results.warning_patterns import LACK_OF_FIT
from tests.sampling.support import SHORT_RUN
from tests.support import HOUR, allowing, bin_shares, sample_with_misfit

OF_THE_WHOLE = {
    "share": lambda fit, **options: traffic.share(fit, 1, 3, **options),
    "busiest_hour": traffic.busiest_hour,
    "overlap": lambda fit, **options: kj.overlap(fit, fit, **options),
    "activity_level": kj.activity_level,
}
OF_EITHER_CURVE = OF_THE_WHOLE | {"peak_times": traffic.peak_times}
ALL = OF_EITHER_CURVE | {
    "components": traffic.components,
    "membership": lambda fit: traffic.membership(fit, 2),
}


@pytest.fixture(scope="module")
def short_run(weekdays):
    with allowing(LACK_OF_FIT, *SHORT_RUN):
        return kj.sample(weekdays, draws=15, chains=1, target_accept=0.9, seed=0)


@pytest.fixture(scope="module")
def daytime(kobe):
    counts = 1e6 * bin_shares(kobe, 48)
    counts[:10] = counts[40:] = np.nan
    with allowing(*SHORT_RUN):
        return kj.sample(kj.Counts(counts, unit="hours"), draws=200, target_accept=0.9, seed=0)


@pytest.mark.parametrize("name", ALL)
def test_a_failure_to_converge_is_repeated(short_run, name):
    answer = ALL[name](short_run)
    assert "did not converge" in repr(answer)
    assert "did not converge" in (answer - answer)._repr_html_()


def test_either_fit_of_a_pair_can_bring_a_caveat(short_run, weekday_posterior):
    assert "Warning" not in repr(traffic.share(weekday_posterior, 1, 3))
    assert "did not converge" in repr(kj.overlap(weekday_posterior, short_run))
    difference = traffic.share(weekday_posterior, 1, 3) - traffic.share(short_run, 1, 3)
    assert "did not converge" in repr(difference)


@pytest.mark.parametrize("name", OF_EITHER_CURVE)
def test_an_answer_names_its_curve(short_run, name):
    ask = OF_EITHER_CURVE[name]
    assert (ask(short_run).curve, ask(short_run, curve="mixture").curve) == ("data", "mixture")
    assert "curve='data'" in repr(ask(short_run))
    assert "curve='mixture'" in repr(ask(short_run, curve="mixture"))
    with pytest.raises(ValueError, match="Use 'data' or 'mixture'"):
        ask(short_run, curve="road")


@pytest.mark.parametrize("name", ALL)
def test_an_estimate_is_no_posterior(short_run, name):
    with pytest.raises(ValueError, match=r"takes a result of kj\.sample .* type Estimate"):
        ALL[name](short_run.map)


@pytest.mark.parametrize("name", [*OF_THE_WHOLE, "components", "membership"])
def test_what_rests_on_unobserved_time_warns(daytime, name):
    with pytest.warns(kj.FitWarning, match="Nothing was ever observed at 20:00–05:00"):
        assert "ever observed" in repr(ALL[name](daytime))


def test_places_in_observed_time_only_get_a_note(daytime):
    assert "ever observed" in repr(traffic.peak_times(daytime))
    assert "ever observed" in repr(traffic.membership(daytime, "12:00"))


@pytest.mark.parametrize(
    ("data", "unobserved"),
    [
        (lambda: kj.Counts(np.arange(9, 21) % 5 + 3, np.arange(7, 20), "hours"), [[19, 31]]),
        (lambda: kj.Counts([[5, np.nan, 7, 4], [np.nan, 3, 6, 2]], unit="hours"), []),
        (lambda: kj.Counts([np.nan, 5, np.nan, 7], unit="hours"), [[0, 6], [12, 18]]),
        (lambda: kj.Events([7.51, 9.2, 14.83], "hours", windows=[(7, 15)]), [[15, 31]]),
        (lambda: kj.Events([7.51, 9.2, 14.83], "hours"), []),
    ],
)
def test_unobserved_time_is_found_in_every_form_of_data(data, unobserved):
    with allowing("cannot identify"):
        found = unobserved_arcs(data()) / HOUR
    assert found == pytest.approx(np.reshape(unobserved, (-1, 2)))


@pytest.mark.slow
def test_hours_that_few_days_observed_get_a_note(weekdays):
    counts = weekdays.counts[:30].copy()
    counts[2:, 19:] = np.nan
    answer = traffic.share(sample_with_misfit(kj.Counts(counts, unit="hours"), seed=0), 19, 24)
    assert any("5 of the bins, starting with that at 19:00" in note for note in answer.notes)


def test_answers_for_directions_speak_of_directions(kobe):
    posterior = kj.sample(kj.Counts(1e6 * bin_shares(kobe, 36), unit="degrees"), seed=0)
    assert traffic.peak_times(posterior).title == "Peak directions"
    assert traffic.busiest_hour(posterior, 2).title == "Busiest sector of 30 degrees"
    assert traffic.peak_times(posterior).draws.mean().tolist() == pytest.approx(
        np.degrees(kobe.modes()), abs=0.2
    )
    for ask in ALL.values():
        text = repr(ask(posterior)).lower()
        assert not any(word in text for word in ("clock", "hour", "time", "day", ":0"))
    with pytest.raises(ValueError, match="at least one direction"):
        traffic.membership(posterior)


def test_a_difference_repeats_a_note_for_its_type_and_not_its_words():
    rows = [Row("total", np.arange(10.0))]
    notes = (LastingNote("Few days."), "Only of the first.")
    answer = Answer("Total", "hours", rows, notes=notes)
    difference = pickle.loads(pickle.dumps(answer)) - Answer("Total", "hours", rows)
    assert [note for note in difference.notes if note] == ["Few days."]
