"""Choosing each result's value from a participant's rows, by its sessions."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from bidsapp.bids.people.sheets import Cell, Entry, loosely
from bidsapp.errors import list_names
from bidsapp.inference.people.codes import numeric_codes, stated_codes
from bidsapp.inference.people.columns import Cells, spelt


class Scanned(NamedTuple):
    """A participant's label, and the sessions of one result of theirs."""

    subject: str
    sessions: frozenset[str]

    @classmethod
    def of(cls, subject: str, sessions: Collection[str | None]) -> "Scanned":
        """Take a `subject` label and each run's session; None, for no session, is left out."""
        return cls(subject, frozenset(filter(None, sessions)))


def _of_sessions(entries: list[Entry], sessions: frozenset[str]) -> list[Entry]:
    """Keep the entries of these sessions and those of no session; without `sessions`, keep all."""
    if not sessions:
        return entries
    wanted = {None, *map(loosely, sessions)}
    return [entry for entry in entries if entry.session in wanted]


def _n_values(entries: list[Entry]) -> int:
    return len({entry.value for entry in entries})


def _one_value(name: str, subject: str, entries: list[Entry], may_average: bool) -> Cell:
    """Return the value of a participant's rows, or the mean over their sessions."""
    by_session: dict[str | None, Cell] = {}
    for entry in entries:
        first_value = by_session.setdefault(entry.session, entry.value)
        if first_value != entry.value:
            problem = f"sub-{subject} has another value further up. Keep one row for each."
            raise entry.table.fault(entry.row, name, problem)
    values = list(by_session.values())
    if len(set(values)) == 1:
        return values[0]
    if may_average and all(isinstance(value, float) for value in values):
        return float(np.mean(np.array(values, float)))
    problem = (
        f"sub-{subject} has {list_names(map(spelt, values))} in the sessions "
        f"{list_names(by_session)}, and their result is not of just one of those. Give each "
        "person one value, or run both levels with one --session-label."
    )
    last = entries[-1]
    raise last.table.fault(last.row, name, problem)


def _by_subject(
    rows: Cells, entries: list[Entry]
) -> tuple[dict[str, list[Entry]], dict[str, list[Entry]]]:
    """Return each participant's entries with a real value, and those with a missing-value code."""
    are_codes = stated_codes(rows.values, rows.levels) | numeric_codes(rows.values, rows.levels)
    measured = defaultdict(list)
    coded = defaultdict(list)
    for subject, entry, is_code in zip(rows.values.index, entries, are_codes, strict=True):
        if is_code:
            coded[subject].append(entry)
        else:
            measured[subject].append(entry)
    return measured, coded


def joined(
    rows: Cells, entries: list[Entry], people: Sequence[Scanned], as_groups: bool, notes: list[str]
) -> list[Cell | None]:
    """Pick one value of a column for each of `people`, or None for those who have none.

    Parameters
    ----------
    rows
        The column's filled cells, indexed by their participants' labels.
    entries
        The same cells in the same order, each with its session and its place in a file.
    people
        The participant and the sessions of each result.
    as_groups
        Whether numbers stand for groups, and so may not be averaged over sessions.
    notes
        Is told whose value came from another session, or is a mean.
    """
    measured, coded = _by_subject(rows, entries)
    may_average = not (as_groups or rows.levels)
    values: list[Cell | None] = []
    borrowed = []
    averaged = []
    for subject, sessions in people:
        chosen = _of_sessions(measured[subject], sessions)
        if not chosen:
            # A code is passed on, to be named where the column is read.
            chosen = _of_sessions(coded[subject], sessions)[:1]
        if not chosen and _n_values(measured[subject]) == 1:
            chosen = measured[subject]
            borrowed.append(f"sub-{subject}")
        if not chosen:
            values.append(None)
            continue
        values.append(_one_value(rows.name, subject, chosen, may_average))
        if _n_values(chosen) > 1:
            averaged.append(f"sub-{subject}")
    if borrowed:
        notes.append(
            f"The {rows.name} of {list_names(borrowed)} was taken from another session's row."
        )
    if averaged:
        notes.append(f"The {rows.name} of {list_names(averaged)} is the mean over their sessions.")
    return values
