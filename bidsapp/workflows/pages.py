"""Writing a participant's or the group's report from all their results in the folder."""

from pathlib import Path
from typing import Any

import pandas as pd

from bidsapp.bids.names import file_stem
from bidsapp.bids.outputs.writing import locked, write_atomically
from bidsapp.errors import DataError
from bidsapp.reports.headlines import subtitle, title
from bidsapp.reports.page import render_page
from bidsapp.reports.participants import participant_rows
from bidsapp.results.storage import read_record, record_paths
from bidsapp.workflows.execution.progress import log


def _records(root: Path, folder: str) -> list[dict[str, Any]]:
    records = []
    for path in record_paths(root, folder):
        try:
            records.append(read_record(path))
        except DataError as error:
            log.warning("The report leaves out a result: %s", error)
    return records


def _evaluations(records: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"result": f"{title(record)} ({subtitle(record, False)})", **row}
        | {"stem": file_stem(record["Entities"] | {"sub": None, "ses": None})}
        for record in records
        for row in record["Summary"].get("evaluation", [])
    )


def _side_by_side(records: list[dict[str, Any]]) -> list[dict]:
    table = _evaluations(records)
    if table.empty:
        return []
    grouped = table.groupby(["result", "stem", "parcellation", "role"], sort=False)
    means = grouped.mean(numeric_only=True).assign(n_participants=grouped.size())
    # The mean of intervals is no interval of the mean.
    means = means.drop(columns=means.filter(regex="_(low|high)$").columns)
    return means.reset_index().to_dict("records")


def _replace_if_changed(path: Path, content: bytes) -> None:
    if not path.is_file() or path.read_bytes() != content:
        write_atomically(path, content)


def write_page(root: Path, subject: str | None) -> Path:
    """Write `sub-<subject>.html`, or `group.html` for no subject."""
    name = file_stem({"sub": subject}) or "group"
    with locked(root, f"{name}-report"):
        records = _records(root, name if subject else "tpl-*")
        comparison = _evaluations(records)
        everyone = [] if subject else _records(root, "sub-*")
        likeness = {k: v for one in records for k, v in one["Summary"].get("likeness", {}).items()}
        page = render_page(
            name,
            root,
            records,
            comparison.to_dict("records"),
            _side_by_side(everyone),
            participant_rows(everyone, likeness),
        )
        _replace_if_changed(root / f"{name}.html", page.encode(errors="replace"))
    return root / f"{name}.html"
