"""Saying once what holds for many runs."""

import re
from collections.abc import Iterable

from bidsapp.bids.inputs.discovery import some

_RUN_FILE = re.compile(r"[^\s(]*sub-\S*?\.(?:nii\.gz|nii|gii|tsv|json)")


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
        joined.append(f"{first} The same holds for {some(names, most_named)}." if names else first)
    return joined
