"""Opening an image of any format, and sampling masks and atlases on the data's grid."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bidsapp.errors import DataError
from bidsapp.images import cifti
from bidsapp.images.gifti import AnnotationGrid, GiftiGrid
from bidsapp.images.grid import Grid
from bidsapp.images.nifti import NiftiGrid
from bidsapp.images.structures import Vertices, Voxels

# A little over a half, so that a point midway between two voxels always takes the later one,
# whatever the rounding in the affines.
_ROUNDING_OFFSET = 0.5001


def open_grid(paths: Sequence[Path]) -> Grid:
    """Read the header of an image, whose `paths` are one file or one per hemisphere."""
    name = paths[0].name
    if name.endswith(cifti.EXTENSIONS):
        return cifti.CiftiGrid.open(paths[0])
    if name.endswith(".gii"):
        return GiftiGrid.open(paths)
    if name.endswith(".annot"):
        return AnnotationGrid.open(paths)
    if name.endswith((".nii", ".nii.gz")):
        return NiftiGrid.open(paths[0])
    raise DataError(
        f"{paths[0]} is not named as a NIfTI, GIFTI, CIFTI or .annot file: convert it to one."
    )


def _indices_among(cells: np.ndarray, held: np.ndarray | None, n_cells: int) -> np.ndarray:
    """Return the index of each of `cells` in `held`, or -1.

    Both are 1D arrays of numbers below `n_cells`. If `held` is None, all cells are held.
    """
    if held is None:
        return cells
    index_of_cell = np.full(n_cells, -1)
    index_of_cell[held] = np.arange(len(held))
    return index_of_cell[cells]


def _nearest_voxels(source: Voxels, positions: np.ndarray) -> np.ndarray:
    """Return the site of `source` at each of (n, 3) `positions` in mm, or -1."""
    mm_to_voxels = np.linalg.inv(source.affine)
    indices = np.floor(apply_affine(mm_to_voxels, positions) + _ROUNDING_OFFSET).astype(int)
    inside = np.all((indices >= 0) & (indices < source.shape), axis=1)
    cells = np.ravel_multi_index(tuple(indices[inside].T), source.shape)
    nearest = np.full(len(positions), -1)
    nearest[inside] = _indices_among(cells, source.cells, math.prod(source.shape))
    return nearest


def _has_vertices(grid: Grid) -> bool:
    return any(isinstance(structure, Vertices) for structure in grid.structures)


def is_placed_by_position(source: Grid, target: Grid) -> bool:
    """Tell whether `target` has vertices that would take the nearest voxels of `source`."""
    return _has_vertices(target) and not _has_vertices(source)


def matching_sites(source: Grid, target: Grid, sites: np.ndarray) -> np.ndarray:
    """Find the same vertex, or the nearest voxel, in another grid.

    Parameters
    ----------
    source
        The grid to look in, such as an atlas's.
    target
        The grid of the data.
    sites : (n_sites,) array
        Some sites of `target`, in order.

    Returns
    -------
    (n_sites,) array
        The matching sites of `source`, or -1 where it has none.
    """
    if source.difference(target) is None:
        return sites
    matches = np.full(len(sites), -1)
    by_position = is_placed_by_position(source, target)
    starts = np.cumsum([0, *map(len, source.structures[:-1])])
    for structure, rows, subset in target.split(sites):
        for candidate, start in zip(source.structures, starts, strict=True):
            if isinstance(candidate, Voxels):
                if isinstance(structure, Vertices) and not by_position:
                    continue
                within = _nearest_voxels(candidate, structure.positions(subset))
            else:
                if isinstance(structure, Voxels) or candidate.hemi != structure.hemi:
                    continue
                if candidate.n_vertices != structure.n_vertices:
                    raise DataError(
                        f"{source.paths[0]} has {candidate.n_vertices} vertices but "
                        f"{target.paths[0]} has {structure.n_vertices}: resample it to the data's "
                        "mesh."
                    )
                vertices = structure.flat(subset)
                within = _indices_among(vertices, candidate.cells, candidate.n_vertices)
            matches[rows] = np.where(within >= 0, within + start, matches[rows])
    return matches


def read_map(source: Grid) -> np.ndarray:
    """Read the one map of `source` as an (n_sites,) array, with 0 where it is not finite."""
    if source.n_volumes != 1:
        raise DataError(f"{source.paths[0]} holds {source.n_volumes} maps: give a file with one.")
    values = source.read(np.arange(source.n_sites))[:, 0]
    return np.nan_to_num(values, posinf=0, neginf=0)


def resampled(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Carry `values`, one per site of `source`, to every site of `target`; 0 where none matches."""
    matches = matching_sites(source, target, np.arange(target.n_sites))
    return np.where(matches >= 0, values[matches], values.dtype.type(0))


def require_overlap(sampled: np.ndarray, source: Grid, target: Grid) -> None:
    """Refuse a `source` whose values, `sampled` where `target` has data, are all 0."""
    if not sampled.any():
        raise DataError(
            f"{source.paths[0]} is empty wherever {target.paths[0]} has data: give a file in the "
            "same space."
        )
