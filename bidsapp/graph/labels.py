"""Labellings of a graph: one parcel number per node, from 0, with -1 for none."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from bidsapp.graph.adjacency import Graph, from_edges
from bidsapp.jit import inlined, inner, kernel

# Nodes searched for a way round a node that leaves. A longer detour means a neck worth keeping.
_SEARCH_LIMIT = 96


def contract(graph: Graph, labels: np.ndarray) -> Graph:
    """Return the graph whose nodes are the parcels."""
    heads, tails = graph.edges()
    ours, theirs = labels[heads], labels[tails]
    once = ours < theirs
    return from_edges(ours[once], theirs[once], count_parcels(labels))


def count_parcels(labels: np.ndarray) -> int:
    return int(labels.max()) + 1


def renumber(labels: np.ndarray) -> np.ndarray:
    """Number parcels 0..K-1 in order of their first node."""
    if labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() > 2 * len(labels):
        labels = np.unique(labels, return_inverse=True)[1]
    first = np.full(labels.max() + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return np.argsort(np.argsort(first)).astype(np.int32)[labels]


@inlined
def root_of(parent: np.ndarray, node: int) -> int:
    """Follow `parent` (one entry per node) to a node that is its own, halving the way there."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _components(heads: np.ndarray, tails: np.ndarray, n_nodes: int) -> np.ndarray:
    """Join sets by union-find. Each one's root is its first node, which gives their order."""
    parent, labels, n_sets = np.arange(n_nodes), np.empty(n_nodes, np.int32), 0
    for edge in range(len(heads)):
        ours, theirs = root_of(parent, heads[edge]), root_of(parent, tails[edge])
        parent[max(ours, theirs)] = min(ours, theirs)
    for node in range(n_nodes):
        labels[node] = n_sets if parent[node] == node else labels[parent[node]]
        n_sets += parent[node] == node
    return labels


def components(heads: np.ndarray, tails: np.ndarray, n_nodes: int) -> np.ndarray:
    """Label the groups of nodes that the given edges connect, in order of their first node."""
    return _components(heads.astype(np.int64), tails.astype(np.int64), n_nodes)


def connected_parts(graph: Graph, labels: np.ndarray | None = None) -> np.ndarray:
    """Label the connected pieces of the graph, or of each parcel."""
    heads, tails = graph.edges()
    keep = slice(None) if labels is None else labels[heads] == labels[tails]
    return components(heads[keep], tails[keep], graph.n_nodes)


def indicator(labels: np.ndarray, n_parcels: int | None = None) -> sparse.csr_matrix:
    """Return the parcels × nodes matrix that sums over each parcel. Label -1 is in none."""
    present, shape = labels >= 0, (n_parcels or count_parcels(labels), len(labels))
    starts = np.r_[0, np.cumsum(present)]
    return sparse.csc_matrix(
        (np.ones(starts[-1], np.float32), labels[present], starts), shape
    ).tocsr()


def parcel_means(
    values: np.ndarray, labels: np.ndarray, n_parcels: int | None = None
) -> np.ndarray:
    """Average the rows of `values` within parcels; an empty parcel gives NaN."""
    membership = indicator(labels, n_parcels)
    sizes = np.diff(membership.indptr).astype(np.float32)
    return (membership @ values) / np.where(sizes > 0, sizes, np.nan)[:, None]


@kernel
def spread_labels(graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Give each node whose label is -1 that of the nearest labelled node that it can reach."""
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
    firsts = np.unique(connected_parts(graph)[order], return_index=True)[1]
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


def breadth_first(graph: Graph, labels: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Order the nodes by their steps, within their own connected parcel, from its root."""
    heads, tails = graph.edges()
    inside, source = labels[heads] == labels[tails], graph.n_nodes
    ends = np.r_[heads[inside], np.full(len(roots), source)], np.r_[tails[inside], roots]
    joins = sparse.csr_matrix((np.ones(len(ends[0])), ends), (source + 1,) * 2)
    return breadth_first_order(joins, source, return_predecessors=False)[1:]


def by_parcel(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `order` and `bounds`: the nodes of parcel k are `order[bounds[k]:bounds[k+1]]`."""
    membership = indicator(labels)
    return membership.indices, membership.indptr
