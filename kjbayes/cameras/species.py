"""What each row shows: the species that is wanted, another animal, or none."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.cameras import standards
from kjbayes.cameras.tables import has_values, named
from kjbayes.parsing.arrow_text import distinct
from kjbayes.reading import vocabulary
from kjbayes.reading.api import Column
from kjbayes.reading.cells import MISSING, as_text, cell_text
from kjbayes.reading.options import as_list
from kjbayes.reading.report import Report, listing, plural
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.reading.vocabulary import Vocabulary, normalized

# What a row may show. All but the first are also reasons for leaving it out.
WANTED = "wanted"
OTHER_SPECIES = "another species"
BLANK_FRAME = "blank frame"
NO_ANIMAL = "no animal"
UNIDENTIFIED = "not identified"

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
_MARKED_BLANK = re.compile(r"1(\.0)?|true|yes|blank")
# These types of Camtrap DP can be asked for as if they were species.
_TYPES_WITH_NAME = ("human", "vehicle")
_SUGGESTED = Vocabulary("ai cv ml auto model machine", "predict suggest")
_SEPARATOR = "\x1f"
# What stands between the names in one cell, or marks one as unsure.
_BETWEEN_NAMES = re.compile(r"[,;/|&+?]")


class Classification(NamedTuple):
    """What rows with the same cells show.

    Attributes
    ----------
    names : tuple of str
        Every name by which they can be asked for.
    binomial : str
        Genus and epithet, if they stand in two columns; else "".
    shows : str
        `WANTED`, or the reason for leaving them out.
    """

    names: tuple[str, ...]
    binomial: str
    shows: str


class Species:
    """Chooses the rows of some species, by any of the names that the table gives them.

    `synonyms` gives the table's name for each other name, such as a package's common names.
    `columns` are those that it reads. Names are compared in the form that `_key` gives.
    """

    def __init__(
        self,
        table: SourceTable,
        wanted: str | Sequence[str] | None,
        column: Column | None,
        synonyms: Mapping[str, str],
    ) -> None:
        self._table = table
        self._wanted = [cell_text(name) for name in as_list(wanted)]
        self._keys_by_name = _keys_with_synonyms(self._wanted, synonyms)
        self._wanted_keys: set[str] = set().union(*self._keys_by_name.values())

        self._name_columns = _species_columns(table, column)
        if self._wanted and not self._name_columns:
            raise ValueError(
                f"No column of species was found among {table.listing()}. Name it with "
                "species_column=, or give species=None if every row is wanted."
            )
        self._any_row_named = any(has_values(table, k) for k in self._name_columns)

        # Wildlife Insights splits a scientific name in two.
        binomial = named(table, standards.GENUS) + named(table, standards.EPITHET)
        self._binomial_columns = binomial if len(binomial) == 2 else []
        self._blank_columns = named(table, standards.IS_BLANK)
        self._type_columns = named(table, standards.OBSERVATION_TYPE)
        ranks = standards.standard_of_observations(table).ranks
        has_highest_rank = named(table, ranks[:1])
        self._rank_columns = named(table, ranks) if has_highest_rank else []
        self.columns = sorted(
            {
                *self._name_columns,
                *self._binomial_columns,
                *self._blank_columns,
                *self._type_columns,
                *self._rank_columns,
            }
        )

        # Both are by a row's joined cells, since a long table has few that differ.
        self._classified: dict[str, Classification] = {}
        self._n_rows: Counter[str] = Counter()

    def shown(self, batch: Batch) -> pd.Categorical:
        """For each row, `WANTED` or the reason that it is not."""
        if not self.columns:
            return pd.Categorical([WANTED]).repeat(len(batch))

        cells = [as_text(batch.columns[k]) for k in self.columns]
        joined = pc.binary_join_element_wise(*cells, pa.scalar(_SEPARATOR))
        values, index = distinct(joined)
        counts = np.bincount(index).tolist()

        shown = []
        for text, count in zip(values.to_pylist(), counts, strict=True):
            if text not in self._classified:
                self._classified[text] = self._classify(text.split(_SEPARATOR))
            self._n_rows[text] += count
            shown.append(self._classified[text].shows)
        return pd.Categorical(shown)[index]

    def _classify(self, values: list[str]) -> Classification:
        cells = {}
        for position, value in zip(self.columns, values, strict=False):
            cells[position] = "" if value.lower() in MISSING else value
        names = [cells[k] for k in self._name_columns if cells[k]]
        types = [cells[k] for k in self._type_columns if cells[k]]

        labels = names
        binomial = ""
        if self._binomial_columns:
            genus, epithet = (cells[k] for k in self._binomial_columns)
            if genus and epithet and not epithet.startswith(f"{genus} "):
                binomial = f"{genus} {epithet}"
                # An epithet alone, such as "unknown", says nothing of what the animal is.
                labels = [name for name in names if name != epithet]
                labels += [binomial, genus]
                names = [*names, binomial]
        label_keys = [_key(label) for label in labels + types]
        shows = self._category(cells, label_keys, has_name=bool(names))

        names += [name for name in types if _key(name) in _TYPES_WITH_NAME]
        if self._wanted:
            has_wanted_name = any(_key(name) in self._wanted_keys for name in names)
            is_wanted = has_wanted_name and shows != BLANK_FRAME
        else:
            is_wanted = shows == OTHER_SPECIES
        if is_wanted:
            shows = WANTED
        return Classification(tuple(names), binomial, shows)

    def _category(self, cells: dict[int, str], labels: list[str], has_name: bool) -> str:
        """What a row would show if its species were not wanted."""
        if any(_MARKED_BLANK.fullmatch(cells[k].lower()) for k in self._blank_columns):
            return BLANK_FRAME
        for category, pattern in _LABELS.items():
            if any(re.fullmatch(pattern, label) for label in labels):
                return category
        if self._any_row_named and not has_name:
            return UNIDENTIFIED

        has_taxonomy = any(cells[k] for k in self._rank_columns)
        if self._rank_columns and not has_taxonomy and "animal" not in labels:
            return NO_ANIMAL
        return OTHER_SPECIES

    def check(self, report: Report) -> None:
        """Check the wanted names against those that were seen, once every row has been."""
        self._check_epithets()
        self._check_absent(report)
        report.facts["species"] = self._wanted
        if self._wanted:
            self._check_subspecies(report)
            report.notes.append(f"species: {listing(self._wanted)}")
        elif self._name_columns:
            # No list of labels is complete, so the user must be able to see what was pooled.
            pooled = self._pooled_names()
            report.facts["pooled"] = pooled
            report.notes.append(f"species: all animals, pooled: {listing(pooled)}")

    def _chosen(self) -> list[Classification]:
        return [row for row in self._classified.values() if row.shows == WANTED]

    def _pooled_names(self) -> list[str]:
        """The commonest first."""
        rows = [self._classified[text] for text, _ in self._n_rows.most_common()]
        names = [row.names[-1] for row in rows if row.shows == WANTED and row.names]
        return list(dict.fromkeys(names))

    def _check_epithets(self) -> None:
        """Refuse an epithet, such as "americanus", that fits several genera."""
        fitting = set()
        for row in self._chosen():
            _, _, epithet = row.binomial.partition(" ")
            if _key(epithet) in self._wanted_keys:
                fitting.add(row.binomial)
        if len(fitting) > len(self._wanted):
            raise ValueError(
                f"species={listing(self._wanted)} fits {listing(sorted(fitting))}. "
                "Give the whole name."
            )

    def _check_absent(self, report: Report) -> None:
        """Warn of a wanted name that no row has. If none is found, that is an error."""
        rows_by_name: Counter[str] = Counter()
        for text, row in self._classified.items():
            rows_by_name.update(dict.fromkeys(row.names, self._n_rows[text]))
        found = set(map(_key, rows_by_name))
        absent = [name for name in self._wanted if found.isdisjoint(self._keys_by_name[name])]
        if not absent:
            return

        names = [name for name, _ in rows_by_name.most_common()]
        similar = [name for name in names if _key(absent[0]) in _key(name)]
        similar += get_close_matches(absent[0], names)
        columns = self._table.listing(self._name_columns)
        message = (
            f"No row has the species {listing(absent)} in {columns}. "
            f"There are {listing(dict.fromkeys(similar + names))}."
        )
        if len(absent) == len(self._wanted):
            raise ValueError(message)
        report.warnings.append(message)

    def _check_subspecies(self, report: Report) -> None:
        """A longer name may be a subspecies, or a dog among wolves. So it is named, not pooled."""
        chosen_keys = {_key(name) for row in self._chosen() for name in row.names}
        # One word is too little to go by: a fox squirrel is no fox.
        stems = tuple(f"{key} " for key in chosen_keys if " " in key)

        def holds_wanted(name: str) -> bool:
            parts = [_key(part) for part in _BETWEEN_NAMES.split(name)]
            return any(part in self._wanted_keys or part.startswith(stems) for part in parts)

        longer: Counter[str] = Counter()
        for text, row in self._classified.items():
            names = [name for name in row.names if holds_wanted(name)]
            if names and row.shows == OTHER_SPECIES:
                longer[names[0]] += self._n_rows[text]
        if longer:
            suggestion = self._wanted + list(longer)[:4]
            report.warnings.append(
                f"Left out: {plural(longer.total(), 'row')} with a longer name, as of a "
                f"subspecies: {listing(longer, 4)}. To pool them, give species={suggestion}."
            )


def _keys_with_synonyms(wanted: list[str], synonyms: Mapping[str, str]) -> dict[str, set[str]]:
    """For each wanted name, its key and that of the table's name for it."""
    in_table = {_key(synonym): _key(name) for synonym, name in synonyms.items()}
    keys = {}
    for name in wanted:
        key = _key(name)
        keys[name] = {key, in_table.get(key, key)}
    return keys


def _species_columns(table: SourceTable, stated: Column | None) -> list[int]:
    if stated is not None:
        return [table.position(stated, "species_column")]
    candidates = [
        position
        for position, name in enumerate(table.names)
        if vocabulary.SPECIES(name) and not vocabulary.ABOUT_ANIMAL(name)
    ]
    # A classifier's suggestion gives way to the name that was settled on.
    settled = [k for k in candidates if not _SUGGESTED(table.names[k])]
    return settled or candidates


def _key(name: str) -> str:
    return normalized(name.replace("_", " "))
