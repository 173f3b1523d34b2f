"""What a report says of a regression."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import figure

from kjbayes import traffic
from kjbayes.core.data.caveats.outages import outage_note
from kjbayes.core.data.caveats.suspect_days import suspect_warning
from kjbayes.core.data.variation import ENOUGH_DAYS
from kjbayes.regression.fit import Regression
from kjbayes.regression.inputs.rows import DayRows
from kjbayes.regression.plots import effects_size
from kjbayes.report import years
from kjbayes.report.cards import counter_card
from kjbayes.report.changes import CHOICE_NOTE, LevelChanges
from kjbayes.report.counters import verdict, volume_parts
from kjbayes.report.day import DayPlot
from kjbayes.report.headline import CountedDay
from kjbayes.report.page import (
    Cards,
    Facts,
    Figure,
    Heading,
    Note,
    Part,
    Readout,
    Section,
    Warnings,
)
from kjbayes.report.sections import (
    all_suspect_section,
    cautions,
    data_section,
    for_readers,
    model_facts,
    parameters_key,
    reading_warnings,
    settings_facts,
    split_off_lack_of_fit,
    warnings_section,
)
from kjbayes.report.volumes import Volumes
from kjbayes.report.wording import amount, date_in_words, noun_for, place_labels
from kjbayes.traffic.bins import is_whole_day
from kjbayes.utils.alerts import collecting
from kjbayes.utils.tables import Table

_MOST_UNUSUAL_DAYS = 15
_MOST_PLOTS = 6
# A variable with more levels than this would crowd its plot, and gets none.
_MOST_CURVES = 6
# More small plots than this would take minutes to draw, and megabytes to hold.
_MOST_CARDS = 120
_EFFECTS_KEY = (
    "These are the mixture's coefficients. The section “Changes” says what happens to the counts."
)
_ANNUAL_KEY = "The annual average daily total, with its gaps filled."


class RegressionReport:
    """A regression's answers and warnings.

    `warned` holds what was raised on the way to the fit, and `noun` says what was counted.
    """

    def __init__(
        self,
        fit: Regression,
        warned: Sequence[str] = (),
        noun: str | None = None,
        holidays: Any = None,
    ) -> None:
        self.fit = fit
        rows = fit.dataset.rows
        groups = fit.dataset.groups.values()
        self.noun = noun or noun_for(*groups)
        # The report's opening says all that these two warnings do.
        suspect = suspect_warning(fit.dataset.groups, fit.dataset.calendar)
        self._screen_warnings = {outage_note(fit.data), suspect}
        with collecting() as raised:
            self.levels = [_Level(fit, k, self.noun) for k in range(len(fit.submodels))]
            self.tables = _traffic_tables(fit)

        self.volumes = Volumes()
        if isinstance(rows, DayRows):
            self.volumes = Volumes.of(fit.dataset.groups, holidays, fit)
        self._lone = self.volumes.counters.get(None)

        read = [text for data in groups for text in reading_warnings(data)]
        # A group's warning has been given already, under its name.
        read = [text for text in read if not any(text in given for given in warned)]
        self.warnings = list(dict.fromkeys([*read, *warned, *fit.caveats, *fit.problems, *raised]))

    def in_words(self) -> str:
        """The changes that matter, for a console."""
        lines = []
        for level in self.levels:
            if level.title:
                lines.append(level.title)
            lines += [f"{name}: {text}" for name, text in level.changes.facts()]
        return "\n".join(fill(line, 100, subsequent_indent="    ") for line in lines)

    def sections(self) -> list[Section]:
        """The answers, and then how they were found."""
        fit = self.fit
        first = fit.submodels[0]
        caveats, lack_of_fit = split_off_lack_of_fit(
            self.warnings, [submodel.check for submodel in fit.submodels]
        )
        sections = [Section("In brief", self._brief(caveats))]
        if any(level.changes.terms for level in self.levels):
            sections.append(Section("Changes", self._changes()))
        volumes = self._volume_parts()
        if volumes:
            sections.append(Section("Volumes and days", volumes))
        if "group" in fit.dataset.variables:
            sections.append(Section("Each group", self._groups()))

        counters = self.volumes.counters.values()
        has_suspect = any(len(counter.daily.suspect_dates) for counter in counters)
        sections += all_suspect_section(self._lone)
        sections += warnings_section([*caveats, self.volumes.refusal], has_suspect=has_suspect)

        summary = for_readers(fit.summary(), parameters_key(fit.dataset.rows.unit))
        model: list[Part] = [self._model(), Warnings(lack_of_fit, quiet=True), self._ppc()]
        settings = settings_facts(fit.seed, first.priors, first.settings, fit.versions)
        return [
            *sections,
            self._data(),
            Section("For a statistician: the model", model),
            Section("Coefficients and parameters", [*self._effects(), summary]),
            Section("To repeat it", [settings]),
        ]

    def _brief(self, caveats: Sequence[str]) -> list[Part]:
        lone = self._lone
        parts: list[Part] = []
        if lone is None:
            parts += verdict(self.volumes)
        else:
            headline = years.headline(lone, self.noun) if lone.is_by_year else ""
            if headline:
                parts.append(headline)
            parts += lone.daily.parts(self.noun)

        is_screened = "suspect" in self.volumes.tables
        others = [text for text in caveats if not (is_screened and text in self._screen_warnings)]
        parts += cautions(others, converged=self.fit.converged, is_screened=is_screened)

        for level in self.levels:
            parts += [Heading(level.title or "The average day"), Facts(level.facts())]
            parts.append(level.plot.figure())
            if level.changes.terms:
                heading = f"{level.title}: what changes" if level.title else "What changes"
                parts += [Heading(heading), Facts(level.changes.facts())]

        if not any(level.changes.terms for level in self.levels):
            return [*parts, Note("Brackets hold 90% intervals.")]
        note = CHOICE_NOTE
        if not self.fit.submodels[0].has_total:
            note += " Heights are of shares, since no total is known."
        return [*parts, Note(note)]

    def _changes(self) -> list[Part]:
        """A table for each level, and plots of the variables with the largest clear changes."""
        levels = [level for level in self.levels if level.changes.terms]
        parts: list[Part] = [level.changes.table(level.title) for level in levels]

        clear = [change for level in levels for change in level.changes.clear]
        clear.sort(key=lambda change: -change.size)
        stems = {label: stem for level in levels for label, stem in level.changes.stems.items()}
        variables = list(dict.fromkeys(stems[change.term] for change in clear))
        for variable in variables[:_MOST_PLOTS]:
            shown = [level for level in levels if level.labels_of(variable)]
            if all(len(level.labels_of(variable)) <= _MOST_CURVES for level in shown):
                label = shown[0].labels_of(variable)[0]
                parts.append(Heading(shown[0].changes.names.subject(label)))
                parts.append(self._change_figure(variable, label, shown))
        return parts

    def _change_figure(self, term: str, label: str, levels: list["_Level"]) -> Figure:
        canvas = figure.Figure(figsize=(9, 4.8 * len(levels)), layout="constrained")
        axes = np.ravel(self.fit.plot_changes(term, canvas.subplots(len(levels))))
        for ax, level in zip(axes, levels, strict=True):
            ax.set_title(level.title, loc="left", fontsize="medium", parse_math=False)
            if self.fit.submodels[0].has_total and self.fit.dataset.rows.unit == "hours":
                ax.set_ylabel(f"{self.noun} an hour", parse_math=False)
            if level.changes.names.is_flag(label):
                # The plot's legend has the formula's spelling of the term.
                for text, words in zip(ax.get_legend().texts, ("without", "with"), strict=False):
                    text.set_text(words)
        return Figure.of(canvas, "The days compared, with all else averaged, and 90% bands.")

    def _model(self) -> Facts:
        fit = self.fit
        separate = f", one for each value of {fit.by}" if fit.by else ""
        title = fit.submodels[0].layout.space.title + separate
        about = [("Formula", fit.formula), ("Data", " ".join(fit.description))]
        return Facts([*about, *model_facts(title, fit.converged, fit.check()).rows])

    def _data(self) -> Section:
        if not isinstance(self.fit.data, dict):
            return data_section(self.fit.data, self.warnings)
        rows = []
        for key, data in self.fit.data.items():
            first_lines = data.description_lines()[:3]
            rows.append((str(key), "; ".join(first_lines)))
        return Section("For an analyst: what was read", [Facts(rows)])

    def _effects(self) -> list[Part]:
        table = self.fit.effects()
        if table.empty:
            return ["The formula has no terms."]
        terms = table.index.droplevel("quantity").unique()
        sizes = [len(terms)]
        if self.fit.by is not None:
            sizes = list(terms.to_frame().groupby(level=0, sort=False).size())
        inches, heights = effects_size(sizes)
        canvas = figure.Figure(figsize=inches, layout="constrained")
        self.fit.plot_effects(canvas.subplots(len(heights), 2, height_ratios=heights, sharey="row"))
        caption = "How each term moves each component, and changes its volume."
        return [Figure.of(canvas, caption), for_readers(table, _EFFECTS_KEY)]

    def _ppc(self) -> Figure:
        count = len(self.levels)
        canvas = figure.Figure(figsize=(9, 4.4 * count), layout="constrained")
        self.fit.plot_ppc(canvas.subplots(count))
        return Figure.of(canvas, "The data beside what the fit predicts.")

    def _volume_parts(self) -> list[Part]:
        parts: list[Part] = []
        if self._lone is not None:
            parts += years.year_parts(self._lone, self.noun)
        else:
            parts += volume_parts(self.volumes, self.noun)
        if not self.volumes.counters and "annual_average" in self.tables:
            parts.append(for_readers(self.tables["annual_average"], _ANNUAL_KEY))
        if "unusual_days" in self.tables:
            parts.append(Readout(_least_expected_days(self.tables["unusual_days"])))
        if "filled" in self.tables:
            parts.append(
                f"{len(self.tables['filled']):,} missing counts are predicted in filled.csv."
            )
        return parts

    def _groups(self) -> list[Part]:
        dataset = self.fit.dataset
        cards = []
        names = dataset.group_names[:_MOST_CARDS]
        for name, (key, data) in zip(names, dataset.groups.items(), strict=False):
            with collecting():  # the whole fit has given the same warnings
                plot = DayPlot(self.fit.at(group=name).curve(), data, self.noun)
            cards.append(counter_card(name, plot, self.volumes.counters.get(key)))
        more = len(dataset.group_names) - len(cards)
        if more:
            return [Cards(cards), f"{more:,} more groups are not shown."]
        return [Cards(cards)]


def _traffic_tables(fit: Regression) -> dict[str, pd.DataFrame]:
    """Those that the data allow, by the names of their files."""
    rows = fit.dataset.rows
    if not isinstance(rows, DayRows) or rows.dates is None or fit.dataset.rate:
        return {}
    tables = {"filled": traffic.fill_gaps(fit)}
    if np.bincount(rows.groups).min() >= ENOUGH_DAYS:
        tables["unusual_days"] = traffic.unusual_days(fit)
        if is_whole_day(rows.edges):
            tables["annual_average"] = traffic.annual_average(fit).summary()
    return tables


def _least_expected_days(unusual: pd.DataFrame) -> Table:
    labels = []
    rows = []
    for day in unusual.head(_MOST_UNUSUAL_DAYS).to_dict("records"):
        labels.append(f"{day['day'].day_name()[:3]} {date_in_words(day['day'])}")
        row = {"site": str(day["group"])} if "group" in day else {}
        row["counted"] = amount(day["observed"])
        row["expected"] = amount(day["expected"])
        row["what was unusual"] = day["how"]
        rows.append(row)
    table = Table(rows, index=labels)
    table.attrs.update(title="The least expected days", notes=[])
    return table


class _Level:
    """What is said of one value of `by`, or of all the data if there is none."""

    def __init__(self, fit: Regression, number: int, noun: str) -> None:
        submodel = fit.submodels[number]
        self.noun = noun
        conditions = {} if fit.by is None else {fit.by: submodel.design.level}
        self.day = fit.at(**conditions)
        self.pooled = len(np.unique(submodel.design.rows.groups)) > 1
        counted = CountedDay.of(self.day.data)
        # The plot is of all these days, and so are the peak hours that it shows.
        self.counted = counted and counted.all_days
        self.peaks = traffic.peak_times(self.day, smooth=1).summary()
        hours = [] if self.counted is None else list(self.counted.peak_hours().values())
        self.plot = DayPlot(
            self.day.curve(), self.day.data, noun, self.peaks, hours, are_middles=True
        )
        labels = place_labels(self.peaks, self.day.data.unit, intervals=False)
        self.changes = LevelChanges(fit, number, noun, labels)
        self.title = ""
        if fit.by == "day_off" and fit.by in fit.dataset.calendar_terms:
            self.title = "Days off" if submodel.design.level else "Working days"
        elif fit.by is not None:
            self.title = f"Where {fit.by.replace('_', ' ')} is {submodel.design.level}"

    def labels_of(self, variable: str) -> list[str]:
        return [label for label in self.changes.terms if self.changes.stems[label] == variable]

    def facts(self) -> list[tuple[str, str]]:
        rows = [] if self.counted is None else self.counted.facts(self.noun, pooled=self.pooled)
        return [*rows, ("Middles of the peaks", self.plot.peaks_in_words())]
