"""Who takes part in a test, with which of their sessions, and who is related to whom."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bidsapp.errors import DataError, UsageError, list_names
from bidsapp.inference.people.factors import reference_among

_MOST_GROUPS = 12


def complete_rows(people: pd.DataFrame, columns: Sequence[str], notes: list[str]) -> np.ndarray:
    """Return the positions of those who have every value, and name the others."""
    for name in columns:
        if (lacking := people[name].isna()).any():
            notes.append(
                f"Left out, as their {name} is missing: {list_names(people.index[lacking], 200)}."
            )
    return np.flatnonzero(people[list(columns)].notna().all(axis=1))


def paired_rows(
    people: pd.DataFrame,
    rows: np.ndarray,
    session: str,
    references: Collection[str],
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the positions of everyone's first and second session, and the names of those two."""
    sessions = people[session].iloc[rows]
    levels = list(sessions.cat.remove_unused_categories().cat.categories)
    if len(levels) != 2:
        raise UsageError(
            f"A test of {session} needs two sessions, and there are: {list_names(levels)}."
        )
    if reference_among(levels, references) == levels[1]:
        levels.reverse()
    first, second = (pd.Series(rows, sessions.index)[sessions == level] for level in levels)
    if repeated := [
        *first.index[first.index.duplicated()],
        *second.index[second.index.duplicated()],
    ]:
        raise DataError(f"{list_names(repeated)} has two rows of one {session}: keep one for each.")
    if len(unpaired := first.index.symmetric_difference(second.index)):
        notes.append(f"Only one session has {list_names(unpaired, 200)}, who were left out.")
    both = first.index[first.index.isin(second.index)]
    return first.loc[both].to_numpy(), second.loc[both].to_numpy(), levels


def in_company(values: pd.Series, notes: list[str]) -> np.ndarray:
    """Flag those who are not alone in their group: one person has no variance to test against."""
    counts = values.value_counts()
    if np.count_nonzero(counts) > _MOST_GROUPS:
        raise DataError(
            f"{values.name} has {np.count_nonzero(counts)} groups ({list_names(values, 5)}), and the "
            f"limit is {_MOST_GROUPS}. Join some, or write it as plain numbers."
        )
    is_alone = values.isin(counts.index[counts == 1])
    for person, level in values[is_alone].items():
        notes.append(f"{person} was left out: nobody else has {values.name} {level!r}.")
    return ~is_alone.to_numpy()


def family_labels(people: pd.DataFrame, column: str | None, notes: list[str]) -> np.ndarray | None:
    """Number the families. Those who have none named are taken to have no relatives here."""
    if column is None:
        return None
    labels = pd.factorize(people[column])[0]
    if (unnamed := labels < 0).any():
        notes.append(
            f"{list_names(people.index[unnamed], 200)} have no {column}, and were taken to be unrelated."
        )
        labels[unnamed] = len(labels) + np.arange(np.count_nonzero(unnamed))
    return labels
