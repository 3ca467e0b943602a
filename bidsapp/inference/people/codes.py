"""Telling codes for missing values, and impossible values, from real ones."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bidsapp.errors import list_names

_MISSING = (
    r"missing|unknown|refused?|declined?|do(?:n.?t| not) know|prefer not"
    r"|no (?:answer|data|response)"
    r"|not (?:known|available|applicable|given|reported|collected|recorded|answered|provided)"
)
_MISSING_CELL = re.compile(rf"(?i)[-.?\u2013\u2014]*|n[./]?a\.?|nan|null|#[A-Z/0]+[!?]?|{_MISSING}")
# Surveys repeat a high digit, or count down from 999, or go under 0.
_LONG_CODE = re.compile(r"-?(?:([5-9])\1{2,}|99+[5-9]|999?\.99?)|-99")
_SHORT_CODE = re.compile(r"-?(?:77|88|9[789])")
_NEGATIVE_CODE = re.compile(r"-[1-9]")
_AGE = re.compile(r"(?i)(?:interview|scan|participant|subject)?_?age(?![a-z]).*")
_NOT_IN_YEARS = re.compile(r"(?i)day|week|month")
_OLDEST = 130


def is_age(name: str) -> bool:
    return bool(_AGE.fullmatch(name))


def stated_codes(cells: pd.Series, levels: Mapping[float | str, str]) -> pd.Series:
    """Flag the cells that say they are missing, or whose meaning among the `levels` does."""

    def is_code(cell: object) -> bool:
        if isinstance(cell, str):
            meaning = levels.get(cell, cell)
            return bool(_MISSING_CELL.fullmatch(cell) or re.fullmatch(_MISSING, meaning, re.I))
        return isinstance(cell, float) and bool(re.match(_MISSING, levels.get(cell, ""), re.I))

    return cells.map(is_code).astype(bool)


def _suspects(numbers: np.ndarray) -> Iterator[tuple[float, re.Pattern, float]]:
    """Yield each value that is spelt as codes are and lies beyond the rest.

    With it come the kind of code, and how far beyond it lies, in ranges of the rest.
    """
    kinds = {}
    for value in np.unique(numbers):
        for kind in (_NEGATIVE_CODE, _SHORT_CODE, _LONG_CODE):
            if kind.fullmatch(f"{value:g}"):
                kinds[value] = kind
    rest = numbers[~np.isin(numbers, list(kinds))]
    if not len(rest):
        return
    for value, kind in kinds.items():
        gap = max(value - rest.max(), rest.min() - value)
        # Beside other negative values, or as in groups of -1 and 1, it is a value like any other.
        if kind is _NEGATIVE_CODE and (rest.min() < 0 or np.ptp(rest) == 0):
            continue
        if gap > 0:
            yield value, kind, gap / max(np.ptp(rest), 1)


def _numeric_codes(cells: pd.Series) -> list[float]:
    """Find codes such as 999. The more plausible a code is as a value, the further it must lie."""
    numbers = np.array([cell for cell in cells.dropna() if isinstance(cell, float)])
    if 2 * len(numbers) < cells.count():
        # Among words, nothing else could be meant.
        kinds = _LONG_CODE, _SHORT_CODE, _NEGATIVE_CODE
        return [x for x in numbers if any(kind.fullmatch(f"{x:g}") for kind in kinds)]
    least_gaps = {_LONG_CODE: 0.5, _NEGATIVE_CODE: 1, _SHORT_CODE: 3}
    found = []
    for value, kind, gap in _suspects(numbers):
        is_repeated = kind is _LONG_CODE and np.count_nonzero(numbers == value) > 1
        if gap > least_gaps[kind] or is_repeated:
            found.append(value)
    if np.any(numbers[~np.isin(numbers, found)] < 0):
        # The scale goes under 0, as a change does.
        return [value for value in found if not _NEGATIVE_CODE.fullmatch(f"{value:g}")]
    return found


def numeric_codes(cells: pd.Series, levels: Mapping[float | str, str]) -> pd.Series:
    """Flag the numbers that are codes, unless the `levels` give them a meaning."""
    return cells.isin([value for value in _numeric_codes(cells) if value not in levels])


def impossible_ages(ages: pd.Series, name: str, units: str) -> pd.Series:
    """Flag a few ages under 0, or far too high. Many would be centred ages, or months."""
    too_low = (ages < 0) & (ages.quantile(0.25) > 0) & (ages.median() > 1)
    plausible = ages[ages <= _OLDEST]
    is_in_years = not _NOT_IN_YEARS.search(name + units) and len(plausible) >= 0.75 * ages.count()
    too_high = (ages > max(_OLDEST, 2 * plausible.max())) & is_in_years
    return too_low | too_high


def doubts(numbers: pd.Series, name: str) -> Iterator[str]:
    """Name the values that were kept, though they may be codes or mistakes."""
    known = np.sort(numbers.dropna().to_numpy())
    doubted = {
        value
        for value, kind, gap in _suspects(known)
        if gap > 1 or (kind is not _SHORT_CODE and len(np.unique(known)) > 4)
    }
    # One value that lies ten ranges from all others decides a slope by itself.
    for extreme, rest in ((known[-1:], known[:-1]), (known[:1], known[1:])):
        if len(np.unique(rest)) > 2 and np.abs(extreme - np.median(rest)) > 10 * np.ptp(rest):
            doubted.add(extreme[0])
    for value in sorted(doubted):
        yield (
            f"The {name} {value:g} of {list_names(numbers.index[numbers == value])} lies apart from all "
            "others, and was kept. If it is a mistake or a code for a missing value, write n/a."
        )
