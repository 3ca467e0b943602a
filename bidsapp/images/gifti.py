"""GIFTI surface data: one file for each hemisphere."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import gifti

from bidsapp.errors import DataError
from bidsapp.images.grid import Grid, LabelTable, check_size, reading
from bidsapp.images.structures import Vertices

_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_LEFT_TO_RIGHT = {
    "L": "R",
    "lh": "rh",
    "LH": "RH",
    "left": "right",
    "Left": "Right",
    "LEFT": "RIGHT",
}
_OPPOSITE = _LEFT_TO_RIGHT | {right: left for left, right in _LEFT_TO_RIGHT.items()}
# A side is a whole word of a name: AAL and fs_LR have none.
_SIDE = re.compile(
    rf"(?:(?<![A-Za-z0-9])|(?<=[a-z0-9])(?=[LR]))({'|'.join(_OPPOSITE)})(?![A-Za-z0-9])"
)
# The header is searched for its end in blocks of this many characters.
_BLOCK_CHARACTERS = 1 << 16
# A whole file has its closing tag within this many bytes of its end.
_TAIL_BYTES = 256


def _read_header(path: Path) -> str:
    """Read up to the first data array; parsing a whole time series takes seconds."""
    text = ""
    with path.open(encoding="latin-1") as file:
        while not re.search(r"<Data>|<Data\s*/>", text):
            block = file.read(_BLOCK_CHARACTERS)
            if not block:
                break
            text += block
    return text


def hemisphere_of(path: Path) -> str:
    """Return `L` or `R`, from the name of the file at `path` or else from its header."""
    sides = re.findall("hemi-([LR])", path.name) or _SIDE.findall(path.name)
    if sides:
        return "L" if sides[-1] in _LEFT_TO_RIGHT else "R"
    with reading(path):
        header = _read_header(path)
    for hemi, structure in _STRUCTURES.items():
        if structure in header:
            return hemi
    raise DataError(
        f"{path} does not say which hemisphere it holds: put hemi-L or hemi-R in its name."
    )


def with_other_hemisphere(path: Path) -> tuple[Path, ...]:
    """Return a surface file's `path` and any other hemisphere's in the same folder, left first."""
    name = path.name
    if not name.endswith((".gii", ".annot")):
        return (path,)
    sides = list(re.finditer("(?<=hemi-)[LR]", name)) or list(_SIDE.finditer(name))
    if not sides:
        return (path,)
    side = sides[-1]
    last_swapped = name[: side.start()] + _OPPOSITE[side[0]] + name[side.end() :]
    all_swapped = _SIDE.sub(lambda match: _OPPOSITE[match[0]], name)
    for other_name in (last_swapped, all_swapped):
        other = path.with_name(other_name)
        if other.exists() or other.is_symlink():
            if side[0] in _LEFT_TO_RIGHT:
                return (path, other)
            return (other, path)
    return (path,)


def _require_closing_tag(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        if b"</GIFTI>" not in file.read():
            raise EOFError


def _read_shape(path: Path) -> tuple[int, int]:
    """Return the numbers of vertices and volumes, without parsing the data."""
    with reading(path):
        header = _read_header(path)
        _require_closing_tag(path)
        first_tag = header[header.index("<DataArray") :].split(">")[0]
        dimensions = dict(re.findall(r"(Dim[01])\s*=\s*[\"'](\d+)", first_tag))
        n_arrays = int(re.findall(r"NumberOfDataArrays\s*=\s*[\"'](\d+)", header)[0])
        n_vertices = int(dimensions["Dim0"])
        # Volumes may be arrays of their own, or the columns of one.
        n_columns = max(int(dimensions.get("Dim1", 1)), 1)
        n_volumes = n_arrays * n_columns
    check_size(path, n_vertices, n_volumes)
    return n_vertices, n_volumes


@dataclass(frozen=True, eq=False)
class GiftiGrid(Grid):
    """Sites are the vertices of one hemisphere, or of the left and then the right."""

    kind = "surface"
    map_extension = ".func.gii"
    label_extension = ".label.gii"

    @classmethod
    def open(cls, paths: Sequence[Path]) -> "GiftiGrid":
        """Read the headers of `paths`: one file for each hemisphere, in any order."""
        paths = sorted(paths, key=hemisphere_of)
        structures = []
        n_volumes = []
        for path in paths:
            n_vertices, n_in_file = _read_shape(path)
            structures.append(Vertices(hemisphere_of(path), n_vertices))
            n_volumes.append(n_in_file)
        if n_volumes[0] != n_volumes[-1]:
            raise DataError(
                f"{paths[0]} has {n_volumes[0]} volumes but {paths[-1]} has {n_volumes[-1]}: "
                "hemispheres of one run must match. Write them again."
            )
        return cls(
            paths=tuple(paths), structures=tuple(structures), n_volumes=n_volumes[0], time_step=None
        )

    def read(self, sites: np.ndarray) -> np.ndarray:
        values = np.empty((len(sites), self.n_volumes), np.float32)
        for structure, rows, subset in self.split(sites):
            path = self.paths[self.structures.index(structure)]
            with reading(path):
                arrays = [array.data for array in nib.load(path).darrays]
                values[rows] = np.column_stack(arrays).reshape(len(structure), -1)[subset]
        return values

    def _hemispheres(self, values: np.ndarray) -> Iterator[tuple[str, np.ndarray, Any]]:
        """Yield each hemisphere, its rows of `values` (one per site), and an empty image."""
        for structure, rows, _ in self.split(np.arange(self.n_sites)):
            assert isinstance(structure, Vertices)
            meta = gifti.GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[structure.hemi])
            yield structure.hemi, values[rows], gifti.GiftiImage(meta=meta)

    def encode_maps(self, values: np.ndarray, names: Sequence[str]) -> dict[str | None, bytes]:
        files: dict[str | None, bytes] = {}
        for hemi, maps, image in self._hemispheres(values.astype(np.float32)):
            for column, name in zip(maps.T, names, strict=True):
                image.add_gifti_data_array(gifti.GiftiDataArray(column, meta={"Name": name}))
            files[hemi] = image.to_bytes()
        return files

    def encode_labels(self, labels: np.ndarray, table: LabelTable) -> dict[str | None, bytes]:
        files: dict[str | None, bytes] = {}
        for hemi, hemi_labels, image in self._hemispheres(labels.astype(np.int32)):
            image.add_gifti_data_array(gifti.GiftiDataArray(hemi_labels, "NIFTI_INTENT_LABEL"))
            for index, (name, colour) in table.entries(hemi_labels).items():
                entry = gifti.GiftiLabel(index, *colour)
                entry.label = name
                image.labeltable.labels.append(entry)
            files[hemi] = image.to_bytes()
        return files


@dataclass(frozen=True, eq=False)
class AnnotationGrid(GiftiGrid):
    """FreeSurfer's .annot files, whose labels are the rows of their colour table."""

    @classmethod
    def open(cls, paths: Sequence[Path]) -> "AnnotationGrid":
        paths = sorted(paths, key=hemisphere_of)
        structures = []
        for path in paths:
            hemi = hemisphere_of(path)
            labels, _, _ = read_annotation(path)
            structures.append(Vertices(hemi, len(labels)))
        return cls(paths=tuple(paths), structures=tuple(structures), n_volumes=1, time_step=None)

    def read(self, sites: np.ndarray) -> np.ndarray:
        labels = np.concatenate([read_annotation(path)[0] for path in self.paths])
        return np.maximum(labels[sites, None], 0).astype(np.float32)


def read_annotation(path: Path) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Read the FreeSurfer .annot file at `path`.

    Returns
    -------
    labels : (n_vertices,) array
        Each vertex's row of the colour table, or -1 for none.
    colours : (n_rows, 3) array
        Red, green and blue, from 0 to 255.
    names
        By row. It is empty if the names cannot be matched to rows.
    """
    with reading(path):
        labels, table, names = nib.freesurfer.read_annot(path)
    rows = list(range(len(table)))
    if len(names) < len(table):
        # Where the numbers have gaps, nibabel leaves black rows but lists no names for them.
        rows = np.flatnonzero(table.any(axis=1)).tolist()
        if len(rows) != len(names):
            # The first row may be black and yet have a name.
            rows = sorted({0, *rows})
    names_by_row = {}
    if len(rows) == len(names):
        for row, name in zip(rows, names, strict=True):
            names_by_row[row] = name.decode(errors="replace")
    return labels, table[:, :3], names_by_row
