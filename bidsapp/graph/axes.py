"""Recognising a grid of voxels in a graph, so that each axis can have its own noise."""

import numpy as np

from bidsapp.arrays import sample_rows
from bidsapp.graph.adjacency import Graph


def edge_axes(graph: Graph) -> np.ndarray:
    """Return the axis of each of `graph.edges()`, from the fastest in node order; 0 if no grid.

    Masked voxels in C or Fortran order lie 1, about a row, or about a slice from their neighbours.
    Only a few edges in the smallest slices of a mask are given the wrong axis.
    """
    heads, tails = graph.edges()
    steps, no_grid = np.abs(heads - tails), np.zeros(len(heads), np.int8)
    n_later = np.bincount(heads[tails > heads], minlength=graph.n_nodes)
    n_axes = int(n_later.max(initial=0))
    if n_axes not in (2, 3):
        return no_grid
    # Neighbours are sorted, so a node's last ones are the next along each axis.
    ends = graph.indptr[1:][n_later == n_axes, None]
    typical = np.median(steps[ends - np.arange(n_axes, 0, -1)], axis=0)
    probes = graph.matrix()[sample_rows(graph.n_nodes)]
    if typical[0] != 1 or (probes @ graph.matrix()).multiply(probes).nnz:
        return no_grid
    limits = [1.5, *np.sqrt(typical[1:-1] * typical[2:])]
    return np.searchsorted(limits, steps).astype(np.int8)


def along(graph: Graph, chosen: np.ndarray) -> Graph:
    """Return the graph of the `chosen` edges, given as one flag for each of `graph.edges()`."""
    n_before = np.r_[0, np.cumsum(chosen)].astype(np.int32)
    return Graph(n_before[graph.indptr], graph.indices[chosen])


def with_diagonals(graph: Graph) -> Graph:
    """Add to a grid the pairs of nodes that have two neighbours in common."""
    steps = graph.matrix()
    wider = (steps @ steps > 1) + steps
    wider.sort_indices()
    with_loops = Graph(wider.indptr.astype(np.int32), wider.indices.astype(np.int32))
    return along(with_loops, np.not_equal(*with_loops.edges()))
