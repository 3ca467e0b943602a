"""Selecting BOLD files by flags and by a --bids-filter-file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsapp.bids.names import BidsFile, comparable
from bidsapp.bids.text import field, read_json, tidy
from bidsapp.config import Selection
from bidsapp.errors import DataError

_LONG_NAMES = {
    "subject": "sub", "session": "ses", "acquisition": "acq", "ceagent": "ce",
    "reconstruction": "rec", "direction": "dir", "resolution": "res", "density": "den",
    "processing": "proc",
}  # fmt: skip
_SHORT_NAMES = ("task", "run", "echo", "part", "space", "cohort", "hemi", "desc", "chunk")
_KNOWN = (*_LONG_NAMES.values(), *_SHORT_NAMES, "suffix", "extension", "datatype")
_OTHER_QUERIES = ("t1w", "t2w", "flair", "fmap", "sbref", "roi")


@dataclass(frozen=True)
class Filters:
    """Allowed values by entity; None allows its absence, and "*" any value."""

    allowed: tuple[tuple[str, tuple[str | None, ...]], ...]

    @classmethod
    def of(
        cls, selection: Selection, model: tuple[Path, Mapping[str, Any]] | None = None
    ) -> "Filters":
        """`model` is the file and the Input of a BIDS Stats Model."""
        allowed: list[tuple[str, tuple[str | None, ...]]] = [
            (key, values)
            for key, values in (("ses", selection.sessions), ("task", selection.tasks))
            if values
        ]
        if path := selection.filter_file:
            content = read_json(path)
            query = field(content, "bold")
            if query is None:
                query = {k: v for k, v in content.items() if k.lower() not in _OTHER_QUERIES}
            if not isinstance(query, Mapping):
                raise DataError(f'{path}: "bold" must be an object such as {{"run": [1, 2]}}.')
            allowed += [_rule(str(path), name, values) for name, values in query.items()]
        if model:
            allowed += [_rule(str(model[0]), name, values) for name, values in model[1].items()]
        return cls(tuple(allowed))

    def only(self, entity: str) -> str | None:
        """Return the value of an entity, if just one is allowed."""
        values = dict(self.allowed).get(entity, ())
        return values[0] if len(values) == 1 and values[0] != "*" else None

    def accept(self, file: BidsFile) -> bool:
        extras = {"suffix": "bold", "extension": file.extension.lstrip("."), "datatype": "func"}
        for key, values in self.allowed:
            ours = extras.get(key) or file.get(key)
            if ours not in values and not (ours and "*" in values):
                return False
        return True


def _rule(source: str, name: str, given: Any) -> tuple[str, tuple[str | None, ...]]:
    key = _LONG_NAMES.get(name.lower(), name.lower())
    if key not in _KNOWN:
        raise DataError(f"{source}: {name!r} is not an entity. Use one of {', '.join(_KNOWN)}.")
    values: list[str | None] = []
    for value in given if isinstance(given, list) else [given]:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, str | int | None):
            raise DataError(f"{source}: {name} must be a label, a number, null or a list of them.")
        text = tidy(str(value)).removeprefix(f"{key}-").lstrip(".")
        values.append(None if value is None else comparable(key, text))
    return key, tuple(values)
