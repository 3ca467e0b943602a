"""The tables of participants, sessions and phenotypes, as people and spreadsheets write them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.bids import text
from bidsapp.bids.inputs.raw import nearby_datasets, raw_candidates
from bidsapp.bids.text import Table, column_key, is_missing, parse_number, read_json, read_table
from bidsapp.errors import DataError, MissingInputError, UsageError, did_you_mean, some
from bidsapp.inference.people.codes import numeric_codes, stated_codes
from bidsapp.inference.people.columns import Cells, spelt

_ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_SESSION_COLUMNS = ("session_id", "session", "ses")

Cell = float | str


class Scanned(NamedTuple):
    """A participant's label, and the sessions of one result of theirs."""

    subject: str
    sessions: frozenset[str]

    @classmethod
    def of(cls, subject: str, sessions: Collection[str | None]) -> "Scanned":
        return cls(subject, frozenset(filter(None, sessions)))


def _loosely(label: str) -> str:
    """Spreadsheets turn 007 into 7 or 7.0, and people vary the case."""
    return re.sub(r"^0*([0-9]+?)(?:[.,]0*)?$", r"\1", label).lower()


def _owners(table: Table, subjects: Collection[str], notes: list[str]) -> list[str | None]:
    """Return the participant of each row, or None for one who is not among `subjects`."""
    column = next((name for name in _ID_COLUMNS if name in table), "participant_id")
    labels = [re.sub("(?i)^sub[-_ ]", "", word or "") for word in table.words(column)]
    unlisted = defaultdict(list)
    for subject in set(subjects) - set(labels):
        unlisted[_loosely(subject)].append(subject)
    alike = {
        label: unlisted[_loosely(label)][0]
        for label in set(labels) - set(subjects)
        if len(unlisted[_loosely(label)]) == 1
    }
    if alike:
        pairs = (f"{label} as sub-{subject}" for label, subject in alike.items())
        notes.append(f"In {table.path.name}, we read {some(pairs, 4)}.")
    return [label if label in subjects else alike.get(label) for label in labels]


def _cell(word: str) -> Cell:
    number = parse_number(word)
    return word if number is None else number


class _Entry(NamedTuple):
    """One filled cell, and where it stands."""

    value: Cell
    session: str | None
    table: Table
    row: int


@dataclass(frozen=True)
class _Sheet:
    """The rows of one file that are of the participants in question, and the label of each."""

    table: Table
    labels: list[str]
    sidecars: list[Path]

    @classmethod
    def read(cls, path: Path, subjects: Collection[str], notes: list[str]) -> "_Sheet":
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
        return [word and _loosely(re.sub("(?i)^ses[-_ ]", "", word)) for word in words]

    def entries(self, name: str) -> Iterator[tuple[str, _Entry]]:
        """Yield each filled cell of a column, after its participant's label."""
        words = self.table.words(name)
        self.table.require_clear_commas(name)
        for row, (word, session) in enumerate(zip(words, self._sessions(), strict=True)):
            if word and not is_missing(word):
                yield self.labels[row], _Entry(_cell(word), session, self.table, row)

    def described(self, name: str, key: str) -> object:
        """Return what the nearest sidecar says of a column, such as its Levels."""
        found = (text.field(text.field(read_json(path), name), key) for path in self.sidecars)
        return next(filter(None, found), None)


def _of_sessions(entries: list[_Entry], sessions: frozenset[str]) -> list[_Entry]:
    wanted = {None, *map(_loosely, sessions)}
    return [entry for entry in entries if entry.session in wanted or not sessions]


def _one_value(name: str, subject: str, entries: list[_Entry], may_average: bool) -> Cell:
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
        f"sub-{subject} has {some(map(spelt, values))} in the sessions {some(by_session)}, and "
        "their result is not of just one of those. Give each person one value, or run both "
        "levels with one --session-label.",
    )


def _joined(
    rows: Cells, entries: list[_Entry], people: Sequence[Scanned], as_groups: bool, notes: list[str]
) -> list[Cell | None]:
    """Pick a value for each of `people` from the `entries`, whose values `rows` has."""
    is_code = stated_codes(rows.values, rows.levels) | numeric_codes(rows.values, rows.levels)
    known: dict[str, list[_Entry]] = defaultdict(list)
    coded: dict[str, list[_Entry]] = defaultdict(list)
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
        notes.append(f"The {rows.name} of {some(borrowed)} was taken from another session's row.")
    if averaged:
        notes.append(f"The {rows.name} of {some(averaged)} is the mean over their sessions.")
    return values


@dataclass
class People:
    """A study's tables, each of which is read only once a column is looked for in it.

    Attributes
    ----------
    files
        The files of each table, in the order in which they are searched. The sessions' table has
        one for each participant.
    sources
        The files that a column was taken from.
    """

    files: list[list[Path]]
    subjects: Collection[str]
    notes: list[str]
    sources: list[Path] = field(default_factory=list)
    _faults: list[str] = field(default_factory=list)

    @classmethod
    def find(
        cls,
        root: Path,
        raw: Path | None,
        given: Path | None,
        subjects: Collection[str],
        notes: list[str],
    ) -> "People":
        """Take the `given` table or participants.tsv first, from the raw dataset before `root`."""
        folders = [*raw_candidates(root, raw), root]
        defaults = (folder / "participants.tsv" for folder in folders)
        main = given or next((one for one in defaults if one.exists() or one.is_symlink()), None)
        files = [[main]] if main else []
        for folder in dict.fromkeys(folders):
            each = [folder / f"sub-{one}" / f"sub-{one}_sessions.tsv" for one in sorted(subjects)]
            files.append(list(filter(Path.is_file, each)))
            others = [*folder.glob("sessions.tsv"), *sorted(folder.glob("phenotype/[!.]*.tsv"))]
            files += [[path] for path in others]
        if not any(files):
            nearby = (folder / "participants.tsv" for folder in nearby_datasets(root, raw))
            raise MissingInputError(
                f"There is no participants.tsv in {root} or in its raw dataset. Give the table "
                f"with --participants-file {next(filter(Path.is_file, nearby), 'FILE')}."
            )
        return cls(list(filter(None, files)), subjects, notes)

    @cached_property
    def _first(self) -> list[_Sheet]:
        sheets = [_Sheet.read(path, self.subjects, self.notes) for path in self.files[0]]
        if not any(sheet.labels for sheet in sheets):
            raise DataError(
                f"{self.path} lists none of {some(f'sub-{one}' for one in self.subjects)}. Write "
                "those in its participant_id column, or give the right table with "
                "--participants-file."
            )
        return sheets

    @cached_property
    def _others(self) -> list[list[_Sheet]]:
        """Pass over what cannot be read, which may have nothing to do with the question."""
        tables = []
        for paths in self.files[1:]:
            try:
                tables.append([_Sheet.read(path, self.subjects, self.notes) for path in paths])
            except DataError as error:
                self._faults.append(f" This table was not searched: {error}")
        return tables

    @property
    def path(self) -> Path:
        return self.files[0][0]

    def headings(self, everywhere: bool = False) -> list[str]:
        """Name the columns of the first table, or of all."""
        tables = [self._first, *self._others] if everywhere else [self._first]
        names = [name for sheets in tables for sheet in sheets for name in sheet.headings]
        return list(dict.fromkeys(names))

    def _sheets_with(self, name: str) -> list[_Sheet]:
        if own := [sheet for sheet in self._first if name in sheet.table]:
            return own
        found = [[sheet for sheet in sheets if name in sheet.table] for sheets in self._others]
        found = list(filter(None, found))
        if len(found) > 1 and all(sheets[0].table.path.match("phenotype/*") for sheets in found):
            paths = [sheets[0].table.path for sheets in found]
            raise UsageError(
                f"{some(paths)} each have a column {name!r}. Rename all but one, or copy the one "
                "that you mean into participants.tsv."
            )
        return found[0] if found else []

    def __contains__(self, name: str) -> bool:
        return bool(self._sheets_with(name))

    def require(self, name: str) -> None:
        if name not in self:
            headings = self.headings(everywhere=True)
            raise UsageError(
                f"{self.path} has no column {name!r}.{did_you_mean(name, headings)} It has "
                f"{some(headings, 30)}; mean_fd, n_volumes and session are built in."
                + "".join(self._faults[:3])
            )

    def _note_source(self, name: str, sheets: list[_Sheet]) -> None:
        path = sheets[0].table.path
        listed = {label for sheet in sheets for label in sheet.labels}
        if path not in self.sources and (absent := set(self.subjects) - listed):
            names = some((f"sub-{one}" for one in absent), 200)
            self.notes.append(f"{path.name} does not list {names}.")
        if path not in self.files[0]:
            self.notes.append(
                f"{name} was taken from {some((one.table.path.name for one in sheets), 2)}."
            )
        for sheet in sheets:
            files = [sheet.table.path, *sheet.sidecars]
            self.sources += [file for file in files if file not in self.sources]

    def cells(self, name: str, people: Sequence[Scanned], as_groups: bool = False) -> Cells:
        """Return a column's value for each of `people`, joined by participant and session."""
        self.require(name)
        sheets = self._sheets_with(name)
        self._note_source(name, sheets)
        filled = [pair for sheet in sheets for pair in sheet.entries(name)]
        entries = [entry for _, entry in filled]
        levels = sheets[0].described(name, "Levels")
        meanings = levels.items() if isinstance(levels, dict) else ()
        words = [word for sheet in sheets for word in sheet.table.words(name) if word]
        rows = Cells(
            name,
            pd.Series([one.value for one in entries], [label for label, _ in filled], dtype=object),
            str(sheets[0].table.path),
            {_cell(key): str(text.field(one, "Description") or one) for key, one in meanings},
            str(sheets[0].described(name, "Units") or ""),
            {_cell(word): word for word in reversed(words)},
        )
        values = _joined(rows, entries, people, as_groups, self.notes)
        names = [f"sub-{one.subject}" for one in people]
        return replace(rows, values=pd.Series(values, names, dtype=object))
