"""Bayesian mixtures of Kato–Jones distributions for times of day and other circular data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from kjbayes import answers, datasets, traffic
    from kjbayes.alerts import DataWarning, FitWarning
    from kjbayes.answers.activity import activity_level, overlap
    from kjbayes.answers.answer import Answer
    from kjbayes.batch import sample_many
    from kjbayes.comparison.ranking import rank
    from kjbayes.comparison.table import compare, plot_compare
    from kjbayes.data.counts import Counts
    from kjbayes.data.events import Events
    from kjbayes.days.check import FitCheck
    from kjbayes.estimation.estimate import estimate
    from kjbayes.estimation.etm import fit_moments
    from kjbayes.estimation.peak import Peak
    from kjbayes.estimation.point_estimate import Estimate
    from kjbayes.estimation.priors import Priors
    from kjbayes.estimation.scores import Score
    from kjbayes.families.mixture import Mixture
    from kjbayes.inference import sample
    from kjbayes.loading import load
    from kjbayes.pymc_models.distributions import CircularMixture, KatoJones, KatoJonesMixture
    from kjbayes.pymc_models.model import build_model
    from kjbayes.pymc_models.observed import observe
    from kjbayes.pymc_models.prior import mixture_prior
    from kjbayes.reading import read, read_groups, read_sightings
    from kjbayes.regression.day import Day
    from kjbayes.regression.fit import Regression
    from kjbayes.regression.regress import regress
    from kjbayes.results.posterior import Posterior
    from kjbayes.results.prior_day import sample_prior

__all__ = [
    "Answer", "CircularMixture", "Counts", "DataWarning", "Day", "Estimate", "Events", "FitCheck",
    "FitWarning", "KatoJones", "KatoJonesMixture", "Mixture", "Peak", "Posterior", "Priors",
    "Regression", "Score", "activity_level", "answers", "build_model", "compare", "datasets",
    "estimate", "fit_moments", "load", "mixture_prior", "observe", "overlap", "plot_compare",
    "rank", "read", "read_groups", "read_sightings", "regress", "sample", "sample_many",
    "sample_prior", "traffic",
]  # fmt: skip

# Names load on first use, because PyMC, nutpie and Numba take seconds to import.
_MODULES = {
    "alerts": ("DataWarning", "FitWarning"),
    "answers.answer": ("Answer",),
    "days.check": ("FitCheck",),
    "estimation.scores": ("Score",),
    "regression.day": ("Day",),
    "batch": ("sample_many",),
    "comparison.table": ("compare", "plot_compare"),
    "pymc_models.distributions": ("CircularMixture", "KatoJones", "KatoJonesMixture"),
    "pymc_models.model": ("build_model",),
    "pymc_models.observed": ("observe",),
    "pymc_models.prior": ("mixture_prior",),
    "results.prior_day": ("sample_prior",),
    "estimation.peak": ("Peak",),
    "results.posterior": ("Posterior",),
    "loading": ("load",),
    "regression.regress": ("regress",),
    "regression.fit": ("Regression",),
    "inference": ("sample",),
    "data.counts": ("Counts",),
    "data.events": ("Events",),
    "reading": ("read", "read_groups", "read_sightings"),
    "estimation.point_estimate": ("Estimate",),
    "estimation.etm": ("fit_moments",),
    "estimation.estimate": ("estimate",),
    "estimation.priors": ("Priors",),
    "families.mixture": ("Mixture",),
    "comparison.ranking": ("rank",),
    "answers.activity": ("activity_level", "overlap"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
