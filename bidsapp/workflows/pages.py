"""Writing a participant's or the group's report from all their results in the folder."""

from collections.abc import Sequence
from pathlib import Path

import msgspec

from bidsapp.bids.inputs.subjects import subjects_in
from bidsapp.bids.names import file_stem
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.writing import locked, state_path, write_atomically
from bidsapp.config import Config
from bidsapp.errors import DataError
from bidsapp.reports.page import render_page
from bidsapp.reports.participants import participant_rows
from bidsapp.results.currency import why_outdated
from bidsapp.results.records.record import Record
from bidsapp.results.storage import read_record, record_paths
from bidsapp.workflows.execution.progress import log

# Why the group's page flags each `participant_id` that it lists, if it does.
Flags = dict[str, list[str]]
_FLAGS_FILE = "flags.json"


def _records(root: Path, folder: str) -> list[Record]:
    """Read the records in the top folders that match a pattern, without the damaged ones."""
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
    if not config.input_dir.is_dir():
        return set()
    in_input = set(subjects_in(config.input_dir))
    if subjects.isdisjoint(in_input):
        return set()
    return subjects - in_input


def _stored_flags(root: Path) -> Flags:
    """Return what `group.html` last said of each participant, so that their pages can repeat it."""
    if not (root / "group.html").is_file():
        return {}
    try:
        content = state_path(root, _FLAGS_FILE).read_bytes()
        return msgspec.json.decode(content, type=Flags)
    except (OSError, msgspec.DecodeError):
        return {}


def _write_if_changed(path: Path, page: str) -> None:
    content = page.encode(errors="replace")
    if not path.is_file() or path.read_bytes() != content:
        write_atomically(path, content)


def _why_outdated(records: Sequence[Record], config: Config) -> dict[str, str | None]:
    datasets = Datasets.of(config)
    return {record.key: why_outdated(record, datasets) for record in records}


def _write_participant_page(config: Config, participant_id: str) -> None:
    root = config.output_dir
    with locked(root, f"{participant_id}-report"):
        records = _records(root, participant_id)
        page = render_page(
            participant_id,
            root,
            records,
            participants=[],
            outdated=_why_outdated(records, config),
            deleted=(),
            flags=_stored_flags(root).get(participant_id),
        )
        _write_if_changed(root / f"{participant_id}.html", page)


def _current_flags(participants: Sequence[Record], group_records: Sequence[Record]) -> Flags:
    flags: Flags = {}
    for row in participant_rows(participants, group_records):
        reasons = flags.setdefault(row.participant_id, [])
        reasons.extend(row.outlying.values())
    return flags


def _write_group_page(config: Config) -> None:
    root = config.output_dir
    with locked(root, "group-report"):
        records = _records(root, "tpl-*")
        participants = _records(root, "sub-*")
        earlier_flags = _stored_flags(root)
        page = render_page(
            "group",
            root,
            records,
            participants=participants,
            outdated=_why_outdated(records, config),
            deleted=_deleted(config, participants),
        )
        _write_if_changed(root / "group.html", page)
        flags = _current_flags(participants, records)
        if flags != earlier_flags:
            write_atomically(state_path(root, _FLAGS_FILE), msgspec.json.encode(flags))
    for participant_id, reasons in flags.items():
        if earlier_flags.get(participant_id) != reasons:
            _write_participant_page(config, participant_id)


def write_page(config: Config, subject: str | None) -> None:
    """Write `sub-<subject>.html`; or for no subject `group.html`, and the pages that it changes."""
    if subject:
        _write_participant_page(config, file_stem({"sub": subject}))
    else:
        _write_group_page(config)


def refresh_group_page(config: Config) -> None:
    """Make an existing group page show which of its results no longer hold."""
    if (config.output_dir / "group.html").is_file():
        write_page(config, None)
