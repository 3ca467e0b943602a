"""The columns of a cohort: those of its tables of people, and our own."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from bidsapp.bids.people.joining import Scanned
from bidsapp.bids.people.tables import People
from bidsapp.bids.text import column_key
from bidsapp.config import Config
from bidsapp.errors import BayesparcError, UsageError, list_names
from bidsapp.inference.people import unnamed
from bidsapp.inference.people.columns import labels_in, read_column
from bidsapp.results.participant import BUILT_IN, ParticipantResult


@dataclass
class Variables:
    """Each column has a row for each of `results`, under its participant's name.

    Attributes
    ----------
    notes, readings
        What was assumed, and a sentence on how each column was read.
    read
        The columns that were taken from the tables.
    """

    config: Config
    results: list[ParticipantResult]
    notes: list[str] = field(default_factory=list)
    readings: dict[str, str] = field(default_factory=dict)
    read: dict[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Config, results: list[ParticipantResult]) -> "Variables":
        """Leave out those whom --exclude marks."""
        variables = cls(config, results)
        for name in config.comparisons.exclude:
            is_marked = unnamed.marked(variables.plain(name))
            names = list_names(variables.index[is_marked], 200)
            variables.readings[name] = f"{name} marks whom to leave out: {names}."
            variables.notes.append(f"Left out, as {name} marks them: {names}.")
            variables.results = [
                one for one, marked in zip(variables.results, is_marked, strict=True) if not marked
            ]
        if not variables.results:
            raise UsageError(
                f"--exclude {list_names(config.comparisons.exclude)} marks everyone. Write 0, no or n/a "
                "for those who stay."
            )
        for name in config.comparisons.categorical:
            variables._require_coded(name)
        return variables

    @cached_property
    def tables(self) -> People:
        config, subjects = self.config, {result.subject for result in self.results}
        given = config.comparisons.participants_file
        return People.find(config.input_dir, config.raw_dir, given, subjects, self.notes)

    @property
    def sources(self) -> list[Path]:
        return self.tables.sources if self.read or self.config.comparisons.exclude else []

    @property
    def index(self) -> pd.Index:
        return pd.Index([result.participant_id for result in self.results])

    @property
    def _scanned(self) -> list[Scanned]:
        return [Scanned.of(one.subject, one.sessions) for one in self.results]

    def _require_coded(self, name: str) -> None:
        if column_key(name) in BUILT_IN:
            raise UsageError(f"{name} is always a number: drop it from --categorical.")
        self.tables.require(name)

    def plain(self, name: str) -> pd.Series:
        return labels_in(self.tables.cells(name, self._scanned, as_groups=True))

    def column(self, name: str) -> pd.Series:
        """Return numbers or groups."""
        if read := BUILT_IN.get(column_key(name)):
            self.readings[name] = f"{name} is a number that was taken from the results."
            return pd.Series([read(result) for result in self.results], self.index, float)
        as_groups = column_key(name) in map(column_key, self.config.comparisons.categorical)
        column = read_column(self.tables.cells(name, self._scanned, as_groups), as_groups)
        self.read[name], self.readings[name] = column.values, column.reading
        self.notes += column.notes
        return column.values

    def families(self) -> dict[str, pd.Series]:
        """Return the column of --family under its name, if there is one."""
        name = self.config.comparisons.family
        if name is None:
            return {}
        labels = self.read[name] = self.plain(name)
        self.readings[name] = f"{name} was read as the names of {labels.nunique()} families."
        return {name: labels}

    def cautions(self, used: pd.Index) -> Iterator[str]:
        """Warn of what no flag names, though it bears on the `used` participants."""
        wanted, marks = self.config.comparisons, {}
        # The tables need not be there, nor their other columns in order.
        with suppress(BayesparcError):
            for name in self.tables.headings():
                is_family = unnamed.names_families(name) and wanted.family is None
                if is_family or unnamed.names_exclusions(name):
                    with suppress(BayesparcError):
                        marks[name] = labels_in(self.tables.glance(name, self._scanned)).array
        people = pd.DataFrame(marks, self.index).loc[used.unique()].groupby(level=0).first()
        yield from unnamed.note_on_families(people)
        yield from unnamed.note_on_exclusions(people)
