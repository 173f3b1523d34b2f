"""Parts that the report of a fit and that of a regression share."""

import re
from collections.abc import Iterable, Mapping, Sequence

from kjbayes.core.data.observations import Observations
from kjbayes.core.days.goodness_of_fit import FitCheck
from kjbayes.report.page import Facts, Part, Section, Warnings
from kjbayes.report.suspect import facts_of
from kjbayes.report.volumes import CounterVolumes
from kjbayes.report.wording import reader_record
from kjbayes.utils.alerts import without_repeats

_NOT_CONVERGED = "The fit did not converge, so its curve, its peaks and its intervals may be wrong."
_SEE_WARNINGS = "An analyst should read the warnings further down before the figures are relied on."
_LEAVING_OUT = (
    "The flag --without-outages leaves out the zeros and the nearly dead days. In Python, "
    "counts.without(kj.traffic.screen(counts)) leaves out every suspect day."
)
_FLAGS = "In a command, a keyword such as components='auto' is written --components auto."


def reading_warnings(data: Observations) -> list[str]:
    return list(reader_record(data).get("warnings", []))


def without_misfit(
    messages: Sequence[str], checks: Sequence[FitCheck]
) -> tuple[list[str], list[str]]:
    """The warnings that put the answers in doubt, and those of a misfit that they allow for."""
    findings = [check.finding for check in checks if not check.passed]
    misfits = [text for text in messages if any(finding in text for finding in findings)]
    return [text for text in messages if text not in misfits], misfits


def cautions(caveats: Sequence[str], *, converged: bool, is_screened: bool) -> list[Part]:
    """What a reader of the first figures must know of the warnings that come later.

    After suspect days have been named (`is_screened`), some of the warnings only repeat them.
    """
    parts: list[Part] = []
    if not converged:
        parts.append(Warnings([_NOT_CONVERGED]))
    if caveats:
        parts.append(_SEE_WARNINGS if is_screened or not converged else Warnings([_SEE_WARNINGS]))
    return parts


def warnings_section(messages: Iterable[str], *, has_suspect: bool = False) -> list[Section]:
    """Each message once. No section, if there is nothing to say."""
    distinct = list(dict.fromkeys(filter(None, messages)))
    parts: list[Part] = [Warnings(distinct)] if distinct else []
    if has_suspect:
        parts.append(_LEAVING_OUT)
    if any(re.search(r"[a-z]=", text) for text in distinct):
        parts.append(_FLAGS)
    return [Section("For an analyst: warnings", parts)] if parts else []


def all_suspect_section(volumes: CounterVolumes | None) -> list[Section]:
    """No section, if the report's opening names them all."""
    if volumes is None or not volumes.daily.has_more:
        return []
    return [Section("All suspect dates", [Facts(facts_of(volumes.daily.stretches))])]


def data_section(data: Observations, warned: Iterable[str]) -> Section:
    """The data's own description, whose lines have the form "label: text"."""
    lines = without_repeats(repr(data).split("\n  "), warned)
    rows = [line.partition(": ") for line in lines]
    facts = [(label.capitalize(), text) if text else ("", label) for label, _, text in rows]
    return Section("For an analyst: what was read", [Facts(facts)])


def check_verdict(check: FitCheck) -> str:
    if not check.misplaced:
        return "the mixture's misfit is within chance"
    return f"the mixture alone misplaces {check.misplaced:.1%}, which the answers allow for"


def model_facts(title: str, converged: bool, check: FitCheck) -> Facts:
    sampling = "converged" if converged else "did not converge: see the warnings"
    return Facts([("Model", title), ("Sampling", sampling), ("Check of fit", check_verdict(check))])


def settings_facts(
    seed: int, priors: object, sampler: Mapping[str, object], versions: Mapping[str, str]
) -> Facts:
    return Facts(
        [
            ("Seed", str(seed)),
            ("Priors", repr(priors)),
            ("Sampler", ", ".join(f"{name}={value}" for name, value in sampler.items())),
            ("Versions", ", ".join(f"{name} {value}" for name, value in versions.items())),
        ]
    )
