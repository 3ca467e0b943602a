"""One file of participants, sessions or phenotypes, as people and spreadsheets write it."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bidsapp.bids import text
from bidsapp.bids.text import Table, column_key, is_missing, parse_number, read_json, read_table
from bidsapp.errors import list_names

_ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_SESSION_COLUMNS = ("session_id", "session", "ses")

Cell = float | str


def loosely(label: str) -> str:
    """Spreadsheets turn 007 into 7 or 7.0, and people vary the case."""
    return re.sub(r"^0*([0-9]+?)(?:[.,]0*)?$", r"\1", label).lower()


def _owners(table: Table, subjects: Collection[str], notes: list[str]) -> list[str | None]:
    """Return the participant of each row, or None for one who is not among `subjects`."""
    column = next((name for name in _ID_COLUMNS if name in table), "participant_id")
    labels = [re.sub("(?i)^sub[-_ ]", "", word or "") for word in table.words(column)]
    unlisted = defaultdict(list)
    for subject in set(subjects) - set(labels):
        unlisted[loosely(subject)].append(subject)
    alike = {
        label: unlisted[loosely(label)][0]
        for label in set(labels) - set(subjects)
        if len(unlisted[loosely(label)]) == 1
    }
    if alike:
        pairs = (f"{label} as sub-{subject}" for label, subject in alike.items())
        notes.append(f"In {table.path.name}, we read {list_names(pairs, 4)}.")
    return [label if label in subjects else alike.get(label) for label in labels]


def as_cell(word: str) -> Cell:
    number = parse_number(word)
    return word if number is None else number


class Entry(NamedTuple):
    """One filled cell, and where it stands."""

    value: Cell
    session: str | None
    table: Table
    row: int


@dataclass(frozen=True)
class Sheet:
    """The rows of one file that are of the participants in question, and the label of each."""

    table: Table
    labels: list[str]
    sidecars: list[Path]

    @classmethod
    def read(cls, path: Path, subjects: Collection[str], notes: list[str]) -> "Sheet":
        table = read_table(path, headed_by=(*_ID_COLUMNS, *_SESSION_COLUMNS))
        if table.title:
            notes.append(f"In {path.name}, the title {table.title[:60]!r} was passed over.")
        sidecars = [path.with_suffix(".json")]
        if own := re.fullmatch(r"sub-(.+)_sessions\.tsv", path.name):
            owners: list[str | None] = [own[1]] * len(table)
            sidecars.append(path.parents[1] / "sessions.json")
        else:
            owners = _owners(table, subjects, notes)
        rows = [row for row, owner in enumerate(owners) if owner]
        labels = [str(owners[row]) for row in rows]
        return cls(table.of_rows(rows), labels, list(filter(Path.is_file, sidecars)))

    @property
    def headings(self) -> list[str]:
        """Name the columns, besides that of the participants' labels."""
        labels = next((name for name in _ID_COLUMNS if name in self.table), None)
        return [heading for heading, _ in self.table.written if column_key(heading) != labels]

    def _sessions(self) -> list[str | None]:
        column = next((name for name in _SESSION_COLUMNS if name in self.table), None)
        words = self.table.words(column) if column else [None] * len(self.labels)
        return [word and loosely(re.sub("(?i)^ses[-_ ]", "", word)) for word in words]

    def entries(self, name: str) -> Iterator[tuple[str, Entry]]:
        """Yield each filled cell of a column, after its participant's label."""
        words = self.table.words(name)
        self.table.require_clear_commas(name)
        for row, (word, session) in enumerate(zip(words, self._sessions(), strict=True)):
            if word and not is_missing(word):
                yield self.labels[row], Entry(as_cell(word), session, self.table, row)

    def described(self, name: str, key: str) -> object:
        """Return what the nearest sidecar says of a column, such as its Levels."""
        found = (text.field(text.field(read_json(path), name), key) for path in self.sidecars)
        return next(filter(None, found), None)
