"""One counter's part of a batch: its seed, its file, and its rows of the table."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from kjbayes import __version__
from kjbayes.answers.peaks import peak_times
from kjbayes.core.data.caveats.outages import outage_note
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.estimation.checks import check_data
from kjbayes.core.inference import sample
from kjbayes.core.results.netcdf import json_ready
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.results.storage import data_to_arrays, read
from kjbayes.report.headline import CountedDay
from kjbayes.report.wording import places_in
from kjbayes.utils.alerts import collecting
from kjbayes.utils.files import file_stem

type Rows = list[dict[str, Any]]

COLUMNS = [
    "counter", "quantity", "mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat", "clock",
    "n", "days", "variation", "status", "problems", "seed", "file", "family", "components",
    "misplaced", "daily", "am_start", "am_volume", "pm_start", "pm_volume", "peaks",
]  # fmt: skip


def fit_counter(
    name: object, data: Any, batch_seed: int, settings: dict[str, Any], folder: Path | None
) -> Rows:
    data = as_observations(data)
    name_digest = hashlib.sha256(str(name).encode(errors="replace")).digest()
    seed = int(np.random.default_rng([batch_seed, *name_digest]).integers(2**31))

    path = None
    if folder is not None:
        if not folder.is_dir():
            raise FileNotFoundError(
                f"This worker cannot see {folder}. Choose a folder that all workers share."
            )
        path = folder / f"{file_stem(name)}-{_resume_key(data, seed, settings)}.nc"

    posterior = None if path is None else _saved_posterior(path)
    with collecting() as problems:
        if posterior is not None:
            check_data(data, posterior.space)
            problems += posterior.problems
        else:
            posterior = sample(data, seed=seed, progressbar=False, **settings)
            if path is not None:
                posterior.save(path)

    about = _counter_columns(posterior, data, problems)
    about |= {"counter": name, "seed": seed, "file": None if path is None else path.name}
    summary = posterior.summary().to_dict("index")
    return [{**about, "quantity": label, **row} for label, row in summary.items()]


def _counter_columns(
    posterior: Posterior, data: Observations, problems: list[str]
) -> dict[str, Any]:
    """What every row of a counter says of its data and its fit."""
    with collecting():  # the fit has given the same warnings
        peaks = peak_times(posterior, smooth=1).summary()
    messages = dict.fromkeys(filter(None, [*problems, outage_note(data)]))
    columns = {
        "n": data.n,
        "days": data.n_days,
        "variation": posterior.variation,
        "status": "converged" if posterior.converged else "not converged",
        "problems": " ".join(messages),
        "family": posterior.space.family.name,
        "components": posterior.space.components,
        "misplaced": posterior.check().misplaced,
        "peaks": places_in(peaks, data.unit, intervals=False),
    }
    counted = CountedDay.of(data)
    return columns if counted is None else columns | counted.columns()


def failure_rows(name: object, error: BaseException) -> Rows:
    return [{"counter": name, "status": "failed", "problems": str(error) or type(error).__name__}]


def _resume_key(data: Observations, seed: int, settings: dict[str, Any]) -> str:
    """A digest of all that decides a result, so that a stale file is never taken for it."""
    arrays, about = data_to_arrays(data)
    # Neither the number of cores nor what was said on reading the data changes a result.
    settings = {name: value for name, value in settings.items() if name != "cores"}
    about = {name: value for name, value in about.items() if name not in ("notes", "report")}
    layouts = {name: (array.dtype.str, array.shape) for name, array in arrays.items()}
    recipe = {
        "version": __version__,
        "seed": seed,
        "settings": settings,
        "data": about,
        "arrays": layouts,
    }
    digest = hashlib.sha256(json.dumps(json_ready(recipe), sort_keys=True).encode())
    for array in arrays.values():
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:12]


def _saved_posterior(path: Path) -> Posterior | None:
    """An earlier run's result, or None if there is none or its file is damaged."""
    try:
        # Loading repeats what was said of the data when they were made, which is not news.
        with collecting():
            return Posterior(read(path))
    except (FileNotFoundError, ValueError):
        return None
