"""Reading an atlas to adapt: its labels, and the names and covariance stored beside it."""

import re
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from bidsapp.bids.inputs.discovery import files_in
from bidsapp.bids.names import BidsFile, as_label
from bidsapp.bids.text import read_table
from bidsapp.errors import DataError
from bidsapp.images.files import open_grid, sample_file
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.grid import Grid

MOST_PARCELS = 5000


@dataclass(frozen=True)
class Atlas:
    """`rows` gives each site's parcel as a position in `indices` and `names`, or -1."""

    rows: np.ndarray
    indices: np.ndarray
    names: list[str]
    colours: np.ndarray | None
    covariance: np.ndarray | None
    sources: list[Path]


def atlas_label(path: Path) -> str:
    """Name an atlas by the entities of its file, or else by the file."""
    file = BidsFile.parse(path)
    parts = [
        file.entities[key]
        for key in ("atlas", "seg", "scale", "desc")
        if file and key in file.entities
    ]
    return as_label(" ".join(["individual", *(parts or [path.name.partition(".")[0]])]))


def _embedded_names(path: Path) -> dict[int, str]:
    if path.name.endswith(".gii"):
        return {
            int(k): str(name)
            for k, name in nib.load(path).labeltable.get_labels_as_dict().items()
            if name
        }
    if path.name.endswith(".dlabel.nii"):
        return {int(k): entry[0] for k, entry in nib.load(path).header.get_axis(0).label[0].items()}
    return {}


def _legend(path: Path) -> tuple[dict[int, str], dict[int, str], list[Path]]:
    """Return names and colours by index, from the table beside an atlas file or from within it."""
    beside = path.with_name(path.name.partition(".")[0] + ".tsv")
    if not beside.is_file():
        return _embedded_names(path), {}, []
    table = read_table(beside)
    indices = table.numbers("index")
    for row, index in enumerate(indices):
        if index % 1 != 0 or np.count_nonzero(indices == index) > 1:
            raise table.fault(row, "index", "each parcel needs its own whole number.")
    names, colours = (
        {int(index): word for index, word in zip(indices, words, strict=False) if word}
        for words in (table.words("name"), table.words("color") if "color" in table.columns else [])
    )
    return names, colours, [beside]


def _covariance(path: Path, names: list[str]) -> tuple[np.ndarray | None, list[Path]]:
    """Read the matrix that the group level stored for this atlas, if there is one."""
    ours = BidsFile.parse(path)
    wanted = {key: value for key, value in ours.entities.items() if key != "hemi"} if ours else {}
    for file in files_in(path.parent) + files_in(path.parent.parent / "func"):
        if wanted and file.entities == wanted | {"stat": "covariance"} and file.extension == ".tsv":
            table = read_table(file.path)
            position = {name: number for number, name in enumerate(table.columns)}
            if len(table) == len(position) and set(names) <= position.keys():
                rows = [position[name] for name in names]
                matrix = np.array([table.numbers(name)[rows] for name in names])
                if np.isfinite(matrix).all():
                    return matrix, [file.path]
            raise DataError(
                f"{file.path} does not match the parcels of {path.name}. Run the group level "
                "again, or remove it to estimate the covariance from the data."
            )
    return None, []


def read_atlas(path: Path, grid: Grid, space: str | None) -> Atlas:
    file, paths = BidsFile.parse(path), with_other_hemisphere(path)
    stated = file and (file.entities.get("tpl") or file.entities.get("space"))
    if stated and stated.partition("+")[0] != space:
        raise DataError(
            f"{path} is in space {stated}, but {grid.paths[0].name} is in "
            f"{space or 'native space'}. "
            f"Use --space {stated}, or an atlas in the data's space."
        )
    values, source = sample_file(path, grid), open_grid(paths)
    everywhere = source.read(np.arange(source.n_sites))[:, 0]
    if np.any(values % 1) or values.min() < 0:
        raise DataError(f"{path} is not a label image: give whole numbers from 1, with 0 outside.")
    legends = [_legend(one) for one in paths]
    if len(paths) == 2:
        left, right = np.split(everywhere, [len(source.structures[0])])
        # Surface atlases often number each hemisphere from 1.
        if set(left[left > 0]) == set(right[right > 0]) and not legends[0][2]:
            shift = int(left.max())
            right[right > 0] += shift
            for part, at, _ in grid.split(np.arange(grid.n_sites)):
                values[at] += shift * (values[at] > 0) * (getattr(part, "hemi", "") == "R")
            legends[1] = (
                {index + shift: name for index, name in legends[1][0].items() if index},
                {},
                [],
            )
    indices = np.unique(everywhere[everywhere > 0]).astype(np.int64)
    if len(indices) > MOST_PARCELS:
        raise DataError(
            f"{path} has {len(indices):,} labels; the limit is {MOST_PARCELS:,}. Is it an atlas?"
        )

    named, coloured = (legends[0][n] | legends[-1][n] for n in (0, 1))  # type: ignore[operator]
    names = [" ".join(named.get(index, f"parcel{index:03d}").split()) for index in indices.tolist()]
    names = [
        f"{name}_{index}" if names.count(name) > 1 else name
        for name, index in zip(names, indices, strict=True)
    ]
    codes = [coloured.get(index, "") for index in indices.tolist()]
    colours = None
    if all(re.fullmatch("#[0-9a-fA-F]{6}", code) for code in codes):
        colours = np.array([list(bytes.fromhex(code[1:])) for code in codes]) / 255
    covariance, matrix_files = _covariance(path, names)
    rows = np.where(values > 0, np.searchsorted(indices, values), -1).astype(np.int32)
    sources = [*paths, *(table for legend in legends for table in legend[2]), *matrix_files]
    return Atlas(rows, indices, names, colours, covariance, sources)
