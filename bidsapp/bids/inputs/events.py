"""Finding the raw dataset, and reading a run's events from it."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlparse

import numpy as np

from bidsapp.bids.inputs.discovery import files_in, some
from bidsapp.bids.names import BidsFile, applicable, nearest, without_echo
from bidsapp.bids.text import (
    Table,
    column_key,
    field,
    parse_number,
    read_json,
    read_table,
    read_text,
)
from bidsapp.config import GlmConfig
from bidsapp.errors import BayesparcError, DataError, MissingInputError, UsageError
from bidsapp.glm.design import Events

UNNAMED_CONDITION = "task"
MOST_CONDITIONS = 2000
_STANDARD_COLUMNS = ("onset", "duration", "trial_type", "trialtype", "modulation")
_PAST_IT = " To parcellate without a GLM, give --no-glm in place of any flags that set one up."


def _holds_data(folder: Path) -> bool:
    """Tell a dataset from an empty folder, such as a DataLad subdataset that is not installed."""
    return any(next(folder.glob(pattern), None) for pattern in ("sub-*", "*_events.tsv"))


def find_raw_dataset(root: Path, given: Path | None) -> Path | None:
    """Take --raw-dir, else the dataset around `derivatives/`, else the one that `root` links."""
    if given:
        if not given.is_dir():
            raise MissingInputError(f"--raw-dir {given} is not a folder: check the path or mount.")
        return given
    for parent in root.parents[:3]:
        if parent.name == "derivatives" and _holds_data(parent.parent):
            return parent.parent
    description = root / "dataset_description.json"
    links = field(read_json(description), "DatasetLinks") if description.is_file() else None
    linked = field(links, "raw")
    candidates = [root / "sourcedata" / "raw"]
    if isinstance(linked, str) and linked.strip():
        is_uri = linked.startswith("file:")
        candidates.insert(0, root / (unquote(urlparse(linked).path) if is_uri else linked.strip()))
    return next((folder for folder in candidates if _holds_data(folder)), None)


@contextmanager
def only_for_the_glm() -> Iterator[None]:
    """Add the way past a fault that concerns nothing but the GLM."""
    try:
        yield
    except BayesparcError as error:
        raise type(error)(f"{error}{_PAST_IT}") from error


def files_above(bold: BidsFile, root: Path, dataset: Path) -> list[BidsFile]:
    """List the files of `dataset` at every level from a run's folder up."""
    inside = bold.path.parent.relative_to(root)
    return [file for level in (inside, *inside.parents) for file in files_in(dataset / level)]


def find_events(bold: BidsFile, root: Path, raw: Path | None) -> Path | None:
    """Apply BIDS inheritance in the raw dataset, then among the derivatives."""
    for dataset in filter(None, (raw, root)):
        tables = [
            file
            for file in files_above(bold, root, dataset)
            if (file.suffix, file.extension) == ("events", ".tsv") and "desc" not in file.entities
        ]
        if events := nearest(bold, tables):
            return events.path
        # Some datasets repeat a run's events for each echo or part, which the derivatives combine.
        if copies := [file.path for file in applicable(bold, map(without_echo, tables))]:
            if len({read_text(path) for path in copies}) > 1:
                raise DataError(
                    f"{some(copies, 4)} all fit {bold.path.name}, and they differ. Keep the right "
                    "one, without echo or part in its name."
                )
            return copies[0]
    return None


class EventsFile(NamedTuple):
    """`untimed` are the conditions that lost rows for want of an onset or duration."""

    events: Events
    notes: list[str]
    untimed: frozenset[str] = frozenset()


def condition_name(word: str) -> str:
    """Spell a number one way: spreadsheets turn 1 into 1.0 or 1,00."""
    number = parse_number(word) if re.fullmatch(r"[+-]?[0-9]+[.,][0-9]*", word) else None
    return word if number is None else f"{number:.15g}"


def timed_rows(table: Table, run_seconds: float) -> tuple[Table, np.ndarray, np.ndarray]:
    """Return the rows that have an onset and a duration, with those; 0 s is an impulse."""
    onsets, durations = table.numbers("onset"), table.numbers("duration")
    for row in np.flatnonzero(durations < 0).tolist():
        raise table.fault(
            row, "duration", "it is negative. Give seconds, or n/a to leave the row out."
        )
    rows = np.flatnonzero(np.isfinite(onsets + durations))
    if len(rows) and np.median(onsets[rows]) > 10 * run_seconds:
        raise DataError(
            f"{table.path}: most onsets lie far past the run's end at {run_seconds:g} s. Write "
            "times in seconds from the first volume, not in milliseconds."
        )
    return table.of_rows(rows.tolist()), onsets[rows], durations[rows]


def _conditions(table: Table, column: str | None) -> list[str | None]:
    words = table.words(column) if column else [UNNAMED_CONDITION] * len(table)
    return [word and condition_name(word) for word in words]


def _modulated(
    table: Table, conditions: list[str], modulator: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that a modulator has values for, and those values less their mean."""
    condition, _, column = ("", "", modulator) if modulator in table else modulator.rpartition(":")
    rows = np.flatnonzero([condition in ("", name) for name in conditions])
    values = table.of_rows(rows.tolist()).numbers(column)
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
            f"apart: {some(twins)}."
        )
    others = [
        heading for heading, _ in table.written if column_key(heading) not in _STANDARD_COLUMNS
    ]
    if len(names) == 1 and others and not (settings.condition_column or settings.modulators):
        yield (
            f"All events in {table.path.name} were taken as one condition, {conditions[0]!r}. If "
            f"another column tells them apart ({some(others)}), name it with --condition-column "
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
            f"{untimed.total()} events in {path.name} ({some(untimed)}) have no onset or "
            "duration, and were left out."
        )
    if len(set(conditions)) > MOST_CONDITIONS:
        raise DataError(f"{path} has over {MOST_CONDITIONS} trial types: group them.")
    amplitudes = np.ones(len(table))
    if "modulation" in table and not any(one.endswith("modulation") for one in settings.modulators):
        amplitudes = np.nan_to_num(table.numbers("modulation"), nan=1.0)
        notes.append(
            f"Events in {path.name} were scaled by its modulation column, as nilearn does."
        )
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
