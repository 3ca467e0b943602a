"""Labellings of a graph.

Throughout, `labels` is an (n_nodes,) array of each node's parcel, numbered from 0. Where a function
allows it, -1 stands for none.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from bidsapp.graph.adjacency import Graph, edges_of, neighbour_at, with_sorted_neighbours
from bidsapp.jit import inlined, inner, kernel

# Nodes searched for a way round a node that leaves. If the detour is longer, the node stays.
_SEARCH_LIMIT = 96
# The marks of that search, beside 0: a neighbour that it has yet to reach, and any node it reached.
_SOUGHT = 1
_REACHED = 2


@kernel
def _touching(
    graph: Graph, labels: np.ndarray, order: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `indptr` and the unsorted `indices` of what `contract` returns.

    `order` and `bounds` are those of `by_parcel`, for the same `labels`.
    """
    n_parcels = len(bounds) - 1
    indptr = np.zeros(n_parcels + 1, np.int32)
    indices = np.empty(len(graph.indices) + 1, np.int32)
    # For each parcel, the last one that listed it as a neighbour.
    listed_by = np.full(n_parcels, -1, np.int32)
    n_listed = 0
    for parcel in range(n_parcels):
        listed_by[parcel] = parcel
        for node in order[bounds[parcel] : bounds[parcel + 1]]:
            for edge in edges_of(graph, node):
                other = labels[neighbour_at(graph, edge)]
                # The entry is kept only if it is new. Adding the comparison avoids a branch.
                indices[n_listed] = other
                n_listed += listed_by[other] != parcel
                listed_by[other] = parcel
        indptr[parcel + 1] = n_listed
    return indptr, indices[:n_listed]


def contract(graph: Graph, labels: np.ndarray) -> Graph:
    """Return the graph whose nodes are the parcels of `labels`, joined if they touch in `graph`."""
    order, bounds = by_parcel(labels)
    indptr, indices = _touching(graph, labels.astype(np.int32), order, bounds)
    return with_sorted_neighbours(Graph(indptr, indices))


def count_parcels(labels: np.ndarray) -> int:
    """Return the highest of `labels` plus one, which also counts lower numbers that no node has."""
    return int(labels.max()) + 1


def renumber(labels: np.ndarray) -> np.ndarray:
    """Return int32 labels that number the parcels from 0, in order of their first node.

    `labels` may be any values. -1 is a parcel like the others.
    """
    n_nodes = len(labels)
    # Small whole numbers can index a table as they are, which saves sorting all nodes.
    can_index = labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() <= 2 * n_nodes
    if not can_index:
        _, labels = np.unique(labels, return_inverse=True)
    first_nodes = np.full(labels.max() + 1, n_nodes)
    np.minimum.at(first_nodes, labels, np.arange(n_nodes))
    ranks = np.argsort(np.argsort(first_nodes)).astype(np.int32)
    return ranks[labels]


@inlined
def root_of(parent: np.ndarray, node: int) -> int:
    """Follow (n_nodes,) `parent` from `node` to one that is its own, halving that path in place."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _components(heads: np.ndarray, tails: np.ndarray, n_nodes: int) -> np.ndarray:
    """Do the work of `components`, which describes the arguments, by union-find."""
    parent = np.arange(n_nodes)
    labels = np.empty(n_nodes, np.int32)
    n_sets = 0
    for edge in range(len(heads)):
        head_root = root_of(parent, heads[edge])
        tail_root = root_of(parent, tails[edge])
        parent[max(head_root, tail_root)] = min(head_root, tail_root)
    # A set's root is its first node, and a parent comes before its children: it has its label.
    for node in range(n_nodes):
        is_root = parent[node] == node
        labels[node] = n_sets if is_root else labels[parent[node]]
        # Adding the flag avoids a branch.
        n_sets += is_root
    return labels


def components(heads: np.ndarray, tails: np.ndarray, n_nodes: int) -> np.ndarray:
    """Label the groups of nodes that some edges connect, in order of their first node.

    Parameters
    ----------
    heads, tails : (n_edges,) arrays
        The two ends of each edge, in either order.
    n_nodes
        The number of nodes. One without edges is a group of its own.
    """
    return _components(heads.astype(np.int64), tails.astype(np.int64), n_nodes)


def connected_parts(graph: Graph, labels: np.ndarray | None = None) -> np.ndarray:
    """Label the connected parts of `graph` or, with `labels`, those of each parcel."""
    heads, tails = graph.edges()
    if labels is None:
        return components(heads, tails, graph.n_nodes)
    inside = labels[heads] == labels[tails]
    return components(heads[inside], tails[inside], graph.n_nodes)


def indicator(labels: np.ndarray, n_parcels: int | None = None) -> sparse.csr_matrix:
    """Return the parcels × nodes matrix that sums over each parcel of `labels`; -1 is in none.

    It has `n_parcels` rows, or by default as many as `labels` need.
    """
    shape = (n_parcels or count_parcels(labels), len(labels))
    is_labelled = labels >= 0
    # A node's column has one entry, in the row of its parcel, or none.
    indptr = np.r_[0, np.cumsum(is_labelled)]
    ones = np.ones(indptr[-1], np.float32)
    return sparse.csc_matrix((ones, labels[is_labelled], indptr), shape).tocsr()


def parcel_means(
    values: np.ndarray, labels: np.ndarray, n_parcels: int | None = None
) -> np.ndarray:
    """Average nodes × columns `values` into parcels × columns; an empty parcel gives NaN.

    `labels` and `n_parcels` are as for `indicator`.
    """
    membership = indicator(labels, n_parcels)
    sizes = np.diff(membership.indptr).astype(np.float32)
    divisors = np.where(sizes > 0, sizes, np.nan)
    return (membership @ values) / divisors[:, None]


@kernel
def spread_labels(graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Return `labels` with each -1 replaced by the label that is the fewest steps away in `graph`.

    A node that can reach no label keeps -1.
    """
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
        for edge in edges_of(graph, node):
            other = neighbour_at(graph, edge)
            if labels[other] < 0:
                labels[other] = labels[node]
                queue[n_queued] = other
                n_queued += 1
    return labels


def random_parcels(graph: Graph, n_parcels: int, rng: np.random.Generator) -> np.ndarray:
    """Return the labels of compact parcels, grown from random seed nodes.

    Parameters
    ----------
    graph
        Each of its connected parts gets a seed, even if that makes more than `n_parcels`.
    n_parcels
        The number of seeds.
    rng
        The source of the draws.
    """
    order = rng.permutation(graph.n_nodes)
    _, first_in_parts = np.unique(connected_parts(graph)[order], return_index=True)
    candidates = np.r_[order[first_in_parts], np.delete(order, first_in_parts)]
    seeds = candidates[: max(n_parcels, len(first_in_parts))]
    labels = np.full(graph.n_nodes, -1, np.int32)
    labels[seeds] = np.arange(len(seeds))
    return spread_labels(graph, labels)


@inner
def can_leave(
    graph: Graph, labels: np.ndarray, node: int, seen: np.ndarray, queue: np.ndarray
) -> bool:
    """Tell whether a short search proves a node's parcel non-empty and connected without it.

    The search starts at one of the node's neighbours in the parcel, and must reach all the others.

    Parameters
    ----------
    graph, labels
        Which nodes are neighbours, and each one's parcel.
    node
        The node that would leave.
    seen, queue : (n_nodes,) arrays of int
        Scratch. `seen` is all zero between calls.
    """
    source = labels[node]
    neighbours = graph.indices[graph.indptr[node] : graph.indptr[node + 1]]
    n_sought = 0
    for other in neighbours:
        if labels[other] == source:
            seen[other] = _SOUGHT
            queue[0] = other
            n_sought += 1
    if n_sought == 0:
        return False

    # Marking the node itself keeps the search from passing through it.
    seen[node] = _REACHED
    seen[queue[0]] = _REACHED
    n_sought -= 1
    position = 0
    n_queued = 1
    while n_sought > 0 and position < min(n_queued, _SEARCH_LIMIT):
        current = queue[position]
        position += 1
        for edge in edges_of(graph, current):
            other = neighbour_at(graph, edge)
            if seen[other] != _REACHED and labels[other] == source:
                # The mark is 1 if the node is sought, and else 0. Subtracting it avoids a branch.
                n_sought -= seen[other]
                seen[other] = _REACHED
                queue[n_queued] = other
                n_queued += 1

    for other in queue[:n_queued]:
        seen[other] = 0
    for other in neighbours:
        seen[other] = 0
    seen[node] = 0
    return n_sought == 0


def breadth_first(graph: Graph, labels: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Order the nodes by their steps from their parcel's root, without leaving the parcel.

    Parameters
    ----------
    graph, labels
        Which nodes are neighbours, and each one's parcel. Parcels must be connected.
    roots : (n_parcels,) array
        One node of each parcel. They come first.
    """
    heads, tails = graph.edges()
    inside = labels[heads] == labels[tails]
    # One search from an extra node that leads to every root covers all parcels.
    extra_node = graph.n_nodes
    rows = np.r_[heads[inside], np.full(len(roots), extra_node)]
    columns = np.r_[tails[inside], roots]
    shape = (graph.n_nodes + 1, graph.n_nodes + 1)
    adjacency = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)
    order = breadth_first_order(adjacency, extra_node, return_predecessors=False)
    return order[1:]


def by_parcel(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `order` and `bounds`: parcel k of `labels` is `order[bounds[k] : bounds[k + 1]]`."""
    membership = indicator(labels)
    return membership.indices, membership.indptr
