"""Finding the raw dataset that derivatives came from, and a run's place in it."""

import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlparse

from bidsapp.bids.names import BidsFile
from bidsapp.bids.text import field, read_json
from bidsapp.errors import MissingInputError

_USUAL_NAMES = (
    ".", "rawdata", "raw", "bids", "BIDS", "nifti", "data", "sourcedata", "sourcedata/raw",
    "sourcedata/rawdata", "sourcedata/bids", "inputs/data", "inputs/data/BIDS",
)  # fmt: skip


def raw_candidates(root: Path, given: Path | None = None) -> Iterator[Path]:
    """Yield the --raw-dir that was `given`, or else the folders around `root` or linked by it."""
    if given:
        if not given.is_dir():
            raise MissingInputError(f"--raw-dir {given} is not a folder: check the path or mount.")
        yield given
        return
    for folder in (root, *root.parents[:3]):
        if folder.name == "derivatives":
            yield folder.parent
    if linked := _linked_dataset(root):
        yield linked
    yield root / "sourcedata" / "raw"


def _linked_dataset(root: Path) -> Path | None:
    description = root / "dataset_description.json"
    if not description.is_file():
        return None
    link = field(field(read_json(description), "DatasetLinks"), "raw")
    if not isinstance(link, str) or not link.strip():
        return None
    if link.startswith("file:"):
        return root / unquote(urlparse(link).path)
    return root / link.strip()


def _holds_data(folder: Path) -> bool:
    """Tell a dataset from an empty folder, such as a DataLad subdataset that is not installed."""
    return any(next(folder.glob(pattern), None) for pattern in ("sub-*", "*_events.tsv"))


def find_raw_dataset(root: Path, given: Path | None) -> Path | None:
    """Return the raw dataset of the derivatives in `root`, unless one is `given` by --raw-dir."""
    for folder in raw_candidates(root, given):
        if given or _holds_data(folder):
            return folder
    return None


def own_dataset(bold: BidsFile) -> Path:
    """Return the folder that fMRIPrep wrote. Array jobs nest it: sub-01/fmriprep/sub-01/func."""
    return next(folder.parent for folder in bold.path.parents if folder.name.startswith("sub-"))


def place_in(dataset: Path, bold: BidsFile, root: Path) -> Path:
    """Return a run's folder, relative to `dataset`: the derivatives' `root`, or a raw dataset."""
    if dataset == root:
        return bold.path.parent.relative_to(root)
    return bold.path.parent.relative_to(own_dataset(bold))


def nearby_datasets(root: Path, raw: Path | None) -> list[Path]:
    """Return the usual places of a raw dataset that nothing links, to suggest and not to use."""
    around = [root, *root.parents[:4]]
    if raw:
        around = [raw, *raw.parents[:3], *around]
    places = (folder / name for folder in around for name in _USUAL_NAMES)
    return [one for one in dict.fromkeys(places) if one != root and os.access(one, os.R_OK)]
