"""A counter's volumes by year, in words, in tables and in a plot."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from kjbayes.report.day import WeekdayPlot
from kjbayes.report.headline import BUSY, CountedDay, PeakHour
from kjbayes.report.page import Note, Part, Readout, Warnings
from kjbayes.report.volumes import CounterVolumes
from kjbayes.report.wording import amount, counted, joined
from kjbayes.utils.tables import Table
from kjbayes.utils.units import TAU, Array

# The headline is of the latest year that has so many days counted, if one has.
_WELL_COUNTED = 180
# A headline says so if more than this share of its figure was estimated.
_MUCH_ESTIMATED = 0.05
# An interval narrower than this share of its estimate is left out.
_LEAST_WIDTH = 0.002
_SOUND = "without suspect days"
_ALL_SUSPECT = "all days suspect"
_KEY = {
    "average day": "The average day (AADT) is the year's total over its days, with gaps filled. "
    "Brackets hold its 90% interval.",
    "morning peak hour": "A peak hour is the busiest 60 minutes of the average weekday.",
    "K30": "K30 is the year's 30th busiest hour, as a share of the average day.",
    "estimated": "Estimated is the share of the year's total that was not counted.",
}
_PHF_KEY = "PHF is the peak-hour factor, which is 1 for an even flow within the hour."
_SOUND_KEY = "Where suspect days change a figure by over 2%, a second row estimates them instead."
_SCALED_KEY = "A short count is scaled to its year by what other counters saw on the same days."


class _Row(NamedTuple):
    """A row of a table of years. Its `basis` says what was done with the suspect days."""

    label: str
    basis: str
    figures: pd.Series
    days_counted: int


def headline(volumes: CounterVolumes, noun: str) -> str:
    """A sentence or two on the latest year that was well counted, and on the year before."""
    year = headline_year(volumes)
    latest = _average_in(volumes, year, noun)
    if not latest:
        return ""
    text = f"In {year}, {latest}."
    if year - 1 in volumes.as_counted.index:
        before = _average_in(volumes, year - 1, noun)
        if before:
            text += f" In {year - 1}, {before}."
    return text


def headline_line(volumes: CounterVolumes, noun: str) -> str:
    """The same for a small card."""
    year = headline_year(volumes)
    average = _average_in(volumes, year, noun)
    return f"In {year}, {average}." if average else ""


def headline_year(volumes: CounterVolumes) -> int:
    days = _days_counted(volumes).reindex(volumes.as_counted.index)
    well_counted = days.index[days >= _WELL_COUNTED]
    return int(well_counted.max() if len(well_counted) else days.idxmax())


def _without_suspect(volumes: CounterVolumes, column: str, year: int) -> float:
    """The year's figure with its suspect days left out, or NaN if there is none."""
    if not len(volumes.without_suspect):
        return float("nan")
    return float(volumes.without_suspect[column].get(year, np.nan))


def _average_in(volumes: CounterVolumes, year: int, noun: str) -> str:
    row = volumes.as_counted.loc[year]
    days = {"aadt": "day", "weekday": "weekday", "weekend": "day of the weekend"}
    column = next((name for name in days if pd.notna(row[name])), None)
    if column is None:
        return ""
    text = f"the average {days[column]} had {amount(row[column])} {noun}"
    sound = _without_suspect(volumes, column, year)
    if pd.notna(sound) and amount(sound) != amount(row[column]):
        text += f" with the suspect days, and {amount(sound)} without"
    if _is_all_suspect(volumes, year):
        return f"{text}, but every day that was counted is suspect"
    dates = _dates_counted(volumes)
    months = dates[dates.year == year].month.nunique()
    if months < 12:
        text += f", judging by the {counted(months, 'month')} that had counts"
    elif row["filled"] > _MUCH_ESTIMATED:
        text += f", with {row['filled']:.0%} of the year estimated"
    return text


def _dates_counted(volumes: CounterVolumes) -> pd.DatetimeIndex:
    counts = volumes.daily.counts
    assert counts.dates is not None
    return pd.DatetimeIndex(counts.dates[counts.exposure.any(axis=1)])


def _days_counted(volumes: CounterVolumes) -> pd.Series:
    return _dates_counted(volumes).year.value_counts()


def _days_suspect(volumes: CounterVolumes, year: int) -> int:
    return int((pd.DatetimeIndex(volumes.daily.suspect_dates).year == year).sum())


def _is_all_suspect(volumes: CounterVolumes, year: int) -> bool:
    return bool(_days_suspect(volumes, year) == _days_counted(volumes)[year])


def year_parts(volumes: CounterVolumes, noun: str) -> list[Part]:
    """The table of years, and their caveats."""
    if volumes.as_counted.empty:
        return []
    caveats = year_caveats(volumes)
    # Caveats are warnings where they touch a headline's annual average, and otherwise small print.
    if volumes.is_by_year and volumes.as_counted["aadt"].notna().any():
        return [Readout(year_table(volumes, noun)), Warnings(caveats)]
    return [Readout(year_table(volumes, noun)), Note(" ".join(caveats))]


def year_caveats(volumes: CounterVolumes) -> list[str]:
    """Each caveat once, with the years that it concerns."""
    years_of: dict[str, list[int]] = {}
    for year, caveats in volumes.caveats.items():
        for caveat in caveats:
            years_of.setdefault(caveat, []).append(year)
    return [f"In {joined(years)}, {caveat}" for caveat, years in years_of.items()]


def year_table(volumes: CounterVolumes, noun: str) -> Table:
    rows = []
    for year in volumes.as_counted.index:
        rows += _rows_of_year(volumes, year, str(year))
    when = "in each year"
    if not volumes.is_by_year:
        is_estimated = volumes.as_counted["aadt"].notna().any()
        when = "in the whole year, estimated from this count" if is_estimated else "on these days"
    return _table(rows, f"{noun.capitalize()} {when}", volumes.is_scaled)


def latest_table(counters: Mapping[str, CounterVolumes], noun: str) -> Table:
    """Each counter's row for the year of its headline."""
    years = {name: headline_year(counter) for name, counter in counters.items()}
    is_one_year = len(set(years.values())) == 1
    rows = []
    for name, year in years.items():
        label = name if is_one_year else f"{name}, {year}"
        rows += _rows_of_year(counters[name], year, label)
    when = max(years.values()) if is_one_year else "each counter's latest year"
    is_scaled = any(counter.is_scaled for counter in counters.values())
    return _table(rows, f"{noun.capitalize()} in {when}", is_scaled)


def trend_table(counters: Mapping[str, CounterVolumes], noun: str) -> Table:
    """The annual average day, with a row for each counter and a column for each year."""
    rows: dict[str, dict[str, str]] = {}
    for name, counter in counters.items():
        averages = counter.as_counted["aadt"].dropna()
        rows[name] = {str(year): _trend_cell(counter, year) for year in averages.index}
    cells = pd.DataFrame(list(rows.values()), index=list(rows))
    cells = cells.sort_index(axis=1).fillna("")

    notes = []
    if any(len(counter.without_suspect) for counter in counters.values()):
        notes.append("Brackets hold the average without the suspect days.")
    if any(any(counter.caveats.values()) for counter in counters.values()):
        notes.append("A star marks a year that is uncertain for lack of counts.")
    table = Table(cells)
    table.attrs.update(title=f"{noun.capitalize()} on the average day of each year", notes=notes)
    return table


def _trend_cell(volumes: CounterVolumes, year: int) -> str:
    average = amount(volumes.as_counted.at[year, "aadt"])
    cell = f"{average}*" if volumes.caveats[year] else average
    sound = _without_suspect(volumes, "aadt", year)
    if pd.notna(sound) and amount(sound) != average:
        return f"{cell} (or {amount(sound)})"
    if _is_all_suspect(volumes, year):
        return f"{cell} ({_ALL_SUSPECT})"
    return cell


def _rows_of_year(volumes: CounterVolumes, year: int, label: str) -> list[_Row]:
    """The year as counted, and then without its suspect days if those matter."""
    days = int(_days_counted(volumes)[year])
    basis = _ALL_SUSPECT if _is_all_suspect(volumes, year) else ""
    rows = [_Row(label, basis, volumes.as_counted.loc[year], days)]
    if year in volumes.without_suspect.index:
        sound_days = days - _days_suspect(volumes, year)
        rows.append(_Row(label, _SOUND, volumes.without_suspect.loc[year], sound_days))
    return rows


def _table(rows: list[_Row], title: str, is_scaled: bool) -> Table:
    labels = [f"{row.label} ({row.basis})" if row.basis else row.label for row in rows]
    cells = pd.DataFrame([_cells(row.figures, row.days_counted) for row in rows], index=labels)
    table = Table(cells.loc[:, (cells != "").any()])

    notes = [text for name, text in _KEY.items() if name in table]
    if any(_peak_hour_factors(row.figures) for row in rows):
        notes.append(_PHF_KEY)
    if any(row.basis == _SOUND for row in rows):
        notes.append(_SOUND_KEY)
    if is_scaled:
        notes.append(_SCALED_KEY)
    if "average day" not in table:
        notes.append("An annual average needs more days, with weekdays and weekends among them.")
    table.attrs.update(title=title, notes=notes)
    return table


def _cells(row: pd.Series, days: int) -> dict[str, str]:
    def written(name: str, style: Callable[[float], str] = amount) -> str:
        return "" if pd.isna(row[name]) else style(row[name])

    average = written("aadt")
    lower = written("aadt_lower")
    upper = written("aadt_upper")
    is_wide = row["aadt_upper"] - row["aadt_lower"] > _LEAST_WIDTH * row["aadt"]
    if is_wide and lower != upper:
        average += f" ({lower}–{upper})"

    hours = dict.fromkeys(("am", "pm", "peak"), "")
    for part, hour in _peak_hours(row).items():
        hours[part] = f"{amount(hour.volume)} at {row[f'{part}_start']}"
    for part, factor in _peak_hour_factors(row).items():
        hours[part] += f" (PHF {factor:.2f})"

    k30 = written("k30", "{:.1%}".format) if row["aadt"] > BUSY else ""
    return {
        "average day": average,
        "weekday": written("weekday"),
        "weekend day": written("weekend"),
        "morning peak hour": hours["am"],
        "afternoon peak hour": hours["pm"],
        "busiest hour, over noon": hours["peak"],
        "K30": k30,
        "days counted": f"{days:,}",
        "estimated": written("filled", "{:.0%}".format),
    }


def _peak_hour_factors(row: pd.Series) -> dict[str, float]:
    """Those that are known, of the peak hours that are shown."""
    factors = {part: row.get(f"{part}_phf") for part in _peak_hours(row)}
    return {part: factor for part, factor in factors.items() if pd.notna(factor)}


def _peak_hours(row: pd.Series) -> dict[str, PeakHour]:
    """Those of "am" and "pm", and the day's "peak" if it is neither. A quiet counter has none."""
    found: dict[str, PeakHour] = {}
    if row["weekday"] <= BUSY:
        return found
    for part in ("am", "pm", "peak"):
        if pd.notna(row.get(f"{part}_volume")):
            hour = PeakHour(_angle(row[f"{part}_start"]), row[f"{part}_volume"])
            if hour.start not in [other.start for other in found.values()]:
                found[part] = hour
    return found


def weekday_plot(volumes: CounterVolumes) -> WeekdayPlot | None:
    """The average weekday of the headline's year, with the peak hours of its row in the table."""
    year = headline_year(volumes)
    days = {}
    of_year = volumes.profiles[volumes.profiles.index.get_level_values("year") == year]
    for kind, profile in of_year.groupby(level="days"):
        starts = np.array([_angle(start) for start in profile.index.get_level_values("start")])
        days[kind] = CountedDay(_edges(starts), profile["estimate"].to_numpy(), 1)
    if "weekday" not in days:
        return None
    caption = f"The average weekday of {year}"
    row = volumes.as_counted.loc[year]
    omits_suspect = year in volumes.without_suspect.index
    if omits_suspect:
        row = volumes.without_suspect.loc[year]
        caption += ", without the suspect days"
    hours = list(_peak_hours(row).values())
    return WeekdayPlot(days["weekday"], hours, f"{caption}.", days.get("weekend"), omits_suspect)


def _angle(clock: str) -> float:
    hours, minutes = clock.split(":")[:2]
    return (int(hours) + int(minutes) / 60) * TAU / 24


def _edges(starts: Array) -> Array:
    """The last bin ends a turn after the first began, or is as wide as the widest other."""
    widths = np.diff(starts, append=starts[0]) % TAU
    if len(widths) > 1:
        widths[-1] = min(widths[-1], widths[:-1].max())
    edges: Array = starts[0] + np.append(0, widths.cumsum())
    return edges
