import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def test_every_lower_bound_is_the_version_that_is_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    required = [*project["dependencies"], *project["optional-dependencies"]["dask"]]
    pins = {re.sub(r"(\[\w+\])?>=([^,]+).*", r"==\2", requirement) for requirement in required}
    assert pins <= set((ROOT / "constraints-oldest.txt").read_text(encoding="utf-8").splitlines())


def test_formulae_is_bounded_round_the_version_that_bambi_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    allowed = {need.name: need.specifier for need in map(Requirement, project["dependencies"])}
    assert "0.6.2" in allowed["formulae"]
    assert "1.0" not in allowed["formulae"]
