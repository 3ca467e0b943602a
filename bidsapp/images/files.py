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


def open_grid(paths: Sequence[Path]) -> Grid:
    """Read the header of one file, or of one per hemisphere."""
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


def _places(cells: np.ndarray, held: np.ndarray | None, n_cells: int) -> np.ndarray:
    """Return where `cells` lie among the `held` ones (None: all), or -1."""
    if held is None:
        return cells
    place = np.full(n_cells, -1)
    place[held] = np.arange(len(held))
    return place[cells]


def _nearest_voxels(source: Voxels, positions: np.ndarray) -> np.ndarray:
    indices = np.floor(apply_affine(np.linalg.inv(source.affine), positions) + 0.5001).astype(int)
    inside = np.all((indices >= 0) & (indices < source.shape), axis=1)
    cells = np.ravel_multi_index(tuple(indices[inside].T), source.shape)
    nearest = np.full(len(positions), -1)
    nearest[inside] = _places(cells, source.cells, math.prod(source.shape))
    return nearest


def is_placed_by_position(source: Grid, target: Grid) -> bool:
    """Tell whether `target` has vertices that would take the values of the nearest voxels."""
    in_source, in_target = (
        any(isinstance(part, Vertices) for part in one.structures) for one in (source, target)
    )
    return in_target and not in_source


def matching_sites(source: Grid, target: Grid, sites: np.ndarray) -> np.ndarray:
    """Return for `sites` of `target` the same vertex or the nearest voxel of `source`, or -1."""
    if source.difference(target) is None:
        return sites
    matches, by_position = np.full(len(sites), -1), is_placed_by_position(source, target)
    starts = np.cumsum([0, *map(len, source.structures[:-1])])
    for ours, rows, subset in target.split(sites):
        for theirs, start in zip(source.structures, starts, strict=True):
            if isinstance(theirs, Voxels) and (isinstance(ours, Voxels) or by_position):
                within = _nearest_voxels(theirs, ours.positions(subset))
            elif (
                isinstance(theirs, Vertices)
                and isinstance(ours, Vertices)
                and theirs.hemi == ours.hemi
            ):
                if theirs.n_vertices != ours.n_vertices:
                    raise DataError(
                        f"{source.paths[0]} has {theirs.n_vertices} vertices but {target.paths[0]} "
                        f"has {ours.n_vertices}: resample it to the data's mesh."
                    )
                within = _places(ours.flat(subset), theirs.cells, theirs.n_vertices)
            else:
                continue
            matches[rows] = np.where(within >= 0, within + start, matches[rows])
    return matches


def read_map(source: Grid) -> np.ndarray:
    """Read a file of one map, with 0 for values that are not finite."""
    if source.n_volumes != 1:
        raise DataError(f"{source.paths[0]} holds {source.n_volumes} maps: give a file with one.")
    return np.nan_to_num(source.read(np.arange(source.n_sites))[:, 0], posinf=0, neginf=0)


def resampled(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Carry one value per site of `source` to every site of `target`, with 0 where it has none."""
    matches = matching_sites(source, target, np.arange(target.n_sites))
    return np.where(matches >= 0, values[matches], values.dtype.type(0))


def require_overlap(sampled: np.ndarray, source: Grid, target: Grid) -> None:
    if not sampled.any():
        raise DataError(
            f"{source.paths[0]} is empty wherever {target.paths[0]} has data: give a file in the "
            "same space."
        )
