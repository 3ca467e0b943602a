"""Smoothing rows of an array over a graph."""

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.jit import inner


@inner
def _step(values: np.ndarray, graph: Graph, rate: np.float32, out: np.ndarray) -> None:
    """Write to `out` each row of `values`, plus `rate` times its differences to its neighbours."""
    for node in range(len(values)):
        row, result = values[node], out[node]
        kept = np.float32(1 - rate * (graph.indptr[node + 1] - graph.indptr[node]))
        for column in range(len(row)):
            result[column] = kept * row[column]
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            neighbour = values[other]
            for column in range(len(row)):
                result[column] += rate * neighbour[column]


def diffused(values: np.ndarray, graph: Graph, rate: float, n_steps: int = 1) -> np.ndarray:
    """Return float32 nodes × columns after steps in which each edge carries `rate` of the gap."""
    values = np.ascontiguousarray(values, np.float32)
    for _ in range(n_steps):
        result = np.empty_like(values)
        _step(values, graph, np.float32(rate), result)
        values = result
    return values
