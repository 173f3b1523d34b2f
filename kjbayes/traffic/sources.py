"""From the argument of a traffic function to a network of counters, which is cached."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, ref

import numpy as np

from kjbayes.core.data.calendar import Calendar
from kjbayes.core.data.caveats.outages import note_of
from kjbayes.core.data.caveats.suspect_days import warning_of
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.screening.search import Screening, screen_counters
from kjbayes.traffic.network import Network
from kjbayes.traffic.series import Series, whole_years
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from kjbayes.core.results.posterior import Posterior
    from kjbayes.regression.fit import Regression

type Source = Counts | Events | Mapping[Any, Counts | Events] | Posterior | Regression

# A date further than this from the counts is taken for a typing error.
_FURTHEST_YEARS = 50
# With this many events a day, a quarter of an hour in a rush holds several.
_BUSY_DAY = 200
# By a source, or its first counter: what else the network was made from, and the network.
_cache: WeakKeyDictionary[object, tuple[object, Network]] = WeakKeyDictionary()


def is_fit(source: object) -> bool:
    return not isinstance(source, Counts | Events | Mapping)


def tables_of(source: Source) -> dict[Hashable, Counts]:
    """Each counter's counts by day. A single counter has the key None."""
    if is_fit(source):
        from kjbayes.traffic import fits

        return fits.tables_of(fits.checked_fit(source))
    counters = source if isinstance(source, Mapping) else {None: source}
    if not counters or len(set(map(str, counters))) < len(counters):
        raise ValueError("The dict must hold at least one counter, and no keys that print alike.")
    tables = {}
    for key, data in counters.items():
        if not isinstance(data, Counts | Events):
            raise ValueError(
                f"{key!r} is a {type(data).__name__}. Each counter must be a kj.Counts, as from "
                "kj.read_groups."
            )
        tables[key] = data if isinstance(data, Counts) else _binned(data)
    units = {table.unit for table in tables.values()}
    if len(units) > 1:
        raise ValueError(f"The counters are in {' and '.join(sorted(units))}. Give all one unit.")
    return tables


def _binned(events: Events) -> Counts:
    """A busy road's vehicles are counted by the quarter of an hour, as its peak hours need."""
    usual = events.binned()
    is_busy = events.unit == "hours" and events.n >= _BUSY_DAY * len(usual.counts)
    divides = not events.resolution or np.isclose(0.25 / events.resolution % 1, [0, 1]).any()
    return events.binned(96) if is_busy and divides else usual


def network_of(source: Source, holidays: Any = None, dates: Array | None = None) -> Network:
    """The source's counters, on a timeline that holds the `dates` too."""
    tables = tables_of(source)
    members = list(source.values()) if isinstance(source, Mapping) else [source]
    # A list of holidays may be edited between calls, so only a code identifies a calendar.
    recipe = (list(tables), [ref(member) for member in members], holidays)
    reusable = holidays is None or isinstance(holidays, str)
    if reusable and members[0] in _cache:
        cached_recipe, network = _cache[members[0]]
        timeline = network.counters[0].dates
        has_the_dates = dates is None or timeline is None or np.isin(dates, timeline).all()
        if cached_recipe == recipe and has_the_dates:
            return network

    if is_fit(source):
        network = _of_fit(source, tables, holidays, dates)
    else:
        network = _of_counts(tables, holidays, dates)

    # A timeline that was lengthened for the dates would not suit a later call without them.
    if reusable and (dates is None or np.isin(whole_years(dates), _years_of(tables)).all()):
        _cache[members[0]] = (recipe, network)
    return network


def with_other_days(source: Source, data: Counts, holidays: Any) -> Network:
    """One counter whose rows are those of `data`, learnt from the days of `source`."""
    if not isinstance(data, Counts):
        raise ValueError("data must be a kj.Counts, with NaN in its gaps.")
    tables = tables_of(source)
    posterior = posterior_in(source)
    if posterior is None and (is_fit(source) or isinstance(source, Mapping)):
        raise ValueError(
            "A regression or a dict fills only the data that it holds. Include those days in it."
        )
    original = tables[None] if posterior is None else posterior.data
    training = original.binned(data.counts.shape[1])
    if not np.allclose(data.edges, training.edges):
        raise ValueError("data must have the same bin edges as the counts that were fitted.")

    timeline, calendar = _calendar([training, data], holidays, None)
    # Each is screened alone, since the other days may be from another road.
    screenings = [screen_counters([table], calendar)[0] for table in (training, data)]
    series = Series.of(None, [training, data], screenings, timeline, calendar)
    caveats = []
    if posterior is not None:
        from kjbayes.traffic import fits

        series = fits.with_mixture(series, posterior)
        caveats = fits.caveats_of(posterior)

    outages, suspect = _warnings({None: training}, screenings[:1])
    other_outages, other_suspect = _warnings({None: data}, screenings[1:])
    return Network(
        [series],
        data.unit,
        outage_warning=outages or other_outages,
        suspect_warning=suspect or other_suspect,
        caveats=caveats,
        out_of_sample_days=series.rows,
    )


def _warnings(tables: dict[Hashable, Counts], screenings: list[Screening]) -> tuple[str, str]:
    """That of likely outages, and that of the other suspect days."""
    pairs = zip(tables.items(), screenings, strict=True)
    outages = {key: (table, screening.outages) for (key, table), screening in pairs}
    return note_of(outages), warning_of(tables, screenings)


def posterior_in(source: Source) -> Posterior | None:
    if not is_fit(source):
        return None
    from kjbayes.core.results.posterior import Posterior

    return source if isinstance(source, Posterior) else None


def calendar_of_fit(source: Source) -> Calendar | None:
    """A regression's calendar. No other source has one."""
    if not is_fit(source):
        return None
    from kjbayes.regression.fit import Regression

    return source.dataset.calendar if isinstance(source, Regression) else None


def _of_counts(tables: dict[Hashable, Counts], holidays: Any, dates: Array | None) -> Network:
    if len(tables) > 1:
        for key, table in tables.items():
            if not _has_a_row_a_date(table):
                raise ValueError(
                    f"{key!r} has no dates, or one date twice, so its days cannot be set beside "
                    "the other counters'. Give kj.Counts one row a date."
                )
    timeline, calendar = _calendar(list(tables.values()), holidays, dates)
    screenings = screen_counters(list(tables.values()), calendar)
    counters = [
        Series.of(key, [table], [screening], timeline, calendar)
        for (key, table), screening in zip(tables.items(), screenings, strict=True)
    ]
    unit = next(iter(tables.values())).unit
    return Network(counters, unit, *_warnings(tables, screenings), caveats=[])


def _of_fit(
    source: Source, tables: dict[Hashable, Counts], holidays: Any, dates: Array | None
) -> Network:
    from kjbayes.core.results.posterior import Posterior
    from kjbayes.traffic import fits

    fit = fits.checked_fit(source)
    if isinstance(fit, Posterior):
        network = _of_counts(tables, holidays, dates)
        series = fits.with_mixture(network.counters[0], fit)
        return replace(network, counters=[series], caveats=fits.caveats_of(fit))

    all_dates = _with_asked(_dates_of(list(tables.values())), dates)
    calendar = fit.dataset.calendar if holidays is None else Calendar.of(all_dates, holidays)
    screenings = screen_counters(list(tables.values()), calendar)
    bins = len(fit.dataset.every_row.edges) - 1
    counters = []
    for number, (key, table) in enumerate(tables.items()):
        binned = table.binned(bins)
        series = Series.of(key, [binned], [screenings[number]], whole_years(all_dates), calendar)
        counters.append(fits.with_regression(series, fit, number))
    unit = next(iter(tables.values())).unit
    return Network(counters, unit, *_warnings(tables, screenings), fits.caveats_of(fit))


def _has_a_row_a_date(table: Counts) -> bool:
    return table.dates is not None and len(np.unique(table.dates)) == len(table.dates)


def _dates_of(tables: list[Counts]) -> Array:
    dates = [table.dates for table in tables if table.dates is not None]
    return np.concatenate([np.empty(0, "M8[D]"), *dates])


def _years_of(tables: dict[Hashable, Counts]) -> Array:
    dates = _dates_of(list(tables.values()))
    return whole_years(dates) if len(dates) else dates


def _with_asked(counted: Array, asked: Array | None) -> Array:
    """The dates counted, and after them those asked about."""
    if asked is None:
        return counted
    beyond = np.maximum(asked - counted.max(), counted.min() - asked).astype(int)
    if beyond.max() > 365 * _FURTHEST_YEARS:
        raise ValueError(
            f"{asked[beyond.argmax()]} is over {_FURTHEST_YEARS} years from the counts, which run "
            f"from {counted.min()} to {counted.max()}. Check its year."
        )
    return np.append(counted, asked)


def _calendar(
    tables: list[Counts], holidays: Any, asked: Array | None
) -> tuple[Array | None, Calendar | None]:
    """The timeline and its calendar, or neither if the rows cannot be placed on one."""
    if all(map(_has_a_row_a_date, tables)):
        dates = _with_asked(_dates_of(tables), asked)
        return whole_years(dates), Calendar.of(dates, holidays)
    if holidays is not None:
        raise ValueError("holidays needs counts with one row a date. Give them dates, or drop it.")
    return None, None
