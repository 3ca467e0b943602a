"""CIFTI-2 dense files: cortical vertices and subcortical voxels in one array."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import cifti2
from nibabel.arrayproxy import ArrayProxy
from scipy import sparse

from bidsapp.arrays import row_chunks
from bidsapp.errors import DataError
from bidsapp.images.grid import Grid, LabelTable, check_size, reading
from bidsapp.images.nifti import require_whole
from bidsapp.images.structures import Structure, Vertices, Voxels

_HEMISPHERES = {"CIFTI_STRUCTURE_CORTEX_LEFT": "L", "CIFTI_STRUCTURE_CORTEX_RIGHT": "R"}
EXTENSIONS = (".dtseries.nii", ".dscalar.nii", ".dlabel.nii")


def load_cifti(path: Path) -> Any:
    """Load a file even if its voxel sizes are 0, as in many atlases: CIFTI never uses them."""
    with path.open("rb") as file:
        if re.search(rb"<CIFTI\s[^>]*Version=.1", file.read(1024)):
            raise DataError(
                f"{path} is CIFTI-1. Convert it with "
                "`wb_command -file-convert -cifti-version-convert IN 2 OUT`."
            )
        file.seek(0)
        header = nib.Nifti2Header.from_fileobj(file, check=False)
    described = [one for one in header.extensions if isinstance(one, cifti2.Cifti2Extension)]
    if header["sizeof_hdr"] != header.sizeof_hdr or not described:
        raise ValueError("it has no CIFTI-2 header")
    values = ArrayProxy(path, header, mmap=False).reshape(header.get_data_shape()[4:])
    return nib.Cifti2Image(values, described[0].get_content())


def _structure(path: Path, name: str, model: Any) -> Structure:
    if name not in model.nvertices:
        shape = tuple(map(int, model.volume_shape))
        return Voxels(shape, model.affine, np.ravel_multi_index(model.voxel.T, shape))
    if name not in _HEMISPHERES:
        raise DataError(
            f"{path} has a surface for {name}; only the two cortices are supported. Remove it "
            "with `wb_command -cifti-create-dense-from-template TEMPLATE OUT -series TR 0 -cifti "
            "IN`, where TEMPLATE is a CIFTI file without it. For a mask or atlas, omit -series."
        )
    return Vertices(_HEMISPHERES[name], model.nvertices[name], model.vertex)


@dataclass(frozen=True, eq=False)
class CiftiGrid(Grid):
    brain_models: Any

    kind = "cifti"
    map_extension = ".dscalar.nii"
    label_extension = ".dlabel.nii"

    @classmethod
    def open(cls, path: Path) -> "CiftiGrid":
        with reading(path):
            image = load_cifti(path)
            models = image.header.get_axis(1) if len(image.shape) == 2 else None
            if not isinstance(models, cifti2.BrainModelAxis):
                raise DataError(
                    f"{path} is not a dense CIFTI file: give one with a value for each "
                    "grayordinate, not for each parcel."
                )
            check_size(path, *image.shape[::-1])
            require_whole(path, image.dataobj)
            series = image.header.get_axis(0)
            parts = [
                _structure(path, str(name), part) for name, _, part in models.iter_structures()
            ]
            if len(models) != image.shape[1]:
                raise ValueError("its header and its data disagree on the number of grayordinates")
        step = float(series.step) if getattr(series, "unit", None) == "SECOND" else None
        return cls((path,), tuple(parts), image.shape[0], step, models)

    def read(self, sites: np.ndarray) -> np.ndarray:
        values = np.empty((len(sites), self.n_volumes), np.float32)
        with reading(self.paths[0]):
            proxy = load_cifti(self.paths[0]).dataobj
            for rows in row_chunks(len(sites), self.n_volumes, 1 << 23):
                first, last = int(sites[rows][0]), int(sites[rows][-1])
                values[rows] = proxy[:, first : last + 1].T[sites[rows] - first]
        return values

    def _encode(self, values: np.ndarray, axis: Any, intent: str) -> dict[str | None, bytes]:
        image = nib.Cifti2Image(values.T.astype(np.float32), (axis, self.brain_models))
        image.nifti_header.set_intent(intent, name=intent)
        return {None: image.to_bytes()}

    def encode_maps(self, values: np.ndarray, names: Sequence[str]) -> dict[str | None, bytes]:
        return self._encode(values, cifti2.ScalarAxis(list(names)), "ConnDenseScalar")

    def encode_probabilities(
        self, values: sparse.csc_matrix, names: Sequence[str]
    ) -> dict[str | None, bytes]:
        image = nib.Cifti2Image(
            values.T.toarray(), (cifti2.ScalarAxis(list(names)), self.brain_models)
        )
        image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        return {None: image.to_bytes(dtype=np.uint8)}

    def encode_labels(self, labels: np.ndarray, table: LabelTable) -> dict[str | None, bytes]:
        axis = cifti2.LabelAxis(["parcels"], [table.entries(labels)])
        return self._encode(labels[:, None], axis, "ConnDenseLabel")
