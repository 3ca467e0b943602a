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


class Anatomy(NamedTuple):
    """A volume of grey levels from 0 to 1, and its affine."""

    levels: np.ndarray
    affine: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Anatomy":
        with reading(path):
            image = nib.load(path)
            values = image.dataobj[:, :, :, :_N_VOLUMES] if image.ndim > 3 else image.dataobj
            values = np.nan_to_num(np.asarray(values, np.float32), posinf=0, neginf=0)
        values = values.reshape(*values.shape[:3], -1).mean(axis=3)
        top = np.percentile(values[values > values.mean()], 99) if np.ptp(values) else 0
        return cls(np.clip(values / top, 0, 1) if top > 0 else np.zeros_like(values), image.affine)

    def on_grid(self, shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
        to_ours = np.linalg.inv(self.affine) @ affine
        return ndimage.affine_transform(
            self.levels, to_ours, output_shape=tuple(shape), order=1, mode="grid-constant"
        )


def anatomy_of(path: Path | None, bold: Grid | None, notes: list[str]) -> Anatomy | None:
    """Read `path`, else a volume's own BOLD. Pictures are not worth failing for."""
    for source in filter(None, (path, bold.paths[0] if bold and bold.kind == "volume" else None)):
        try:
            return Anatomy.read(source)
        except BayesparcError as error:
            notes.append(f"The pictures do without this anatomy: {error}")
    return None
