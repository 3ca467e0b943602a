"""The neighbourhood graph of the nodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Graph(NamedTuple):
    """An undirected graph without loops: i's neighbours are `indices[indptr[i]:indptr[i+1]]`."""

    indptr: np.ndarray
    indices: np.ndarray

    @property
    def n_nodes(self) -> int:
        return len(self.indptr) - 1

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return both ends of every edge, once in each direction."""
        heads = np.repeat(np.arange(self.n_nodes, dtype=np.int32), np.diff(self.indptr))
        return heads, self.indices

    def matrix(self) -> sparse.csr_matrix:
        weights = np.ones(len(self.indices), np.float32)
        return sparse.csr_matrix((weights, self.indices, self.indptr), (self.n_nodes,) * 2)


def from_edges(heads: np.ndarray, tails: np.ndarray, n_nodes: int) -> Graph:
    """Build a graph from edges in any direction, dropping loops and repeats."""
    distinct = heads != tails
    heads, tails = heads[distinct], tails[distinct]
    ends = (np.concatenate([heads, tails]), np.concatenate([tails, heads]))
    matrix = sparse.csr_matrix((np.ones(len(ends[0]), bool), ends), (n_nodes, n_nodes))
    return Graph(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32))


def from_matrix(adjacency: Any) -> Graph:
    heads, tails = sparse.coo_matrix(adjacency).nonzero()
    return from_edges(heads, tails, adjacency.shape[0])


def from_faces(faces: np.ndarray, n_vertices: int) -> Graph:
    return from_edges(faces.ravel(), np.roll(faces, 1, axis=1).ravel(), n_vertices)


def lattice(shape: Sequence[int], cells: np.ndarray | None = None) -> Graph:
    """Join cells of a grid that share a face. `cells` are flat C-order indices (default: all)."""
    cells = np.arange(np.prod(shape)) if cells is None else cells
    node = np.full(tuple(shape), -1, np.int32)
    node.flat[cells] = np.arange(len(cells))
    along = [np.moveaxis(node, axis, 0) for axis in range(node.ndim)]
    heads = np.concatenate([view[:-1].ravel() for view in along])
    tails = np.concatenate([view[1:].ravel() for view in along])
    inside = (heads >= 0) & (tails >= 0)
    return from_edges(heads[inside], tails[inside], len(cells))


def subgraph(graph: Graph, nodes: np.ndarray) -> Graph:
    return from_matrix(graph.matrix()[nodes][:, nodes])
