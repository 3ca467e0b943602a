"""Noise that whole slices share, which would make parcels follow the slices."""

from collections.abc import Sequence

import numpy as np

from bidsapp.arrays import row_chunks, sample_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.axes import along, edge_axes
from bidsapp.graph.diffusion import diffused
from bidsapp.runtime import map_threads

# Steps of smoothing within a slice: an SD of 1.4 voxels, so that only broad patterns count.
_N_STEPS = 4
# Axes differ by less than this share for other reasons: voxel shape, phase encoding, anatomy.
_LEAST_EXCESS = 0.3
# Features are filtered this many at a time, which bounds the memory.
_N_COLUMNS = 64


def _slice_pattern(values: np.ndarray, lines: Sequence[Graph], axis: int) -> np.ndarray:
    """Return what is smooth within the slices across `axis`, less that of the next slices."""
    pattern = values - diffused(values, lines[axis], 1 / 4)
    for other in {0, 1, 2} - {axis}:
        pattern = diffused(pattern, lines[other], 1 / 4, _N_STEPS)
    return pattern


def remove_slice_noise(values: np.ndarray, graph: Graph) -> float:
    """Filter nodes × features in place, and return the share of the slice pattern removed.

    The brain has such patterns along every axis. What one axis has in excess is taken as noise.
    """
    axes = edge_axes(graph)
    if axes.max(initial=0) < 2:
        return 0.0
    lines = [along(graph, axes == axis) for axis in range(3)]
    sample = values[:, sample_rows(values.shape[1], 16)]
    # The median is not moved by a true boundary that happens to be flat.
    energy = [np.median(np.sum(_slice_pattern(sample, lines, a) ** 2, axis=1)) for a in range(3)]
    axis = int(np.argmax(energy))
    excess = float(1 - np.median(energy) / max(energy[axis], 1e-12))
    if excess < _LEAST_EXCESS:
        return 0.0

    def remove(columns: slice) -> None:
        values[:, columns] -= np.float32(excess) * _slice_pattern(values[:, columns], lines, axis)

    map_threads(remove, list(row_chunks(values.shape[1], 1, _N_COLUMNS)))
    return excess
