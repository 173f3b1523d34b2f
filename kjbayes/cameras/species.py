"""What each row shows: the species that is wanted, another animal, or none."""

import re
from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.cameras import standards
from kjbayes.cameras.tables import has_values, named
from kjbayes.parsing.arrow_text import distinct
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import MISSING, as_text, cell_text
from kjbayes.reading.options import as_list
from kjbayes.reading.report import Report, listing, plural
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.reading.vocabulary import Vocabulary, normalized

WANTED, OTHER_SPECIES = "wanted", "another species"
BLANK_FRAME, NO_ANIMAL, UNIDENTIFIED = "blank frame", "no animal", "not identified"
# The types of Camtrap DP, the labels of Wildlife Insights, and what people write in their place.
_LABELS = {
    BLANK_FRAME: (
        r"(blank|empty|ghost|test|time ?-?lapse)( (image|photo|picture|frame|shot))?"
        r"|no (animals?|species|wildlife|detection)|false[ -](trigger|positive)|misfire"
        r"|nothing( here)?|vegetation|wind"
    ),
    NO_ANIMAL: (
        r"humans?([- ].*)?|homo( .*)?|persons?|people|hikers?|cyclists?|researchers?|staff"
        r"|hunters?|poachers?|rangers?|tourists?|walkers?|(field )?(crew|team)|maintenance"
        r"|camera trapper|set ?-?up([ /]pick ?-?up)?|calibration"
        r"|(\w+ )?vehicles?|cars?|trucks?|atvs?|(motor)?(bike|cycle)s?|bicycles?|snowmobiles?"
    ),
    UNIDENTIFIED: (
        r"no (cv )?results?|unknown|unclassified|unidentifi(ed|able)|undetermined|undefined|\?+"
        r"|(unknown|unidentified) (species|object)"
    ),
}
_SUGGESTED = Vocabulary("ai cv ml auto model machine", "predict suggest")
_SEPARATOR = "\x1f"
# What stands between the names in one cell, or marks one as unsure.
_BETWEEN_NAMES = re.compile(r"[,;/|&+?]")


class Row(NamedTuple):
    """All that rows with the same cells say of what they show."""

    names: tuple[str, ...]
    binomial: str
    shows: str


class Species:
    """Chooses the rows of some species, by any of the names that the table gives them.

    `synonyms` are other names for those in the table, such as a package's common names.
    """

    def __init__(
        self, table: SourceTable, wanted: Any, column: Any, synonyms: Mapping[str, str]
    ) -> None:
        self._table = table
        self._wanted = [cell_text(name) for name in as_list(wanted)]
        own_names = {_key(name): _key(own) for name, own in synonyms.items()}
        self._keys = {
            name: {_key(name), own_names.get(_key(name), _key(name))} for name in self._wanted
        }
        self._all_keys = set().union(*self._keys.values())
        self._names = _species_columns(table, column)
        if self._wanted and not self._names:
            raise ValueError(
                f"No column of species was found among {table.listing()}. Name it with "
                "species_column=, or give species=None if every row is wanted."
            )
        # Wildlife Insights splits a scientific name in two.
        binomial = named(table, standards.GENUS) + named(table, standards.EPITHET)
        self._binomial = binomial if len(binomial) == 2 else []
        self._blank = named(table, standards.IS_BLANK)
        self._type = named(table, standards.OBSERVATION_TYPE)
        ranks = standards.standard_of_observations(table).ranks
        self._ranks = named(table, ranks) if named(table, ranks[:1]) else []
        self._ever_named = any(has_values(table, k) for k in self._names)
        self.columns = sorted(
            {*self._names, *self._binomial, *self._blank, *self._type, *self._ranks}
        )
        self._rows: dict[str, Row] = {}
        self._counts: Counter[str] = Counter()

    def shown(self, batch: Batch) -> pd.Categorical:
        """For each row, `WANTED` or the reason that it is not."""
        if not self.columns:
            return pd.Categorical([WANTED]).repeat(len(batch))
        cells = [as_text(batch.columns[k]) for k in self.columns]
        values, index = distinct(pc.binary_join_element_wise(*cells, pa.scalar(_SEPARATOR)))
        texts = values.to_pylist()
        for text in texts:
            if text not in self._rows:
                self._rows[text] = self._classified(text.split(_SEPARATOR))
        self._counts.update(dict(zip(texts, np.bincount(index).tolist(), strict=True)))
        return pd.Categorical([self._rows[text].shows for text in texts])[index]

    def _classified(self, values: list[str]) -> Row:
        cells = {
            k: "" if value.lower() in MISSING else value
            for k, value in zip(self.columns, values, strict=False)
        }
        names = [cells[k] for k in self._names if cells[k]]
        labels = names
        binomial = ""
        if self._binomial:
            genus, epithet = (cells[k] for k in self._binomial)
            if genus and epithet and not epithet.startswith(f"{genus} "):
                binomial = f"{genus} {epithet}"
                # An epithet alone, such as "unknown", says nothing of what the animal is.
                labels = [name for name in names if name != epithet] + [binomial, genus]
                names = [*names, binomial]
        types = [cells[k] for k in self._type if cells[k]]
        shows = self._category(cells, [_key(label) for label in labels + types], bool(names))
        names += [name for name in types if _key(name) in ("human", "vehicle")]
        if self._wanted and shows != BLANK_FRAME:
            shows = WANTED if self._all_keys & set(map(_key, names)) else shows
        elif shows == OTHER_SPECIES:
            shows = WANTED
        return Row(tuple(names), binomial, shows)

    def _category(self, cells: dict[int, str], labels: list[str], has_name: bool) -> str:
        """What a row would show if its species were not wanted."""
        if any(re.fullmatch(r"1(\.0)?|true|yes|blank", cells[k].lower()) for k in self._blank):
            return BLANK_FRAME
        for category, pattern in _LABELS.items():
            if any(re.fullmatch(pattern, label) for label in labels):
                return category
        if self._ever_named and not has_name:
            return UNIDENTIFIED
        if self._ranks and not any(cells[k] for k in self._ranks) and "animal" not in labels:
            return NO_ANIMAL
        return OTHER_SPECIES

    def check(self, report: Report) -> None:
        """To be called once every row has been seen."""
        self._check_epithets()
        self._check_absent(report)
        if self._wanted:
            self._check_subspecies(report)
        report.facts["species"] = self._wanted
        if self._wanted:
            report.notes.append(f"species: {listing(self._wanted)}")
        elif self._names:
            # No list of labels is complete, so the user must be able to see what was pooled.
            pooled = self._pooled_names()
            report.facts["pooled"] = pooled
            report.notes.append(f"species: all animals, pooled: {listing(pooled)}")

    def _pooled_names(self) -> list[str]:
        """The commonest first."""
        rows = [self._rows[text] for text, _ in self._counts.most_common()]
        names = [row.names[-1] for row in rows if row.shows == WANTED and row.names]
        return list(dict.fromkeys(names))

    def _check_epithets(self) -> None:
        chosen = {row.binomial for row in self._rows.values() if row.shows == WANTED}
        fitting = {name for name in chosen if _key(name.partition(" ")[2]) in self._all_keys}
        if len(fitting) > len(self._wanted):
            raise ValueError(
                f"species={listing(self._wanted)} fits {listing(sorted(fitting))}. "
                "Give the whole name."
            )

    def _check_absent(self, report: Report) -> None:
        counts: Counter[str] = Counter()
        for text, row in self._rows.items():
            counts.update(dict.fromkeys(row.names, self._counts[text]))
        found = set(map(_key, counts))
        absent = [name for name in self._wanted if not self._keys[name] & found]
        if not absent:
            return
        names = [name for name, _ in counts.most_common()]
        alike = [name for name in names if _key(absent[0]) in _key(name)]
        alike += get_close_matches(absent[0], names)
        message = (
            f"No row has the species {listing(absent)} in {self._table.listing(self._names)}. "
            f"There are {listing(dict.fromkeys(alike + names))}."
        )
        if len(absent) == len(self._wanted):
            raise ValueError(message)
        report.warnings.append(message)

    def _check_subspecies(self, report: Report) -> None:
        """A longer name may be a subspecies, or a dog among wolves. So it is told, not pooled."""
        chosen = [row for row in self._rows.values() if row.shows == WANTED]
        # One word is too little to go by: a fox squirrel is no fox.
        stems = tuple(
            {f"{_key(name)} " for row in chosen for name in row.names if " " in _key(name)}
        )

        def holds_wanted(name: str) -> bool:
            parts = [_key(part) for part in _BETWEEN_NAMES.split(name)]
            return any(part in self._all_keys or part.startswith(stems) for part in parts)

        longer: Counter[str] = Counter()
        for text, row in self._rows.items():
            names = [name for name in row.names if holds_wanted(name)]
            if names and row.shows == OTHER_SPECIES:
                longer[names[0]] += self._counts[text]
        if longer:
            report.warnings.append(
                f"Left out: {plural(longer.total(), 'row')} with a longer name, as of a "
                f"subspecies: {listing(longer, 4)}. To pool them, give "
                f"species={[*self._wanted, *list(longer)[:4]]}."
            )


def _species_columns(table: SourceTable, given: Any) -> list[int]:
    if given is not None:
        return [table.position(given, "species_column")]
    found = [
        k
        for k, name in enumerate(table.names)
        if vocabulary.SPECIES(name) and not vocabulary.ABOUT_ANIMAL(name)
    ]
    # A classifier's suggestion gives way to the name that was settled on.
    return [k for k in found if not _SUGGESTED(table.names[k])] or found


def _key(name: str) -> str:
    return normalized(name.replace("_", " "))
