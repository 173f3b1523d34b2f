"""What a report says of one fit."""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from typing import Any

import pandas as pd
from matplotlib import figure

from kjbayes import traffic
from kjbayes.core.comparison.table import plot_compare
from kjbayes.core.data.caveats.outages import outage_note
from kjbayes.core.estimation.checks import check_data
from kjbayes.core.results.posterior import Posterior
from kjbayes.report import years
from kjbayes.report.day import DayPlot, WeekdayPlot
from kjbayes.report.headline import CountedDay
from kjbayes.report.page import Facts, Figure, Heading, Note, Part, Readout, Section, Warnings
from kjbayes.report.sections import (
    all_suspect_section,
    cautions,
    check_verdict,
    data_section,
    for_readers,
    model_facts,
    parameters_key,
    reading_warnings,
    settings_facts,
    split_off_lack_of_fit,
    warnings_section,
)
from kjbayes.report.suspect import facts_of
from kjbayes.report.volumes import CounterVolumes, Volumes
from kjbayes.report.wording import amount, counted, noun_for, places_in
from kjbayes.utils.alerts import collecting
from kjbayes.utils.tables import Table

# The morning peak, the middle of the day, the evening peak and the night, as on most roads.
_PERIOD_EDGES = ("06:00", "10:00", "15:00", "19:00", "06:00")
# What each table of `answer_tables` shows.
_ANSWER_KEYS = {
    "peaks": "Each peak is a high point of the fitted curve, which ripples in the counts can move.",
    "busiest_hour": "When the fitted curve's busiest 60 minutes start, and their share of the day.",
    "shares": "The share of the day's total in each period, from the fitted curve.",
    "components": "The model's components are parts of a curve, and need not be kinds of trip.",
}


class FitReport:
    """A posterior's answers, warnings and figures, each worked out once for screen and files.

    `warned` holds what was raised on the way to the fit, and `noun` says what was counted. In a
    batch, the `volumes` are this counter's part of what all the counters gave together.
    """

    def __init__(
        self,
        posterior: Posterior,
        warned: Iterable[str] = (),
        noun: str | None = None,
        volumes: CounterVolumes | None = None,
        holidays: Any = None,
    ) -> None:
        data = posterior.data
        self.posterior = posterior
        self.noun = noun or noun_for(data)
        self._volumes = volumes
        self._holidays = holidays
        with collecting() as raised:
            self.counted = CountedDay.of(data, holidays)
            check_data(data, posterior.space)
            self.answers = answer_tables(posterior)
        self._outages = outage_note(data)
        messages = [*reading_warnings(data), *warned, self._outages, *posterior.problems, *raised]
        self.warnings = list(dict.fromkeys(filter(None, messages)))
        self.caveats, self._lack_of_fit = split_off_lack_of_fit(self.warnings, [posterior.check()])

    @cached_property
    def alone(self) -> Volumes:
        """The volumes of a counter that is in no batch."""
        data = {} if self._volumes is not None else {None: self.posterior.data}
        return Volumes.of(data, self._holidays)

    @property
    def volumes(self) -> CounterVolumes | None:
        return self._volumes or self.alone.counters.get(None)

    @property
    def by_year(self) -> CounterVolumes | None:
        """The volumes, if the counts are long enough for the headlines to be by year."""
        return self.volumes if self.volumes is not None and self.volumes.is_by_year else None

    @property
    def volume_warnings(self) -> list[str]:
        """Those of a short, sound count only say that it is no year, and are left as notes."""
        is_suspect = "suspect" in self.alone.tables
        return self.alone.warnings if self.by_year is not None or is_suspect else []

    @property
    def check_line(self) -> str:
        return f"Check of fit: {check_verdict(self.posterior.check())}."

    @property
    def modes_line(self) -> str:
        """Tells the components' modes, which a summary calls `peak`, from the curve's peaks."""
        unit = self.posterior.data.unit
        summary = self.posterior.summary()
        modes = summary[summary.index.str.startswith("peak ")].sort_values("mean")
        peaks = self.day_plot.peaks_in_words(intervals=False)
        return (
            f"Quote the peaks of the counts ({peaks}), and not the modes of the mixture's "
            f"components ({places_in(modes, unit, intervals=False)}). A mode is a parameter of "
            "one component, and its interval does not allow for the mixture's lack of fit."
        )

    @cached_property
    def day_plot(self) -> DayPlot:
        """It shows peak hours where the text gives those of the same days."""
        hours = {}
        if self.by_year is None and self.counted is not None and self.counted.weekdays is None:
            hours = self.counted.peak_hours()
        posterior = self.posterior
        peaks = self.answers["peaks"]
        return DayPlot(posterior.curve(), posterior.data, self.noun, peaks, list(hours.values()))

    @cached_property
    def weekday_plot(self) -> WeekdayPlot | None:
        """None unless the text gives peak hours of other days than `day_plot` shows."""
        if self.by_year is not None:
            return years.weekday_plot(self.by_year)
        if self.counted is None or self.counted.weekdays is None:
            return None
        hours = list(self.counted.peak_hours().values())
        return WeekdayPlot(self.counted.weekdays, hours, "The average weekday.")

    @cached_property
    def fit_figure(self) -> Figure:
        """The curve that the answers come from, over the mixture behind it."""
        polar = self.posterior.data.unit != "hours"
        canvas = figure.Figure(figsize=(7.5, 9.6) if polar else (9, 8), layout="constrained")
        above, below = canvas.subplots(2, subplot_kw={"polar": polar})
        self.day_plot.draw(above, "The counts, and their peaks with 90% intervals")
        self.posterior.plot(below, polar=polar)
        title = "Behind that curve: the mixture's components, whose modes are not the peaks"
        below.set_title(title, loc="left", fontsize="medium")
        return Figure.of(canvas, "The fitted curve, and the mixture behind it.")

    @cached_property
    def check_figure(self) -> Figure:
        return Figure.drawn(
            self.posterior.plot_ppc,
            "The data beside what the fit predicts. Red bars mark totals outside their intervals.",
        )

    def sections(self, *more: Section) -> list[Section]:
        """The whole report: the answers, then how they were found, with any `more` sections."""
        posterior = self.posterior
        sections = [Section("In brief", self._brief())]
        if posterior.data.unit == "hours":
            sections.append(Section("Through the day", self._through_the_day()))
        if self.volumes is not None and self.by_year is None and len(self.volumes.as_counted):
            sections.append(Section("Volumes", years.year_parts(self.volumes, self.noun)))

        messages = [*self.caveats, *self.volume_warnings, self.alone.refusal]
        has_suspect = self.volumes is not None and len(self.volumes.daily.suspect_dates) > 0
        sections += all_suspect_section(self.volumes)
        sections += warnings_section(messages, has_suspect=has_suspect)
        sections.append(data_section(posterior.data, self.warnings))
        sections.append(Section("For a statistician: the model", self._model()))
        sections.append(Section("Estimates and parameters", self._estimates()))
        if posterior.comparison is not None:
            sections.append(comparison_section("Why this model", posterior.comparison))
        return [*sections, *more, Section("To repeat it", [self._settings()])]

    def for_console(self) -> list[str | Table]:
        """The report's opening, without its plots."""
        parts: list[str | Table] = []
        rows = self._peak_facts()
        if self.volumes is not None and len(self.volumes.daily.stretches):
            facts = facts_of(self.volumes.daily.stretches)
            lines = [f"  {dates}: {seen}" for dates, seen in facts]
            parts.append("\n".join(["What is suspect", *lines]))
        if self.by_year is not None:
            parts.append(years.year_table(self.by_year, self.noun))
            parts += years.year_caveats(self.by_year)
        elif self.counted is not None:
            rows = self.counted.facts(self.noun) + rows
        return [*parts, "\n".join(f"{label}: {text}" for label, text in rows)]

    def _brief(self) -> list[Part]:
        volumes = self.volumes
        parts: list[Part] = []
        if self.by_year is not None and self.counted is not None:
            # Counts of part of the day give no year's figure.
            fallback = f"There were {self.counted.line(self.noun)}."
            parts.append(years.headline(self.by_year, self.noun) or fallback)
        if volumes is not None:
            parts += volumes.daily.parts(self.noun)
        if self.by_year is not None:
            parts += years.year_parts(self.by_year, self.noun)
        elif self.counted is not None:
            parts += [Heading("On the days counted"), Facts(self.counted.facts(self.noun))]
        else:
            parts.append(Facts(self._peak_facts()))

        # The suspect stretches above say all that the warning of outages does.
        is_screened = volumes is not None and len(volumes.daily.stretches) > 0
        caveats = [text for text in self.caveats if not (is_screened and text == self._outages)]
        parts += cautions(caveats, converged=self.posterior.converged, is_screened=is_screened)

        if self.posterior.data.unit != "hours":
            parts.append(self.day_plot.figure())
        elif self.weekday_plot is not None:
            parts.append(self.weekday_plot.figure(self.noun))
        return parts

    def _peak_facts(self) -> list[tuple[str, str]]:
        rows = []
        has_peak_hours = self.counted is not None and bool(self.counted.peak_hours())
        if "busiest_hour" in self.answers and not has_peak_hours:
            start = self.answers["busiest_hour"].loc["start", "clock"]
            share = _share(self.answers["busiest_hour"].loc["share"])
            rows.append(("Busiest hour", f"from {start}, with {share} of the day"))
        peaks = self.day_plot.peaks_in_words()
        return [*rows, ("Peaks", f"{peaks}, with 90% intervals in brackets")]

    def _through_the_day(self) -> list[Part]:
        parts: list[Part] = []
        if self.counted is not None:
            parts.append(Facts(self._peak_facts()))
            basis = f"This section is of all {counted(self.counted.days, 'day')} together"
            if self.counted.weekdays is not None:
                basis += ", working days and days off alike"
            parts.append(Note(f"{basis}."))
        if self.volumes is not None:
            parts += self.volumes.daily.weight_caution()
        return [*parts, self.day_plot.figure(), Readout(self._periods())]

    def _periods(self) -> Table:
        rows = {}
        for period, row in self.answers["shares"].iterrows():
            rows[period] = {"share of the day": _share(row)}
            if self.counted is not None and self.counted.is_whole:
                rows[period][f"{self.noun} a day"] = amount(row["mean"] * self.counted.total)
        by_period = Table(pd.DataFrame(rows))
        by_period.attrs.update(title="", notes=["From the fitted curve, with 90% intervals."])
        return by_period

    def _model(self) -> list[Part]:
        posterior = self.posterior
        title = posterior.space.title
        if posterior.comparison is not None:
            title += ", chosen by comparison"
        polar = posterior.data.unit != "hours"
        mixture = Figure.drawn(
            lambda ax: posterior.plot(ax, polar=polar),
            "The mixture alone, with its components. The fitted curve above adds what it misses.",
            inches=(7.5, 5.2) if polar else (9, 4.6),
            polar=polar,
        )
        return [
            model_facts(title, posterior.converged, posterior.check()),
            Warnings(self._lack_of_fit, quiet=True),
            self.modes_line,
            mixture,
            self.check_figure,
        ]

    def _estimates(self) -> list[Part]:
        tables = [for_readers(table, _ANSWER_KEYS[name]) for name, table in self.answers.items()]
        summary = for_readers(self.posterior.summary(), parameters_key(self.posterior.data.unit))
        return [*tables, summary]

    def _settings(self) -> Facts:
        trace = self.posterior.trace
        facts = settings_facts(trace.seed, self.posterior.priors, trace.settings, trace.versions)
        holidays = "none given" if self._holidays is None else str(self._holidays)
        return facts if self.volumes is None else Facts([*facts.rows, ("Holidays", holidays)])


def _share(row: pd.Series) -> str:
    return f"{row['mean']:.1%} ({row['lower']:.1%}–{row['upper']:.1%})"


def answer_tables(posterior: Posterior) -> dict[str, Table]:
    """The usual answers by name. Directions get none that speaks of hours."""
    tables = {"peaks": traffic.peak_times(posterior).summary()}
    if posterior.data.unit == "hours":
        tables["busiest_hour"] = traffic.busiest_hour(posterior).summary()
        shares = [traffic.share(posterior, *ends).summary() for ends in pairwise(_PERIOD_EDGES)]
        tables["shares"] = Table(pd.concat(shares))
        tables["shares"].attrs.update(shares[0].attrs)
    return tables | {"components": traffic.components(posterior).summary()}


def comparison_section(heading: str, table: Table) -> Section:
    return Section(heading, [table, comparison_figure(table)])


def comparison_figure(table: Table) -> Figure:
    return Figure.drawn(
        lambda ax: plot_compare(table, ax),
        "How much worse than the best each model predicts data that were left out.",
        inches=(8, 1.6 + 0.27 * len(table)),
    )
