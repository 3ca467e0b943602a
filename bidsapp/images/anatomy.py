"""An image of the head to draw results on."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

from bidsapp.errors import BayesparcError
from bidsapp.images.grid import Grid, reading

# A mean of this many volumes shows anatomy as well as one of them all, and is quick to read.
_N_VOLUMES = 16
# White is this percentile of the voxels above the mean, so that a few bright ones dim nothing.
_WHITE_PERCENTILE = 99


class Anatomy(NamedTuple):
    """A 3D array of grey `levels` from 0 to 1, and its 4 × 4 `affine` from voxels to mm."""

    levels: np.ndarray
    affine: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Anatomy":
        """Read the 3D image at `path`, or the mean of a 4D image's first volumes."""
        with reading(path):
            image = nib.load(path)
            values = image.dataobj
            if image.ndim > 3:
                values = values[:, :, :, :_N_VOLUMES]
            values = np.nan_to_num(np.asarray(values, np.float32), posinf=0, neginf=0)
        values = values.reshape(*values.shape[:3], -1).mean(axis=3)
        return cls(_grey_levels(values), image.affine)

    def on_grid(self, shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
        """Interpolate the levels linearly onto a volume of this `shape` and 4 × 4 `affine`."""
        grid_to_anatomy = np.linalg.inv(self.affine) @ affine
        return ndimage.affine_transform(
            self.levels, grid_to_anatomy, output_shape=tuple(shape), order=1, mode="grid-constant"
        )


def _grey_levels(volume: np.ndarray) -> np.ndarray:
    """Scale a 3D array to lie from 0 to 1. A flat one is black."""
    if np.ptp(volume):
        white = np.percentile(volume[volume > volume.mean()], _WHITE_PERCENTILE)
        if white > 0:
            return np.clip(volume / white, 0, 1)
    return np.zeros_like(volume)


def anatomy_of(path: Path | None, bold: Grid | None, notes: list[str]) -> Anatomy | None:
    """Return the first background that can be read, or None: pictures are not worth failing for.

    Parameters
    ----------
    path
        An anatomical image, which is tried first.
    bold
        The grid of the data. If it is a volume, its own image is tried next.
    notes
        Gets a note for each image that cannot be read.
    """
    sources = []
    if path:
        sources.append(path)
    if bold and bold.kind == "volume":
        sources.append(bold.paths[0])
    for source in sources:
        try:
            return Anatomy.read(source)
        except BayesparcError as error:
            notes.append(f"The pictures do without this anatomy: {error}")
    return None
