"""Which table has a run's events, and where they may lie if none is named for it."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path

from bidsapp.bids.inputs.raw import nearby_datasets, own_dataset, place_in, raw_candidates
from bidsapp.bids.inputs.runs import RunFiles
from bidsapp.bids.names import ACQUISITION, BidsFile, applicable, files_in, nearest, without_echo
from bidsapp.bids.text import read_text
from bidsapp.errors import MOST_EXAMPLES_LISTED, BayesparcError, DataError, list_names

_PAST_IT = " To parcellate without a GLM, give --no-glm in place of any flags that set one up."


@contextmanager
def only_for_the_glm() -> Iterator[None]:
    """Add the way past a fault that concerns nothing but the GLM."""
    try:
        yield
    except BayesparcError as error:
        raise type(error)(f"{error}{_PAST_IT}") from error


def find_events(run: RunFiles) -> Path | None:
    """Apply BIDS inheritance to a run's events: in the raw dataset, then among the derivatives."""
    for candidates in run.event_tables.values():
        if path := _inherited_events(run.bold[0], candidates):
            return path
    return None


def _inherited_events(bold: BidsFile, above: Iterable[BidsFile]) -> Path | None:
    tables = [file for file in above if (file.suffix, file.extension) == ("events", ".tsv")]
    tables = [file for file in tables if "desc" not in file.entities]
    if events := nearest(bold, tables):
        return events.path
    # Some datasets repeat a run's events for each echo or part, which the derivatives combine.
    copies = [file.path for file in applicable(bold, map(without_echo, tables))]
    if len(copies) > 1 and len({read_text(path) for path in copies}) > 1:
        raise DataError(
            f"{list_names(copies, MOST_EXAMPLES_LISTED)} all fit {bold.path.name}, and they "
            "differ. Keep the right one, without echo or part in its name."
        )
    return next(iter(copies), None)


def passed_over(run: RunFiles, root: Path, used: Path) -> list[str]:
    """Note events other than those `used` in the derivatives' `root`: they may be corrected."""
    with suppress(BayesparcError):
        own = _inherited_events(run.bold[0], run.event_tables[root])
        if own and read_text(own) != read_text(used):
            return [f"{used} was used, not {own}, which differs. For that, give --raw-dir {root}."]
    return []


def where_events_lie(bold: BidsFile, root: Path, raw: Path | None) -> str:
    """Advise on a run that has no events: they may be in a folder nearby, or misnamed.

    `root` and `raw` are the folders of the derivatives and of any raw dataset that was searched.
    """
    for dataset in (*raw_candidates(own_dataset(bold)), *nearby_datasets(root, raw)):
        with suppress(BayesparcError, OSError):
            inside = place_in(dataset, bold, root)
            above = (
                file for level in (inside, *inside.parents) for file in files_in(dataset / level)
            )
            if dataset != raw and (path := _inherited_events(bold, above)):
                return f"{path} fits it: give --raw-dir {dataset}."

    pairs = (f"{key}-{label}" for key, label in bold.entities.items() if key in ACQUISITION)
    name = "_".join(pairs)
    for dataset in filter(None, (raw, root)):
        inside = place_in(dataset, bold, root)
        paths = sorted([*dataset.glob("*.*"), *(dataset / inside.parts[0]).rglob("*.*")])
        tables = {path.name: path for path in paths if _may_be_events_of(bold, path)}
        if closest := get_close_matches(name, tables, 1, 0):
            return (
                f"{tables[closest[0]]} is not named for it. If it has this run's events, save it "
                f"as {dataset / inside / name}_events.tsv."
            )
    advice = "Give the raw BIDS dataset with --raw-dir."
    if raw:
        return f"{raw} has none. {advice}"
    return advice


def _may_be_events_of(bold: BidsFile, path: Path) -> bool:
    """Accept a table of the same task, unless it is named for another run."""
    has_task = (bold.get("task") or "").lower() in path.name.lower()
    if not has_task or not re.search(r"(?i)event.*\.(tsv|csv|txt)$", path.name):
        return False
    if file := BidsFile.parse(path):
        for key in ("sub", "ses", "run"):
            theirs, ours = file.get(key), bold.get(key)
            if theirs and ours and theirs.lstrip("0") != ours.lstrip("0"):
                return False
    return True
