"""Growing regions from seeds, most similar node first (Blumensath et al. 2013)."""

import heapq

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.jit import as_index, inner, kernel


@inner
def _distance(data: np.ndarray, first: int, second: int) -> float:
    """Return the Euclidean distance of two rows of nodes × volumes."""
    total = 0.0
    for t in range(data.shape[1]):
        total += (data[first, t] - data[second, t]) ** 2
    return np.sqrt(total)


@kernel
def edge_lengths(data: np.ndarray, graph: Graph) -> np.ndarray:
    """Return the distance between the rows at the two ends of each of `graph.edges()`."""
    lengths = np.empty(len(graph.indices))
    for node in range(len(data)):
        for edge in range(graph.indptr[node], graph.indptr[node + 1]):
            lengths[edge] = _distance(data, node, as_index(graph.indices[edge]))
    return lengths


@kernel
def grow_regions(data: np.ndarray, graph: Graph, seeds: np.ndarray) -> np.ndarray:
    """Label the rows of `data` (nodes × volumes) by the position in `seeds` of their region."""
    labels = np.full(len(data), -1, np.int32)
    frontier = [(-1.0, seeds[region], region) for region in range(len(seeds))]
    heapq.heapify(frontier)
    while frontier:
        _, node, region = heapq.heappop(frontier)
        if labels[node] < 0:
            labels[node] = region
            for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
                if labels[other] < 0:
                    distance = _distance(data, as_index(other), seeds[region])
                    heapq.heappush(frontier, (distance, as_index(other), region))
    return labels
