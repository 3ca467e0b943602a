"""Writing a participant's or the group's report from all their results in the folder."""

from pathlib import Path

from bidsapp.bids.names import file_stem
from bidsapp.bids.outputs.writing import locked, write_atomically
from bidsapp.errors import DataError
from bidsapp.reports.page import render_page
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


def write_page(root: Path, subject: str | None) -> None:
    """Write `sub-<subject>.html`, or `group.html` for no subject."""
    name = file_stem({"sub": subject}) or "group"
    with locked(root, f"{name}-report"):
        if subject:
            page = render_page(name, root, _records(root, name))
        else:
            page = render_page(name, root, _records(root, "tpl-*"), _records(root, "sub-*"))
        path, content = root / f"{name}.html", page.encode(errors="replace")
        if not path.is_file() or path.read_bytes() != content:
            write_atomically(path, content)
