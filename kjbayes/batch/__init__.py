"""Fitting many counters, on any executor.

`counter` fits one and gives its rows of the table, and `workers` runs the jobs.
"""

import inspect
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from kjbayes.batch.counter import COLUMNS, Rows, failure_rows, fit_counter
from kjbayes.batch.workers import run_jobs
from kjbayes.core.comparison.choice import spaces_to_try
from kjbayes.core.data.caveats.suspect_days import warning_of
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.screening.search import screen_counters
from kjbayes.core.estimation.priors import as_priors, number_of_components
from kjbayes.core.inference import sample
from kjbayes.core.posterior_sampling import check_settings
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.arguments import check_whole
from kjbayes.utils.files import writable_folder


def sample_many(
    counters: Mapping[Any, Any],
    components: int | str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    seed: int = 0,
    progressbar: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Sample a posterior for each counter, and return one tidy table.

    In a script, call this under ``if __name__ == "__main__":``, as for any process pool.

    Parameters
    ----------
    counters : dict of Events or Counts
        By name, as from `read_groups`. An exception in place of data is reported as a failure.
    components : int or "auto", optional
        By default two, or the number of peaks that `priors` states. With "auto", as with
        ``family="auto"``, each counter gets the model that suits it.
    out : path, optional
        A folder for each counter's saved posterior, which all workers can reach. A second run
        reuses each whole file whose data, settings and version of kjbayes are unchanged, so a
        killed run resumes.
    executor : concurrent.futures.Executor, optional
        Such as a Dask client's ``get_executor()``. By default, local processes.
    workers : int, optional
        The number of local processes. By default, one for each core that this process may use.
    seed : int
        A counter's seed follows from this and its name alone.
    progressbar : bool, optional
    **options
        For `sample`. Each worker keeps to one core unless `cores` is given.

    Returns
    -------
    DataFrame
        The rows of each counter's summary, with its `status` ("converged", "not converged" or
        "failed"), its `problems`, its `file`, the `family` and number of `components` that were
        fitted, and the share `misplaced` from its check. A failed counter has one row.

        "peak 1" is a component's mode: the morning at one counter, and the night at the next.
        To compare counters, use the columns `daily` (the mean total a day), `am_start`,
        `am_volume`, `pm_start` and `pm_volume` (the peak hours), and `peaks`.
    """
    _check_counters(counters)
    check_whole("seed", seed, 0)
    check_whole("workers", 1 if workers is None else workers, 1)
    settings = _checked_settings(components, options)
    # The path is made absolute, because a cluster's workers have another working folder.
    folder = None if out is None else writable_folder(out)

    jobs = {
        name: (name, data, seed, settings, folder)
        for name, data in counters.items()
        if not isinstance(data, Exception)
    }
    done = run_jobs(
        fit_counter, jobs, "counters", executor=executor, workers=workers, progressbar=progressbar
    )

    rows: Rows = []
    troubled = []
    suspect = _suspect_warnings(counters)
    for name, data in counters.items():
        result = done.get(name, data)
        if isinstance(result, BaseException):
            rows += failure_rows(name, result)
        else:
            problems = f"{result[0]['problems']} {suspect.get(name, '')}".strip()
            rows += [row | {"problems": problems} for row in result]
        if rows[-1]["problems"]:
            troubled.append(str(name))
    if troubled:
        warn(
            f"{len(troubled)} of {len(counters)} counters failed or gave a warning, the first "
            f"being {troubled[0]!r}. The table's status and problems say what to change.",
            FitWarning,
        )
    return pd.DataFrame(rows, columns=COLUMNS).astype({"components": "Int64"})


def _suspect_warnings(counters: Mapping[Any, Any]) -> dict[Any, str]:
    """The counters are screened together, so that weather is not taken for a fault."""
    dated = {
        name: data
        for name, data in counters.items()
        if isinstance(data, Counts) and data.dates is not None and data.unit == "hours"
    }
    screenings = screen_counters(list(dated.values()))
    return {
        name: warning_of({None: dated[name]}, [screening])
        for name, screening in zip(dated, screenings, strict=True)
    }


def _check_counters(counters: object) -> None:
    if not isinstance(counters, Mapping) or not counters:
        raise ValueError("counters must be a dict of names and data, with at least one entry.")
    if len({str(name) for name in counters}) < len(counters):
        raise ValueError("Two counters have names that print alike. Rename one.")


def _checked_settings(components: int | str | None, options: dict[str, Any]) -> dict[str, Any]:
    """Every keyword of `sample` that all counters share, with its default where none is given.

    A mistake in them is one error now, not one failure a counter.
    """
    call = inspect.signature(sample).bind(None, components, **{"cores": 1, **options})
    call.apply_defaults()
    settings = {
        name: value
        for name, value in call.arguments.items()
        if name not in ("data", "seed", "progressbar")
    }
    settings["priors"] = as_priors(settings["priors"])
    settings["components"] = number_of_components(components, settings["priors"])
    spaces_to_try(settings["family"], settings["components"])
    check_settings(
        settings["draws"], settings["chains"], settings["tune"], settings["target_accept"]
    )
    return settings
