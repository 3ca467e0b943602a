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
        return cls(subject, frozenset(filter(None, sessions)))


def _of_sessions(entries: list[Entry], sessions: frozenset[str]) -> list[Entry]:
    wanted = {None, *map(loosely, sessions)}
    return [entry for entry in entries if entry.session in wanted or not sessions]


def _one_value(name: str, subject: str, entries: list[Entry], may_average: bool) -> Cell:
    """Return the value of a participant's rows, or the mean over their sessions."""
    by_session: dict[str | None, Cell] = {}
    for value, session, table, row in entries:
        if by_session.setdefault(session, value) != value:
            problem = f"sub-{subject} has another value further up. Keep one row for each."
            raise table.fault(row, name, problem)
    values = list(by_session.values())
    if len(set(values)) == 1:
        return values[0]
    if may_average and all(isinstance(value, float) for value in values):
        return float(np.mean(np.array(values, float)))
    raise entries[-1].table.fault(
        entries[-1].row,
        name,
        f"sub-{subject} has {list_names(map(spelt, values))} in the sessions {list_names(by_session)}, and "
        "their result is not of just one of those. Give each person one value, or run both "
        "levels with one --session-label.",
    )


def joined(
    rows: Cells, entries: list[Entry], people: Sequence[Scanned], as_groups: bool, notes: list[str]
) -> list[Cell | None]:
    """Pick a value for each of `people` from the `entries`, whose values `rows` has."""
    is_code = stated_codes(rows.values, rows.levels) | numeric_codes(rows.values, rows.levels)
    known: dict[str, list[Entry]] = defaultdict(list)
    coded: dict[str, list[Entry]] = defaultdict(list)
    for label, entry, flagged in zip(rows.values.index, entries, is_code, strict=True):
        (coded if flagged else known)[label].append(entry)
    values: list[Cell | None] = []
    borrowed, averaged = [], []
    for subject, sessions in people:
        # A code is passed on, to be named where the column is read.
        own = _of_sessions(known[subject], sessions) or _of_sessions(coded[subject], sessions)[:1]
        if not own and len({entry.value for entry in known[subject]}) == 1:
            own = known[subject]
            borrowed.append(f"sub-{subject}")
        may_average = not (as_groups or rows.levels)
        values.append(_one_value(rows.name, subject, own, may_average) if own else None)
        if len({entry.value for entry in own}) > 1:
            averaged.append(f"sub-{subject}")
    if borrowed:
        notes.append(
            f"The {rows.name} of {list_names(borrowed)} was taken from another session's row."
        )
    if averaged:
        notes.append(f"The {rows.name} of {list_names(averaged)} is the mean over their sessions.")
    return values
