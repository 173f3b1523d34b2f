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
from kjbayes.utils.tables import Table

_NOT_CONVERGED = "The fit did not converge, so its curve, its peaks and its intervals may be wrong."
_SEE_WARNINGS = "An analyst should read the warnings further down before the figures are relied on."
_LEAVING_OUT = (
    "The flag --without-outages leaves out the zeros and the nearly dead days. In Python, "
    "counts.without(kj.traffic.screen(counts)) leaves out every suspect day."
)
_FLAGS = "In a command, a keyword such as components='auto' is written --components auto."
# Python's syntax, whatever the words around it: a keyword argument, and any code at all.
_KEYWORD = re.compile(r"[a-z]=")
_CODE = re.compile(r"[a-z]=|\w\(\)|\bkj\.")


def for_readers(table: Table, key: str) -> Table:
    """The table with a `key` in plain words, in place of its notes that advise on Python calls.

    A warning that is left out so still stands in the report's section of warnings.
    """
    notes = [note for note in table.attrs.get("notes", []) if not _CODE.search(note)]
    plain = Table(table.copy())
    plain.attrs = {**table.attrs, "notes": [key, *notes]}
    return plain


def parameters_key(unit: str) -> str:
    return (
        "These are the model's parameters, with 90% intervals, and not figures to quote. A row "
        "named peak is a component's mode, which need not be a peak of the counts. It and mu are "
        f"in {unit}."
    )


def reading_warnings(data: Observations) -> list[str]:
    return list(reader_record(data).get("warnings", []))


def split_off_lack_of_fit(
    messages: Sequence[str], checks: Sequence[FitCheck]
) -> tuple[list[str], list[str]]:
    """The caveats on the answers, and the warnings of a lack of fit that the answers allow for."""
    findings = [check.finding for check in checks if not check.passed]
    lack_of_fit = [text for text in messages if any(finding in text for finding in findings)]
    return [text for text in messages if text not in lack_of_fit], lack_of_fit


def cautions(caveats: Sequence[str], *, converged: bool, is_screened: bool) -> list[Part]:
    """What a reader of the first figures must know of the warnings that come later.

    After suspect days have been named (`is_screened`), some of the warnings only repeat them.
    """
    parts: list[Part] = []
    if not converged:
        parts.append(Warnings([_NOT_CONVERGED]))
    if caveats and (is_screened or not converged):
        parts.append(_SEE_WARNINGS)
    elif caveats:
        parts.append(Warnings([_SEE_WARNINGS]))
    return parts


def warnings_section(messages: Iterable[str], *, has_suspect: bool = False) -> list[Section]:
    """Each message once. No section, if there is nothing to say."""
    distinct = list(dict.fromkeys(filter(None, messages)))
    parts: list[Part] = [Warnings(distinct)] if distinct else []
    if has_suspect:
        parts.append(_LEAVING_OUT)
    if any(_KEYWORD.search(text) for text in distinct):
        parts.append(_FLAGS)
    return [Section("For an analyst: warnings", parts)] if parts else []


def all_suspect_section(volumes: CounterVolumes | None) -> list[Section]:
    """No section, if the report's opening names them all."""
    if volumes is None or not volumes.daily.has_more:
        return []
    return [Section("All suspect dates", [Facts(facts_of(volumes.daily.stretches))])]


def data_section(data: Observations, warned: Iterable[str]) -> Section:
    """The data's description, whose lines have the form "label: text"."""
    lines = without_repeats(data.description_lines(), warned)
    facts = []
    for line in lines:
        label, _, text = line.partition(": ")
        facts.append((label.capitalize(), text) if text else ("", line.removesuffix(": ")))
    return Section("For an analyst: what was read", [Facts(facts)])


def check_verdict(check: FitCheck) -> str:
    if not check.misplaced:
        return "the mixture's lack of fit is within chance"
    return f"the mixture alone misplaces {check.misplaced:.1%}, which the answers allow for"


def model_facts(title: str, converged: bool, check: FitCheck) -> Facts:
    sampling = "converged" if converged else "did not converge: see the warnings"
    return Facts([("Model", title), ("Sampling", sampling), ("Check of fit", check_verdict(check))])


def settings_facts(
    seed: int, priors: object, sampler: Mapping[str, object], versions: Mapping[str, str]
) -> Facts:
    settings = ", ".join(f"{name}={value}" for name, value in sampler.items())
    packages = ", ".join(f"{name} {version}" for name, version in versions.items())
    return Facts(
        [
            ("Seed", str(seed)),
            ("Priors", repr(priors)),
            ("Sampler", settings),
            ("Versions", packages),
        ]
    )
