"""The one place that decides whether a column of people holds groups or a number."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.errors import DataError, list_names
from bidsapp.inference.people import codes
from bidsapp.inference.spelling import option

_SEXES = {"f": "female", "m": "male", "o": "other"}
_STARTS_AS_A_NUMBER = re.compile(r"[-+\u2212<>]?[.,]?[0-9]")
_CAPPED_AGE = re.compile(r"(?:>=?|≥) ?([0-9]{2})|([0-9]{2}) ?\+")
_CODED = re.compile(r"(?i)site|scanner|cent(er|re)|batch|cohort|group|diagnos")
# Whole numbers with no more values than this may be codes for groups.
_FEW_VALUES = 12


@dataclass(frozen=True)
class Cells:
    """A column as it was given.

    Attributes
    ----------
    values
        A number, a word or None for each row, indexed by the person's name.
    source
        Where it is from, for messages.
    levels, units
        What its sidecar says that some values mean, and that its numbers count.
    spellings
        How its numbers were written, which names them if they are groups.
    """

    name: str
    values: pd.Series
    source: str
    levels: Mapping[float | str, str] = field(default_factory=dict)
    units: str = ""
    spellings: Mapping[float | str, str] = field(default_factory=dict)

    def as_written(self, cell: float | str) -> str:
        return self.spellings.get(cell) or spelt(cell)

    @classmethod
    def of(cls, column: pd.Series) -> "Cells":
        """Take a column of a DataFrame."""

        def cell(value: object) -> float | str | None:
            if pd.isna(value):
                return None
            is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
            return float(value) if is_number else str(value).strip()  # type: ignore[arg-type]

        cells = pd.Series(list(map(cell, column)), column.index, dtype=object)
        # One cell such as `.` or `89+` makes pandas read a whole column of numbers as text.
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        if numbers.count() < cells.count() and not is_groups(column):
            cells = cells.where(numbers.isna(), numbers)
        return cls(str(column.name), cells, "people")


class Column(NamedTuple):
    """A column as it is used.

    Attributes
    ----------
    values
        Floats, or a categorical whose levels are in the order of the alphabet; NaN is missing.
    reading
        A sentence that says how it was read, and how to change that.
    notes
        What was assumed, or is in doubt.
    """

    values: pd.Series
    reading: str
    notes: list[str]


def is_groups(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def spelt(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _without(cells: pd.Series, dropped: pd.Series, why: str, notes: list[str]) -> pd.Series:
    """Blank the flagged cells, and name their people."""
    for value in dict.fromkeys(cells[dropped]):
        people = list_names(cells.index[dropped & (cells == value)], 200)
        notes.append(f"{spelt(value)} {why}, so it counts as missing in {people}.")
    return cells.mask(dropped, None)


def _uncapped(given: Cells, cells: pd.Series, notes: list[str]) -> pd.Series:
    """BIDS lets an age be written as 89+, so as not to identify the oldest."""
    caps = {
        word: float(match[1] or match[2])
        for word in cells.dropna()
        if isinstance(word, str) and (match := _CAPPED_AGE.fullmatch(word))
    }
    for word, age in caps.items():
        people = list_names(cells.index[cells == word])
        notes.append(f"The {given.name} {word} of {people} was read as {age:g}.")
    return pd.Series([caps.get(cell, cell) for cell in cells], cells.index, dtype=object)


def _holds_numbers(cells: pd.Series) -> bool:
    """Tell a column of numbers with some mistakes from one of words such as `1a` or `20-25`."""
    known = cells.dropna()
    n_numeric = sum(bool(_STARTS_AS_A_NUMBER.match(spelt(cell))) for cell in known)
    return any(isinstance(cell, float) for cell in known) and 2 * n_numeric > len(known)


def _as_numbers(given: Cells, cells: pd.Series, notes: list[str]) -> Column:
    name = given.name
    for person, cell in cells.dropna().items():
        if isinstance(cell, str) or not np.isfinite(cell):
            raise DataError(
                f"{given.source}, column {name}: {spelt(cell)[:40]!r} of {person} is not a number. "
                f"Write one, or n/a; or if the column holds groups, add "
                f"{option('categorical', name)}."
            )
    numbers = cells.astype(float)
    if codes.is_age(name):
        impossible = codes.impossible_ages(numbers, name, given.units)
        numbers = _without(numbers, impossible, f"is an impossible {name}", notes).astype(float)
    notes.extend(codes.doubts(numbers, name))
    distinct = np.unique(numbers.dropna())
    span = f", from {distinct[0]:g} to {distinct[-1]:g}" if len(distinct) else ""
    reading = (
        f"{name} was read as a number{span}. If its numbers are codes for groups, add "
        f"{option('categorical', name)}."
    )
    is_few = len(distinct) <= _FEW_VALUES and not codes.is_age(name)
    if len(distinct) > 2 and not np.any(distinct % 1) and (is_few or _CODED.search(name)):
        notes.append(reading)
    return Column(numbers, reading, notes)


def sex_of(word: str) -> str:
    """Spell out `F` as `female`, and so on; other words only lose their case."""
    return _SEXES.get(word.lower(), word.lower())


def _one_spelling_each(given: Cells, words: pd.Series, notes: list[str]) -> pd.Series:
    spellings: dict[str, list[str]] = {}
    distinct = sorted(set(words.dropna()))
    is_sex = bool(re.search("(?i)sex|gender", given.name))
    is_sex |= {"female", "male"} == set(map(sex_of, distinct))
    for word in distinct:
        key = unicodedata.normalize("NFKC", word).lower().replace(" ", "").rstrip(".")
        spellings.setdefault(sex_of(key) if is_sex else key, []).append(word)
    several = {key: alike for key, alike in spellings.items() if len(alike) > 1}
    for key, alike in several.items():
        if not is_sex or key not in _SEXES.values():
            person = words.index[words == alike[0]][0]
            raise DataError(
                f"{given.source}, column {given.name}: {alike[0]!r} of {person} and {alike[1]!r} "
                "differ only by case or spaces, or by a full stop. Spell one group one way, and "
                "give different groups different words."
            )
        notes.append(f"In {given.name}, {list_names(alike)} were read as one group, {key}.")
    if not several:
        return words
    return words.map({word: key for key, alike in spellings.items() for word in alike})


def _described_levels(given: Cells, groups: pd.Series) -> Iterator[str]:
    meanings = {given.as_written(level): words for level, words in given.levels.items()}
    for level, count in groups.value_counts(sort=False).items():
        meaning = meanings.get(level, level)
        yield f"{level}: {count}" if meaning == level else f"{level} ({meaning[:40]}): {count}"


def _as_groups(given: Cells, cells: pd.Series, why: str, notes: list[str]) -> Column:
    words = _one_spelling_each(given, cells.map(given.as_written, na_action="ignore"), notes)
    groups = words.astype(pd.CategoricalDtype(sorted(set(words.dropna()))))
    described = list(_described_levels(given, groups))
    listed = ", ".join(described) if len(described) <= _FEW_VALUES else list_names(described)
    reading = f"{given.name} was read as groups ({listed}){why}."
    return Column(groups, reading, notes)


def labels_in(given: Cells) -> pd.Series:
    """Read names or marks, among which no number is a code for a missing value."""
    cells = given.values.mask(codes.stated_codes(given.values, {}), None)
    return cells.map(given.as_written, na_action="ignore")


def read_column(given: Cells, as_groups: bool = False) -> Column:
    """Read groups if asked to, if the sidecar's Levels cover the values, or if most are words."""
    notes: list[str] = []
    cells, why_missing = given.values, f"in {given.name} is a code for a missing value"
    cells = _without(cells, codes.stated_codes(cells, given.levels), why_missing, notes)
    if codes.is_age(given.name) and _holds_numbers(cells):
        cells = _uncapped(given, cells, notes)
    cells = _without(cells, codes.numeric_codes(cells, given.levels), why_missing, notes)
    known = set(cells.dropna())
    if as_groups or not _holds_numbers(cells):
        return _as_groups(given, cells, "", notes)
    if known <= given.levels.keys():
        why = ", as its sidecar lists them as Levels. To test a slope, remove those"
        return _as_groups(given, cells, why, notes)
    return _as_numbers(given, cells, notes)
