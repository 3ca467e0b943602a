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
_SIDES = {"L": "R", "lh": "rh", "LH": "RH", "left": "right", "Left": "Right", "LEFT": "RIGHT"}
_OPPOSITE = _SIDES | {right: left for left, right in _SIDES.items()}
# A side is a whole word of a name: AAL and fs_LR have none.
_SIDE = re.compile(
    rf"(?:(?<![A-Za-z0-9])|(?<=[a-z0-9])(?=[LR]))({'|'.join(_OPPOSITE)})(?![A-Za-z0-9])"
)


def _opening(path: Path) -> str:
    """Read up to the first data array; parsing a whole time series takes seconds."""
    text = ""
    with path.open(encoding="latin-1") as file:
        while (block := file.read(1 << 16)) and not re.search(r"<Data>|<Data\s*/>", text):
            text += block
    return text


def hemisphere_of(path: Path) -> str:
    if sides := re.findall("hemi-([LR])", path.name) or _SIDE.findall(path.name):
        return "L" if sides[-1] in _SIDES else "R"
    with reading(path):
        opening = _opening(path)
    for hemi, structure in _STRUCTURES.items():
        if structure in opening:
            return hemi
    raise DataError(
        f"{path} does not say which hemisphere it holds: put hemi-L or hemi-R in its name."
    )


def with_other_hemisphere(path: Path) -> tuple[Path, ...]:
    """Return a surface file and its twin in the same folder, if there is one, left first."""
    if not path.name.endswith((".gii", ".annot")):
        return (path,)
    sides = list(re.finditer("(?<=hemi-)[LR]", path.name)) or list(_SIDE.finditer(path.name))
    if sides:
        side = sides[-1]
        one = path.name[: side.start()] + _OPPOSITE[side[0]] + path.name[side.end() :]
        for twin in map(path.with_name, (one, _SIDE.sub(lambda s: _OPPOSITE[s[0]], path.name))):
            if twin.exists() or twin.is_symlink():
                return (path, twin) if side[0] in _SIDES else (twin, path)
    return (path,)


def _peek(path: Path) -> tuple[int, int]:
    with reading(path):
        opening = _opening(path)
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 256, 0))
            if b"</GIFTI>" not in file.read():
                raise EOFError
        first = opening[opening.index("<DataArray") :].split(">")[0]
        dimensions = dict(re.findall(r"(Dim[01])\s*=\s*[\"'](\d+)", first))
        n_arrays = re.findall(r"NumberOfDataArrays\s*=\s*[\"'](\d+)", opening)[0]
        shape = int(dimensions["Dim0"]), int(n_arrays) * max(int(dimensions.get("Dim1", 1)), 1)
    check_size(path, *shape)
    return shape


@dataclass(frozen=True, eq=False)
class GiftiGrid(Grid):
    kind = "surface"
    map_extension = ".func.gii"
    label_extension = ".label.gii"

    @classmethod
    def open(cls, paths: Sequence[Path]) -> "GiftiGrid":
        paths = sorted(paths, key=hemisphere_of)
        shapes = [_peek(path) for path in paths]
        if shapes[0][1] != shapes[-1][1]:
            raise DataError(
                f"{paths[0]} has {shapes[0][1]} volumes but {paths[-1]} has {shapes[-1][1]}: "
                "hemispheres of one run must match. Write them again."
            )
        parts = [
            Vertices(hemisphere_of(path), n) for path, (n, _) in zip(paths, shapes, strict=True)
        ]
        return cls(tuple(paths), tuple(parts), shapes[0][1], None)

    def read(self, sites: np.ndarray) -> np.ndarray:
        values = np.empty((len(sites), self.n_volumes), np.float32)
        for structure, rows, subset in self.split(sites):
            path = self.paths[self.structures.index(structure)]
            with reading(path):
                arrays = [array.data for array in nib.load(path).darrays]
                values[rows] = np.column_stack(arrays).reshape(len(structure), -1)[subset]
        return values

    def _hemispheres(self, values: np.ndarray) -> Iterator[tuple[str, np.ndarray, Any]]:
        for structure, rows, _ in self.split(np.arange(self.n_sites)):
            assert isinstance(structure, Vertices)
            meta = gifti.GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[structure.hemi])
            yield structure.hemi, values[rows], gifti.GiftiImage(meta=meta)

    def encode_maps(self, values: np.ndarray, names: Sequence[str]) -> dict[str | None, bytes]:
        files: dict[str | None, bytes] = {}
        for hemi, part, image in self._hemispheres(values.astype(np.float32)):
            for column, name in zip(part.T, names, strict=True):
                image.add_gifti_data_array(gifti.GiftiDataArray(column, meta={"Name": name}))
            files[hemi] = image.to_bytes()
        return files

    def encode_labels(self, labels: np.ndarray, table: LabelTable) -> dict[str | None, bytes]:
        files: dict[str | None, bytes] = {}
        for hemi, part, image in self._hemispheres(labels.astype(np.int32)):
            image.add_gifti_data_array(gifti.GiftiDataArray(part, "NIFTI_INTENT_LABEL"))
            for index, (name, colour) in table.entries(part).items():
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
        parts = [Vertices(hemisphere_of(path), len(read_annotation(path)[0])) for path in paths]
        return cls(tuple(paths), tuple(parts), 1, None)

    def read(self, sites: np.ndarray) -> np.ndarray:
        labels = np.concatenate([read_annotation(path)[0] for path in self.paths])
        return np.maximum(labels[sites, None], 0).astype(np.float32)


def read_annotation(path: Path) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Return each vertex's label, and each label's RGB (0 to 255) and name."""
    with reading(path):
        labels, table, names = nib.freesurfer.read_annot(path)
    rows = list(range(len(table)))
    if len(names) < len(table):
        # Where the numbers have gaps, nibabel leaves black rows but lists no names for them.
        rows = np.flatnonzero(table.any(axis=1)).tolist()
        rows = rows if len(rows) == len(names) else sorted({0, *rows})
    named = zip(rows, names, strict=True) if len(rows) == len(names) else ()
    return labels, table[:, :3], {row: name.decode(errors="replace") for row, name in named}
