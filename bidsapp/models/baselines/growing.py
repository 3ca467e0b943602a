"""Growing regions from seeds, most similar node first (Blumensath et al. 2013)."""

import heapq

import numpy as np

from bidsapp.graph.adjacency import Graph, edges_of
from bidsapp.jit import as_index, inner, kernel


@inner
def _distance(data: np.ndarray, first: int, second: int) -> float:
    """Return the Euclidean distance of the rows `first` and `second` of nodes × volumes."""
    total = 0.0
    for volume in range(data.shape[1]):
        total += (data[first, volume] - data[second, volume]) ** 2
    return np.sqrt(total)


@kernel
def edge_lengths(data: np.ndarray, graph: Graph) -> np.ndarray:
    """Return the distance between the two ends of each of `graph.edges()`, in that order.

    `data` is nodes × volumes.
    """
    lengths = np.empty(len(graph.indices))
    for node in range(len(data)):
        for edge in edges_of(graph, node):
            lengths[edge] = _distance(data, node, as_index(graph.indices[edge]))
    return lengths


@kernel
def grow_regions(data: np.ndarray, graph: Graph, seeds: np.ndarray) -> np.ndarray:
    """Grow all regions at once: the next node is the bordering one most like a region's seed.

    Parameters
    ----------
    data : (n_nodes, n_volumes) array
    graph
        Which nodes are neighbours.
    seeds : (n_regions,) int64 array
        The first node of each region.

    Returns
    -------
    labels : (n_nodes,) array
        Each node's region, as a position in `seeds`, or -1 if no region reaches it.
    """
    labels = np.full(len(data), -1, np.int32)
    # A heap of (distance to the seed, node, region). A negative distance puts the seeds first.
    frontier = [(-1.0, seeds[region], region) for region in range(len(seeds))]
    heapq.heapify(frontier)
    while frontier:
        _, node, region = heapq.heappop(frontier)
        if labels[node] < 0:
            labels[node] = region
            for neighbour in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
                if labels[neighbour] < 0:
                    distance = _distance(data, as_index(neighbour), seeds[region])
                    heapq.heappush(frontier, (distance, as_index(neighbour), region))
    return labels
