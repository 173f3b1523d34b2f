"""`kjbayes fit` for a folder, for several files, or for the groups of one."""

import os
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd

import kjbayes as kj
from kjbayes.batch.workers import run_jobs
from kjbayes.cli.console import Console, records
from kjbayes.cli.holidays import checked_holidays
from kjbayes.cli.sources import files_in, sites_of, title_of
from kjbayes.reading.flags import reading_keywords
from kjbayes.report.counters import Batch, status_totals, write_reports
from kjbayes.report.volumes import Volumes
from kjbayes.report.wording import amount, noun_for
from kjbayes.report.years import trend_table
from kjbayes.utils.alerts import collecting
from kjbayes.utils.files import write_csv
from kjbayes.utils.tables import Table


def fit_many(args: Namespace, options: dict[str, Any], console: Console) -> None:
    """Fit each counter with the keywords in `options`. Any failure is raised only at the end."""
    counters, sites = _read_counters(args, console)
    readable = [data for data in counters.values() if not isinstance(data, Exception)]
    holidays = checked_holidays(args, readable)
    console.print_warnings()
    reading_warnings = list(console.warned)

    write_errors = []
    with _executor(args.scheduler) as executor:
        pool = {"executor": executor, "workers": args.workers}
        # The batch's one warning only points to the counters' warnings, which are printed next.
        with collecting():
            summary = kj.sample_many(counters, args.components, out=args.out, **pool, **options)
        outcomes = summary.drop_duplicates("counter").set_index("counter")
        for name, problems in outcomes["problems"].items():
            if problems:
                console.warn(f"{name}: {problems}")

        has_failed = outcomes["status"] == "failed"
        fitted = {sites[name]: counters[name] for name in outcomes.index[~has_failed]}
        volumes = Volumes.of(fitted, holidays)
        noun = args.noun or noun_for(*fitted.values())
        tables = {"summary": summary} | _by_counter(volumes.tables, sites)
        _print_batch(tables, outcomes, volumes, noun, console)

        if args.out is not None:
            for name, table in tables.items():
                write_csv(table, args.out / f"{name}.csv")
            title = _title(args, len(outcomes))
            batch = Batch(title, sites, volumes, reading_warnings, args.noun, noun, holidays)
            in_parallel = partial(run_jobs, **pool)
            write_errors = write_reports(summary, args.out.resolve(), batch, in_parallel)
            console.show(f"Open {args.out / 'index.html'}. The table and posteriors are beside it.")

    if write_errors:
        raise OSError(write_errors[0])
    _check_none_failed(outcomes)


def _title(args: Namespace, counters: int) -> str:
    return title_of(args.files, args) if len(args.files) == 1 else f"{counters} counters"


def _check_none_failed(outcomes: pd.DataFrame) -> None:
    failed = outcomes.index[outcomes["status"] == "failed"]
    if len(failed):
        raise ValueError(
            f"{len(failed)} of {len(outcomes)} counters failed, the first being {failed[0]}. "
            "The warnings above say why."
        )


def _read_counters(args: Namespace, console: Console) -> tuple[dict[str, Any], dict[str, str]]:
    """Data by counter, and each counter's site, which is its title in the reports.

    Of several files, one that cannot be read gets its error in place of data.
    """
    files = files_in(args.files, args.out)
    keywords = reading_keywords(args)
    if args.by is not None and (args.join or len(files) == 1):
        groups = kj.read_groups(files, args.by, **keywords)
        return groups, {name: name for name in groups}

    counters: dict[str, Any] = {}
    sites = {}
    # A file that was named is a counter under that name. One found in a folder goes by its site.
    named = {path for path in args.files if not os.path.isdir(path)}
    for file, site in sites_of(files).items():
        name = file if file in named else site
        with collecting() as raised:
            parts = _read_file(file, args.by, keywords)
        for suffix, data in parts.items():
            counters[name + suffix] = data
            sites[name + suffix] = site + suffix
        console.warn(*(f"{name}: {message}" for message in raised))
    return counters, sites


def _read_file(file: str, by: str | None, keywords: dict[str, Any]) -> dict[str, Any]:
    """A file's counters, or its error. Each key is what its counter adds to the file's name."""
    try:
        if by is None:
            return {"": kj.read(file, **keywords)}
        groups = kj.read_groups(file, by, **keywords)
    except (ValueError, OSError) as error:
        return {"": error}
    return {f": {group}": data for group, data in groups.items()}


def _print_batch(
    tables: dict[str, pd.DataFrame],
    outcomes: pd.DataFrame,
    volumes: Volumes,
    noun: str,
    console: Console,
) -> None:
    console.warn(*volumes.warnings)
    record = {name: records(table) for name, table in tables.items()}
    console.result(
        record, _overview(outcomes), *_years_and_suspects(volumes, noun), status_totals(outcomes)
    )


def _by_counter(tables: dict[str, pd.DataFrame], sites: dict[str, str]) -> dict[str, pd.DataFrame]:
    """Tables that name sites, with the counters' names that the summary has in their place."""
    counter_at = {site: name for name, site in sites.items()}
    return {
        name: table.assign(counter=table["counter"].map(counter_at))
        for name, table in tables.items()
    }


def _years_and_suspects(volumes: Volumes, noun: str) -> Iterator[str | Table]:
    """The table of the counters' years, and their suspect days, as far as there are any."""
    by_year = {site: counter for site, counter in volumes.counters.items() if counter.is_by_year}
    if by_year:
        trend = trend_table(by_year, noun)
        if len(trend.columns):
            yield trend

    verdicts = {site: counter.daily.verdict() for site, counter in volumes.counters.items()}
    lines = [f"  {site}: {verdict}" for site, verdict in verdicts.items() if verdict]
    if lines:
        yield "\n".join(["What is suspect", *lines])


def _overview(outcomes: pd.DataFrame) -> str:
    """A line for each counter."""
    fitted = outcomes[outcomes["status"] != "failed"]
    volume_columns = {
        "a day": fitted["daily"].dropna().map(amount),
        "am peak hour": _peak_hours(fitted, "am"),
        "pm peak hour": _peak_hours(fitted, "pm"),
    }
    columns = {name: column for name, column in volume_columns.items() if len(column)}
    columns["middles of peaks"] = fitted["peaks"]
    columns["status"] = outcomes["status"]
    columns["model"] = fitted["family"] + " " + fitted["components"].astype(str)
    table = pd.DataFrame(columns, index=outcomes.index).to_string(na_rep="")
    return f"Over all the days counted\n{table}"


def _peak_hours(fitted: pd.DataFrame, half: str) -> pd.Series:
    """Such as "1,200 at 07:15", for the counters that have a peak hour in "am" or "pm"."""
    known = fitted.dropna(subset=f"{half}_volume")
    hours = zip(known[f"{half}_volume"], known[f"{half}_start"], strict=True)
    texts = [f"{amount(volume)} at {start}" for volume, start in hours]
    return pd.Series(texts, known.index, object)


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask cluster at this address, or None for local processes."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install kjbayes with its dask extra.") from None
    with Client(scheduler) as client:
        yield client.get_executor(pure=False)
