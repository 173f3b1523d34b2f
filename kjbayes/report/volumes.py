"""What a report knows of each counter with dates: its suspect days, and its volumes by year."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from kjbayes import traffic
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.observations import Observations
from kjbayes.report.headline import CountedDay
from kjbayes.report.suspect import DailyTotals
from kjbayes.traffic.sources import Source, tables_of
from kjbayes.utils.alerts import collecting

# A year is shown without its suspect days too, if they change one of these figures by so much.
_COMPARED = ["aadt", "weekday", "weekend", "am_volume", "pm_volume", "k30"]
_MATERIAL_CHANGE = 0.02
# Counts that span fewer days, or hold fewer, are reported as they stand and not by year.
_SHORTEST_SPAN = 180
_FEWEST_DAYS = 28


def has_volumes(data: Observations) -> bool:
    """Whether the data are a counter's, with dates. Scattered sightings are not."""
    day = CountedDay.of(data)
    if day is None or data.dates is None:
        return False
    if isinstance(data, Counts):
        return len(np.unique(data.dates)) == len(data.dates)
    return day.is_busy


@dataclass(frozen=True, eq=False)
class CounterVolumes:
    """One counter's part of `Volumes`.

    Attributes
    ----------
    as_counted : DataFrame
        Its rows of `kj.traffic.volumes`, by year.
    without_suspect : DataFrame
        The same without the suspect days, for the years that those change.
    profiles : DataFrame
        Its rows of `kj.traffic.average_day`, without the suspect days in the same years.
    caveats : dict
        By year, the caveats on that year's figures.
    is_scaled : bool
        Whether some year was scaled by what other counters saw.
    """

    daily: DailyTotals
    as_counted: pd.DataFrame
    without_suspect: pd.DataFrame
    profiles: pd.DataFrame
    caveats: dict[int, list[str]]
    is_scaled: bool

    @property
    def is_by_year(self) -> bool:
        return _is_long(self.daily.counts) and not self.as_counted.empty


@dataclass(frozen=True, eq=False)
class Volumes:
    """The tables of some counters, which judge and fill one another's days.

    `refusal` says why there are no volumes, if there are none.
    """

    counters: dict[Any, CounterVolumes] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    refusal: str = ""

    @classmethod
    def of(
        cls, data: Mapping[Any, Observations], holidays: Any = None, fit: Source | None = None
    ) -> Self:
        """`data` has the key None for a lone counter. A `fit` to them fills the gaps, if given."""
        suitable = {key: counter for key, counter in data.items() if has_volumes(counter)}
        if not suitable:
            return cls()
        counts = tables_of(suitable.get(None, suitable))
        source = counts.get(None, counts) if fit is None else fit
        with collecting() as warnings:
            suspect = traffic.screen(source, holidays=holidays)
            daily = {key: DailyTotals(counts[key], _stretches_of(suspect, key)) for key in counts}
            refusal = ""
            try:
                years = _Years.of(source, daily, holidays)
            except ValueError as error:
                years = _Years()
                refusal = f"There are no yearly volumes. {error}"

        counters = {key: years.of_counter(key, totals) for key, totals in daily.items()}
        tables = {
            "suspect": suspect.astype({"start": str, "end": str}),
            "volumes": years.as_counted.reset_index(),
            "volumes_without_suspect": years.without_suspect.reset_index(),
        }
        tables = {name: table for name, table in tables.items() if len(table)}
        return cls(counters, tables, list(dict.fromkeys(warnings)), refusal)


@dataclass(frozen=True, eq=False)
class _Years:
    """Tables of all the counters, as counted and without their suspect days."""

    as_counted: pd.DataFrame = field(default_factory=pd.DataFrame)
    without_suspect: pd.DataFrame = field(default_factory=pd.DataFrame)
    profiles_as_counted: pd.DataFrame = field(default_factory=pd.DataFrame)
    profiles_without_suspect: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def of(cls, source: Source, daily: Mapping[Any, DailyTotals], holidays: Any) -> Self:
        is_any_long = any(_is_long(totals.counts) for totals in daily.values())

        def tables(source: Source) -> tuple[pd.DataFrame, pd.DataFrame]:
            volumes = traffic.volumes(source, holidays=holidays)
            if not is_any_long:
                return volumes, pd.DataFrame()
            return volumes, traffic.average_day(source, holidays=holidays)

        as_counted, profiles = tables(source)
        if not any(len(totals.suspect_dates) for totals in daily.values()):
            return cls(as_counted, profiles_as_counted=profiles)
        sound = {key: _sound_days(totals) for key, totals in daily.items()}
        # These warnings would be of gaps that the user's counts do not have.
        with collecting():
            without_suspect, sound_profiles = tables(sound.get(None, sound))
        return cls(as_counted, without_suspect, profiles, sound_profiles)

    def of_counter(self, key: Hashable, daily: DailyTotals) -> CounterVolumes:
        name = _name_of(key)
        as_counted = _counter_rows(self.as_counted, name)
        without_suspect = _counter_rows(self.without_suspect, name)
        changed = _changed_years(as_counted, without_suspect, daily)
        profiles = _counter_rows(self.profiles_as_counted, name)
        if changed and len(profiles):
            sound = _counter_rows(self.profiles_without_suspect, name).loc[changed]
            profiles = pd.concat([profiles.drop(changed, level="year"), sound])

        caveats = {}
        for year in as_counted.index:
            caveats[year] = self.as_counted.attrs["doubts"][name, year]
        scaled = {counter for counter, _ in self.as_counted.attrs.get("short_counts", [])}
        return CounterVolumes(
            daily, as_counted, without_suspect.loc[changed], profiles, caveats, name in scaled
        )


def _is_long(counts: Counts) -> bool:
    assert counts.dates is not None
    span = np.ptp(counts.dates).astype(int)
    return bool(span >= _SHORTEST_SPAN and len(counts.dates) >= _FEWEST_DAYS)


def _name_of(key: Hashable) -> Hashable:
    """The tables call a lone counter ""."""
    return "" if key is None else key


def _stretches_of(suspect: pd.DataFrame, key: Hashable) -> pd.DataFrame:
    is_this_counter = np.array([name == _name_of(key) for name in suspect["counter"]], bool)
    return pd.DataFrame(suspect[is_this_counter])


def _counter_rows(table: pd.DataFrame, name: Hashable) -> pd.DataFrame:
    """One counter's rows, without its name."""
    if table.empty:
        return pd.DataFrame()
    is_this_counter = [counter == name for counter in table.index.get_level_values("counter")]
    return pd.DataFrame(table)[is_this_counter].droplevel("counter")


def _sound_days(daily: DailyTotals) -> Counts:
    """A counter with no sound day is left as it is."""
    if len(daily.suspect_dates) == daily.counts.exposure.any(axis=1).sum():
        return daily.counts
    return daily.counts.without(daily.stretches)


def _changed_years(
    as_counted: pd.DataFrame, without_suspect: pd.DataFrame, daily: DailyTotals
) -> list[int]:
    """Suspect days reach other years too, through the filling of their gaps."""
    if not len(daily.suspect_dates):
        return []
    changed = []
    for year in without_suspect.index:
        before = as_counted.loc[year, _COMPARED].to_numpy(float)
        after = without_suspect.loc[year, _COMPARED].to_numpy(float)
        if (np.abs(after - before) > _MATERIAL_CHANGE * before).any():
            changed.append(year)
    return changed
