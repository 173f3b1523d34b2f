"""Reports on many counters: a page for each, and an index with small plots of each."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from kjbayes.core.days.goodness_of_fit import MATERIAL
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.results.storage import read
from kjbayes.report import years
from kjbayes.report.cards import counter_card
from kjbayes.report.fit import FitReport
from kjbayes.report.page import Card, Cards, Part, Readout, Section, Warnings, write_page
from kjbayes.report.suspect import NOTHING_SUSPECT
from kjbayes.report.volumes import CounterVolumes, Volumes
from kjbayes.report.wording import counted, some_of
from kjbayes.utils.alerts import collecting

_MOST_NAMED = 8


class Batch(NamedTuple):
    """What the reports of a batch share.

    `sites` has the title of each counter, by which the `volumes` know it. `noun` is the user's
    word for what was counted, and `shared_noun` the word that suits all the counters.
    """

    title: str
    sites: Mapping[Any, str]
    volumes: Volumes
    warned: Sequence[str]
    noun: str | None
    shared_noun: str
    holidays: Any


def write_reports(
    table: pd.DataFrame, folder: Path, batch: Batch, run_jobs: Callable[..., dict[Any, Any]]
) -> list[str]:
    """Write index.html, and a page beside each posterior that `sample_many` saved in `folder`.

    `run_jobs` is that of `batch.workers`, with its workers chosen.
    Returns a message for each page that could not be written.
    """
    counters = table.drop_duplicates("counter").set_index("counter")
    counters = counters.rename(index=dict(batch.sites))
    is_failed = counters["status"] == "failed"
    jobs = {
        site: (site, folder / file, batch.noun, batch.volumes.counters.get(site), batch.holidays)
        for site, file in counters.loc[~is_failed, "file"].items()
    }
    pages = run_jobs(_write_counter_page, jobs, "reports")

    cards = []
    unwritten = []
    for site in jobs:
        if isinstance(pages[site], BaseException):
            message = f"Its report could not be written: {pages[site]}"
            cards.append(Card(str(site), [counters.at[site, "status"]], [message]))
            unwritten.append(f"{site}: {message}")
        else:
            cards.append(pages[site])

    sections = [Section("In brief", _brief(counters, batch.volumes, cards))]
    volumes = volume_parts(batch.volumes, batch.shared_noun)
    if volumes:
        sections.append(Section("Volumes", volumes))
    if is_failed.any():
        reasons = counters.loc[is_failed, "problems"]
        failures = [Card(str(site), [], [reason]) for site, reason in reasons.items()]
        sections.append(Section("Not fitted", [Cards(failures)]))
    warnings = list(batch.warned)
    if batch.volumes.refusal:
        warnings.append(batch.volumes.refusal)
    if warnings:
        sections.append(Section("For an analyst: warnings", [Warnings(warnings)]))
    sections.append(Section("For a statistician: the fits", [_fits(counters)]))
    write_page(folder / "index.html", batch.title, sections)
    return unwritten


def _brief(counters: pd.DataFrame, volumes: Volumes, cards: list[Card]) -> list[Part]:
    text = f"{counted(len(counters), 'counter')}."
    failed = (counters["status"] == "failed").sum()
    if failed:
        text += f" {failed:,} could not be fitted."
    if not cards:
        return [text]
    return [
        f"{text} Each name leads to that counter's report.",
        *verdict(volumes),
        Cards(cards),
    ]


def verdict(volumes: Volumes) -> list[Part]:
    """Which of the counters have something suspect."""
    if not volumes.counters:
        return []
    suspect = [name for name, counter in volumes.counters.items() if len(counter.daily.stretches)]
    if not suspect:
        return [NOTHING_SUSPECT]
    text = (
        f"Some counts are suspect at {some_of(suspect, _MOST_NAMED)}. Colours mark them in the "
        "daily totals, where grey is a time with no counts. Check them against the sites' records. "
        "Figures include the suspect days unless they say otherwise."
    )
    return [Warnings([text])]


def volume_parts(volumes: Volumes, noun: str) -> list[Part]:
    """Tables of all the counters' years, and their caveats."""
    counters = {
        str(name): counter for name, counter in volumes.counters.items() if len(counter.as_counted)
    }
    if not counters:
        return []
    parts: list[Part] = []
    trend = years.trend_table(counters, noun)
    if len(trend.columns) > 1:
        parts.append(Readout(trend))
    parts.append(Readout(years.latest_table(counters, noun)))

    sites_of: dict[str, list[str]] = {}
    for name, counter in counters.items():
        for caveat in years.year_caveats(counter):
            sites_of.setdefault(caveat, []).append(name)
    caveats = []
    for caveat, names in sites_of.items():
        is_shared = len(names) == len(counters) > 1
        where = "All counters" if is_shared else some_of(names, _MOST_NAMED)
        caveats.append(f"{where}: {caveat}")
    return [*parts, Warnings(caveats)]


def _fits(counters: pd.DataFrame) -> str:
    text = status_totals(counters)
    poorly_fitted = (counters["misplaced"] > MATERIAL).sum()
    if poorly_fitted:
        text += (
            f" At {poorly_fitted:,}, the mixture alone misplaces over {MATERIAL:.0%} of the total. "
            "The figures and plots allow for that, and only the parameters carry it."
        )
    return text


def status_totals(counters: pd.DataFrame) -> str:
    """A sentence on a table with one row for each counter."""
    totals = ", ".join(f"{n} {status}" for status, n in counters["status"].value_counts().items())
    return f"{totals}."


def _write_counter_page(
    site: str, file: Path, noun: str | None, volumes: CounterVolumes | None, holidays: Any
) -> Card:
    with collecting() as warned:
        posterior = Posterior(read(file))
    report = FitReport(posterior, warned, noun, volumes, holidays)
    page = file.with_suffix(".html")
    write_page(page, site, report.sections())
    card = counter_card(site, report.day_plot, volumes, report.weekday_plot)
    lines = list(card.lines)
    if not posterior.converged:
        lines.append("The fit did not converge.")
    return card._replace(lines=lines, warnings=report.caveats, link=page.name)
