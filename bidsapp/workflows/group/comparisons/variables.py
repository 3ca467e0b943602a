"""The columns of a cohort: those of its tables of people, and those built in, such as mean_fd."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from bidsapp.bids.people.joining import Scanned
from bidsapp.bids.people.tables import People
from bidsapp.bids.text import column_key
from bidsapp.config import Config
from bidsapp.errors import MOST_PEOPLE_NAMED, BayesparcError, UsageError, list_names
from bidsapp.inference.people import unnamed
from bidsapp.inference.people.columns import labels_in, read_column
from bidsapp.results.participant import BUILT_IN, ParticipantResult


@dataclass
class Variables:
    """Reads columns as they are asked for, and keeps track of what it read.

    Attributes
    ----------
    config
        The command, which says where the tables are and how columns are to be read.
    results
        Each column has a row for each, under its participant's name.
    notes
        What was assumed.
    readings
        By column, a sentence on how it was read.
    used_columns
        Those that were taken from the tables.
    """

    config: Config
    results: list[ParticipantResult]
    notes: list[str] = field(default_factory=list)
    readings: dict[str, str] = field(default_factory=dict)
    used_columns: dict[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Config, results: list[ParticipantResult]) -> "Variables":
        """Take the `results` of all but those whom --exclude marks, and check --categorical."""
        variables = cls(config, results)
        for name in config.comparisons.exclude:
            variables._exclude_by(name)
        if not variables.results:
            raise UsageError(
                f"--exclude {list_names(config.comparisons.exclude)} marks everyone. Write 0, no "
                "or n/a for those who stay."
            )
        for name in config.comparisons.categorical:
            variables._require_in_tables(name)
        return variables

    @cached_property
    def tables(self) -> People:
        """Find the tables of people on first use: built-in columns need none."""
        config = self.config
        subjects = {result.subject for result in self.results}
        participants_file = config.comparisons.participants_file
        return People.find(
            config.input_dir, config.raw_dir, participants_file, subjects, self.notes
        )

    @property
    def sources(self) -> list[Path]:
        """Return the tables' files, if anything was taken from them."""
        if self.used_columns or self.config.comparisons.exclude:
            return self.tables.sources
        return []

    @property
    def index(self) -> pd.Index:
        """Return each result's participant, who comes twice if two sessions are compared."""
        return pd.Index([result.participant_id for result in self.results])

    @property
    def _scanned(self) -> list[Scanned]:
        return [Scanned.of(result.subject, result.sessions) for result in self.results]

    def _exclude_by(self, name: str) -> None:
        """Leave out the results that the column of this `name` marks."""
        is_marked = unnamed.marked(self._labels(name))
        people = list_names(self.index[is_marked], MOST_PEOPLE_NAMED)
        self.readings[name] = f"{name} marks whom to leave out: {people}."
        self.notes.append(f"Left out, as {name} marks them: {people}.")
        self.results = [
            result for result, marked in zip(self.results, is_marked, strict=True) if not marked
        ]

    def _require_in_tables(self, name: str) -> None:
        if column_key(name) in BUILT_IN:
            raise UsageError(f"{name} is always a number: drop it from --categorical.")
        self.tables.require(name)

    def _labels(self, name: str) -> pd.Series:
        """Read a column as plain labels, even if they look like numbers."""
        return labels_in(self.tables.cells(name, self._scanned, as_groups=True))

    def as_table(self, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
        """Join `columns` by position. Their index would not do, as a participant can repeat."""
        arrays = {name: values.array for name, values in columns.items()}
        return pd.DataFrame(arrays, index=self.index)

    def column(self, name: str) -> pd.Series:
        """Return the column of this `name`, as numbers or as groups."""
        key = column_key(name)
        if key in BUILT_IN:
            self.readings[name] = f"{name} is a number that was taken from the results."
            values = [BUILT_IN[key](result) for result in self.results]
            return pd.Series(values, index=self.index, dtype=float)
        as_groups = key in map(column_key, self.config.comparisons.categorical)
        cells = self.tables.cells(name, self._scanned, as_groups)
        column = read_column(cells, as_groups)
        self.used_columns[name] = column.values
        self.readings[name] = column.reading
        self.notes += column.notes
        return column.values

    def families(self) -> dict[str, pd.Series]:
        """Return the column of --family under its name, if there is one."""
        name = self.config.comparisons.family
        if name is None:
            return {}
        labels = self._labels(name)
        self.used_columns[name] = labels
        self.readings[name] = f"{name} was read as the names of {labels.nunique()} families."
        return {name: labels}

    def cautions(self, participants: pd.Index) -> Iterator[str]:
        """Warn of columns that seem to name families or exclusions among these `participants`."""
        has_family_flag = self.config.comparisons.family is not None
        columns = {}
        # The tables need not be there, nor their other columns in order.
        with suppress(BayesparcError):
            for name in self.tables.headings():
                is_family = unnamed.names_families(name) and not has_family_flag
                if is_family or unnamed.names_exclusions(name):
                    with suppress(BayesparcError):
                        columns[name] = labels_in(self.tables.glance(name, self._scanned))
        by_result = self.as_table(columns).loc[participants.unique()]
        by_participant = by_result.groupby(level=0).first()
        yield from unnamed.note_on_families(by_participant)
        yield from unnamed.note_on_exclusions(by_participant)
