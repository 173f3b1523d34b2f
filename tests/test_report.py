"""The command line's reports, as a real browser shows them."""

import io
import json
import re
import shutil
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import kjbayes as kj
from kjbayes.cli import main
from kjbayes.regression.contrasts import contrasts
from kjbayes.regression.inputs.design import designs_of
from kjbayes.report import years
from kjbayes.report.day import DayPlot
from kjbayes.report.headline import CountedDay
from kjbayes.report.page import (
    Card,
    Cards,
    Facts,
    Figure,
    Heading,
    Note,
    Readout,
    Section,
    Warnings,
    write_page,
)
from kjbayes.report.term_names import TermNames
from kjbayes.report.volumes import Volumes
from kjbayes.report.wording import noun_for
from kjbayes.utils.tables import Table
from tests.regression.days import dataset_of
from tests.support import EXAMPLES

MARKUP = "<b>A & \"B\"</b></title><script>document.title='ran'</script> $x^$ Münster"
NAMES = ["=1+1", f"../{MARKUP}", "dead"]
SHORT = ["--family", "von-mises", "--draws", 400, "--chains", 2]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    if (path := next(filter(None, map(shutil.which, names)), None)) is None:
        pytest.skip("no Chromium or Chrome is on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-gpu", "--disable-quic"]
        )


@pytest.fixture
def page(browser):
    """An offline tab, which fails its test if a page complains or asks for any other resource."""
    tab, troubles = browser.new_page(offline=True), []
    tab.on("request", lambda asked: asked.is_navigation_request() or troubles.append(asked.url))
    tab.on("console", lambda message: troubles.append(message.text))
    yield tab
    tab.close()
    assert troubles == []


def command(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([str(argument) for argument in arguments])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def hourly(weekdays, name):
    times = (weekdays.dates[:15, None] + np.arange(24).astype("m8[h]")).ravel()
    return pd.DataFrame({"time": times, name: weekdays.counts[:15].ravel().astype(int)})


def images_shown(page):
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert all(widths)
    return len(widths)


def test_the_report_of_a_fit_holds_what_was_printed(page, tmp_path, weekdays):
    hourly(weekdays, MARKUP).to_csv(tmp_path / "counts.csv", index=False)
    run = command(
        "fit", tmp_path / "counts.csv", "--count", MARKUP, *SHORT, "--out", tmp_path / "out"
    )
    saved = kj.load(tmp_path / "out" / "posterior.nc")
    # Away from its folder, the page must still be whole.
    page.goto((tmp_path / "out" / "report.html").rename(tmp_path / "sent.html").as_uri())

    text = page.inner_text("body")
    assert (run.status, page.title(), images_shown(page)) == (0, "counts", 4)
    assert f"{saved.data.n:,}" in text
    assert "<b>A & " in text
    assert all(clock in text for clock in kj.traffic.peak_times(saved).summary()["clock"])
    assert kj.traffic.busiest_hour(saved).summary().loc["start", "clock"] in text
    brief, means = page.inner_text("section"), weekdays.counts[:15].mean(axis=0)
    assert f"{means.sum():,.0f} counts a day" in brief
    assert f"16:00–17:00, with {means[16]:,.0f} counts" in brief
    # The lack of fit is told once, with the model, and as no failure of the answers.
    (lack_of_fit,) = run.err.replace("warning: ", "").splitlines()
    assert (text.count(lack_of_fit), page.locator(".warning").count()) == (1, 0)
    assert "fail" not in text
    assert not re.findall(r"\w=|\(\)|kj\.", " ".join(page.locator(".notes").all_inner_texts()))
    assert "vehicle" not in text
    assert text.index("For a statistician") < min(map(text.index, [lack_of_fit, "r_hat", "kappa"]))

    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


@pytest.mark.slow
def test_a_report_on_directions_says_why_its_model_was_chosen_and_nothing_of_hours(page, tmp_path):
    bearings = np.degrees(EXAMPLES["von-mises"].rvs(400, 0))
    pd.DataFrame({"bearing": bearings}).to_csv(tmp_path / "wind.csv", index=False)
    flags = ["--unit", "degrees", "--components", "auto", *SHORT, "--out", tmp_path]
    run = command("fit", tmp_path / "wind.csv", *flags)
    page.goto((tmp_path / "report.html").as_uri())
    tried = pd.read_csv(tmp_path / "comparison.csv", index_col="model")
    chosen = tried["chosen"].idxmax()
    assert (run.status, images_shown(page), len(tried) > 1) == (0, 4, True)
    assert chosen == f"von-mises {kj.load(tmp_path / 'posterior.nc').space.components}"
    for text in (page.inner_text("body"), run.out):
        assert f"{chosen} was chosen" in text
        assert "Peak directions" in text
        assert not any(word in text.lower() for word in ("hour", ":00", "of the day"))


@pytest.fixture(scope="module")
def many(tmp_path_factory, weekdays):
    folder, table = tmp_path_factory.mktemp("many"), hourly(weekdays, "vehicles")
    sites = [table.assign(site=name) for name in NAMES]
    sites[-1]["vehicles"] = 0
    pd.concat(sites).to_csv(folder / "sites.csv", index=False)
    flags = ["--by", "site", *SHORT, "--workers", 1, "--out", folder / "out"]
    return folder / "out", command("fit", folder / "sites.csv", *flags)


@pytest.mark.slow
def test_many_counters_with_names_that_a_spreadsheet_or_a_path_would_obey(many):
    out, run = many
    statuses = pd.read_csv(out / "summary.csv").groupby("counter")["status"].first()
    assert statuses.to_dict() == {"'=1+1": "converged", NAMES[1]: "converged", "dead": "failed"}
    assert run.status == 1
    assert "1 of 3 counters failed" in run.err
    assert {path.name for path in out.parent.iterdir()} == {"out", "sites.csv"}


@pytest.mark.slow
def test_the_index_has_a_small_plot_and_a_link_for_each_counter(page, many, weekdays):
    page.goto((many[0] / "index.html").as_uri())
    assert sorted(page.locator("article h3").all_inner_texts()) == sorted(NAMES)
    assert images_shown(page) == 2
    first, *_, last = page.locator("section").all_inner_texts()
    daily = f"{weekdays.counts[:15].sum() / 15:,.0f} vehicles a day"
    assert daily in page.locator("article", has_text="=1+1").inner_text()
    assert "1 could not be fitted" in first
    assert "2 converged, 1 failed. At 2, the mixture alone misplaces" in last
    reason = pd.read_csv(many[0] / "summary.csv")["problems"].iloc[-1]
    assert reason in page.locator("article", has_text="dead").inner_text()
    page.locator("article a", has_text="Münster").click()
    page.wait_for_selector("figure")
    assert (page.title(), page.inner_text("h1"), images_shown(page)) == (NAMES[1], NAMES[1], 4)


def test_text_stays_text_in_every_part_of_a_page(page, tmp_path):
    table = Table.of_rows({MARKUP: {MARKUP: MARKUP}}, title=MARKUP, notes=[MARKUP])
    figure = Figure.drawn(lambda ax: None, MARKUP, inches=(1, 1))
    card = Card(MARKUP, [MARKUP], [MARKUP], figure, link=MARKUP, flag=MARKUP)
    parts = [MARKUP, Facts([(MARKUP, MARKUP)]), table, figure, Warnings([f"{MARKUP}!"])]
    parts += [Heading(MARKUP), Note(MARKUP), Readout(table)]
    write_page(tmp_path / "page.html", MARKUP, [Section(MARKUP, [*parts, Cards([card]), "\udcff"])])
    page.goto((tmp_path / "page.html").as_uri())
    assert page.locator("b, script").count() == 0
    assert (page.title(), page.text_content("body").count(MARKUP)) == (MARKUP, 23)
    assert [image.get_attribute("alt") for image in page.locator("img").all()] == [MARKUP] * 2


@pytest.mark.slow
def test_the_report_of_a_pooled_regression(page, tmp_path, weekdays):
    table = hourly(weekdays, "vehicles")
    sites = [table.assign(site=MARKUP).drop(index=range(30, 34)), table.assign(site="007")]
    sites[1]["vehicles"] = np.random.default_rng(0).poisson(table["vehicles"] / 3)
    pd.concat(sites).to_csv(tmp_path / "sites.csv", index=False)
    sky = pd.DataFrame({"Datum": weekdays.dates[:15], "sky": ["a", "a", MARKUP] * 5})
    sky.to_csv(tmp_path / "sky.csv", sep=";", index=False)
    flags = ["--group", "site", "--covariates", tmp_path / "sky.csv", "--holidays", "US"]
    flags += ["--draws", 100, "--chains", 1, "--out", tmp_path / "out"]
    run = command("regress", tmp_path / "sites.csv", "sky", *flags)
    assert run.status == 0, run.err
    saved, effects = kj.load(tmp_path / "out" / "regression.nc"), tmp_path / "out" / "effects.csv"
    np.testing.assert_allclose(pd.read_csv(effects)["mean"], saved.effects()["mean"])
    filled = pd.read_csv(tmp_path / "out" / "filled.csv").query("basis == 'same day'")
    assert filled["start"].tolist() == ["06:00", "07:00", "08:00", "09:00"]

    page.goto((tmp_path / "out" / "report.html").as_uri())
    text = page.inner_text("body")
    assert (page.title(), images_shown(page) >= 5) == ("sites", True)
    assert page.locator("article h3").all_inner_texts() == [MARKUP, "007"]
    assert f"When sky is a rather than {MARKUP}" in page.inner_text("section")
    assert "did not converge" in text
    for warning in run.err.replace("warning: ", "").splitlines():
        assert warning.casefold() in text.casefold()


def made_up_road(path):
    """A toll on random days takes a fifth of the traffic, and delays the morning by 30 minutes."""
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
    days = pd.DataFrame({"toll": rng.random(120) < 0.5, "noise": rng.normal(size=120)}, dates)
    toll, hours = days[["toll"]].to_numpy(), np.arange(24) + 0.5
    shape = sum(np.exp(6 * np.cos((hours - top) * np.pi / 12)) for top in (7.5 + toll / 2, 17))
    totals = 10_000 * (1 - 0.2 * toll) * rng.lognormal(0, 0.02, (120, 1))
    counts = rng.poisson(totals * (shape + 20) / (shape + 20).sum(axis=1, keepdims=True))
    counts[40:45] = 0
    times = pd.date_range(dates[0], periods=counts.size, freq="h")
    pd.DataFrame({"time": times, "count": counts.ravel()}).to_csv(path / "road.csv", index=False)
    days.rename_axis("date").to_csv(path / "days.csv")
    return [path / "road.csv", "toll + noise", "--covariates", path / "days.csv", *SHORT]


@pytest.mark.slow
def test_a_regression_opens_with_what_changed_and_names_its_outages(page, tmp_path):
    run = command("regress", *made_up_road(tmp_path), "--noun", "bikes", "--out", tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    brief = page.inner_text("section")
    said = re.search(
        r"With toll\s+([\d.]+)% \S+ fewer bikes a day\. "
        r"The 07:\d\d peak is ([\d.]+) \S+ minutes later",
        brief,
    )
    assert float(said[1]) == pytest.approx(20, abs=2)
    assert float(said[2]) == pytest.approx(30, abs=4)
    assert re.search(r"No clear change\s+For each unit of noise", brief)
    assert re.search(r"10 Feb – 14 Feb 2024\s+Nothing was counted \(5 days\)", brief)
    # The peak that is said to move is the one that the text and the plot name.
    (moved,) = re.findall(r"The (07:\d\d) peak is [\d.]+ \S+ minutes", brief)
    assert re.search(rf"Middles of the peaks\s+{moved} ", brief)
    assert run.out.index("With toll") < run.out.index("Changes:") < run.out.index("Effects:")
    saved = kj.load(tmp_path / "regression.nc").changes()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "changes.csv")["mean"], saved["mean"])


@pytest.mark.slow
def test_a_regression_can_leave_out_outages_and_choose_its_size(tmp_path):
    flags = ["--without-outages", "--components", "auto", "--json"]
    about = json.loads(command("regress", *made_up_road(tmp_path), *flags).out)
    assert not any("outage" in warning for warning in about["warnings"])
    assert about["changes"][0]["mean"] == pytest.approx(-20, abs=2)
    assert "peak 2" in [row["quantity"] for row in about["summary"]]


def test_the_first_figures_are_plain_means_whatever_is_missing():
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=28)
    quarters = np.arange(96) / 4
    usual = 20 + 90 * np.exp(-((quarters - 7.6) ** 2)) + 70 * np.exp(-((quarters - 17.1) ** 2))
    table = pd.DataFrame(rng.poisson(np.outer(1 + (dates.day_of_week < 5), 50 * usual)), dates)
    table = table.mask(rng.random(table.shape) < 0.02)
    hours = table[dates.day_of_week < 5].mean().rolling(4).sum()
    data = kj.Counts(table.to_numpy(), unit="hours", dates=dates)
    assert CountedDay.of(data).columns() == {
        "daily": pytest.approx(table.mean().sum()),
        "am_start": "07:15",
        "am_volume": pytest.approx(hours[:48].max()),
        "pm_start": "16:45",
        "pm_volume": pytest.approx(hours[48:].max()),
    }
    daytime = CountedDay.of(kj.Counts(table.to_numpy()[:, 28:76], np.arange(28, 77) / 4, "hours"))
    assert np.isnan(daytime.columns()["daily"])
    assert daytime.daily("cars").endswith("cars a day, in the 12 hours counted")


@pytest.mark.parametrize(
    ("columns", "noun"),
    [
        (["volume"], "counts"),
        (["Carnation St"], "counts"),
        (["TotalVehicles"], "vehicles"),
        (["Bike North", "Bike South"], "cyclists"),
        (["Bike North", "Ped North"], "counts"),
        (["peds_and_bikes"], "counts"),
        (["pedestrians"], "pedestrians"),
    ],
)
def test_what_was_counted_is_named_only_if_the_columns_say(columns, noun):
    times = pd.date_range("2024-01-01", periods=48, freq="h")
    counts = np.random.default_rng(0).poisson(100, (48, len(columns)))
    table = pd.DataFrame(counts, columns=columns).assign(time=times)
    assert noun_for(kj.read(table, count=columns)) == noun


def test_a_busy_log_is_not_taken_for_vehicles():
    seconds = np.sort(np.random.default_rng(0).integers(0, 2 * 86400, 5000))
    assert (
        noun_for(kj.Events(np.datetime64("2024-01-01", "s") + seconds.astype("m8[s]"))) == "events"
    )


def test_a_busiest_hour_that_crosses_noon_is_given():
    usual = 20 + 90 * np.exp(-((np.arange(96) / 4 - 11.875) ** 2))
    day = CountedDay(np.linspace(0, 2 * np.pi, 97), usual, 1)
    assert dict(day.facts("cars"))["Busiest hour"].startswith("11:30–12:30")


def test_no_total_is_given_where_none_is_known():
    rng, start = np.random.default_rng(0), np.datetime64("2024-01-01", "s")
    seen = start + np.sort(rng.integers(0, 100 * 86400, 150)).astype("m8[s]")
    watched = kj.Events(seen, windows=[("2024-01-01", "2024-04-10")])
    assert CountedDay.of(watched).daily(noun_for(watched)) == "1.5 events a day"
    weighted_terms = kj.Counts(rng.poisson(500, 24), unit="hours")
    for data in (
        kj.Events(seen),
        weighted_terms,
        kj.Counts(rng.poisson(500, (5, 24)), unit="degrees"),
    ):
        assert CountedDay.of(data) is None


def two_years():
    """Hourly means, which make 1,000 on each day of 2017 and 1,200 on each of 2018."""
    times = pd.date_range("2017-01-01", "2018-12-31 23:00", freq="h")
    shape = 1 + sum(8 * np.exp(-(((times.hour - top) / 1.5) ** 2)) for top in (8, 17))
    shape = shape.to_numpy() / shape[:24].to_numpy().sum()
    return pd.Series(shape * np.where(times.year == 2017, 1000, 1200), times)


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    """The reports of a folder with a sound counter, a runaway one, and one that lacks a summer."""
    folder = tmp_path_factory.mktemp("office") / "Riverside"
    folder.mkdir()
    means = {name: two_years() for name in ("Quay", "Mill Lane", "Ferry")}
    means["Mill Lane"]["2018-03-05":"2018-03-14"] *= 30
    means["Ferry"] = means["Ferry"].drop(means["Ferry"]["2018-06-01":"2018-09-09"].index)
    means["Quay"]["2018-07-04":"2018-07-04"] /= 2
    rng = np.random.default_rng(0)
    for name, mean in means.items():
        table = pd.DataFrame({"time": mean.index, "bikes": rng.poisson(mean)})
        table.to_csv(folder / f"{name}.csv", index=False)
    out = folder / "results"
    run = command("fit", "--holidays", "US", folder, *SHORT, "--workers", 1, "--out", out)
    assert run.status == 0, run.err
    return out


def opened(page, folder, site):
    page.goto((folder / "index.html").as_uri())
    page.get_by_role("link", name=site).click()
    page.wait_for_selector("figure")
    return page.inner_text("section")


@pytest.mark.slow
def test_a_report_opens_with_what_is_suspect_and_gives_the_year_both_ways(page, office):
    brief = opened(page, office, "Mill Lane")
    assert page.title() == "Mill Lane"
    assert page.locator("img").first.get_attribute("alt") == "The total of each day."
    assert re.search(r"5 Mar – 14 Mar 2018\s+(29|30|31) times the usual count", brief)
    said = re.search(
        r"In 2018, the average day had (\S+) cyclists with .*?, and (\S+) without", brief
    )
    figures = [float(text.replace(",", "")) for text in said.groups()]
    assert figures == pytest.approx([1200 * (365 + 290) / 365, 1200], rel=0.01)
    assert "The suspect days hold 3" in page.inner_text("body")


@pytest.mark.slow
def test_a_counters_own_report_has_its_warnings_and_no_others(page, office):
    for site in ("Ferry", "Quay"):
        brief = opened(page, office, site)
        assert ("not seen" in brief) == (site == "Ferry")
        assert "No day looks suspect" in brief
    page.goto((office / "index.html").as_uri())
    assert page.title() == "Riverside"
    assert "suspect at Mill Lane." in page.inner_text("section")
    assert re.search(r"Ferry: In 2018, .* not seen", page.inner_text("body"))


@pytest.mark.slow
def test_a_managers_sections_fit_a_printed_page_and_have_no_jargon(page, office):
    page.set_viewport_size({"width": 700, "height": 900})
    page.emulate_media(media="print")
    for file in office.glob("*.html"):
        page.goto(file.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 700
        opening = page.inner_text("body").split("For a")[0]
        assert not re.findall(r"component|mixture|vehicle|\.csv|\w=|\(\)|--|kj\.", opening)


@pytest.mark.slow
def test_holidays_are_no_weekdays_in_a_batchs_volumes(office):
    volumes = pd.read_csv(office / "volumes.csv", index_col=["counter", "year"])
    hours = pd.read_csv(office.parent / "Quay.csv", index_col="time", parse_dates=True)["bikes"]
    days = hours["2018":"2018"].resample("D").sum()
    holidays = USFederalHolidayCalendar().holidays("2018-01-01", "2018-12-31")
    weekdays = days[days.index.day_of_week < 5]
    assert volumes.loc[("Quay", 2018), "weekday"] == pytest.approx(weekdays.drop(holidays).mean())
    assert weekdays.drop(holidays).mean() > weekdays.mean() + 1


def test_a_peak_whose_draws_straddle_a_dip_is_given_no_time(weekdays):
    curve = SimpleNamespace(arcs=lambda edges: np.diff(edges - 0.4 * np.sin(2 * edges))[None])
    rows = {"mean": [6.0, 12.0], "lower": [5.5, 6.0], "upper": [6.5, 18.0]}
    peaks = pd.DataFrame(rows | {"clock": ["06:00 (05:30–06:30)", "12:00 (06:00–18:00)"]})
    plot = DayPlot(curve, weekdays, "cars", peaks)
    assert plot.peaks_in_words() == "06:00 (05:30–06:30), unclear (06:00–18:00)"
    ax = matplotlib.figure.Figure().add_subplot()
    plot.draw(ax, "")
    assert (
        ", ".join(text.get_text().replace("\n", " ") for text in ax.texts) == plot.peaks_in_words()
    )
    (dots,) = (line for line in ax.lines if line.get_label() == "peak")
    assert dots.get_xdata() == pytest.approx([6])


@pytest.mark.parametrize(
    ("formula", "last"),
    [
        ("`wind speed`", "For each unit of wind speed"),
        ("I(x / 1000)", "For each 0.001 of x over 1000"),
        ("scale(snow)", "For each standard deviation of snow"),
        ("log(z)", "For each 2.72-fold rise in z"),
        ("I(x ** 2)", "For each unit of x squared"),
        ("I(x < -1)", "When x is under −1"),
        ("I(sky == 'wet')", "When sky is wet"),
        ("T(road, 'shut')", "When road is open rather than shut"),
        ("road * x", "When road is shut and for each unit of x, beyond their separate effects"),
        ("bs(z, df=4)", "When z is 2.7 rather than 2"),
        ("weekday", "Sunday against Monday"),
        ("day_off", "On a day off"),
        ("trend", "Each year, though the data span only 0.54"),
    ],
)
def test_terms_are_named_in_words(formula, last):
    (design,) = designs_of(dataset_of(formula))
    labels = [contrast.label for contrast in contrasts(design, groups=False)]
    names = TermNames(design)
    assert names.name(labels[-1]) == last
    assert not set(names.subject(labels[-1])) & set("()[]_*:")


def test_a_year_of_zeros_is_not_passed_off_as_a_figure_nor_left_to_fill_the_next():
    mean = two_years()["2017-11-01":"2018-10-31"]
    counts = np.random.default_rng(0).poisson(mean * (mean.index.year == 2018)).reshape(-1, 24)
    with pytest.warns(kj.DataWarning, match="outage"):
        data = kj.Counts(counts, unit="hours", dates=mean.index[::24])
    volumes = Volumes.of({None: data}).counters[None]
    latest, before = years.headline(volumes, "bikes").split(". ")
    assert before.endswith("every day that was counted is suspect.")
    sound = re.search(r"and (\S+) without", latest)[1]
    assert float(sound.replace(",", "")) == pytest.approx(1200, rel=0.02)
