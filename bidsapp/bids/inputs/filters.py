"""The selection of BOLD files: by flags, a --bids-filter-file, and a Stats Model's Input.

A filter means what it means in fMRIPrep. It names entities as pybids does (`session`,
`acquisition`), and gives each a label, a list of them, null for its absence, or "*" for any label.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsapp.bids.text import field, read_json, tidy
from bidsapp.config import Selection
from bidsapp.errors import DataError

ANY_LABEL = "*"
# The other queries of fMRIPrep's filter files, which say nothing about BOLD.
_OTHER_QUERIES = ("t1w", "t2w", "flair", "fmap", "sbref", "roi")


@dataclass(frozen=True)
class Filter:
    """One condition on an entity.

    Attributes
    ----------
    source
        The file or flag that it came from, for messages.
    entity
        The entity's name in pybids, or its key in file names.
    labels
        Those that are allowed; None allows the entity's absence. With none, any file passes.
    are_patterns
        Whether the labels are regular expressions, as pybids's `regex_search` makes them.
    """

    source: str
    entity: str
    labels: tuple[str | None, ...]
    are_patterns: bool = False


def filters_of(
    selection: Selection, model: tuple[Path, Mapping[str, Any]] | None = None
) -> list[Filter]:
    """Return the conditions that a BOLD file must all meet.

    Parameters
    ----------
    selection
        The command's sessions, tasks and filter file.
    model
        The file of a BIDS Stats Model, and its `Input`.
    """
    filters = [
        Filter("--session-label", "session", selection.sessions),
        Filter("--task-id", "task", selection.tasks),
    ]
    if selection.filter_file:
        filters += _read_query(selection.filter_file, _bold_query(selection.filter_file))
    if model:
        filters += _read_query(*model)
    return [one for one in filters if one.labels]


def wanted_desc(filters: Sequence[Filter]) -> str | None:
    """Return the `desc` that the filters ask for, spelt as --bold-desc, if they allow only one."""
    for one in filters:
        if one.entity != "desc" or len(one.labels) > 1 or one.are_patterns:
            continue
        if one.labels[0] != ANY_LABEL:
            return (one.labels[0] or "none").removeprefix("desc-")
    return None


def _bold_query(path: Path) -> Mapping[str, Any]:
    """Return the `bold` query of a filter file, or its entities if they stand at the top."""
    content = read_json(path)
    query = field(content, "bold")
    if query is None:
        return {key: value for key, value in content.items() if key.lower() not in _OTHER_QUERIES}
    if not isinstance(query, Mapping):
        raise DataError(f'{path}: "bold" must be an object such as {{"run": [1, 2]}}.')
    return query


def _read_query(path: Path, query: Mapping[str, Any]) -> list[Filter]:
    are_patterns = str(query.get("regex_search")).lower() == "true"
    filters = []
    for name, given in query.items():
        if name == "regex_search":
            continue
        if not isinstance(given, list):
            given = [given]
        labels = tuple(_read_label(path, name, value, are_patterns) for value in given)
        filters.append(Filter(str(path), name.lower(), labels, are_patterns))
    return filters


def _read_label(path: Path, name: str, value: Any, is_pattern: bool) -> str | None:
    if value is None:
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise DataError(f"{path}: {name} must be a label, a number, null or a list of them.")
    label = tidy(str(value))
    if is_pattern and label != ANY_LABEL:
        try:
            re.compile(label)
        except re.error as error:
            raise DataError(
                f"{path}: {label!r} is no regular expression ({error}). Correct it, or drop "
                "regex_search."
            ) from error
    return label
