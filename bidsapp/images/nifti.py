"""NIfTI volumes. Sites are voxels in RAS order, so a file's orientation never matters."""

import gzip
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel import orientations
from scipy import sparse

from bidsapp.errors import DataError
from bidsapp.images.grid import Grid, LabelTable, check_size, reading
from bidsapp.images.structures import Voxels

# 32 MB of whole volumes are read at a time, so that the sites outside a mask are never all held.
_BLOCK_BYTES = 1 << 25
# gzip cannot shrink data by more than this factor.
_BEST_COMPRESSION = 1032
_SECONDS_PER_UNIT = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_NIFTI1_HEADER_BYTES = 348
_GZIP_MAGIC = b"\x1f\x8b"
# NIfTI's code for coordinates that are aligned to some other image.
_ALIGNED_CODE = 2
# The first number that int16 cannot hold. NIfTI-1 stores its shape in that type.
_INT16_LIMIT = 2**15


def _n_bytes(proxy: Any) -> int:
    """Return the length of the header and the data that nibabel's `proxy` describes."""
    # Python's integers cannot overflow on a damaged header.
    n_values = int(np.prod(proxy.shape, dtype=object))
    return proxy.offset + proxy.dtype.itemsize * n_values


def _ends_with_its_image(path: Path, proxy: Any) -> bool:
    """Tell whether a gzip file's last four bytes, its length, are those of one whole image."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(), "little") == _n_bytes(proxy) % 2**32


def _open(path: Path, proxy: Any) -> BufferedIOBase:
    if not path.name.endswith(".gz"):
        return path.open("rb")
    if _ends_with_its_image(path, proxy):
        return igzip.open(path)
    # igzip is quicker, but it reads ahead, and so fails on any spare bytes after the image.
    return gzip.open(path)


def _verify_checksum(stream: BufferedIOBase) -> None:
    """Read past the image, which makes gzip verify it. Spare bytes after that are harmless."""
    try:
        stream.read(1)
    except gzip.BadGzipFile as error:
        if not str(error).startswith("Not a gzipped file"):
            raise


def _require_true_name(path: Path) -> None:
    """Browsers unpack downloads, or leave them packed, without changing the name to match."""
    with path.open("rb") as file:
        start = file.read(_NIFTI1_HEADER_BYTES)
    if path.name.endswith(".nii") and start.startswith(_GZIP_MAGIC):
        raise DataError(f"{path} is compressed: rename it to {path.name}.gz.")
    has_nifti_magic = start[344:347] == b"n+1" or start[4:7] == b"n+2"
    if path.name.endswith(".gz") and has_nifti_magic:
        raise DataError(f"{path} is not compressed: rename it to {path.stem}.")


def require_whole(path: Path, proxy: Any) -> None:
    """Check that a file holds all that its header promises, before anything is allocated."""
    expected = _n_bytes(proxy)
    size = path.stat().st_size
    if path.name.endswith(".gz") and expected <= size * _BEST_COMPRESSION:
        if _ends_with_its_image(path, proxy):
            return
        # The file may have several gzip members, or spare bytes, so only unpacking it tells.
        with _open(path, proxy) as stream:
            size = stream.seek(expected)
    if size < expected:
        raise DataError(
            f"{path} is cut short: its header promises {expected:,} bytes of data. Copy or "
            "download it again, or rerun the step that wrote it."
        )


def _voxels_in_ras(image: Any) -> Voxels:
    """Return the voxels of an image, with its axes swapped and flipped to be nearest to RAS."""
    orientation = nib.io_orientation(image.affine)
    affine = image.affine @ orientations.inv_ornt_aff(orientation, image.shape[:3])
    shape = tuple(int(image.shape[axis]) for axis in np.argsort(orientation[:, 0]))
    return Voxels(shape, affine)


def _time_step(image: Any) -> float | None:
    """Return the header's seconds between volumes, or None if it has none or 0."""
    time_unit = image.header.get_xyzt_units()[1]
    if len(image.shape) <= 3:
        return None
    step = float(image.header.get_zooms()[3])
    return step * _SECONDS_PER_UNIT.get(time_unit, 1.0) or None


@dataclass(frozen=True, eq=False)
class NiftiGrid(Grid):
    """Sites are voxels. nibabel's `image` keeps the file's orientation, which outputs take."""

    image: Any

    kind = "volume"
    map_extension = ".nii.gz"
    label_extension = ".nii.gz"

    @classmethod
    def open(cls, path: Path) -> "NiftiGrid":
        with reading(path):
            _require_true_name(path)
            image = nib.load(path)
            grid = cls.of_image(image, path)
            require_whole(path, image.dataobj)
            return grid

    @classmethod
    def of_image(cls, image: Any, path: Path) -> "NiftiGrid":
        """Check a nibabel `image` and return its grid. Errors call it by `path`."""
        shape = image.shape
        if not isinstance(image, nib.Nifti1Pair) or len(shape) < 3 or np.prod(shape[4:]) != 1:
            raise DataError(f"{path} has shape {shape}: give a 3D or 4D NIfTI volume.")
        if image.header.get_data_dtype().kind not in "fiu":
            raise DataError(f"{path} holds complex or colour values: give a real-valued image.")
        n_volumes = shape[3] if len(shape) > 3 else 1
        check_size(path, int(np.prod(shape[:3], dtype=object)), n_volumes)
        if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine) < 4:
            raise DataError(f"{path} has no valid position in space: repair its sform or qform.")
        return cls(
            paths=(path,),
            structures=(_voxels_in_ras(image),),
            n_volumes=n_volumes,
            time_step=_time_step(image),
            image=image,
        )

    def file_order(self) -> np.ndarray:
        """Return each site's position within one volume of the file, as an (n_sites,) array."""
        stored = np.arange(self.n_sites).reshape(self.image.shape[:3], order="F")
        orientation = nib.io_orientation(self.image.affine)
        return orientations.apply_orientation(stored, orientation).ravel()

    def blocks(self, sites: np.ndarray) -> Iterator[np.ndarray]:
        path = self.paths[0]
        proxy = self.image.dataobj
        positions = self.file_order()[sites]
        volume_bytes = self.n_sites * proxy.dtype.itemsize
        volumes_per_block = max(_BLOCK_BYTES // volume_bytes, 1)
        with (
            reading(path),
            _open(path, proxy) as stream,
            np.errstate(over="ignore", invalid="ignore"),
        ):
            stream.seek(proxy.offset)
            for start in range(0, self.n_volumes, volumes_per_block):
                n_read = min(volumes_per_block, self.n_volumes - start)
                block = np.frombuffer(stream.read(n_read * volume_bytes), proxy.dtype)
                block = block.reshape(n_read, self.n_sites).take(positions, axis=1)
                if (proxy.slope, proxy.inter) != (1, 0):
                    block = block * np.float64(proxy.slope) + np.float64(proxy.inter)
                yield block.astype(np.float32, copy=False).T
            _verify_checksum(stream)

    def read(self, sites: np.ndarray) -> np.ndarray:
        if not nib.is_proxy(self.image.dataobj):
            volumes = np.reshape(self.image.dataobj, (self.n_sites, -1), order="F")
            return volumes[self.file_order()[sites]].astype(np.float32, copy=False)
        values = np.empty((len(sites), self.n_volumes), np.float32)
        start = 0
        for block in self.blocks(sites):
            values[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return values

    def to_image(self, values: np.ndarray) -> Any:
        """Turn (n_sites,) or (n_sites, n_maps) `values` into an image like the file."""
        stored = np.empty(values.shape, values.dtype, order="F")
        stored[self.file_order()] = values
        shape = self.image.shape[:3] + values.shape[1:]
        image_class = nib.Nifti1Image if max(shape) < _INT16_LIMIT else nib.Nifti2Image
        image = image_class(stored.reshape(shape, order="F"), self.image.affine)
        header = self.image.header
        code = int(header["sform_code"]) or int(header["qform_code"]) or _ALIGNED_CODE
        image.set_sform(self.image.affine, code)
        image.set_qform(self.image.affine, code)
        image.header.set_xyzt_units("mm")
        return image

    def encode_maps(self, values: np.ndarray, names: Sequence[str]) -> dict[str | None, bytes]:
        if len(names) == 1:
            values = values[:, 0]
        image = self.to_image(values)
        return {None: igzip.compress(image.to_bytes(), mtime=0)}

    def encode_probabilities(
        self, values: sparse.csc_matrix, names: Sequence[str]
    ) -> dict[str | None, bytes]:
        """Write bytes with a scale factor, one volume at a time."""
        header = self.to_image(np.zeros(self.n_sites, np.uint8)).header
        order = self.file_order()
        header.set_data_shape((*self.image.shape[:3], values.shape[1]))
        header.set_slope_inter(1 / 255, 0)
        buffer = BytesIO()
        with igzip.IGzipFile(fileobj=buffer, mode="wb", mtime=0) as stream:
            header.write_to(stream)
            for parcel in range(values.shape[1]):
                column = values[:, [parcel]].tocoo()
                volume = np.zeros(self.n_sites, np.uint8)
                volume[order[column.row]] = np.round(255 * column.data)
                stream.write(volume.tobytes())
        return {None: buffer.getvalue()}

    def encode_labels(self, labels: np.ndarray, table: LabelTable) -> dict[str | None, bytes]:
        dtype = np.int16 if labels.max() < _INT16_LIMIT else np.int32
        return self.encode_maps(labels.astype(dtype)[:, None], ["parcels"])
