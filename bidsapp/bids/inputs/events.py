"""Finding the raw dataset, and reading a run's events from it."""

from pathlib import Path
from urllib.parse import unquote, urlparse

import numpy as np

from bidsapp.bids.inputs.discovery import files_in
from bidsapp.bids.names import BidsFile, nearest
from bidsapp.bids.text import field, read_json, read_table
from bidsapp.errors import DataError, MissingInputError
from bidsapp.glm.design import Events

UNNAMED_CONDITION = "task"
MOST_CONDITIONS = 2000


def find_raw_dataset(root: Path, given: Path | None) -> Path | None:
    """Take --raw-dir, else the dataset around `derivatives/`, else the one that `root` links."""
    if given:
        if not given.is_dir():
            raise MissingInputError(f"--raw-dir {given} is not a folder: check the path or mount.")
        return given
    for parent in root.parents[:3]:
        if parent.name == "derivatives" and next(parent.parent.glob("sub-*"), None):
            return parent.parent
    description = root / "dataset_description.json"
    links = field(read_json(description), "DatasetLinks") if description.is_file() else None
    linked = field(links, "raw")
    candidates = [root / "sourcedata" / "raw"]
    if isinstance(linked, str) and linked.strip():
        is_uri = linked.startswith("file:")
        candidates.insert(0, root / (unquote(urlparse(linked).path) if is_uri else linked.strip()))
    return next((folder for folder in candidates if folder.is_dir()), None)


def find_events(bold: BidsFile, root: Path, raw: Path | None) -> Path | None:
    """Apply BIDS inheritance in the raw dataset, then among the derivatives."""
    inside = bold.path.parent.relative_to(root)
    for dataset in filter(None, (raw, root)):
        files = [file for level in (inside, *inside.parents) for file in files_in(dataset / level)]
        tables = [file for file in files if (file.suffix, file.extension) == ("events", ".tsv")]
        if events := nearest(bold, (file for file in tables if "desc" not in file.entities)):
            return events.path
    return None


def read_events(path: Path, run_seconds: float) -> Events:
    """Read the rows that name a condition. A duration of 0 is an impulse."""
    table = read_table(path)
    columns = {name: table.numbers(name) for name in ("onset", "duration")}
    named_by = next((name for name in ("trial_type", "trialtype") if name in table.columns), None)
    conditions = table.words(named_by) if named_by else [UNNAMED_CONDITION] * len(table)
    rows = [row for row, condition in enumerate(conditions) if condition is not None]
    for row in rows:
        for name, values in columns.items():
            if np.isnan(values[row]) or (name == "duration" and values[row] < 0):
                raise table.fault(
                    row, name, "a modelled event needs a time in seconds (a duration of 0 is an "
                    "impulse). Give one, or set its trial_type to n/a to leave it out."
                )  # fmt: skip
    onsets, durations = columns["onset"][rows], columns["duration"][rows]
    if len(rows) and np.median(onsets) > 10 * run_seconds:
        raise DataError(
            f"{path}: most onsets lie far past the run's end at {run_seconds:g} s. Write times in "
            "seconds from the first volume, not in milliseconds."
        )
    names = [str(conditions[row]) for row in rows]
    if len(set(names)) > MOST_CONDITIONS:
        raise DataError(
            f"{path} has over {MOST_CONDITIONS} trial types: group them, or use --no-glm."
        )
    return Events(onsets, durations, names)
