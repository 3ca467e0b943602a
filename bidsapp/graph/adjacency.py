"""The neighbourhood graph of the nodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.jit import as_unsigned, inlined


class Graph(NamedTuple):
    """An undirected graph without loops, in the layout of a CSR matrix.

    Each pair of neighbours is stored once in each direction, and `n_edges` counts both.

    Attributes
    ----------
    indptr : (n_nodes + 1,) array
        The neighbours of node i are `indices[indptr[i] : indptr[i + 1]]`.
    indices : (n_edges,) array
        The neighbours of all nodes, node after node.
    """

    indptr: np.ndarray
    indices: np.ndarray

    @property
    def n_nodes(self) -> int:
        return len(self.indptr) - 1

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `heads` and `tails`, each (n_edges,): where every edge starts, and ends."""
        degrees = np.diff(self.indptr)
        heads = np.repeat(np.arange(self.n_nodes, dtype=np.int32), degrees)
        return heads, self.indices

    def matrix(self) -> sparse.csr_matrix:
        """Return the nodes × nodes matrix that has a float32 1 for each edge."""
        weights = np.ones(len(self.indices), np.float32)
        shape = (self.n_nodes, self.n_nodes)
        return sparse.csr_matrix((weights, self.indices, self.indptr), shape)


@inlined
def edges_of(graph: Graph, node: int) -> range:
    """Return the positions of `node`'s neighbours in `graph.indices`. Kernels only."""
    row = as_unsigned(node)
    return range(as_unsigned(graph.indptr[row]), as_unsigned(graph.indptr[row + 1]))


@inlined
def neighbour_at(graph: Graph, edge: int) -> int:
    """Return the node of `graph` that an `edge` from `edges_of` leads to. Kernels only."""
    return as_unsigned(graph.indices[edge])


def from_edges(heads: np.ndarray, tails: np.ndarray, n_nodes: int) -> Graph:
    """Build a graph from pairs of neighbours, dropping loops and repeats.

    Parameters
    ----------
    heads, tails : (n_pairs,) arrays
        The two nodes of each pair, in either order.
    n_nodes
        The number of nodes, including any that have no neighbours.
    """
    distinct = heads != tails
    heads = heads[distinct]
    tails = tails[distinct]
    rows = np.concatenate([heads, tails])
    columns = np.concatenate([tails, heads])
    matrix = sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), (n_nodes, n_nodes))
    return Graph(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32))


def with_sorted_neighbours(graph: Graph) -> Graph:
    """Return `graph` with each node's neighbours in rising order."""
    # The matrix is symmetric, so its columns hold the same lists. Converting to them sorts those.
    matrix = graph.matrix().tocsc()
    return Graph(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32))


def from_matrix(adjacency: Any) -> Graph:
    """Join the nodes whose entry in the dense or sparse nodes × nodes `adjacency` is not 0."""
    heads, tails = sparse.coo_matrix(adjacency).nonzero()
    return from_edges(heads, tails, adjacency.shape[0])


def from_faces(faces: np.ndarray, n_vertices: int) -> Graph:
    """Join the `n_vertices` of a mesh along the sides of its (n_faces, 3) `faces`."""
    previous_corners = np.roll(faces, 1, axis=1)
    return from_edges(faces.ravel(), previous_corners.ravel(), n_vertices)


def lattice(shape: Sequence[int], cells: np.ndarray | None = None) -> Graph:
    """Join the cells of a grid that share a face.

    Parameters
    ----------
    shape
        The number of cells along each axis.
    cells : (n_nodes,) array, optional
        The flat index, in C order, of each node's cell. By default all cells are nodes.
    """
    if cells is None:
        cells = np.arange(np.prod(shape))
    node_at = np.full(tuple(shape), -1, np.int32)
    node_at.flat[cells] = np.arange(len(cells))
    # With an axis moved to the front, view[i] and view[i + 1] are neighbours along it.
    views = [np.moveaxis(node_at, axis, 0) for axis in range(node_at.ndim)]
    heads = np.concatenate([view[:-1].ravel() for view in views])
    tails = np.concatenate([view[1:].ravel() for view in views])
    inside = (heads >= 0) & (tails >= 0)
    return from_edges(heads[inside], tails[inside], len(cells))


def subgraph(graph: Graph, nodes: np.ndarray) -> Graph:
    """Return the part of `graph` among some `nodes`, which are numbered anew in their order."""
    return from_matrix(graph.matrix()[nodes][:, nodes])
