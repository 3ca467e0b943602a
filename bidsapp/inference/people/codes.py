"""Telling codes for missing values, and impossible values, from real ones."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.errors import list_names

# Phrases that say that there is no value.
_MISSING = (
    r"missing|unknown|refused?|declined?|do(?:n.?t| not) know|prefer not"
    r"|no (?:answer|data|response)"
    r"|not (?:known|available|applicable|given|reported|collected|recorded|answered|provided)"
)
# A cell may also say so by punctuation, as n/a, or as a spreadsheet's error such as #DIV/0!.
_MISSING_CELL = re.compile(rf"(?i)[-.?\u2013\u2014]*|n[./]?a\.?|nan|null|#[A-Z/0]+[!?]?|{_MISSING}")
# Surveys repeat a high digit, or count down from 999, or go under 0.
_LONG_CODE = re.compile(r"-?(?:([5-9])\1{2,}|99+[5-9]|999?\.99?)|-99")
_SHORT_CODE = re.compile(r"-?(?:77|88|9[789])")
_NEGATIVE_CODE = re.compile(r"-[1-9]")
# How far beyond the other values a code must lie, in ranges of those. The more plausible a code is
# as a value, the further.
_LEAST_GAPS = {_LONG_CODE: 0.5, _NEGATIVE_CODE: 1, _SHORT_CODE: 3}
# A possible code that is kept gets a note if it lies this many ranges beyond the other values,
_NOTED_GAP = 1
# or if it is no short code, and the column has more than this many distinct values.
_FEW_VALUES = 4
# One value that lies this many ranges from all others decides a slope by itself.
_EXTREME_GAP = 10

_AGE = re.compile(r"(?i)(?:interview|scan|participant|subject)?_?age(?![a-z]).*")
_NOT_IN_YEARS = re.compile(r"(?i)day|week|month")
# Nobody has lived for so many years.
_OLDEST = 130
# Ages are taken to be in years only if this share of them could be.
_SHARE_IN_YEARS = 0.75


class _PossibleCode(NamedTuple):
    """A value that is spelt as codes are, and lies beyond the other values.

    Attributes
    ----------
    value
        The number.
    kind
        The pattern of codes that it matches.
    gap
        How far beyond the others it lies, in units of their range, or of 1 if that is more.
    """

    value: float
    kind: re.Pattern
    gap: float


def is_age(name: str) -> bool:
    """Tell whether a column's `name` is one such as `age`, `scan_age` or `age_months`."""
    return bool(_AGE.fullmatch(name))


def stated_codes(cells: pd.Series, levels: Mapping[float | str, str]) -> pd.Series:
    """Flag the `cells` that say they are missing, or whose meaning in a sidecar's `levels` does."""

    def is_code(cell: object) -> bool:
        if isinstance(cell, str):
            if _MISSING_CELL.fullmatch(cell):
                return True
            return bool(re.fullmatch(_MISSING, levels.get(cell, cell), re.IGNORECASE))
        if isinstance(cell, float):
            return bool(re.match(_MISSING, levels.get(cell, ""), re.IGNORECASE))
        return False

    return cells.map(is_code).astype(bool)


def _kind_of_code(value: float) -> re.Pattern | None:
    """Return the first pattern of codes that a number is spelt as, if any."""
    for kind in (_LONG_CODE, _SHORT_CODE, _NEGATIVE_CODE):
        if kind.fullmatch(f"{value:g}"):
            return kind
    return None


def _possible_codes(numbers: np.ndarray) -> Iterator[_PossibleCode]:
    """Look through (n,) numbers without NaN, and yield each distinct one that may be a code."""
    kinds = {}
    for value in np.unique(numbers):
        kind = _kind_of_code(value)
        if kind is not None:
            kinds[value] = kind
    others = numbers[~np.isin(numbers, list(kinds))]
    if not len(others):
        return
    for value, kind in kinds.items():
        # Beside other negative values, or as in groups of -1 and 1, it is a value like any other.
        if kind is _NEGATIVE_CODE and (others.min() < 0 or np.ptp(others) == 0):
            continue
        distance = max(value - others.max(), others.min() - value)
        if distance > 0:
            yield _PossibleCode(value, kind, gap=distance / max(np.ptp(others), 1))


def _code_values(cells: pd.Series) -> list[float]:
    """Return the numbers in a column that are codes for a missing value, such as 999."""
    numbers = np.array([cell for cell in cells.dropna() if isinstance(cell, float)])
    is_mostly_words = 2 * len(numbers) < cells.count()
    if is_mostly_words:
        # Among words, nothing else could be meant.
        return [value for value in numbers if _kind_of_code(value) is not None]
    codes = []
    for value, kind, gap in _possible_codes(numbers):
        is_repeated_long_code = kind is _LONG_CODE and np.count_nonzero(numbers == value) > 1
        if gap > _LEAST_GAPS[kind] or is_repeated_long_code:
            codes.append(value)
    real_values = numbers[~np.isin(numbers, codes)]
    if np.any(real_values < 0):
        # The scale goes under 0, as a change does.
        return [value for value in codes if _kind_of_code(value) is not _NEGATIVE_CODE]
    return codes


def numeric_codes(cells: pd.Series, levels: Mapping[float | str, str]) -> pd.Series:
    """Flag the `cells` that are codes such as 999, unless a sidecar's `levels` explain them."""
    unexplained = [value for value in _code_values(cells) if value not in levels]
    return cells.isin(unexplained)


def impossible_ages(ages: pd.Series, name: str, units: str) -> pd.Series:
    """Flag a few ages under 0, or far too high. Many would be centred ages, or months.

    The column's `name` and its sidecar's `units` may also say that the ages are not in years.
    """
    is_uncentred = ages.quantile(0.25) > 0 and ages.median() > 1
    too_low = (ages < 0) & is_uncentred

    plausible = ages[ages <= _OLDEST]
    has_other_unit = bool(_NOT_IN_YEARS.search(name + units))
    is_in_years = not has_other_unit and len(plausible) >= _SHARE_IN_YEARS * ages.count()
    highest_possible = max(_OLDEST, 2 * plausible.max())
    too_high = (ages > highest_possible) & is_in_years
    return too_low | too_high


def _lone_extremes(numbers: np.ndarray) -> Iterator[float]:
    """Yield the last and the first of (n,) sorted numbers, if they lie far from all others."""
    if not len(numbers):
        return
    for extreme, others in ((numbers[-1], numbers[:-1]), (numbers[0], numbers[1:])):
        if len(np.unique(others)) <= 2:
            continue
        if np.abs(extreme - np.median(others)) > _EXTREME_GAP * np.ptp(others):
            yield extreme


def notes_on_outliers(numbers: pd.Series, name: str) -> Iterator[str]:
    """Name the `numbers` of the column `name` that are kept, but may be codes or mistakes."""
    known = np.sort(numbers.dropna().to_numpy())
    has_many_values = len(np.unique(known)) > _FEW_VALUES
    outliers = set()
    for value, kind, gap in _possible_codes(known):
        if gap > _NOTED_GAP or (kind is not _SHORT_CODE and has_many_values):
            outliers.add(value)
    outliers.update(_lone_extremes(known))
    for value in sorted(outliers):
        people = list_names(numbers.index[numbers == value])
        yield (
            f"The {name} {value:g} of {people} lies apart from all others, and was kept. If it is "
            "a mistake or a code for a missing value, write n/a."
        )
