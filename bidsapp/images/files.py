"""Opening an image of any format, and sampling masks and atlases on the data's grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bidsapp.errors import DataError
from bidsapp.images import cifti
from bidsapp.images.gifti import GiftiGrid, with_other_hemisphere
from bidsapp.images.grid import Grid
from bidsapp.images.nifti import NiftiGrid
from bidsapp.images.structures import Vertices, Voxels


def open_grid(paths: Sequence[Path]) -> Grid:
    """Read the header of one file, or of one per hemisphere."""
    name = paths[0].name
    if name.endswith(cifti.EXTENSIONS):
        return cifti.CiftiGrid.open(paths[0])
    if name.endswith(".gii"):
        return GiftiGrid.open(paths)
    if name.endswith((".nii", ".nii.gz")):
        return NiftiGrid.open(paths[0])
    raise DataError(f"{paths[0]} is not named as a NIfTI, GIFTI or CIFTI file: convert it to one.")


def _nearest_voxels(source: Voxels, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    volume = np.zeros(source.shape, np.float32)
    volume.flat[source.flat(np.arange(len(source)))] = values
    indices = np.floor(apply_affine(np.linalg.inv(source.affine), positions) + 0.5001).astype(int)
    inside = np.all((indices >= 0) & (indices < source.shape), axis=1)
    sampled = np.zeros(len(positions), np.float32)
    sampled[inside] = volume[tuple(indices[inside].T)]
    return sampled


def sample_on(source: Grid, target: Grid) -> np.ndarray:
    """Return one map's value at every site of `target`, and 0 where it has none.

    Volumes are sampled at the nearest voxel, also for vertices if the source has no surfaces.
    """
    if source.n_volumes != 1:
        raise DataError(f"{source.paths[0]} holds {source.n_volumes} maps: give a file with one.")
    values = np.nan_to_num(source.read(np.arange(source.n_sites))[:, 0], posinf=0, neginf=0)
    if source.difference(target) is None:
        return values
    given = [(part, values[rows]) for part, rows, _ in source.split(np.arange(source.n_sites))]
    has_surfaces = any(isinstance(part, Vertices) for part, _ in given)
    sampled = np.zeros(target.n_sites, np.float32)
    for ours, rows, subset in target.split(np.arange(target.n_sites)):
        for theirs, part in given:
            if isinstance(theirs, Voxels) and not (isinstance(ours, Vertices) and has_surfaces):
                nearest = _nearest_voxels(theirs, part, ours.positions(subset))
                sampled[rows] = np.where(nearest != 0, nearest, sampled[rows])
            elif isinstance(theirs, Vertices) and isinstance(ours, Vertices):
                if theirs.hemi != ours.hemi:
                    continue
                if theirs.n_vertices != ours.n_vertices:
                    raise DataError(
                        f"{source.paths[0]} has {theirs.n_vertices} vertices but {target.paths[0]} "
                        f"has {ours.n_vertices}: resample it to the data's mesh."
                    )
                whole = np.zeros(theirs.n_vertices, np.float32)
                whole[theirs.flat(np.arange(len(theirs)))] = part
                sampled[rows] = whole[ours.flat(subset)]
    return sampled


def sample_file(path: Path, target: Grid) -> np.ndarray:
    """Sample a user's mask or atlas, refusing one that misses the data."""
    sampled = sample_on(open_grid(with_other_hemisphere(path)), target)
    if not sampled.any():
        raise DataError(
            f"{path} is empty wherever {target.paths[0]} has data: give a file in the same space."
        )
    return sampled


def as_mask(values: np.ndarray) -> np.ndarray:
    """Keep what is non-zero; a probability map is cut at one half."""
    fractional = values.min() >= 0 and values.max() <= 1.001 and np.any(values % 1)
    return values > 0.5 if fractional else values != 0
