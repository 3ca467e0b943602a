"""Who takes part in a test, with which of their sessions, and who is related to whom."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bidsapp.errors import MOST_PEOPLE_NAMED, DataError, UsageError, list_names
from bidsapp.inference.people.factors import levels_in_use, reference_among

# The time of a test grows with the number of pairs of groups, and this many have 66.
_MOST_GROUPS = 12


def complete_rows(people: pd.DataFrame, columns: Sequence[str], notes: list[str]) -> np.ndarray:
    """Return the positions of the `people` who have a value in all `columns`.

    The others are named in a note, which is added to `notes`.
    """
    for column in columns:
        is_missing = people[column].isna()
        if is_missing.any():
            names = list_names(people.index[is_missing], MOST_PEOPLE_NAMED)
            notes.append(f"Left out, as their {column} is missing: {names}.")
    is_complete = people[list(columns)].notna().all(axis=1)
    return np.flatnonzero(is_complete)


def paired_rows(
    people: pd.DataFrame,
    rows: np.ndarray,
    session: str,
    references: Collection[str],
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Pair each person's two sessions.

    Parameters
    ----------
    people
        Indexed by the person's name, with a row for each session.
    rows : (n_rows,) array
        The positions that may be used.
    session
        The name of the column of sessions.
    references
        If one of them is a session, that one comes first.
    notes
        Gets a note on those who have only one session.

    Returns
    -------
    first, second : (n_people,) arrays
        The positions of the same people's first and second sessions.
    levels
        The names of those two sessions.
    """
    sessions = people[session].iloc[rows]
    levels = levels_in_use(sessions)
    if len(levels) != 2:
        raise UsageError(
            f"A test of {session} needs two sessions, and there are: {list_names(levels)}."
        )
    if reference_among(levels, references) == levels[1]:
        levels.reverse()
    rows_by_name = pd.Series(rows, sessions.index)
    first = rows_by_name[sessions == levels[0]]
    second = rows_by_name[sessions == levels[1]]

    repeated = [*first.index[first.index.duplicated()], *second.index[second.index.duplicated()]]
    if repeated:
        raise DataError(f"{list_names(repeated)} has two rows of one {session}: keep one for each.")
    unpaired = first.index.symmetric_difference(second.index)
    if len(unpaired):
        names = list_names(unpaired, MOST_PEOPLE_NAMED)
        notes.append(f"Only one session has {names}, who were left out.")
    paired = first.index[first.index.isin(second.index)]
    return first.loc[paired].to_numpy(), second.loc[paired].to_numpy(), levels


def not_alone_in_group(groups: pd.Series, notes: list[str]) -> np.ndarray:
    """Flag those who share their group: one person has no variance to test against.

    `groups` has each person's group. The others are named in `notes`.
    """
    counts = groups.value_counts()
    n_groups = np.count_nonzero(counts)
    if n_groups > _MOST_GROUPS:
        raise DataError(
            f"{groups.name} has {n_groups} groups ({list_names(groups, most=5)}), and the limit is "
            f"{_MOST_GROUPS}. Join some, or write it as plain numbers."
        )
    is_alone = groups.isin(counts.index[counts == 1])
    for person, level in groups[is_alone].items():
        notes.append(f"{person} was left out: nobody else has {groups.name} {level!r}.")
    return ~is_alone.to_numpy()


def family_labels(people: pd.DataFrame, column: str | None, notes: list[str]) -> np.ndarray | None:
    """Return (n_people,) numbers that relatives share, or None if there is no `column` of families.

    Any of `people` who have no value there are taken to have no relatives, and named in `notes`.
    """
    if column is None:
        return None
    labels, _ = pd.factorize(people[column])
    has_no_family = labels < 0
    if has_no_family.any():
        names = list_names(people.index[has_no_family], MOST_PEOPLE_NAMED)
        notes.append(f"{names} have no {column}, and were taken to be unrelated.")
        # No family has a number as high as the number of people.
        labels[has_no_family] = len(labels) + np.arange(np.count_nonzero(has_no_family))
    return labels
