"""One file of participants, sessions or phenotypes, as people and spreadsheets write it."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bidsapp.bids import text
from bidsapp.bids.text import Table, column_key, is_missing, parse_number, read_json, read_table
from bidsapp.errors import MOST_EXAMPLES_LISTED, list_names

# Of each of these, the first that a table has is used.
_ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_SESSION_COLUMNS = ("session_id", "session", "ses")

Cell = float | str


def loosely(label: str) -> str:
    """Return the form in which labels are compared, without leading zeros and in lower case.

    Spreadsheets turn 007 into 7 or 7.0, and people vary the case.
    """
    return re.sub(r"^0*([0-9]+?)(?:[.,]0*)?$", r"\1", label).lower()


def _first_column(table: Table, names: Sequence[str]) -> str | None:
    for name in names:
        if name in table:
            return name
    return None


def _subjects_of_rows(
    table: Table, subjects: Collection[str], notes: list[str]
) -> list[str | None]:
    """Return the participant of each row, or None for one who is not among `subjects`.

    A label that is no participant's is read as that of the one unlisted participant whom it
    matches `loosely`, if there is just one.
    """
    column = _first_column(table, _ID_COLUMNS) or "participant_id"
    labels = [re.sub("(?i)^sub[-_ ]", "", word or "") for word in table.words(column)]
    unlisted = defaultdict(list)
    for subject in set(subjects) - set(labels):
        unlisted[loosely(subject)].append(subject)
    respelt = {}
    for label in set(labels) - set(subjects):
        matches = unlisted[loosely(label)]
        if len(matches) == 1:
            respelt[label] = matches[0]
    if respelt:
        pairs = [f"{label} as sub-{subject}" for label, subject in respelt.items()]
        examples = list_names(pairs, MOST_EXAMPLES_LISTED)
        notes.append(f"In {table.path.name}, we read {examples}.")
    subject_of = {subject: subject for subject in subjects} | respelt
    return [subject_of.get(label) for label in labels]


def as_cell(word: str) -> Cell:
    """Return a word as a number if it is one."""
    number = parse_number(word)
    if number is None:
        return word
    return number


class Entry(NamedTuple):
    """One filled cell, and where it stands."""

    value: Cell
    session: str | None
    table: Table
    row: int


@dataclass(frozen=True)
class Sheet:
    """The rows of one file that are of the participants in question.

    Attributes
    ----------
    labels
        The participant of each row of `table`.
    sidecars
        The JSON files that describe its columns, the nearest first.
    """

    table: Table
    labels: list[str]
    sidecars: list[Path]

    @classmethod
    def read(cls, path: Path, subjects: Collection[str], notes: list[str]) -> "Sheet":
        """Read the rows of `subjects` from `path`, and add to `notes` what was assumed."""
        table = read_table(path, headed_by=(*_ID_COLUMNS, *_SESSION_COLUMNS))
        if table.title:
            notes.append(f"In {path.name}, the title {table.title[:60]!r} was passed over.")
        sidecars = [path.with_suffix(".json")]
        row_subjects: list[str | None]
        if sessions_file := re.fullmatch(r"sub-(.+)_sessions\.tsv", path.name):
            row_subjects = [sessions_file[1]] * len(table)
            sidecars.append(path.parents[1] / "sessions.json")
        else:
            row_subjects = _subjects_of_rows(table, subjects, notes)
        rows = [row for row, subject in enumerate(row_subjects) if subject]
        return cls(
            table=table.of_rows(rows),
            labels=[subject for subject in row_subjects if subject],
            sidecars=[sidecar for sidecar in sidecars if sidecar.is_file()],
        )

    @property
    def headings(self) -> list[str]:
        """Name the columns, besides that of the participants' labels."""
        id_column = _first_column(self.table, _ID_COLUMNS)
        return [heading for heading, _ in self.table.written if column_key(heading) != id_column]

    def _sessions(self) -> list[str | None]:
        """Return each row's session, spelt `loosely`, or None for a row without one."""
        column = _first_column(self.table, _SESSION_COLUMNS)
        if column is None:
            return [None] * len(self.labels)
        sessions: list[str | None] = []
        for word in self.table.words(column):
            if word is None:
                sessions.append(None)
            else:
                sessions.append(loosely(re.sub("(?i)^ses[-_ ]", "", word)))
        return sessions

    def entries(self, name: str) -> Iterator[tuple[str, Entry]]:
        """Yield each filled cell of a column, after its participant's label."""
        words = self.table.words(name)
        self.table.require_clear_commas(name)
        for row, (word, session) in enumerate(zip(words, self._sessions(), strict=True)):
            if word and not is_missing(word):
                entry = Entry(value=as_cell(word), session=session, table=self.table, row=row)
                yield self.labels[row], entry

    def described(self, name: str, key: str) -> object:
        """Return what the nearest sidecar says of column `name` under a `key`, such as Levels."""
        for path in self.sidecars:
            description = text.field(read_json(path), name)
            if value := text.field(description, key):
                return value
        return None
