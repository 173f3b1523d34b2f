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
    counters, sites = _read_counters(args, console)
    readable = [data for data in counters.values() if not isinstance(data, Exception)]
    holidays = checked_holidays(args, readable)
    console.print_warnings()
    reading_warnings = list(console.warned)
    unwritten = []
    with _executor(args.scheduler) as executor:
        pool = {"executor": executor, "workers": args.workers}
        # The batch's one warning only points to the counters' own, which are printed next.
        with collecting():
            table = kj.sample_many(counters, args.components, out=args.out, **pool, **options)
        each = table.drop_duplicates("counter").set_index("counter")
        console.warn(*(f"{name}: {text}" for name, text in each["problems"].items() if text))
        fitted = {sites[name]: counters[name] for name in each.index[each["status"] != "failed"]}
        volumes = Volumes.of(fitted, holidays)
        console.warn(*volumes.warnings)
        noun = args.noun or noun_for(*fitted.values())
        tables = {"summary": table} | _by_counter(volumes.tables, sites)
        console.result(
            {name: records(own) for name, own in tables.items()},
            _overview(each),
            *_years_and_suspects(volumes, noun),
            status_totals(each),
        )
        if args.out is not None:
            for name, own in tables.items():
                write_csv(own, args.out / f"{name}.csv")
            title = title_of(args.files, args) if len(args.files) == 1 else f"{len(each)} counters"
            batch = Batch(title, sites, volumes, reading_warnings, args.noun, noun, holidays)
            unwritten = write_reports(table, args.out.resolve(), batch, partial(run_jobs, **pool))
            console.show(f"Open {args.out / 'index.html'}. The table and posteriors are beside it.")
    if unwritten:
        raise OSError(unwritten[0])
    if len(failed := each.index[each["status"] == "failed"]):
        raise ValueError(
            f"{len(failed)} of {len(each)} counters failed, the first being {failed[0]}. "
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
        parts: dict[str, Any]
        with collecting() as raised:
            try:
                if args.by is None:
                    parts = {"": kj.read(file, **keywords)}
                else:
                    groups = kj.read_groups(file, args.by, **keywords)
                    parts = {f": {group}": data for group, data in groups.items()}
            except (ValueError, OSError) as error:
                parts = {"": error}
        for suffix, data in parts.items():
            counters[name + suffix] = data
            sites[name + suffix] = site + suffix
        console.warn(*(f"{name}: {message}" for message in raised))
    return counters, sites


def _by_counter(tables: dict[str, pd.DataFrame], sites: dict[str, str]) -> dict[str, pd.DataFrame]:
    """Tables that name sites, with the counters' names that the summary has in their place."""
    counter_at = {site: name for name, site in sites.items()}
    return {
        name: own.assign(counter=own["counter"].map(counter_at)) for name, own in tables.items()
    }


def _years_and_suspects(volumes: Volumes, noun: str) -> Iterator[str | Table]:
    by_year = {site: own for site, own in volumes.counters.items() if own.is_by_year}
    if by_year and len((trend := trend_table(by_year, noun)).columns):
        yield trend
    verdicts = {site: own.daily.verdict() for site, own in volumes.counters.items()}
    if lines := [f"  {site}: {verdict}" for site, verdict in verdicts.items() if verdict]:
        yield "\n".join(["What is suspect", *lines])


def _overview(each: pd.DataFrame) -> str:
    """A line for each counter."""
    fitted = each[each["status"] != "failed"]
    columns = {"a day": fitted["daily"].dropna().map(amount)}
    for half in ("am", "pm"):
        known = fitted.dropna(subset=f"{half}_volume")
        hours = zip(known[f"{half}_volume"], known[f"{half}_start"], strict=True)
        texts = [f"{amount(volume)} at {start}" for volume, start in hours]
        columns[f"{half} peak hour"] = pd.Series(texts, known.index, object)
    columns = {name: column for name, column in columns.items() if len(column)} | {
        "middles of peaks": fitted["peaks"],
        "status": each["status"],
        "model": fitted["family"] + " " + fitted["components"].astype(str),
    }
    table = pd.DataFrame(columns, index=each.index).to_string(na_rep="")
    return f"Over all the days counted\n{table}"


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install kjbayes with its dask extra.") from None
    with Client(scheduler) as client:
        yield client.get_executor(pure=False)
