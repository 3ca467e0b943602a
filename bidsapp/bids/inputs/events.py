"""Reading a run's table of events."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bidsapp.bids.inputs.event_times import timed_rows, timing_notes
from bidsapp.bids.text import Table, column_key, parse_number, read_table
from bidsapp.config import GlmConfig
from bidsapp.errors import DataError, UsageError, list_names
from bidsapp.glm.design import Events

# The condition of every event, in a table that has no column of conditions.
UNNAMED_CONDITION = "task"
# Each condition is a column of the design, so a run with more is refused.
MOST_CONDITIONS = 2000
_STANDARD_COLUMNS = ("onset", "duration", "trial_type", "trialtype", "modulation")


class EventsFile(NamedTuple):
    """A run's events, and what was seen in reading them.

    Attributes
    ----------
    untimed
        The conditions that lost rows for want of an onset or duration.
    known
        All the names that a Stats Model could have meant, even those that stay empty.
    """

    events: Events
    notes: list[str]
    untimed: frozenset[str] = frozenset()
    known: frozenset[str] = frozenset()


def condition_name(word: str) -> str:
    """Spell a number one way: spreadsheets turn 1 into 1.0 or 1,00."""
    if not re.fullmatch(r"[+-]?[0-9]+[.,][0-9]*", word):
        return word
    number = parse_number(word)
    if number is None:
        return word
    return f"{number:.15g}"


def _condition_column(table: Table, settings: GlmConfig) -> str | None:
    if settings.condition_column:
        return settings.condition_column
    for column in ("trial_type", "trialtype"):
        if column in table:
            return column
    return None


def _rows_with_condition(table: Table, column: str | None) -> Table:
    if column is None:
        return table
    return table.of_rows([row for row, word in enumerate(table.words(column)) if word])


def _conditions(table: Table, column: str | None) -> list[str]:
    """Return the condition of each row that has one."""
    if column is None:
        return [UNNAMED_CONDITION] * len(table)
    return [condition_name(word) for word in table.words(column) if word]


def _amplitudes(table: Table, settings: GlmConfig, notes: list[str]) -> np.ndarray:
    """Return (n_events,) heights: 1, or the `modulation` column unless a modulator takes that."""
    is_modulator = any(modulator.endswith("modulation") for modulator in settings.modulators)
    if "modulation" not in table or is_modulator:
        return np.ones(len(table))
    modulation = table.numbers("modulation")
    note = f"Events in {table.path.name} were scaled by its modulation column, as nilearn does."
    if np.isnan(modulation).any():
        note += " Those without a value count as 1."
    notes.append(note)
    return np.nan_to_num(modulation, nan=1.0)


def _modulated(
    table: Table, conditions: list[str], modulator: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that a modulator has values for, and those values less their mean.

    A `modulator` is COLUMN, for all events, or CONDITION:COLUMN.
    """
    condition = ""
    column = modulator
    if modulator not in table:
        condition, _, column = modulator.rpartition(":")
    rows = np.arange(len(conditions))
    if condition:
        rows = np.flatnonzero([name == condition for name in conditions])
    values = table.of_rows(rows.tolist()).numbers(column, flags=True)
    if condition and not len(rows):
        notes.append(
            f"--modulator {modulator} adds nothing for {table.path.name}, which has no condition "
            f"{condition!r}, only {list_names(conditions)}."
        )
    n_missing = np.count_nonzero(np.isnan(values))
    if n_missing:
        notes.append(
            f"{n_missing} events in {table.path.name} have no {column}, so {modulator} skips them."
        )
    has_value = np.isfinite(values)
    values = values[has_value]
    if len(values):
        values = values - values.mean()
    return rows[has_value], values


def _reading_notes(table: Table, conditions: list[str], settings: GlmConfig) -> list[str]:
    """Say what a user may not expect of how the table was read."""
    notes = []
    names = set(conditions)
    n_spellings = Counter(name.lower() for name in names)
    case_variants = [name for name in names if n_spellings[name.lower()] > 1]
    if case_variants:
        notes.append(
            f"{table.path.name} has conditions that differ only in case, and they were kept "
            f"apart: {list_names(case_variants)}."
        )
    columns = [cells for _, cells in table.written]
    rows = list(zip(*columns, strict=True))
    n_repeated = len(rows) - len(set(rows))
    if n_repeated:
        notes.append(
            f"{n_repeated} rows of {table.path.name} repeat earlier ones. Each counts again, which "
            "lowers the effects: remove them if they are copies."
        )
    others = [
        heading for heading, _ in table.written if column_key(heading) not in _STANDARD_COLUMNS
    ]
    if len(names) == 1 and others and not (settings.condition_column or settings.modulators):
        notes.append(
            f"All events in {table.path.name} were taken as one condition, {conditions[0]!r}. If "
            f"another column tells them apart ({list_names(others)}), name it with "
            "--condition-column or --modulator."
        )
    return notes


def read_events(path: Path, run_seconds: float, settings: GlmConfig) -> EventsFile:
    """Read the rows that name a condition. Other rows and unused columns may hold anything.

    Parameters
    ----------
    path
        The run's table of events.
    run_seconds
        The length of the run, against which the times are checked.
    settings
        They give the column of conditions, the modulators and the response.
    """
    whole_table = read_table(path)
    column = _condition_column(whole_table, settings)
    with_condition = _rows_with_condition(whole_table, column)
    table, onsets, durations = timed_rows(with_condition, run_seconds)
    conditions = _conditions(table, column)

    notes = []
    untimed = Counter(_conditions(with_condition, column)) - Counter(conditions)
    if untimed:
        notes.append(
            f"{untimed.total()} events in {path.name} ({list_names(untimed)}) have no onset or "
            "duration, and were left out. A brief event may have a duration of 0."
        )
    if len(set(conditions)) > MOST_CONDITIONS:
        raise DataError(f"{path} has over {MOST_CONDITIONS} trial types: group them.")
    amplitudes = _amplitudes(table, settings, notes)
    notes += timing_notes(table, onsets, durations, run_seconds)
    notes += _reading_notes(table, conditions, settings)

    # A modulator is a further condition, which repeats some of the rows with other amplitudes.
    rows = np.arange(len(table))
    names = list(conditions)
    for modulator in settings.modulators:
        if modulator in conditions:
            raise UsageError(
                f"--modulator {modulator!r} is also a condition in {path}. Write it as "
                "CONDITION:COLUMN."
            )
        modulated_rows, values = _modulated(table, conditions, modulator, notes)
        rows = np.concatenate([rows, modulated_rows])
        amplitudes = np.concatenate([amplitudes, values])
        names += [modulator] * len(modulated_rows)
    events = Events(
        onsets=onsets[rows],
        durations=durations[rows],
        conditions=names,
        amplitudes=amplitudes,
        response=settings.response,
    )
    return EventsFile(events, notes, untimed=frozenset(untimed))
