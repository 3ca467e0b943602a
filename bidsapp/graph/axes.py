"""Recognising a grid of voxels in a graph, so that each axis can have its own noise."""

import numpy as np
from scipy import sparse

from bidsapp.arrays import sample_rows
from bidsapp.graph.adjacency import Graph, with_sorted_neighbours


def edge_axes(graph: Graph) -> np.ndarray:
    """Return the axis of each of `graph.edges()`, or 0 for all if the graph is no grid.

    Axis 0 is the one that changes fastest in the order of the nodes. In C or Fortran order, the
    numbers of neighbouring masked voxels differ by 1, by about a row, or by about a slice. Only a
    few edges in the smallest slices of a mask are given the wrong axis.
    """
    heads, tails = graph.edges()
    no_grid = np.zeros(len(heads), np.int8)
    # Inside a grid, a node has one later neighbour along each axis.
    n_later = np.bincount(heads[tails > heads], minlength=graph.n_nodes)
    n_axes = int(n_later.max(initial=0))
    if n_axes not in (2, 3):
        return no_grid

    # Neighbours are sorted, so such a node's last edges lead to the next node along each axis.
    steps = np.abs(heads - tails)
    stops = graph.indptr[1:][n_later == n_axes]
    last_edges = stops[:, None] - np.arange(n_axes, 0, -1)
    typical_steps = np.median(steps[last_edges], axis=0)
    if typical_steps[0] != 1 or _has_triangles(graph):
        return no_grid

    # Axis 0 has steps of exactly 1. Later axes are told apart at the geometric mean of theirs.
    limits = [1.5, *np.sqrt(typical_steps[1:-1] * typical_steps[2:])]
    axes = np.zeros(len(steps), np.int8)
    for limit in limits:
        axes += steps > limit
    return axes


def _has_triangles(graph: Graph) -> bool:
    """Tell whether two neighbours of some sampled node are neighbours too, as never in a grid."""
    adjacency = graph.matrix()
    one_step = adjacency[sample_rows(graph.n_nodes)]
    two_steps = one_step @ adjacency
    return two_steps.multiply(one_step).nnz > 0


def along(graph: Graph, chosen: np.ndarray) -> Graph:
    """Return the graph of the `chosen` edges, given as one flag for each of `graph.edges()`."""
    n_chosen_before = np.zeros(len(chosen) + 1, np.int32)
    np.cumsum(chosen, dtype=np.int32, out=n_chosen_before[1:])
    return Graph(n_chosen_before[graph.indptr], graph.indices.compress(chosen))


def with_diagonals(graph: Graph) -> Graph:
    """Add to the `graph` of a grid the pairs of nodes that have two neighbours in common."""
    adjacency = graph.matrix()
    # The square counts the neighbours that two nodes have in common. An edge counts as two.
    counts = adjacency @ (adjacency + 2 * sparse.identity(graph.n_nodes, np.float32, "csr"))
    candidates = Graph(counts.indptr.astype(np.int32), counts.indices.astype(np.int32))
    heads, tails = candidates.edges()
    is_pair = (counts.data > 1) & (heads != tails)
    return with_sorted_neighbours(along(candidates, is_pair))
