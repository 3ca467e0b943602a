"""Collecting a fit's warnings as notes, and saying once what holds for many runs."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from bidsapp.errors import list_names
from bidsapp.workflows.execution.progress import log

_RUN_FILE = re.compile(r"[^\s(]*sub-\S*?\.(?:nii\.gz|nii|gii|tsv|json)")
_caught: ContextVar[list[str]] = ContextVar("warnings")


@contextmanager
def routing_warnings() -> Iterator[None]:
    """Let `collected` work inside the block. Python's own catching is not safe in threads."""

    def route(message: Any, category: type, *where: Any) -> None:
        if (caught := _caught.get(None)) is None:
            show(message, category, *where)
        elif category.__name__ in ("UserWarning", "ConvergenceWarning"):
            caught.append(str(message))

    with warnings.catch_warnings(action="always", category=UserWarning):
        show, warnings.showwarning = warnings.showwarning, route  # type: ignore[assignment]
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
    """Return a note without the names of participants' files."""
    return _RUN_FILE.sub("", note)


def merged(notes: Iterable[str], most_named: int = 12) -> list[str]:
    """Join the notes that differ only in the files that they name."""
    by_kind: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        by_kind.setdefault(kind_of(note), []).append(note)
    joined = []
    for first, *others in by_kind.values():
        names = [name.rpartition("/")[2] for one in others for name in _RUN_FILE.findall(one)[:1]]
        joined.append(
            f"{first} The same holds for {list_names(names, most_named)}." if names else first
        )
    return joined


def announce(title: str, notes: Iterable[str]) -> None:
    for note in merged(notes, 3):
        log.warning("%s: %s", title, note)
