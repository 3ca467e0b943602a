"""Evidence accumulation (Fred and Jain 2005) without the nodes × nodes matrix.

The *co-assignment* of two nodes is the share of samples that put them in one parcel. Its mean over
two clusters is the inner product of their histograms over every (sample, label) pair, divided by
their sizes and the number of samples. `Votes` gives each such pair a number, its *key*.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.graph.adjacency import Graph, edges_of, neighbour_at
from bidsapp.graph.agglomerate import Tree, agglomerate, fuse, pair_costs
from bidsapp.graph.coassignment import Votes
from bidsapp.graph.labels import breadth_first, by_parcel, components, contract
from bidsapp.jit import as_index, as_unsigned, implements, inlined, inner, kernel

# Among tied merges, those of small clusters go first, as one cluster that grows node by node takes
# quadratic time. This weight on their size is only meant to break ties.
_TIE_BREAK = 1e-12


class _Histograms(NamedTuple):
    """Average linkage. A cluster's sparse histogram fills a linked list of rows, from its leaf's.

    Attributes
    ----------
    keys, counts : (n_nodes, n_samples) arrays
        The keys that occur in a cluster, and how many of its nodes have each.
    used : (n_nodes,) array
        How many columns of each row are filled.
    next_row : (n_nodes,) array
        The row that continues each one, or -1.
    last_row, sizes : (n_leaves,) arrays
        The end of each cluster's list, and its number of nodes.
    table, touched : (n_keys,) arrays
        Scratch: a dense histogram, which is zero between calls, and the keys that are set in it.
    """

    keys: np.ndarray
    counts: np.ndarray
    used: np.ndarray
    next_row: np.ndarray
    last_row: np.ndarray
    sizes: np.ndarray
    table: np.ndarray
    touched: np.ndarray


@inlined
def _tally(linkage: _Histograms, cluster: int, n_touched: int) -> int:
    """Add `cluster`'s histogram to `table`, which has `n_touched` keys; return their new number."""
    row = cluster
    while row >= 0 and linkage.used[row] > 0:
        for column in range(linkage.used[row]):
            key = as_unsigned(linkage.keys[row, column])
            # The entry is kept only if the key is new. Adding the comparison avoids a branch.
            linkage.touched[n_touched] = key
            n_touched += linkage.table[key] == 0
            linkage.table[key] += linkage.counts[row, column]
        row = linkage.next_row[row]
    return n_touched


@implements(pair_costs, _Histograms)
def _distances(linkage: _Histograms, cluster: int, others: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` one minus the mean co-assignment of `cluster` with each of `others`."""
    n_touched = _tally(linkage, cluster, as_index(0))
    for position in range(len(others)):
        row = others[position]
        n_together = 0.0
        while row >= 0 and linkage.used[row] > 0:
            keys = linkage.keys[row]
            counts = linkage.counts[row]
            for column in range(linkage.used[row]):
                n_together += np.float64(linkage.table[as_unsigned(keys[column])]) * counts[column]
            row = linkage.next_row[row]
        n_pairs = linkage.sizes[cluster] * linkage.sizes[others[position]]
        n_samples = linkage.keys.shape[1]
        distance = 1 - n_together / (n_pairs * n_samples)
        out[position] = distance + _TIE_BREAK * np.sqrt(n_pairs)
    for key in linkage.touched[:n_touched]:
        linkage.table[key] = 0


@inner
def _store(linkage: _Histograms, cluster: int, n_touched: int) -> None:
    """Move the `n_touched` keys of `table` to `cluster`'s rows, of which there must be enough."""
    row = cluster
    n_written = 0
    while row >= 0:
        linkage.used[row] = min(n_touched - n_written, linkage.keys.shape[1])
        if linkage.used[row] == 0:
            break
        for column in range(linkage.used[row]):
            key = linkage.touched[n_written + column]
            linkage.keys[row, column] = key
            linkage.counts[row, column] = linkage.table[key]
            linkage.table[key] = 0
        n_written += linkage.used[row]
        row = linkage.next_row[row]


@implements(fuse, _Histograms)
def _fuse(linkage: _Histograms, cluster: int, other: int) -> None:
    """Add the histogram and the rows of `other` to those of `cluster`."""
    n_touched = _tally(linkage, cluster, as_index(0))
    n_touched = _tally(linkage, other, n_touched)
    linkage.next_row[linkage.last_row[cluster]] = other
    linkage.last_row[cluster] = linkage.last_row[other]
    _store(linkage, cluster, n_touched)


@inner
def _fill(linkage: _Histograms, votes: Votes, order: np.ndarray, bounds: np.ndarray) -> None:
    """Give each leaf of an empty `linkage` the histogram of its nodes' `votes`.

    The nodes of leaf k are `order[bounds[k] : bounds[k + 1]]`.
    """
    n_leaves = len(bounds) - 1
    spare_row = n_leaves
    for leaf in range(n_leaves):
        n_touched = as_index(0)
        for node in order[bounds[leaf] : bounds[leaf + 1]]:
            for key in votes.keys[node]:
                if key > 0:
                    # As in `_tally`, adding the comparison avoids a branch.
                    linkage.touched[n_touched] = key
                    n_touched += linkage.table[key] == 0
                    linkage.table[key] += 1
        n_extra_rows = (n_touched - 1) // votes.keys.shape[1]
        for _ in range(n_extra_rows):
            linkage.next_row[linkage.last_row[leaf]] = spare_row
            linkage.last_row[leaf] = spare_row
            spare_row += 1
        _store(linkage, leaf, n_touched)


@kernel
def _agreements(votes: Votes, graph: Graph) -> np.ndarray:
    """Count, for each of `graph.edges()`, the samples whose `votes` keep its two ends together."""
    counts = np.empty(len(graph.indices), np.int32)
    for node in range(len(votes.keys)):
        for edge in edges_of(graph, node):
            head_keys = votes.keys[node]
            tail_keys = votes.keys[neighbour_at(graph, edge)]
            count = 0
            for sample in range(len(head_keys)):
                # Adding the comparison avoids a branch.
                count += (head_keys[sample] == tail_keys[sample]) & (head_keys[sample] > 0)
            counts[edge] = count
    return counts


@kernel
def _closest(indptr: np.ndarray, indices: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the column of each row's highest share if that is over half, and else the row.

    `indptr`, `indices` and `shares` are the arrays of a square CSR matrix.
    """
    closest = np.arange(len(indptr) - 1)
    for row in range(len(closest)):
        highest = 0.5
        for entry in range(indptr[row], indptr[row + 1]):
            if shares[entry] > highest:
                closest[row] = indices[entry]
                highest = shares[entry]
    return closest


def _leaves(votes: Votes, graph: Graph, cell_size: int) -> np.ndarray:
    """Return each node's leaf: a connected group of nodes that the tree takes as one.

    Neighbours that every sample keeps together are joined first. Then, in rounds, each group under
    `cell_size` joins the neighbour whose border with it is least often cut, if most samples leave
    that uncut.
    """
    n_samples = votes.keys.shape[1]
    heads, tails = graph.edges()
    shares = _agreements(votes, graph) / n_samples
    leaves = components(heads[shares == 1], tails[shares == 1], graph.n_nodes)

    # A round at least doubles the size of the smallest groups that find a neighbour.
    for _ in range(int(np.log2(cell_size))):
        sizes = np.bincount(leaves)
        n_leaves = len(sizes)
        exits_small_leaf = (sizes[leaves[heads]] < cell_size) & (leaves[heads] != leaves[tails])
        heads = heads[exits_small_leaf]
        tails = tails[exits_small_leaf]
        shares = shares[exits_small_leaf]

        # Repeated entries are summed, so this is the mean share along each border.
        leaf_pairs = (leaves[heads], leaves[tails])
        shape = (n_leaves, n_leaves)
        borders = sparse.csr_matrix((shares, leaf_pairs), shape)
        borders.data /= sparse.csr_matrix((np.ones(len(shares)), leaf_pairs), shape).data

        closest = _closest(borders.indptr, borders.indices, borders.data)
        joined = components(np.arange(n_leaves), closest, n_leaves)
        leaves = joined[leaves]
    return leaves


def coassignment_tree(
    samples: np.ndarray, graph: Graph, min_size: int = 1, cell_size: int = 1, n_clusters: int = 1
) -> Tree:
    """Merge neighbouring nodes by average linkage; a cost is one minus the mean co-assignment.

    Parameters
    ----------
    samples : (n_samples, n_nodes) array
        The labels of each sample, with -1 for a node that it lacks.
    graph
        Only neighbours merge.
    min_size
        Clusters of fewer nodes merge before all others, as in `agglomerate`.
    cell_size
        Nodes are first joined, at no cost, into groups of about this many. That saves time if the
        tree is to be cut into large parcels: a large cluster that takes in single nodes has to
        score its whole border each time.
    n_clusters
        Merging stops at this many clusters. The last merges take the longest.
    """
    votes = Votes.of(samples)
    leaves = _leaves(votes, graph, cell_size)
    order, bounds = by_parcel(leaves)
    first_nodes = order[bounds[:-1]]
    n_leaves = len(first_nodes)
    # Rows that no histogram needs are never touched, and so take no memory.
    linkage = _Histograms(
        keys=np.empty_like(votes.keys),
        counts=np.empty_like(votes.keys),
        used=np.zeros(graph.n_nodes, np.int32),
        next_row=np.full(graph.n_nodes, -1, np.int32),
        last_row=np.arange(n_leaves, dtype=np.int32),
        sizes=np.diff(bounds).astype(float),
        table=np.zeros(votes.n_keys, np.int32),
        touched=np.empty(votes.n_keys, np.int32),
    )
    _fill(linkage, votes, order, bounds)
    del votes
    leaf_tree = agglomerate(linkage, contract(graph, leaves), n_clusters, min_size)

    # Nodes join their leaf breadth first, so that every cut has connected parcels.
    later_nodes = breadth_first(graph, leaves, first_nodes)[n_leaves:]
    pairs_within_leaves = np.column_stack([first_nodes[leaves[later_nodes]], later_nodes])
    pairs_between_leaves = first_nodes[leaf_tree.pairs]
    return Tree(
        n_leaves=graph.n_nodes,
        pairs=np.vstack([pairs_within_leaves, pairs_between_leaves]),
        costs=np.r_[np.zeros(len(later_nodes)), leaf_tree.costs],
        n_large=leaf_tree.n_large,
    )
