"""The neighbourhood graph of the nodes, and labellings of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bidsapp.core.jit import inner, kernel

_SEARCH_LIMIT = 96


class Graph(NamedTuple):
    """An undirected graph without loops, in compressed rows."""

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


def contract(graph: Graph, labels: np.ndarray) -> Graph:
    """Return the graph whose nodes are the parcels."""
    heads, tails = graph.edges()
    once = heads < tails
    return from_edges(labels[heads[once]], labels[tails[once]], count_parcels(labels))


def count_parcels(labels: np.ndarray) -> int:
    return int(labels.max()) + 1


def renumber(labels: np.ndarray) -> np.ndarray:
    """Number parcels 0..K-1 in order of their first node."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first)).astype(np.int32)[inverse]


def components(heads: np.ndarray, tails: np.ndarray, n_nodes: int) -> np.ndarray:
    """Label the groups of nodes that the given edges connect."""
    joins = sparse.csr_matrix((np.ones(len(heads), bool), (heads, tails)), (n_nodes, n_nodes))
    return connected_components(joins, directed=False)[1].astype(np.int32)


def pieces(graph: Graph, labels: np.ndarray | None = None) -> np.ndarray:
    """Label the connected pieces of the graph, or of each parcel."""
    heads, tails = graph.edges()
    keep = slice(None) if labels is None else labels[heads] == labels[tails]
    return components(heads[keep], tails[keep], graph.n_nodes)


def indicator(labels: np.ndarray, n_parcels: int | None = None) -> sparse.csr_matrix:
    """Return the parcels × nodes matrix that sums over each parcel. Label -1 is in none."""
    nodes = np.flatnonzero(labels >= 0)
    shape = (n_parcels or count_parcels(labels), len(labels))
    return sparse.csr_matrix((np.ones(len(nodes), np.float32), (labels[nodes], nodes)), shape)


def parcel_means(
    values: np.ndarray, labels: np.ndarray, n_parcels: int | None = None
) -> np.ndarray:
    """Average the rows of `values` within parcels; an empty parcel gives NaN."""
    members = indicator(labels, n_parcels)
    sizes = np.diff(members.indptr).astype(np.float32)
    return (members @ values) / np.where(sizes > 0, sizes, np.nan)[:, None]


@kernel
def spread_labels(graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Give each node labelled -1 the label of the nearest labelled node that it can reach."""
    labels = labels.copy()
    queue = np.empty(len(labels), np.int32)
    n_queued = 0
    for node in range(len(labels)):
        if labels[node] >= 0:
            queue[n_queued] = node
            n_queued += 1
    position = 0
    while position < n_queued:
        node = queue[position]
        position += 1
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            if labels[other] < 0:
                labels[other] = labels[node]
                queue[n_queued] = other
                n_queued += 1
    return labels


def random_parcels(graph: Graph, n_parcels: int, rng: np.random.Generator) -> np.ndarray:
    """Grow compact parcels from random seeds, at least one in each piece of the graph."""
    order = rng.permutation(graph.n_nodes)
    firsts = np.unique(pieces(graph)[order], return_index=True)[1]
    seeds = np.r_[order[firsts], np.delete(order, firsts)][: max(n_parcels, len(firsts))]
    labels = np.full(graph.n_nodes, -1, np.int32)
    labels[seeds] = np.arange(len(seeds))
    return spread_labels(graph, labels)


@inner
def can_leave(
    graph: Graph, labels: np.ndarray, node: int, seen: np.ndarray, queue: np.ndarray
) -> bool:
    """Tell whether a short search proves the node's parcel non-empty and connected without it.

    `seen` and `queue` are scratch arrays of one entry per node; `seen` is all zero between calls.
    """
    home = labels[node]
    neighbours = graph.indices[graph.indptr[node] : graph.indptr[node + 1]]
    missing = 0
    for other in neighbours:
        if labels[other] == home:
            seen[other] = 1
            queue[0] = other
            missing += 1
    if missing == 0:
        return False
    seen[node] = seen[queue[0]] = 2
    missing -= 1
    position, n_queued = 0, 1
    while missing > 0 and position < min(n_queued, _SEARCH_LIMIT):
        current = queue[position]
        position += 1
        for other in graph.indices[graph.indptr[current] : graph.indptr[current + 1]]:
            if seen[other] != 2 and labels[other] == home:
                missing -= seen[other]
                seen[other] = 2
                queue[n_queued] = other
                n_queued += 1
    for other in queue[:n_queued]:
        seen[other] = 0
    for other in neighbours:
        seen[other] = 0
    seen[node] = 0
    return missing == 0
