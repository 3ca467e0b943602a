"""Finding a study's tables of people, and a column in them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from bidsapp.bids import text
from bidsapp.bids.inputs.raw import nearby_datasets, raw_candidates
from bidsapp.bids.people.joining import Scanned, joined
from bidsapp.bids.people.sheets import Sheet, as_cell
from bidsapp.errors import DataError, MissingInputError, UsageError, did_you_mean, list_names
from bidsapp.inference.people.columns import Cells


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
    def _first(self) -> list[Sheet]:
        sheets = [Sheet.read(path, self.subjects, self.notes) for path in self.files[0]]
        if not any(sheet.labels for sheet in sheets):
            raise DataError(
                f"{self.path} lists none of {list_names(f'sub-{one}' for one in self.subjects)}. Write "
                "those in its participant_id column, or give the right table with "
                "--participants-file."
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
        return self.files[0][0]

    def headings(self, everywhere: bool = False) -> list[str]:
        """Name the columns of the first table, or of all."""
        tables = [self._first, *self._others] if everywhere else [self._first]
        names = [name for sheets in tables for sheet in sheets for name in sheet.headings]
        return list(dict.fromkeys(names))

    def _sheets_with(self, name: str) -> list[Sheet]:
        if own := [sheet for sheet in self._first if name in sheet.table]:
            return own
        found = [[sheet for sheet in sheets if name in sheet.table] for sheets in self._others]
        found = list(filter(None, found))
        if len(found) > 1 and all(sheets[0].table.path.match("phenotype/*") for sheets in found):
            paths = [sheets[0].table.path for sheets in found]
            raise UsageError(
                f"{list_names(paths)} each have a column {name!r}. Rename all but one, or copy the one "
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
                f"{list_names(headings, 30)}; mean_fd, n_volumes and session are built in."
                + "".join(self._faults[:3])
            )

    def _note_source(self, name: str, sheets: list[Sheet]) -> None:
        path = sheets[0].table.path
        listed = {label for sheet in sheets for label in sheet.labels}
        if path not in self.sources and (absent := set(self.subjects) - listed):
            names = list_names((f"sub-{one}" for one in absent), 200)
            self.notes.append(f"{path.name} does not list {names}.")
        if path not in self.files[0]:
            self.notes.append(
                f"{name} was taken from {list_names((one.table.path.name for one in sheets), 2)}."
            )
        for sheet in sheets:
            files = [sheet.table.path, *sheet.sidecars]
            self.sources += [file for file in files if file not in self.sources]

    def cells(self, name: str, people: Sequence[Scanned], as_groups: bool = False) -> Cells:
        """Return a column's value for each of `people`, joined by participant and session."""
        self.require(name)
        sheets = self._sheets_with(name)
        self._note_source(name, sheets)
        return self._joined(name, sheets, people, as_groups, self.notes)

    def glance(self, name: str, people: Sequence[Scanned]) -> Cells:
        """Return the same, as groups, of a column that is not used: it leaves no note or source."""
        return self._joined(name, self._sheets_with(name), people, True, [])

    @staticmethod
    def _joined(
        name: str, sheets: list[Sheet], people: Sequence[Scanned], as_groups: bool, notes: list[str]
    ) -> Cells:
        filled = [pair for sheet in sheets for pair in sheet.entries(name)]
        entries = [entry for _, entry in filled]
        levels = sheets[0].described(name, "Levels")
        meanings = levels.items() if isinstance(levels, dict) else ()
        words = [word for sheet in sheets for word in sheet.table.words(name) if word]
        rows = Cells(
            name,
            pd.Series([one.value for one in entries], [label for label, _ in filled], dtype=object),
            str(sheets[0].table.path),
            {as_cell(key): str(text.field(one, "Description") or one) for key, one in meanings},
            str(sheets[0].described(name, "Units") or ""),
            {as_cell(word): word for word in reversed(words)},
        )
        values = joined(rows, entries, people, as_groups, notes)
        names = [f"sub-{one.subject}" for one in people]
        return replace(rows, values=pd.Series(values, names, dtype=object))
