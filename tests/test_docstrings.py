"""Every public call lists its parameters and its result, and the main ones have an example.

An example runs in an empty folder, imports what it uses, and must give no warning. What it shows
may differ from what it prints as in `test_docs.py`.
"""

import inspect
import re

import pytest

import kjbayes as kj
from kjbayes.cameras.result import Sightings
from tests.test_docs import disagreements

# The methods of docs/api.md. A class that users call themselves also lists its parameters.
METHODS = {
    kj.Answer: "summary",
    kj.answers.Overlap: "plot",
    kj.Counts: "binned histogram plot_days without without_outages",
    kj.Day: "check density plot predict summary",
    kj.Estimate: "check cross_validate density plot predict standard_errors summary",
    kj.Events: "binned histogram",
    kj.Mixture: "cdf component_modes from_original logpdf modes moments pdf ppf recover "
    "responsibilities rvs",
    kj.Posterior: "check density from_idata idata_by loo plot plot_ppc predict save summary "
    "to_arviz waic",
    kj.Regression: "at changes check density effects loo odd_days plot plot_along plot_changes "
    "plot_effects plot_ppc predict save summary waic",
    Sightings: "table",
}
CALLED_CLASSES = "CircularMixture Counts Events KatoJones KatoJonesMixture Mixture Peak Priors"
WITH_EXAMPLE = (
    "Counts Events KatoJones KatoJonesMixture Mixture Peak Priors activity_level build_model "
    "busiest_hour compare estimate fill_gaps fit_moments mixture_prior observe overlap peak_times "
    "read read_sightings regress sample sample_prior screen share volumes"
)


def public_calls():
    calls = {name: getattr(kj, name) for name in CALLED_CLASSES.split()}
    for module in [kj, kj.answers, kj.datasets, kj.traffic]:
        members = {name: getattr(module, name) for name in module.__all__}
        calls |= {name: member for name, member in members.items() if inspect.isfunction(member)}
    for owner, names in METHODS.items():
        calls |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in names.split()}
    return calls


CALLS = public_calls()


def section(call, title):
    text = inspect.getdoc(call) or ""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^[A-Z][\w ]+\n-+\n|\Z)", text, re.S | re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("name", CALLS)
def test_parameters_and_result_are_listed(name):
    call = CALLS[name]
    signature = inspect.signature(call)
    headings = re.findall(r"^(\S.*?)(?: : .*)?$", section(call, "Parameters"), re.M)
    listed = {word.strip("* ") for heading in headings for word in heading.split(",")}
    named = {
        parameter.name
        for parameter in signature.parameters.values()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }
    assert named - {"self", "name"} <= listed
    if not inspect.isclass(call) and signature.return_annotation not in (None, "None"):
        assert section(call, "Returns")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [name for name in CALLS if name in WITH_EXAMPLE.split() or section(CALLS[name], "Examples")],
)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = section(CALLS[name], "Examples")
    assert ">>>" in example
    assert disagreements(f"```pycon\n{example}\n```") == []
