"""Reading a run's table of events."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bidsapp.bids.inputs.event_times import timed_rows, timing_doubts
from bidsapp.bids.text import (
    Table,
    column_key,
    parse_number,
    read_table,
)
from bidsapp.config import GlmConfig
from bidsapp.errors import DataError, UsageError, list_names
from bidsapp.glm.design import Events

UNNAMED_CONDITION = "task"
MOST_CONDITIONS = 2000
_STANDARD_COLUMNS = ("onset", "duration", "trial_type", "trialtype", "modulation")


class EventsFile(NamedTuple):
    """`untimed` are the conditions that lost rows for want of an onset or duration.

    `known` are all the names that a model could have meant, even those that stay empty.
    """

    events: Events
    notes: list[str]
    untimed: frozenset[str] = frozenset()
    known: frozenset[str] = frozenset()


def condition_name(word: str) -> str:
    """Spell a number one way: spreadsheets turn 1 into 1.0 or 1,00."""
    number = parse_number(word) if re.fullmatch(r"[+-]?[0-9]+[.,][0-9]*", word) else None
    return word if number is None else f"{number:.15g}"


def _conditions(table: Table, column: str | None) -> list[str | None]:
    words = table.words(column) if column else [UNNAMED_CONDITION] * len(table)
    return [word and condition_name(word) for word in words]


def _modulated(
    table: Table, conditions: list[str], modulator: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that a modulator has values for, and those values less their mean."""
    condition, _, column = ("", "", modulator) if modulator in table else modulator.rpartition(":")
    rows = np.flatnonzero([condition in ("", name) for name in conditions])
    values = table.of_rows(rows.tolist()).numbers(column, flags=True)
    if condition and not len(rows):
        notes.append(
            f"--modulator {modulator} adds nothing for {table.path.name}, which has no condition "
            f"{condition!r}, only {list_names(conditions)}."
        )
    if n_missing := np.count_nonzero(np.isnan(values)):
        notes.append(
            f"{n_missing} events in {table.path.name} have no {column}, so {modulator} skips them."
        )
    rows, values = rows[np.isfinite(values)], values[np.isfinite(values)]
    return rows, values - values.mean() if len(rows) else values


def _doubts(table: Table, conditions: list[str], settings: GlmConfig) -> Iterator[str]:
    """Yield what a user may not expect of how the table was read."""
    names = set(conditions)
    if twins := [name for name in names if sum(name.lower() == one.lower() for one in names) > 1]:
        yield (
            f"{table.path.name} has conditions that differ only in case, and they were kept "
            f"apart: {list_names(twins)}."
        )
    rows = list(zip(*(cells for _, cells in table.written), strict=True))
    if n_repeated := len(rows) - len(set(rows)):
        yield (
            f"{n_repeated} rows of {table.path.name} repeat earlier ones. Each counts again, which "
            "lowers the effects: remove them if they are copies."
        )
    others = [
        heading for heading, _ in table.written if column_key(heading) not in _STANDARD_COLUMNS
    ]
    if len(names) == 1 and others and not (settings.condition_column or settings.modulators):
        yield (
            f"All events in {table.path.name} were taken as one condition, {conditions[0]!r}. If "
            f"another column tells them apart ({list_names(others)}), name it with --condition-column "
            "or --modulator."
        )


def read_events(path: Path, run_seconds: float, settings: GlmConfig) -> EventsFile:
    """Read the rows that name a condition. Other rows and unused columns may hold anything."""
    table, notes = read_table(path), []
    column = settings.condition_column or next(
        (n for n in ("trial_type", "trialtype") if n in table), None
    )
    named = table.of_rows([row for row, name in enumerate(_conditions(table, column)) if name])
    table, onsets, durations = timed_rows(named, run_seconds)
    conditions = list(map(str, _conditions(table, column)))
    untimed = Counter(map(str, _conditions(named, column))) - Counter(conditions)
    if untimed:
        notes.append(
            f"{untimed.total()} events in {path.name} ({list_names(untimed)}) have no onset or "
            "duration, and were left out. A brief event may have a duration of 0."
        )
    if len(set(conditions)) > MOST_CONDITIONS:
        raise DataError(f"{path} has over {MOST_CONDITIONS} trial types: group them.")
    amplitudes = np.ones(len(table))
    if "modulation" in table and not any(one.endswith("modulation") for one in settings.modulators):
        given = table.numbers("modulation")
        amplitudes = np.nan_to_num(given, nan=1.0)
        notes.append(
            f"Events in {path.name} were scaled by its modulation column, as nilearn does."
            + " Those without a value count as 1." * bool(np.isnan(given).any())
        )
    notes += timing_doubts(table, onsets, durations, run_seconds)
    notes += _doubts(table, conditions, settings)
    rows, names = np.arange(len(table)), list(conditions)
    for modulator in settings.modulators:
        if modulator in conditions:
            raise UsageError(
                f"--modulator {modulator!r} is also a condition in {path}. Write it as "
                "CONDITION:COLUMN."
            )
        chosen, values = _modulated(table, conditions, modulator, notes)
        rows, amplitudes = np.r_[rows, chosen], np.r_[amplitudes, values]
        names += [modulator] * len(chosen)
    events = Events(onsets[rows], durations[rows], names, amplitudes, settings.response)
    return EventsFile(events, notes, frozenset(untimed))
