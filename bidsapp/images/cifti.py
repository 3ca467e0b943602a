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
# 32 MB of float32 are read at a time, which bounds the copy that is held beside the result.
_BLOCK_VALUES = 1 << 23


def load_cifti(path: Path) -> Any:
    """Return the `Cifti2Image` at `path`, without reading its data.

    It loads even if its voxel sizes are 0, as in many atlases: CIFTI never uses them.
    """
    with path.open("rb") as file:
        if re.search(rb"<CIFTI\s[^>]*Version=.1", file.read(1024)):
            raise DataError(
                f"{path} is CIFTI-1. Convert it with "
                "`wb_command -file-convert -cifti-version-convert IN 2 OUT`."
            )
        file.seek(0)
        header = nib.Nifti2Header.from_fileobj(file, check=False)
    extensions = [
        extension
        for extension in header.extensions
        if isinstance(extension, cifti2.Cifti2Extension)
    ]
    if header["sizeof_hdr"] != header.sizeof_hdr or not extensions:
        raise ValueError("it has no CIFTI-2 header")
    # CIFTI leaves NIfTI's first four dimensions, those of space and time, unused.
    shape = header.get_data_shape()[4:]
    values = ArrayProxy(path, header, mmap=False).reshape(shape)
    return nib.Cifti2Image(values, extensions[0].get_content())


def _structure(path: Path, name: str, model: Any) -> Structure:
    """Convert nibabel's brain `model` of the structure `name`."""
    if name not in model.nvertices:
        shape = tuple(map(int, model.volume_shape))
        cells = np.ravel_multi_index(model.voxel.T, shape)
        return Voxels(shape, model.affine, cells)
    if name not in _HEMISPHERES:
        raise DataError(
            f"{path} has a surface for {name}; only the two cortices are supported. Remove it "
            "with `wb_command -cifti-create-dense-from-template TEMPLATE OUT -series TR 0 -cifti "
            "IN`, where TEMPLATE is a CIFTI file without it. For a mask or atlas, omit -series."
        )
    return Vertices(_HEMISPHERES[name], model.nvertices[name], model.vertex)


@dataclass(frozen=True, eq=False)
class CiftiGrid(Grid):
    """Sites are grayordinates. Outputs take the file's `brain_models`, nibabel's axis of them."""

    brain_models: Any

    kind = "cifti"
    map_extension = ".dscalar.nii"
    label_extension = ".dlabel.nii"

    @classmethod
    def open(cls, path: Path) -> "CiftiGrid":
        with reading(path):
            image = load_cifti(path)
            models = None
            if len(image.shape) == 2:
                models = image.header.get_axis(1)
            if not isinstance(models, cifti2.BrainModelAxis):
                raise DataError(
                    f"{path} is not a dense CIFTI file: give one with a value for each "
                    "grayordinate, not for each parcel."
                )
            n_volumes, n_sites = image.shape
            check_size(path, n_sites, n_volumes)
            require_whole(path, image.dataobj)
            series = image.header.get_axis(0)
            structures = [
                _structure(path, str(name), model) for name, _, model in models.iter_structures()
            ]
            if len(models) != n_sites:
                raise ValueError("its header and its data disagree on the number of grayordinates")
        time_step = None
        if getattr(series, "unit", None) == "SECOND":
            time_step = float(series.step)
        return cls(
            paths=(path,),
            structures=tuple(structures),
            n_volumes=n_volumes,
            time_step=time_step,
            brain_models=models,
        )

    def read(self, sites: np.ndarray) -> np.ndarray:
        values = np.empty((len(sites), self.n_volumes), np.float32)
        with reading(self.paths[0]):
            proxy = load_cifti(self.paths[0]).dataobj
            for rows in row_chunks(len(sites), self.n_volumes, _BLOCK_VALUES):
                # The proxy takes only slices, so the sites in between are read too.
                wanted = sites[rows]
                first = int(wanted[0])
                last = int(wanted[-1])
                values[rows] = proxy[:, first : last + 1].T[wanted - first]
        return values

    def _encode(self, values: np.ndarray, axis: Any, intent: str) -> dict[str | None, bytes]:
        """Encode sites × maps as one file, with the `axis` that describes the maps."""
        image = nib.Cifti2Image(values.T.astype(np.float32), (axis, self.brain_models))
        image.nifti_header.set_intent(intent, name=intent)
        return {None: image.to_bytes()}

    def encode_maps(self, values: np.ndarray, names: Sequence[str]) -> dict[str | None, bytes]:
        return self._encode(values, cifti2.ScalarAxis(list(names)), "ConnDenseScalar")

    def encode_probabilities(
        self, values: sparse.csc_matrix, names: Sequence[str]
    ) -> dict[str | None, bytes]:
        axes = (cifti2.ScalarAxis(list(names)), self.brain_models)
        image = nib.Cifti2Image(values.T.toarray(), axes)
        image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        return {None: image.to_bytes(dtype=np.uint8)}

    def encode_labels(self, labels: np.ndarray, table: LabelTable) -> dict[str | None, bytes]:
        axis = cifti2.LabelAxis(["parcels"], [table.entries(labels)])
        return self._encode(labels[:, None], axis, "ConnDenseLabel")
