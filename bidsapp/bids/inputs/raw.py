"""Finding the raw dataset that derivatives came from, and a run's files in it."""

import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlparse

from bidsapp.bids.inputs.discovery import files_in
from bidsapp.bids.names import BidsFile, applicable, without_echo
from bidsapp.bids.text import field, read_json
from bidsapp.errors import MissingInputError

_USUAL_NAMES = (
    ".", "rawdata", "raw", "bids", "BIDS", "nifti", "data", "sourcedata", "sourcedata/raw",
    "sourcedata/rawdata", "sourcedata/bids", "inputs/data", "inputs/data/BIDS",
)  # fmt: skip


def raw_candidates(root: Path, given: Path | None) -> Iterator[Path]:
    """Yield --raw-dir, or else the folders around `root`, those that it links, and its sources."""
    if given:
        if not given.is_dir():
            raise MissingInputError(f"--raw-dir {given} is not a folder: check the path or mount.")
        yield given
        return
    yield from (parent.parent for parent in root.parents[:3] if parent.name == "derivatives")
    description = root / "dataset_description.json"
    links = field(read_json(description), "DatasetLinks") if description.is_file() else None
    if isinstance(linked := field(links, "raw"), str) and linked.strip():
        yield root / (unquote(urlparse(linked).path) if linked[:5] == "file:" else linked.strip())
    yield root / "sourcedata" / "raw"


def _holds_data(folder: Path) -> bool:
    """Tell a dataset from an empty folder, such as a DataLad subdataset that is not installed."""
    return any(next(folder.glob(pattern), None) for pattern in ("sub-*", "*_events.tsv"))


def find_raw_dataset(root: Path, given: Path | None) -> Path | None:
    return next((one for one in raw_candidates(root, given) if given or _holds_data(one)), None)


def own_dataset(bold: BidsFile) -> Path:
    """Return the folder that fMRIPrep wrote. Array jobs nest it: sub-01/fmriprep/sub-01/func."""
    return next(folder.parent for folder in bold.path.parents if folder.name.startswith("sub-"))


def place_in(dataset: Path, bold: BidsFile, root: Path) -> Path:
    """Return a run's folder, relative to `dataset`: the derivatives' `root`, or a raw dataset."""
    return bold.path.parent.relative_to(root if dataset == root else own_dataset(bold))


def files_above(bold: BidsFile, root: Path, dataset: Path) -> list[BidsFile]:
    """List the files of `dataset` at every level from a run's folder up."""
    inside = place_in(dataset, bold, root)
    return [file for level in (inside, *inside.parents) for file in files_in(dataset / level)]


def raw_files(bold: BidsFile, root: Path, given: Path | None, *extensions: str) -> list[Path]:
    """Return the raw dataset's sidecars or images of a run, the nearest first."""
    for dataset in raw_candidates(root, given):
        files = [
            without_echo(file)
            for file in files_above(bold, root, dataset)
            if file.suffix == "bold" and file.extension in extensions and file.path.is_file()
        ]
        if fitting := applicable(bold, files):
            return [file.path for file in reversed(fitting)]
    return []


def nearby_datasets(root: Path, raw: Path | None) -> list[Path]:
    """Return the usual places of a raw dataset that nothing links, to suggest and not to use."""
    around = [*([raw, *raw.parents[:3]] if raw else []), root, *root.parents[:4]]
    places = (folder / name for folder in around for name in _USUAL_NAMES)
    return [one for one in dict.fromkeys(places) if one != root and os.access(one, os.R_OK)]
