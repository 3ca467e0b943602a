"""Smoothing rows of an array over a graph."""

import numpy as np

from bidsapp.graph.adjacency import Graph, edges_of, neighbour_at
from bidsapp.jit import inner


@inner
def _step(values: np.ndarray, graph: Graph, rate: np.float32, out: np.ndarray) -> None:
    """Write one step of `diffused`, which describes the arguments, to nodes × columns `out`."""
    for node in range(len(values)):
        row = values[node]
        result = out[node]
        degree = graph.indptr[node + 1] - graph.indptr[node]
        kept_share = np.float32(1 - rate * degree)
        for column in range(len(row)):
            result[column] = kept_share * row[column]
        for edge in edges_of(graph, node):
            other = neighbour_at(graph, edge)
            neighbour = values[other]
            for column in range(len(row)):
                result[column] += rate * neighbour[column]


def diffused(values: np.ndarray, graph: Graph, rate: float, n_steps: int = 1) -> np.ndarray:
    """Return the values smoothed by diffusion, as float32.

    Parameters
    ----------
    values : (n_nodes, n_columns) array
        Left unchanged.
    graph
        Which nodes are neighbours.
    rate
        In a step, node i gains `rate` times the sum of xⱼ - xᵢ over its neighbours j.
    n_steps
        The number of steps.
    """
    values = np.ascontiguousarray(values, np.float32)
    for _ in range(n_steps):
        result = np.empty_like(values)
        _step(values, graph, np.float32(rate), result)
        values = result
    return values
