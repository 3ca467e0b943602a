"""participants.tsv, as people and spreadsheets write it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.bids.inputs.raw import nearby_datasets, raw_candidates
from bidsapp.bids.text import (
    Table,
    column_key,
    field,
    is_missing,
    parse_number,
    read_json,
    read_table,
)
from bidsapp.errors import DataError, MissingInputError, UsageError, did_you_mean, some

_ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_PLACEHOLDERS = (-9999, -999, -99, 999, 9999)

# A number or a level for each participant who has one, by label.
Column = dict[str, float] | dict[str, str]


def find_participants_file(root: Path, raw: Path | None) -> Path:
    paths = [folder / "participants.tsv" for folder in (*raw_candidates(root, raw), root)]
    if found := next((path for path in paths if path.exists() or path.is_symlink()), None):
        return found
    nearby = (folder / "participants.tsv" for folder in nearby_datasets(root, raw))
    raise MissingInputError(
        f"There is no participants.tsv in {root} or in its raw dataset. Give the table with "
        f"--participants-file {next(filter(Path.is_file, nearby), 'FILE')}."
    )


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


@dataclass(frozen=True)
class Participants:
    """The rows of the participants in question, and the label of each."""

    table: Table
    labels: list[str]

    @classmethod
    def read(cls, path: Path, subjects: Collection[str], notes: list[str]) -> "Participants":
        table = read_table(path)
        owners = _owners(table, subjects, notes)
        rows = [row for row, owner in enumerate(owners) if owner]
        if not rows:
            raise DataError(
                f"{path} lists none of {some(f'sub-{one}' for one in subjects)}. Write those in "
                "its participant_id column, or give the right table with --participants-file."
            )
        return cls(table.of_rows(rows), [str(owners[row]) for row in rows])

    @property
    def headings(self) -> list[str]:
        """Name the columns, besides that of the participants' labels."""
        labels = next(name for name in _ID_COLUMNS if name in self.table)
        return [heading for heading, _ in self.table.written if column_key(heading) != labels]

    @property
    def _sidecar(self) -> Path:
        return self.table.path.with_suffix(".json")

    @property
    def sources(self) -> list[Path]:
        return [self.table.path, *filter(Path.is_file, [self._sidecar])]

    def _numbers(self, name: str, notes: list[str]) -> list:
        values = self.table.numbers(name)
        rest = values[np.isfinite(values) & ~np.isin(values, _PLACEHOLDERS)]
        for row in np.flatnonzero(np.isin(values, _PLACEHOLDERS)).tolist() if len(rest) else ():
            if abs(values[row]) > 5 * np.abs(rest).max():
                problem = f"{values[row]:g} looks like a code for a missing value. Write n/a."
                raise self.table.fault(row, name, problem)
        if 2 < len(codes := np.unique(rest)) <= 5 and set(np.diff(codes)) == {1}:
            notes.append(
                f"{name} was read as a number. If {some(f'{code:g}' for code in codes)} stand for "
                f"groups, write them as words, or list them as Levels in {self._sidecar.name}."
            )
        return [None if np.isnan(value) else float(value) for value in values]

    def _levels(self, name: str, words: list[str | None]) -> list:
        spellings: dict[str, str] = {}
        for row, word in enumerate(words):
            key = unicodedata.normalize("NFKC", word or "").lower().replace(" ", "").rstrip(".")
            if word and (first := spellings.setdefault(key, word)) != word:
                raise self.table.fault(
                    row, name, f"{word!r} and {first!r} differ only by case or spaces, or by a "
                    "full stop. Spell one group one way, and give different groups different words."
                )  # fmt: skip
        return words

    def column(self, name: str, notes: list[str]) -> Column:
        """Read numbers, unless most cells are words or the sidecar lists the column's Levels."""
        if name not in self.table:
            headings = [heading for heading, _ in self.table.written]
            raise UsageError(
                f"{self.table.path} has no column {name!r}.{did_you_mean(name, headings)} It has "
                f"{some(headings, 30)}; mean_fd, n_volumes and session are built in."
            )
        name = name if column_key(name) not in self.table.columns else column_key(name)
        words = [None if is_missing(word or "") else word for word in self.table.words(name)]
        numeric = [bool(re.match(r"[-+\u2212<>]?[.,]?[0-9]", word)) for word in words if word]
        described = field(read_json(self._sidecar), name) if self._sidecar.is_file() else None
        exact = [parse_number(word) is not None for word in words if word]
        if not field(described, "Levels") and any(exact) and 2 * sum(numeric) > len(numeric):
            values = self._numbers(name, notes)
        else:
            values = self._levels(name, words)
        found: dict = {}
        for row, (label, value) in enumerate(zip(self.labels, values, strict=True)):
            if value is not None and found.setdefault(label, value) != value:
                problem = f"sub-{label} has another value further up. Keep one row for each."
                raise self.table.fault(row, name, problem)
        return found
