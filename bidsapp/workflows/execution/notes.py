"""Collecting a fit's warnings as notes, and saying once what holds for many runs."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from bidsapp.errors import MOST_EXAMPLES_LISTED, list_names
from bidsapp.workflows.execution.progress import log

# The name or path of one of a participant's files.
_RUN_FILE = re.compile(r"[^\s(]*sub-\S*?\.(?:nii\.gz|nii|gii|tsv|json)")
# The files that a merged note names on a page or in a sidecar, which have more room than the log.
_MOST_NAMED = 12
# The warnings that become notes. Others that a fit gives are dropped.
_WARNINGS_FOR_USERS = ("UserWarning", "ConvergenceWarning")
_caught: ContextVar[list[str]] = ContextVar("warnings")


@contextmanager
def routing_warnings() -> Iterator[None]:
    """Let `collected` work inside the block. Python's own catching is not safe in threads."""

    def route(message: Any, category: type, *location: Any) -> None:
        caught = _caught.get(None)
        if caught is None:
            show_as_usual(message, category, *location)
        elif category.__name__ in _WARNINGS_FOR_USERS:
            caught.append(str(message))

    with warnings.catch_warnings(action="always", category=UserWarning):
        show_as_usual = warnings.showwarning
        warnings.showwarning = route  # type: ignore[assignment]
        yield


@contextmanager
def collected() -> Iterator[list[str]]:
    """Yield the list that warnings for users go to, from this block and its threads."""
    token = _caught.set([])
    try:
        yield _caught.get()
    finally:
        _caught.reset(token)


def kind_of(note: str) -> str:
    """Return a `note` without the names of participants' files."""
    return _RUN_FILE.sub("", note)


def _first_file_names(notes: Iterable[str]) -> list[str]:
    """Return the name of the first participant's file in each note that has one."""
    names = []
    for note in notes:
        if path := _RUN_FILE.search(note):
            names.append(path[0].rpartition("/")[2])
    return names


def merged(notes: Iterable[str], most_named: int = _MOST_NAMED) -> list[str]:
    """Join the `notes` that differ only in their files, and list up to `most_named` of those."""
    by_kind: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        by_kind.setdefault(kind_of(note), []).append(note)
    joined = []
    for first, *others in by_kind.values():
        names = _first_file_names(others)
        if names:
            joined.append(f"{first} The same holds for {list_names(names, most_named)}.")
        else:
            joined.append(first)
    return joined


def announce(title: str, notes: Iterable[str]) -> None:
    """Log `notes` as warnings, each after the `title` of their job."""
    for note in merged(notes, MOST_EXAMPLES_LISTED):
        log.warning("%s: %s", title, note)
