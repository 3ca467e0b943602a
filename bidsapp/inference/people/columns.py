"""The one place that decides whether a column of people holds groups or a number."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.errors import MOST_PEOPLE_NAMED, DataError, list_names
from bidsapp.inference.people import codes
from bidsapp.inference.spelling import option

_SEXES = {"f": "female", "m": "male", "o": "other"}
_STARTS_AS_A_NUMBER = re.compile(r"[-+\u2212<>]?[.,]?[0-9]")
# Such as >89, or 89+.
_CAPPED_AGE = re.compile(r"(?:>=?|≥) ?([0-9]{2})|([0-9]{2}) ?\+")
# Names of columns whose numbers are often codes for groups.
_NAME_OF_GROUPS = re.compile(r"(?i)site|scanner|cent(er|re)|batch|cohort|group|diagnos")
# Whole numbers with no more values than this may be codes for groups.
_FEW_VALUES = 12
# A message quotes this many characters of a cell or of a level's meaning, which may be any text.
_LONGEST_QUOTE = 40


@dataclass(frozen=True)
class Cells:
    """A column as it was given.

    Attributes
    ----------
    name
        Its heading.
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
        """Return the text of a `cell` as the table has it, such as `007` for the number 7."""
        return self.spellings.get(cell) or spelt(cell)

    @classmethod
    def of(cls, column: pd.Series) -> "Cells":
        """Take a `column` of the DataFrame that was given to `compare`."""
        cells = pd.Series([_as_cell(value) for value in column], column.index, dtype=object)
        # One cell such as `.` or `89+` makes pandas read a whole column of numbers as text.
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        has_words = numbers.count() < cells.count()
        if has_words and not is_groups(column):
            cells = cells.where(numbers.isna(), numbers)
        return cls(name=str(column.name), values=cells, source="people")


class Column(NamedTuple):
    """A column as it is used.

    Attributes
    ----------
    values
        Floats, or a categorical whose levels are in the order of the alphabet; NaN is missing.
    reading
        A sentence that says how it was read, and how to change that.
    notes
        What was assumed, or may be wrong.
    """

    values: pd.Series
    reading: str
    notes: list[str]


def is_groups(values: pd.Series) -> bool:
    """Tell whether a column's `values` are a categorical, as `read_column` makes of groups."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def spelt(cell: object) -> str:
    """Return a `cell` as text, with a whole number as `2` and not `2.0`."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return str(cell)


def sex_of(word: str) -> str:
    """Spell out `F` as `female`, and so on; other words only lose their case."""
    lower_case = word.lower()
    return _SEXES.get(lower_case, lower_case)


def labels_in(given: Cells) -> pd.Series:
    """Read a column of names or marks as text. No number in it is a code for a missing value."""
    is_missing = codes.stated_codes(given.values, levels={})
    cells = given.values.mask(is_missing, None)
    return cells.map(given.as_written, na_action="ignore")


def read_column(given: Cells, as_groups: bool = False) -> Column:
    """Read a column as groups or as numbers, with its codes for missing values blanked.

    Parameters
    ----------
    given
        The column.
    as_groups
        Whether it holds groups whatever it looks like. Otherwise it does if most of its cells are
        words, or if its sidecar's Levels cover all its values.

    Raises
    ------
    DataError
        For a word among numbers, or for groups whose names hardly differ.
    """
    notes: list[str] = []
    why_missing = f"in {given.name} is a code for a missing value"
    cells = given.values
    cells = _blanked(cells, codes.stated_codes(cells, given.levels), why_missing, notes)
    if codes.is_age(given.name) and _holds_numbers(cells):
        cells = _with_capped_ages_read(given.name, cells, notes)
    cells = _blanked(cells, codes.numeric_codes(cells, given.levels), why_missing, notes)

    if as_groups or not _holds_numbers(cells):
        return _as_groups(given, cells, notes)
    if set(cells.dropna()) <= given.levels.keys():
        why = ", as its sidecar lists them as Levels. To test a slope, remove those"
        return _as_groups(given, cells, notes, why)
    return _as_numbers(given, cells, notes)


def _as_cell(value: object) -> float | str | None:
    """Turn any number into a float, and anything else that is not missing into text."""
    if pd.isna(value):
        return None
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()


def _blanked(cells: pd.Series, is_blanked: pd.Series, why: str, notes: list[str]) -> pd.Series:
    """Blank the flagged cells, and name their people in a note for each value."""
    for value in dict.fromkeys(cells[is_blanked]):
        has_value = is_blanked & (cells == value)
        people = list_names(cells.index[has_value], MOST_PEOPLE_NAMED)
        notes.append(f"{spelt(value)} {why}, so it counts as missing in {people}.")
    return cells.mask(is_blanked, None)


def _with_capped_ages_read(name: str, cells: pd.Series, notes: list[str]) -> pd.Series:
    """Read 89+ as 89. BIDS lets an age be written so, in order not to identify the oldest."""
    ages = {}
    for cell in cells.dropna():
        if not isinstance(cell, str):
            continue
        match = _CAPPED_AGE.fullmatch(cell)
        if match:
            ages[cell] = float(match[1] or match[2])
    for word, age in ages.items():
        people = list_names(cells.index[cells == word])
        notes.append(f"The {name} {word} of {people} was read as {age:g}.")
    return pd.Series([ages.get(cell, cell) for cell in cells], cells.index, dtype=object)


def _holds_numbers(cells: pd.Series) -> bool:
    """Tell a column of numbers with some mistakes from one of words such as `1a` or `20-25`."""
    known = cells.dropna()
    if not any(isinstance(cell, float) for cell in known):
        return False
    like_numbers = [cell for cell in known if _STARTS_AS_A_NUMBER.match(spelt(cell))]
    return 2 * len(like_numbers) > len(known)


def _may_be_groups(name: str, distinct: np.ndarray) -> bool:
    """Tell whether the (n,) distinct numbers of a column look like codes for groups."""
    # With two values, a slope is the same test as a difference between groups.
    if len(distinct) <= 2:
        return False
    has_fractions = np.any(distinct % 1)
    if has_fractions:
        return False
    if _NAME_OF_GROUPS.search(name):
        return True
    return len(distinct) <= _FEW_VALUES and not codes.is_age(name)


def _as_numbers(raw: Cells, cells: pd.Series, notes: list[str]) -> Column:
    """Read `cells`, which are those of `raw` without the codes for missing values."""
    name = raw.name
    for person, cell in cells.dropna().items():
        if isinstance(cell, str) or not np.isfinite(cell):
            raise DataError(
                f"{raw.source}, column {name}: {spelt(cell)[:_LONGEST_QUOTE]!r} of {person} is not "
                "a number. Write one, or n/a; or if the column holds groups, add "
                f"{option('categorical', name)}."
            )
    numbers = cells.astype(float)
    if codes.is_age(name):
        is_impossible = codes.impossible_ages(numbers, name, raw.units)
        numbers = _blanked(numbers, is_impossible, f"is an impossible {name}", notes).astype(float)
    notes.extend(codes.notes_on_outliers(numbers, name))

    distinct = np.unique(numbers.dropna())
    span = ""
    if len(distinct):
        span = f", from {distinct[0]:g} to {distinct[-1]:g}"
    reading = (
        f"{name} was read as a number{span}. If its numbers are codes for groups, add "
        f"{option('categorical', name)}."
    )
    if _may_be_groups(name, distinct):
        notes.append(reading)
    return Column(numbers, reading, notes)


def _holds_sexes(name: str, distinct_words: list[str]) -> bool:
    if re.search("(?i)sex|gender", name):
        return True
    return set(map(sex_of, distinct_words)) == {"female", "male"}


def _one_spelling_each(raw: Cells, words: pd.Series, notes: list[str]) -> pd.Series:
    """Join the spellings of one sex, and refuse any other words that hardly differ."""
    distinct = sorted(set(words.dropna()))
    is_sex = _holds_sexes(raw.name, distinct)
    spellings_by_group: dict[str, list[str]] = {}
    group_of = {}
    for word in distinct:
        group = unicodedata.normalize("NFKC", word).lower().replace(" ", "").rstrip(".")
        if is_sex:
            group = sex_of(group)
        group_of[word] = group
        spellings_by_group.setdefault(group, []).append(word)
    if len(spellings_by_group) == len(distinct):
        return words

    for group, spellings in spellings_by_group.items():
        if len(spellings) == 1:
            continue
        if not is_sex or group not in _SEXES.values():
            person = words.index[words == spellings[0]][0]
            raise DataError(
                f"{raw.source}, column {raw.name}: {spellings[0]!r} of {person} and "
                f"{spellings[1]!r} differ only by case or spaces, or by a full stop. Spell one "
                "group one way, and give different groups different words."
            )
        notes.append(f"In {raw.name}, {list_names(spellings)} were read as one group, {group}.")
    return words.map(group_of)


def _described_levels(raw: Cells, groups: pd.Series) -> Iterator[str]:
    """Give each group's name, any meaning that the sidecar has for it, and its size."""
    meanings = {raw.as_written(level): meaning for level, meaning in raw.levels.items()}
    for level, count in groups.value_counts(sort=False).items():
        meaning = meanings.get(level, level)
        if meaning == level:
            yield f"{level}: {count}"
        else:
            yield f"{level} ({meaning[:_LONGEST_QUOTE]}): {count}"


def _as_groups(raw: Cells, cells: pd.Series, notes: list[str], why: str = "") -> Column:
    """Read `cells`, as `_as_numbers` takes them. `why` ends the sentence that says so."""
    words = cells.map(raw.as_written, na_action="ignore")
    words = _one_spelling_each(raw, words, notes)
    levels = sorted(set(words.dropna()))
    groups = words.astype(pd.CategoricalDtype(levels))
    described = list(_described_levels(raw, groups))
    listed = ", ".join(described) if len(described) <= _FEW_VALUES else list_names(described)
    reading = f"{raw.name} was read as groups ({listed}){why}."
    return Column(groups, reading, notes)
