"""Writing a participant's or the group's report from all their results in the folder."""

from collections.abc import Sequence
from pathlib import Path

from bidsapp.bids.inputs.discovery import subjects_in
from bidsapp.bids.names import file_stem
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.writing import locked, write_atomically
from bidsapp.config import Config
from bidsapp.errors import DataError
from bidsapp.reports.page import render_page
from bidsapp.results.currency import why_outdated
from bidsapp.results.records.record import Record
from bidsapp.results.storage import read_record, record_paths
from bidsapp.workflows.execution.progress import log


def _records(root: Path, folder: str) -> list[Record]:
    records = []
    for path in record_paths(root, folder):
        try:
            records.append(read_record(path))
        except DataError as error:
            log.warning("The report leaves out a result: %s", error)
    return records


def _deleted(config: Config, participants: Sequence[Record]) -> set[str]:
    """Name those with results who are not in the input, unless nobody is: it may have moved."""
    subjects = {str(record.entities["sub"]) for record in participants}
    present = set(subjects_in(config.input_dir)) if config.input_dir.is_dir() else set()
    return subjects - present if subjects & present else set()


def write_page(config: Config, subject: str | None) -> None:
    """Write `sub-<subject>.html`, or `group.html` for no subject."""
    root, name = config.output_dir, file_stem({"sub": subject}) or "group"
    with locked(root, f"{name}-report"):
        records = _records(root, name if subject else "tpl-*")
        participants = [] if subject else _records(root, "sub-*")
        datasets = Datasets.of(config)
        outdated = {record.key: why_outdated(record, datasets) for record in records}
        page = render_page(
            name, root, records, participants, outdated, _deleted(config, participants)
        )
        path, content = root / f"{name}.html", page.encode(errors="replace")
        if not path.is_file() or path.read_bytes() != content:
            write_atomically(path, content)


def refresh_group_page(config: Config) -> None:
    """Make an existing group page show which of its results no longer hold."""
    if (config.output_dir / "group.html").is_file():
        write_page(config, None)
