"""Noise that whole slices share, which would make parcels follow the slices."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bidsapp.arrays import row_chunks, sample_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.axes import along, edge_axes
from bidsapp.graph.diffusion import diffused
from bidsapp.runtime import map_threads

# At this rate, a step of diffusion along an axis is the filter (¼, ½, ¼).
_DIFFUSION_RATE = 1 / 4
# Steps of smoothing within a slice: an SD of 1.4 voxels, so that only broad patterns count.
_N_STEPS = 4
# Axes differ by less than this share for other reasons: voxel shape, phase encoding, anatomy.
_LEAST_EXCESS = 0.3
# The axes are compared on at most this many features, so the cost does not grow with the run.
_N_SAMPLED_COLUMNS = 16
# Features are filtered this many at a time, which bounds the memory.
_N_COLUMNS = 64


def _slice_pattern(values: np.ndarray, axis_graphs: Sequence[Graph], axis: int) -> np.ndarray:
    """Return what is smooth within the slices across `axis`, less that of the next slices.

    `values` and the result are nodes × features. `axis_graphs` has the edges of each axis.
    """
    pattern = values - diffused(values, axis_graphs[axis], _DIFFUSION_RATE)
    for other_axis, graph in enumerate(axis_graphs):
        if other_axis != axis:
            pattern = diffused(pattern, graph, _DIFFUSION_RATE, _N_STEPS)
    return pattern


def _pattern_power(values: np.ndarray, axis_graphs: Sequence[Graph], axis: int) -> float:
    """Return a typical node's sum of squares in the `_slice_pattern` of the same arguments."""
    squares = np.sum(_slice_pattern(values, axis_graphs, axis) ** 2, axis=1)
    # The median is not moved by a true boundary that happens to be flat.
    return np.median(squares)


def remove_slice_noise(values: np.ndarray, graph: Graph) -> float:
    """Filter nodes × features `values` in place; return the share of the slice pattern removed.

    The brain has such patterns along every axis. What one axis has in excess is taken as noise.
    Nothing is done unless `graph` is a grid in three dimensions.
    """
    axes = edge_axes(graph)
    if axes.max(initial=0) < 2:
        return 0.0
    axis_graphs = [along(graph, axes == axis) for axis in range(3)]
    sample = values[:, sample_rows(values.shape[1], _N_SAMPLED_COLUMNS)].copy()
    powers = map_threads(partial(_pattern_power, sample, axis_graphs), range(3))
    slice_axis = int(np.argmax(powers))
    excess = float(1 - np.median(powers) / max(powers[slice_axis], 1e-12))
    if excess < _LEAST_EXCESS:
        return 0.0

    def remove(columns: slice) -> None:
        # A copy lies in one piece, which is quicker to work on.
        pattern = _slice_pattern(values[:, columns].copy(), axis_graphs, slice_axis)
        pattern *= np.float32(excess)
        values[:, columns] -= pattern

    map_threads(remove, list(row_chunks(values.shape[1], 1, _N_COLUMNS)))
    return excess
