"""Finding a study's tables of people, and a column in them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from bidsapp.bids import text
from bidsapp.bids.inputs.raw import nearby_datasets, raw_candidates
from bidsapp.bids.people.joining import Scanned, joined
from bidsapp.bids.people.sheets import Cell, Sheet, as_cell
from bidsapp.errors import (
    MOST_EXAMPLES_LISTED,
    MOST_PEOPLE_NAMED,
    DataError,
    MissingInputError,
    UsageError,
    did_you_mean,
    list_names,
)
from bidsapp.inference.people.columns import Cells


@dataclass
class People:
    """A study's tables, each of which is read only once a column is looked for in it.

    Attributes
    ----------
    files
        The files of each table, in the order in which they are searched. The sessions' table has
        one for each participant.
    subjects
        The labels of the participants whose rows are read.
    notes
        Is told what was assumed in reading them.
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
        """Find the tables, in the raw dataset before the derivatives.

        Parameters
        ----------
        root, raw
            The input dataset, and the raw dataset if it is known.
        given
            The table to search first, in the place of participants.tsv.
        subjects, notes
            As in the attributes.
        """
        folders = [*raw_candidates(root, raw), root]
        files = []
        if main := given or _participants_file(folders):
            files.append([main])
        for folder in dict.fromkeys(folders):
            files += _further_tables(folder, subjects)
        if not files:
            raise MissingInputError(
                f"There is no participants.tsv in {root} or in its raw dataset. Give the table "
                f"with --participants-file {_suggested_file(root, raw)}."
            )
        return cls(files, subjects, notes)

    @cached_property
    def _first(self) -> list[Sheet]:
        sheets = [Sheet.read(path, self.subjects, self.notes) for path in self.files[0]]
        if not any(sheet.labels for sheet in sheets):
            names = list_names(f"sub-{subject}" for subject in self.subjects)
            raise DataError(
                f"{self.path} lists none of {names}. Write those in its participant_id column, or "
                "give the right table with --participants-file."
            )
        return sheets

    @cached_property
    def _others(self) -> list[list[Sheet]]:
        """Pass over what cannot be read, which may have nothing to do with the question."""
        tables = []
        for paths in self.files[1:]:
            try:
                tables.append([Sheet.read(path, self.subjects, self.notes) for path in paths])
            except DataError as error:
                self._faults.append(f" This table was not searched: {error}")
        return tables

    @property
    def path(self) -> Path:
        """Return the first file of the first table, which is usually participants.tsv."""
        return self.files[0][0]

    def headings(self, everywhere: bool = False) -> list[str]:
        """Name the columns of the first table, or with `everywhere`, of all."""
        sheets = list(self._first)
        if everywhere:
            for other_sheets in self._others:
                sheets += other_sheets
        names = []
        for sheet in sheets:
            names += sheet.headings
        return list(dict.fromkeys(names))

    def _sheets_with(self, name: str) -> list[Sheet]:
        """Return the sheets that have a column, of the first table that has it."""
        in_first = [sheet for sheet in self._first if name in sheet.table]
        if in_first:
            return in_first
        tables = []
        for sheets in self._others:
            with_column = [sheet for sheet in sheets if name in sheet.table]
            if with_column:
                tables.append(with_column)
        if not tables:
            return []
        paths = [sheets[0].table.path for sheets in tables]
        if len(paths) > 1 and all(path.match("phenotype/*") for path in paths):
            raise UsageError(
                f"{list_names(paths)} each have a column {name!r}. Rename all but one, or copy the "
                "one that you mean into participants.tsv."
            )
        return tables[0]

    def __contains__(self, name: str) -> bool:
        return bool(self._sheets_with(name))

    def require(self, name: str) -> None:
        """Raise a `UsageError` unless some table has a column of this `name`."""
        if name not in self:
            headings = self.headings(everywhere=True)
            raise UsageError(
                f"{self.path} has no column {name!r}.{did_you_mean(name, headings)} It has "
                f"{list_names(headings, 30)}; mean_fd, n_volumes and session are built in."
                + "".join(self._faults[:MOST_EXAMPLES_LISTED])
            )

    def _note_source(self, name: str, sheets: list[Sheet]) -> None:
        """Record the files that a column is taken from, and note whom they leave out."""
        path = sheets[0].table.path
        absent = set(self.subjects)
        for sheet in sheets:
            absent -= set(sheet.labels)
        if absent and path not in self.sources:
            names = list_names((f"sub-{subject}" for subject in absent), MOST_PEOPLE_NAMED)
            self.notes.append(f"{path.name} does not list {names}.")
        if path not in self.files[0]:
            file_names = [sheet.table.path.name for sheet in sheets]
            self.notes.append(f"{name} was taken from {list_names(file_names, 2)}.")
        for sheet in sheets:
            files = [sheet.table.path, *sheet.sidecars]
            self.sources += [file for file in files if file not in self.sources]

    def cells(self, name: str, people: Sequence[Scanned], as_groups: bool = False) -> Cells:
        """Return a column's value for each of `people`, joined by participant and session.

        Parameters
        ----------
        name
            The column's heading.
        people
            The participant and the sessions of each result.
        as_groups
            Whether numbers stand for groups, and so may not be averaged over sessions.
        """
        self.require(name)
        sheets = self._sheets_with(name)
        self._note_source(name, sheets)
        return _joined_cells(name, sheets, people, as_groups, self.notes)

    def glance(self, name: str, people: Sequence[Scanned]) -> Cells:
        """Return `cells`, as groups, of a column that is not used: it leaves no note or source."""
        return _joined_cells(name, self._sheets_with(name), people, as_groups=True, notes=[])


def _participants_file(folders: Sequence[Path]) -> Path | None:
    """Return the first participants.tsv. A broken link counts, so that reading it reports that."""
    for folder in folders:
        path = folder / "participants.tsv"
        if path.exists() or path.is_symlink():
            return path
    return None


def _further_tables(dataset: Path, subjects: Collection[str]) -> list[list[Path]]:
    """Return the files of each table of sessions or phenotypes that a dataset has."""
    sessions_files = []
    for subject in sorted(subjects):
        path = dataset / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
        if path.is_file():
            sessions_files.append(path)
    tables = []
    if sessions_files:
        tables.append(sessions_files)
    for path in [*dataset.glob("sessions.tsv"), *sorted(dataset.glob("phenotype/[!.]*.tsv"))]:
        tables.append([path])
    return tables


def _suggested_file(root: Path, raw: Path | None) -> str:
    """Name a nearby dataset's participants.tsv for a message, or else a placeholder."""
    for folder in nearby_datasets(root, raw):
        path = folder / "participants.tsv"
        if path.is_file():
            return str(path)
    return "FILE"


def _levels(sheet: Sheet, name: str) -> dict[Cell, str]:
    """Return what a sidecar says that a column's values mean, as text or under Description."""
    levels = sheet.described(name, "Levels")
    if not isinstance(levels, dict):
        return {}
    meanings = {}
    for value, meaning in levels.items():
        meanings[as_cell(value)] = str(text.field(meaning, "Description") or meaning)
    return meanings


def _spellings(sheets: list[Sheet], name: str) -> dict[Cell, str]:
    """Return how each of a column's values is first written."""
    words = []
    for sheet in sheets:
        words += [word for word in sheet.table.words(name) if word]
    return {as_cell(word): word for word in reversed(words)}


def _joined_cells(
    name: str, sheets: list[Sheet], people: Sequence[Scanned], as_groups: bool, notes: list[str]
) -> Cells:
    """Gather a column's filled cells from its `sheets`, and pick one for each of `people`."""
    subjects = []
    entries = []
    for sheet in sheets:
        for subject, entry in sheet.entries(name):
            subjects.append(subject)
            entries.append(entry)
    rows = Cells(
        name=name,
        values=pd.Series([entry.value for entry in entries], index=subjects, dtype=object),
        source=str(sheets[0].table.path),
        levels=_levels(sheets[0], name),
        units=str(sheets[0].described(name, "Units") or ""),
        spellings=_spellings(sheets, name),
    )
    values = joined(rows, entries, people, as_groups, notes)
    names = [f"sub-{person.subject}" for person in people]
    return replace(rows, values=pd.Series(values, index=names, dtype=object))
