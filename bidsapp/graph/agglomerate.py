"""Greedy merging of neighbouring clusters, under any linkage."""

import heapq
from typing import Any, NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import components, root_of
from bidsapp.jit import as_index, implements, inlined, inner, kernel

# Scales a cost past any real one, so that the merge comes after all the others.
_LAST = 1e30


def pair_costs(linkage: Any, cluster: int, others: np.ndarray, out: np.ndarray) -> None:
    """Write the cost of merging `cluster` with each of `others`. Kernels only."""
    raise NotImplementedError


def fuse(linkage: Any, cluster: int, other: int) -> None:
    """Merge `other` into `cluster`, before `linkage.sizes` changes. Kernels only."""
    raise NotImplementedError


class Tree(NamedTuple):
    """Merges in order. Each row of `pairs` names one leaf from either side.

    `n_large` clusters are left once all those under the minimum size have merged.
    """

    n_leaves: int
    pairs: np.ndarray
    costs: np.ndarray
    n_large: int

    def cut(self, n_clusters: int) -> np.ndarray:
        """Label the leaves; separate pieces of the graph can leave more than `n_clusters`."""
        pairs = self.pairs[: max(self.n_leaves - n_clusters, 0)]
        return components(pairs[:, 0], pairs[:, 1], self.n_leaves)


class Ward(NamedTuple):
    """Ward's linkage, the rise in the within-cluster sum of squares.

    `means` is leaves × features, and `sizes` has one entry per leaf. A cluster lives in the row of
    one of its leaves.
    """

    means: np.ndarray
    sizes: np.ndarray


@implements(pair_costs, Ward, inline=True)
def _ward_costs(linkage: Ward, cluster: int, others: np.ndarray, out: np.ndarray) -> None:
    """Write nm / (n + m) ‖a - b‖² for sizes n, m and means a, b (Ward 1963)."""
    mean, size = linkage.means[cluster], linkage.sizes[cluster]
    for position in range(len(others)):
        other_mean, other_size = linkage.means[others[position]], linkage.sizes[others[position]]
        distance = np.float32(0)
        for feature in range(len(mean)):
            difference = mean[feature] - other_mean[feature]
            distance += difference * difference
        out[position] = distance * size * other_size / (size + other_size)


@implements(fuse, Ward, inline=True)
def _ward_fuse(linkage: Ward, cluster: int, other: int) -> None:
    """Give `cluster` the mean of both."""
    share = np.float32(linkage.sizes[other] / (linkage.sizes[cluster] + linkage.sizes[other]))
    mean, other_mean = linkage.means[cluster], linkage.means[other]
    for feature in range(len(mean)):
        mean[feature] += share * (other_mean[feature] - mean[feature])


@inlined
def _cheapest(
    others: np.ndarray, costs: np.ndarray, parent: np.ndarray, start: int, stop: int
) -> int:
    """Return the cheapest edge in `start:stop` to a live cluster, or -1.

    `others` and `costs` are the pool of edges: the cluster at the far end, and the price.
    """
    best = -1
    for edge in range(start, stop):
        if parent[others[edge]] == others[edge] and (best < 0 or costs[edge] < costs[best]):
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
    """Drop the edge lists of merged clusters from the pool, and return its new end.

    Cluster c's edges are `start[c]:stop[c]` of `others` and `costs`; it lives if `parent[c]` is c.
    """
    end = 0
    for cluster in range(n_clusters):
        if parent[cluster] == cluster:
            first = end
            for edge in range(start[cluster], stop[cluster]):
                others[end], costs[end] = others[edge], costs[edge]
                end += 1
            start[cluster], stop[cluster] = first, end
    return end


@inlined
def _price(
    linkage: Any, leaf: int, other_leaves: np.ndarray, out: np.ndarray, min_size: int
) -> None:
    """Write to `out` the cost of merging `leaf` with each of `other_leaves`, small ones first."""
    pair_costs(linkage, leaf, other_leaves, out)
    if min_size > 1 and linkage.sizes[leaf] >= min_size:
        for position in range(len(other_leaves)):
            if linkage.sizes[other_leaves[position]] >= min_size:
                out[position] = _LAST * (1.0 + out[position])


@kernel
def _merge_all(
    linkage: Any, graph: Graph, n_merges: int, min_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Make up to `n_merges` merges; return their merges × 2 leaves, and their costs."""
    # Every merge makes a new cluster id that prices all its edges, so the heap needs only each
    # cluster's cheapest edge, and a stale entry is replaced from that cluster's stored prices.
    n_leaves, end = len(graph.indptr) - 1, len(graph.indices)
    parent = np.arange(2 * n_leaves)
    leaf = np.empty(2 * n_leaves, np.int32)
    start, stop = np.empty(2 * n_leaves, np.int64), np.empty(2 * n_leaves, np.int64)
    listed_by = np.zeros(2 * n_leaves, np.int64)
    others, costs = np.empty(3 * end, np.int32), np.empty(3 * end)
    other_leaves = np.empty(n_leaves, np.int32)
    pairs, heights = np.empty((n_merges, 2), np.int32), np.empty(n_merges)

    heap = [(np.inf, 0, 0)]
    for edge in range(end):
        others[edge] = graph.indices[edge]
    for node in range(n_leaves):
        first, last = graph.indptr[node], graph.indptr[node + 1]
        leaf[node], start[node], stop[node] = node, first, last
        _price(linkage, as_index(node), others[first:last], costs[first:last], min_size)
        edge = _cheapest(others, costs, parent, start[node], stop[node])
        if edge >= 0:
            heapq.heappush(heap, (costs[edge], node, as_index(others[edge])))

    done = 0
    while done < n_merges and len(heap) > 1:
        cost, cluster, partner = heapq.heappop(heap)
        if parent[cluster] != cluster:
            continue
        if parent[partner] == partner:
            new = n_leaves + done
            if end + len(graph.indices) > len(others):
                end = _compact(others, costs, start, stop, parent, new)
            kept, gone = as_index(leaf[cluster]), as_index(leaf[partner])
            pairs[done, 0], pairs[done, 1], heights[done] = kept, gone, cost
            done += 1
            fuse(linkage, kept, gone)
            linkage.sizes[kept] += linkage.sizes[gone]
            parent[cluster] = parent[partner] = listed_by[new] = new
            leaf[new], start[new] = kept, end
            for side in (cluster, partner):
                for edge in range(start[side], stop[side]):
                    other = root_of(parent, as_index(others[edge]))
                    if listed_by[other] != new:
                        listed_by[other] = new
                        others[end], other_leaves[end - start[new]] = other, leaf[other]
                        end += 1
            stop[new] = end
            _price(
                linkage, kept, other_leaves[: end - start[new]], costs[start[new] : end], min_size
            )
            cluster = new
        edge = _cheapest(others, costs, parent, start[cluster], stop[cluster])
        if edge >= 0:
            heapq.heappush(heap, (costs[edge], cluster, as_index(others[edge])))
    return pairs[:done], heights[:done]


def agglomerate(linkage: Any, graph: Graph, n_clusters: int = 1, min_size: int = 1) -> Tree:
    """Merge neighbours, cheapest first, down to `n_clusters`. This uses up `linkage`.

    Clusters under `min_size` merge before all others; the costs of those others are then not
    meaningful.
    """
    n_merges = max(graph.n_nodes - n_clusters, 0)
    pairs, costs = _merge_all(linkage, graph, n_merges, int(min_size))
    n_forced = int(np.sum(costs < _LAST / 2)) if min_size > 1 else 0
    return Tree(graph.n_nodes, pairs, costs, graph.n_nodes - n_forced)


def ward_tree(
    means: np.ndarray,
    graph: Graph,
    sizes: np.ndarray | None = None,
    n_clusters: int = 1,
    min_size: int = 1,
) -> Tree:
    """Run Ward's method on the rows of `means`, which it may overwrite."""
    sizes = np.ones(len(means)) if sizes is None else sizes.astype(np.float64)
    linkage = Ward(np.ascontiguousarray(means, np.float32), sizes)
    return agglomerate(linkage, graph, n_clusters, min_size)
