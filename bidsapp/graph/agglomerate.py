"""Greedy merging of neighbouring clusters, under any linkage.

The *leaves* are what is merged: nodes, or parcels. A *linkage* says what a merge costs. It is a
namedtuple of arrays with a row for each leaf and a field `sizes`, and it implements `pair_costs`
and `fuse`. A cluster is kept in the row of one of its leaves.
"""

from typing import Any, NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.heap import Heap, pop, push
from bidsapp.graph.labels import components, root_of
from bidsapp.jit import as_index, implements, inlined, inner, kernel

# Scales a cost past any real one, so that the merge comes after all the others.
_POSTPONED = 1e30


def pair_costs(linkage: Any, cluster: int, others: np.ndarray, out: np.ndarray) -> None:
    """Write the cost of merging one cluster with each of some others. Kernels only.

    Parameters
    ----------
    linkage
        Its type selects the implementation.
    cluster
        The row of the one cluster.
    others : (n_others,) array
        The rows of the others.
    out : (n_others,) array
        The output.
    """
    raise NotImplementedError


def fuse(linkage: Any, cluster: int, other: int) -> None:
    """Merge row `other` into row `cluster`, before `linkage.sizes` changes. Kernels only."""
    raise NotImplementedError


class Tree(NamedTuple):
    """Merges, in the order in which they were made.

    Attributes
    ----------
    n_leaves
        The number of clusters before the first merge.
    pairs : (n_merges, 2) array
        One leaf from each of the two clusters that merged.
    costs : (n_merges,) array
        What each merge cost.
    n_large
        The number of clusters that are left once all those under the minimum size have merged.
    """

    n_leaves: int
    pairs: np.ndarray
    costs: np.ndarray
    n_large: int

    def cut(self, n_clusters: int) -> np.ndarray:
        """Return each leaf's cluster; a graph of many connected parts leaves over `n_clusters`."""
        n_merges = max(self.n_leaves - n_clusters, 0)
        pairs = self.pairs[:n_merges]
        return components(pairs[:, 0], pairs[:, 1], self.n_leaves)


class Ward(NamedTuple):
    """Ward's linkage, the rise in the within-cluster sum of squares.

    Attributes
    ----------
    means : (n_leaves, n_features) array
        Each cluster's mean.
    sizes : (n_leaves,) array
        Its number of nodes.
    """

    means: np.ndarray
    sizes: np.ndarray


@implements(pair_costs, Ward, inline=True)
def _ward_costs(linkage: Ward, cluster: int, others: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` the cost of merging `cluster` with each of `others`.

    That is nm / (n + m) ‖a - b‖², for sizes n, m and means a, b (Ward 1963).
    """
    mean = linkage.means[cluster]
    size = linkage.sizes[cluster]
    for position in range(len(others)):
        other_mean = linkage.means[others[position]]
        other_size = linkage.sizes[others[position]]
        squared_distance = np.float32(0)
        for feature in range(len(mean)):
            difference = mean[feature] - other_mean[feature]
            squared_distance += difference * difference
        out[position] = squared_distance * size * other_size / (size + other_size)


@implements(fuse, Ward, inline=True)
def _ward_fuse(linkage: Ward, cluster: int, other: int) -> None:
    """Give row `cluster` the mean over its nodes and those of row `other`."""
    share = np.float32(linkage.sizes[other] / (linkage.sizes[cluster] + linkage.sizes[other]))
    mean = linkage.means[cluster]
    other_mean = linkage.means[other]
    for feature in range(len(mean)):
        mean[feature] += share * (other_mean[feature] - mean[feature])


@inlined
def _cheapest(
    others: np.ndarray, costs: np.ndarray, parent: np.ndarray, start: int, stop: int
) -> int:
    """Return the cheapest of the edges `start:stop` that lead to a live cluster, or -1.

    `others`, `costs` and `parent` are the arrays of `_merge_all`.
    """
    best = -1
    for edge in range(start, stop):
        is_live = parent[others[edge]] == others[edge]
        if is_live and (best < 0 or costs[edge] < costs[best]):
            best = edge
    return best


@inner
def _compact(
    others: np.ndarray,
    costs: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    parent: np.ndarray,
    n_clusters: int,
) -> int:
    """Move the edges of live clusters to the front of the pool, and return its new end.

    The arrays are those of `_merge_all`, and `n_clusters` is the number of ids given out so far.
    """
    end = 0
    for cluster in range(n_clusters):
        if parent[cluster] == cluster:
            first = end
            for edge in range(start[cluster], stop[cluster]):
                others[end] = others[edge]
                costs[end] = costs[edge]
                end += 1
            start[cluster] = first
            stop[cluster] = end
    return end


@inlined
def _write_costs(
    linkage: Any, leaf: int, other_leaves: np.ndarray, out: np.ndarray, min_size: int
) -> None:
    """Write to `out` the `linkage`'s cost of merging row `leaf` with each of `other_leaves`.

    Merges of two clusters that both have `min_size` nodes are postponed, so small ones go first.
    """
    pair_costs(linkage, leaf, other_leaves, out)
    if min_size > 1 and linkage.sizes[leaf] >= min_size:
        for position in range(len(other_leaves)):
            if linkage.sizes[other_leaves[position]] >= min_size:
                out[position] = _POSTPONED * (1.0 + out[position])


@kernel
def _merge_all(
    linkage: Any, graph: Graph, n_merges: int, min_size: int, heap: Heap
) -> tuple[np.ndarray, np.ndarray]:
    """Make up to `n_merges` merges, and return the `pairs` and `costs` of a `Tree`.

    `heap` is empty, and the other arguments are those of `agglomerate`. Every merge makes a cluster
    with a new id, and stores the costs of all its edges. So the heap needs only each cluster's
    cheapest edge, and an entry whose partner has merged is replaced from the stored costs.
    """
    n_leaves = len(graph.indptr) - 1
    n_edges = len(graph.indices)
    n_ids = 2 * n_leaves

    # By cluster id: the cluster that it merged into, or itself while it is live; its row in
    # `linkage`; its edges' range in the pool; the last cluster to list it as a neighbour; and the
    # far end of its edge in the heap.
    parent = np.arange(n_ids)
    leaf = np.empty(n_ids, np.int32)
    start = np.empty(n_ids, np.int64)
    stop = np.empty(n_ids, np.int64)
    listed_by = np.zeros(n_ids, np.int64)
    partners = np.empty(n_ids, np.int32)

    # The pool of edges: the cluster at the far end, and the cost of merging with it. New clusters
    # append theirs at `end`, so it has room to spare.
    others = np.empty(3 * n_edges, np.int32)
    costs = np.empty(3 * n_edges)
    end = n_edges

    other_leaves = np.empty(n_leaves, np.int32)
    pairs = np.empty((n_merges, 2), np.int32)
    merge_costs = np.empty(n_merges)

    for edge in range(n_edges):
        others[edge] = graph.indices[edge]
    for node in range(n_leaves):
        first = graph.indptr[node]
        last = graph.indptr[node + 1]
        leaf[node] = node
        start[node] = first
        stop[node] = last
        _write_costs(linkage, as_index(node), others[first:last], costs[first:last], min_size)
        edge = _cheapest(others, costs, parent, start[node], stop[node])
        if edge >= 0:
            partners[node] = others[edge]
            push(heap, costs[edge], node)

    n_done = 0
    while n_done < n_merges and heap.size[0] > 0:
        cost, cluster = pop(heap)
        if parent[cluster] != cluster:
            continue
        partner = as_index(partners[cluster])
        if parent[partner] == partner:
            new = n_leaves + n_done
            if end + n_edges > len(others):
                end = _compact(others, costs, start, stop, parent, new)

            # Record the merge, and make it.
            kept = as_index(leaf[cluster])
            absorbed = as_index(leaf[partner])
            pairs[n_done, 0] = kept
            pairs[n_done, 1] = absorbed
            merge_costs[n_done] = cost
            n_done += 1
            fuse(linkage, kept, absorbed)
            linkage.sizes[kept] += linkage.sizes[absorbed]
            parent[cluster] = new
            parent[partner] = new
            leaf[new] = kept

            # List the live neighbours of both sides once each, and not the new cluster itself.
            listed_by[new] = new
            start[new] = end
            for side in (cluster, partner):
                for edge in range(start[side], stop[side]):
                    other = root_of(parent, as_index(others[edge]))
                    if listed_by[other] != new:
                        listed_by[other] = new
                        others[end] = other
                        other_leaves[end - start[new]] = leaf[other]
                        end += 1
            stop[new] = end
            n_others = end - start[new]
            _write_costs(linkage, kept, other_leaves[:n_others], costs[start[new] : end], min_size)
            cluster = new
        edge = _cheapest(others, costs, parent, start[cluster], stop[cluster])
        if edge >= 0:
            partners[cluster] = others[edge]
            push(heap, costs[edge], cluster)
    return pairs[:n_done], merge_costs[:n_done]


def agglomerate(linkage: Any, graph: Graph, n_clusters: int = 1, min_size: int = 1) -> Tree:
    """Merge neighbouring clusters, the cheapest pair first.

    Parameters
    ----------
    linkage
        What a merge costs. Its arrays are overwritten.
    graph
        Which leaves are neighbours.
    n_clusters
        Merging stops at this many clusters.
    min_size
        Clusters of fewer nodes merge before all others. If it is over 1, the costs that the tree
        gives for those others are not meaningful.
    """
    n_leaves = graph.n_nodes
    n_merges = max(n_leaves - n_clusters, 0)
    # An entry is only ever added in place of one that was removed.
    heap = Heap.empty(capacity=n_leaves)
    pairs, costs = _merge_all(linkage, graph, n_merges, int(min_size), heap)
    n_forced = 0
    if min_size > 1:
        n_forced = int(np.sum(costs < _POSTPONED / 2))
    return Tree(n_leaves=n_leaves, pairs=pairs, costs=costs, n_large=n_leaves - n_forced)


def ward_tree(
    means: np.ndarray,
    graph: Graph,
    sizes: np.ndarray | None = None,
    n_clusters: int = 1,
    min_size: int = 1,
) -> Tree:
    """Merge neighbouring clusters by Ward's method.

    Parameters
    ----------
    means : (n_leaves, n_features) array
        Each leaf's mean. It may be overwritten.
    sizes : (n_leaves,) array, optional
        Each leaf's number of nodes; 1 by default.
    graph, n_clusters, min_size
        As for `agglomerate`.
    """
    if sizes is None:
        sizes = np.ones(len(means))
    linkage = Ward(means=np.ascontiguousarray(means, np.float32), sizes=sizes.astype(np.float64))
    return agglomerate(linkage, graph, n_clusters, min_size)
