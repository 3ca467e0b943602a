"""Whether a stored result is still what its record says, and still that of its sources."""

import os
from pathlib import Path
from typing import NamedTuple

from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.writing import checksum_of
from bidsapp.errors import MOST_EXAMPLES_LISTED, list_names
from bidsapp.results.records.record import Record
from bidsapp.results.storage import RECORD_SUFFIX

_IMAGE_EXTENSIONS = (".nii", ".nii.gz", ".gii")


class Damage(NamedTuple):
    """The files that are not there, and those that are not what a record says they were."""

    missing: list[Path]
    altered: list[Path]


def is_altered(record: Record, root: Path, name: str, thorough: bool = True) -> bool:
    """Tell whether one of a result's files differs from what its record says.

    Parameters
    ----------
    record
        That of the result.
    root, name
        The output folder, and the file's path in it. The file must exist.
    thorough
        Compare the checksum as well as the size, if the record has one.
    """
    path = root / name
    if path.stat().st_size != record.files[name]:
        return True
    if not thorough or name not in record.checksums:
        return False
    return checksum_of(path) != record.checksums[name]


def damage_to(record: Record, root: Path, thorough: bool = False) -> Damage:
    """Check the files of a `record` in the output folder `root`: by size, unless `thorough`."""
    damage = Damage(missing=[], altered=[])
    for name in record.files:
        path = root / name
        if not path.is_file():
            damage.missing.append(path)
        elif is_altered(record, root, name, thorough):
            damage.altered.append(path)
    return damage


def _has_changed(record: Record, uri: str, path: Path) -> bool:
    """Compare the file at `path` with what the record says of its source `uri`."""
    provenance = record.provenance
    # A study's images can be terabytes, so their sizes have to do.
    if path.name.startswith("sub-") and path.name.endswith(_IMAGE_EXTENSIONS):
        size = path.stat().st_size
        return uri in provenance.input_sizes and size != provenance.input_sizes[uri]
    return checksum_of(path) != provenance.inputs[uri]


def source_path(record: Record, uri: str, datasets: Datasets) -> Path | None:
    """Return where the source `uri` of a `record` was, in or beside the `datasets`, if known."""
    if relative := record.provenance.input_paths.get(uri):
        return Path(os.path.normpath(datasets.output / relative))
    return datasets.path(uri)


def damage_to_sources(record: Record, datasets: Datasets) -> Damage:
    """Check the sources of a `record` in the `datasets`. A missing one may only have been moved."""
    damage = Damage(missing=[], altered=[])
    for uri in record.provenance.inputs:
        path = source_path(record, uri, datasets)
        if path is None:
            continue
        # A link to content that DataLad has dropped says that the dataset still has the file.
        if not os.path.lexists(path):
            damage.missing.append(path)
        elif os.access(path, os.R_OK) and _has_changed(record, uri, path):
            damage.altered.append(path)
    return damage


def _file_names(paths: list[Path]) -> str:
    return list_names((path.name for path in paths), MOST_EXAMPLES_LISTED)


def why_outdated(record: Record, datasets: Datasets) -> str | None:
    """Say why the result of a `record` no longer holds in these `datasets`, if it does not."""
    files = damage_to(record, datasets.output)
    damaged = files.missing + files.altered
    if damaged:
        return f"some of its files are missing or altered ({_file_names(damaged)})"

    sources = damage_to_sources(record, datasets)
    # A source that is missing from another folder may only have been moved.
    removed = [path for path in sources.missing if path.is_relative_to(datasets.output)]
    changed = sources.altered + removed
    changed_records = [path for path in changed if path.name.endswith(RECORD_SUFFIX)]
    if changed_records:
        subjects = list_names(path.name.partition("_")[0] for path in changed_records)
        return f"the results of {subjects} have since been made anew or removed"
    if changed:
        return f"its inputs have since changed ({_file_names(changed)})"
    return None
