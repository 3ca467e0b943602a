"""Whether a stored result is still what its record says, and still that of its sources."""

import os
from pathlib import Path
from typing import NamedTuple

from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.writing import checksum_of
from bidsapp.errors import list_names
from bidsapp.results.records.record import Record
from bidsapp.results.storage import RECORD_SUFFIX

_IMAGES = (".nii", ".nii.gz", ".gii")


class Damage(NamedTuple):
    """The files that are not there, and those that are not what a record says they were."""

    missing: list[Path]
    altered: list[Path]


def is_altered(record: Record, root: Path, name: str, thorough: bool = True) -> bool:
    """Compare one of a result's files with its size, and if `thorough` with any checksum."""
    path = root / name
    if path.stat().st_size != record.files[name]:
        return True
    return thorough and name in record.checksums and checksum_of(path) != record.checksums[name]


def damage_to(record: Record, root: Path, thorough: bool = False) -> Damage:
    """Check a result's own files in the output folder `root`: by size, unless `thorough`."""
    damage = Damage([], [])
    for name in record.files:
        if not (root / name).is_file():
            damage.missing.append(root / name)
        elif is_altered(record, root, name, thorough):
            damage.altered.append(root / name)
    return damage


def _has_changed(record: Record, uri: str, path: Path) -> bool:
    provenance = record.provenance
    # A study's images can be terabytes, so their sizes have to do.
    if path.name.startswith("sub-") and path.name.endswith(_IMAGES):
        return path.stat().st_size != provenance.input_sizes.get(uri, path.stat().st_size)
    return checksum_of(path) != provenance.inputs[uri]


def source_path(record: Record, uri: str, datasets: Datasets) -> Path | None:
    """Return where one of a result's sources was, if that is known."""
    if relative := record.provenance.input_paths.get(uri):
        return Path(os.path.normpath(datasets.output / relative))
    return datasets.path(uri)


def damage_to_sources(record: Record, datasets: Datasets) -> Damage:
    """Check the files that a result was made from. A missing one may only have been moved."""
    damage = Damage([], [])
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


def why_outdated(record: Record, datasets: Datasets) -> str | None:
    """Say why a stored result no longer holds, if it does not."""
    own = damage_to(record, datasets.output)
    if damaged := own.missing + own.altered:
        return (
            f"some of its files are missing or altered ({list_names((f.name for f in damaged), 3)})"
        )
    sources = damage_to_sources(record, datasets)
    removed = [path for path in sources.missing if path.is_relative_to(datasets.output)]
    changed = sources.altered + removed
    if records := [path for path in changed if path.name.endswith(RECORD_SUFFIX)]:
        subjects = list_names(path.name.partition("_")[0] for path in records)
        return f"the results of {subjects} have since been made anew or removed"
    if changed:
        return f"its inputs have since changed ({list_names((path.name for path in changed), 3)})"
    return None
