"""Evidence accumulation (Fred and Jain 2005) without the nodes × nodes matrix.

The mean co-assignment of two clusters is the inner product of their histograms over every
(sample, label) pair, divided by their sizes and the number of samples.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.agglomerate import Tree, agglomerate, fuse, pair_costs
from bidsapp.graph.coassignment import Votes
from bidsapp.graph.labels import breadth_first, by_parcel, components, contract
from bidsapp.jit import as_index, implements, inlined, inner, kernel


class _Histograms(NamedTuple):
    """Average linkage. A cluster's sparse histogram fills a chain of rows, from that of its leaf.

    `keys` and `counts` are rows × samples, and `used[row]` of a row's columns are filled.
    `next_row` and `last_row` chain a cluster's rows. `table` (a count per key, zero between calls)
    and `touched` (the keys that are set in it) are scratch.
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
    """Add a cluster's histogram to `table`, and return the new number of `touched` keys."""
    row = cluster
    while row >= 0 and linkage.used[row] > 0:
        for column in range(linkage.used[row]):
            key = linkage.keys[row, column]
            linkage.touched[n_touched] = key
            n_touched += linkage.table[key] == 0
            linkage.table[key] += linkage.counts[row, column]
        row = linkage.next_row[row]
    return n_touched


@implements(pair_costs, _Histograms)
def _distances(linkage: _Histograms, cluster: int, others: np.ndarray, out: np.ndarray) -> None:
    """Write one less the share of samples and pairs of nodes that have one parcel."""
    n_touched = _tally(linkage, cluster, as_index(0))
    for position in range(len(others)):
        row, shared = others[position], 0.0
        while row >= 0 and linkage.used[row] > 0:
            keys, counts = linkage.keys[row], linkage.counts[row]
            for column in range(linkage.used[row]):
                shared += np.float64(linkage.table[np.uint32(keys[column])]) * counts[column]
            row = linkage.next_row[row]
        n_pairs = linkage.sizes[cluster] * linkage.sizes[others[position]]
        distance = 1 - shared / (n_pairs * linkage.keys.shape[1])
        # Among ties, small clusters go first: one cluster growing node by node is quadratic.
        out[position] = distance + 1e-12 * np.sqrt(n_pairs)
    for key in linkage.touched[:n_touched]:
        linkage.table[key] = 0


@inner
def _store(linkage: _Histograms, cluster: int, n_touched: int) -> None:
    """Move the histogram in `table` to a cluster's rows, of which there are enough."""
    row, written = cluster, 0
    while row >= 0:
        linkage.used[row] = min(n_touched - written, linkage.keys.shape[1])
        if linkage.used[row] == 0:
            break
        for column in range(linkage.used[row]):
            key = linkage.touched[written + column]
            linkage.keys[row, column], linkage.counts[row, column] = key, linkage.table[key]
            linkage.table[key] = 0
        written += linkage.used[row]
        row = linkage.next_row[row]


@implements(fuse, _Histograms)
def _fuse(linkage: _Histograms, cluster: int, other: int) -> None:
    """Give `cluster` the votes and the rows of both."""
    n_touched = _tally(linkage, other, _tally(linkage, cluster, as_index(0)))
    linkage.next_row[linkage.last_row[cluster]] = other
    linkage.last_row[cluster] = linkage.last_row[other]
    _store(linkage, cluster, n_touched)


@inner
def _fill(linkage: _Histograms, votes: Votes, order: np.ndarray, bounds: np.ndarray) -> None:
    """Count the votes of each leaf k, whose nodes are `order[bounds[k]:bounds[k+1]]`."""
    spare_row = len(bounds) - 1
    for leaf in range(len(bounds) - 1):
        n_touched = as_index(0)
        for node in order[bounds[leaf] : bounds[leaf + 1]]:
            for key in votes.keys[node]:
                if key > 0:
                    linkage.touched[n_touched] = key
                    n_touched += linkage.table[key] == 0
                    linkage.table[key] += 1
        for _ in range((n_touched - 1) // votes.keys.shape[1]):
            linkage.next_row[linkage.last_row[leaf]] = linkage.last_row[leaf] = spare_row
            spare_row += 1
        _store(linkage, leaf, n_touched)


@kernel
def _agreements(votes: Votes, graph: Graph) -> np.ndarray:
    """Count the samples that keep the two ends together, for each of `graph.edges()`."""
    counts = np.empty(len(graph.indices), np.int32)
    for node in range(len(votes.keys)):
        for edge in range(graph.indptr[node], graph.indptr[node + 1]):
            ours, theirs, count = votes.keys[node], votes.keys[graph.indices[edge]], 0
            for column in range(len(ours)):
                count += (ours[column] == theirs[column]) & (ours[column] > 0)
            counts[edge] = count
    return counts


@kernel
def _closest(indptr: np.ndarray, indices: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the column of each sparse row's highest share if that is over half, else the row."""
    closest = np.arange(len(indptr) - 1)
    for row in range(len(closest)):
        highest = 0.5
        for entry in range(indptr[row], indptr[row + 1]):
            if shares[entry] > highest:
                closest[row], highest = indices[entry], shares[entry]
    return closest


def _leaves(votes: Votes, graph: Graph, cell_size: int) -> np.ndarray:
    """Join neighbours that every sample keeps together, then grow those groups to `cell_size`.

    In each round, a small group joins the neighbour whose border with it is least often cut, if
    most samples leave that uncut.
    """
    (heads, tails), shares = graph.edges(), _agreements(votes, graph) / votes.keys.shape[1]
    leaves = components(heads[shares == 1], tails[shares == 1], graph.n_nodes)
    for _ in range(int(np.log2(cell_size))):
        sizes = np.bincount(leaves)
        due = (sizes[leaves[heads]] < cell_size) & (leaves[heads] != leaves[tails])
        heads, tails, shares = heads[due], tails[due], shares[due]
        ends, shape = (leaves[heads], leaves[tails]), (len(sizes),) * 2
        borders = sparse.csr_matrix((shares, ends), shape)
        borders.data /= sparse.csr_matrix((np.ones(len(shares)), ends), shape).data
        closest = _closest(borders.indptr, borders.indices, borders.data)
        leaves = components(np.arange(len(sizes)), closest, len(sizes))[leaves]
    return leaves


def coassignment_tree(
    samples: np.ndarray, graph: Graph, min_size: int = 1, cell_size: int = 1
) -> Tree:
    """Merge neighbours by average linkage; a cost is one minus the mean co-assignment.

    A large cluster that takes in single nodes prices its whole border each time. So for cuts into
    large parcels, nodes can first be joined, at no cost, into cells of about `cell_size`.
    """
    votes = Votes.of(samples)
    leaves = _leaves(votes, graph, cell_size)
    order, bounds = by_parcel(leaves)
    firsts = order[bounds[:-1]]
    # Rows that no histogram needs are never touched, and so take no memory.
    linkage = _Histograms(
        keys=np.empty_like(votes.keys),
        counts=np.empty_like(votes.keys),
        used=np.zeros(graph.n_nodes, np.int32),
        next_row=np.full(graph.n_nodes, -1, np.int32),
        last_row=np.arange(len(firsts), dtype=np.int32),
        sizes=np.diff(bounds).astype(float),
        table=np.zeros(votes.n_keys, np.int32),
        touched=np.empty(votes.n_keys, np.int32),
    )
    _fill(linkage, votes, order, bounds)
    del votes
    tree = agglomerate(linkage, contract(graph, leaves), min_size=min_size)
    # Nodes join their leaf breadth first, so that every cut has connected parcels.
    others = breadth_first(graph, leaves, firsts)[len(firsts) :]
    pairs = np.vstack([np.column_stack([firsts[leaves[others]], others]), firsts[tree.pairs]])
    return Tree(graph.n_nodes, pairs, np.r_[np.zeros(len(others)), tree.costs], tree.n_large)
