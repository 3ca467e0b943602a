"""The correlation of nodes that are one, two and more steps apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.arrays import N_PROBES
from bidsapp.graph.adjacency import Graph
from bidsapp.models.core.runs import Run
from bidsapp.models.noise.residuals import N_CENTRES, Probes
from bidsapp.models.noise.timecourses import LONGEST_WINDOW

# Steps at which the correlation is measured: past the core of data smoothed by four voxels.
_N_LAGS = 8
# On a mesh of triangles, nodes k > 1 steps apart have a mean squared distance of about 0.85 k².
_SQUARED_STEP = 0.85


class Lags(NamedTuple):
    """What was measured along one axis of a grid, or in all directions of a mesh.

    Attributes
    ----------
    squares : (n_lags,) array
        The squared distance of nodes 1, 2, ... steps apart.
    correlations : (n_lags,) array
        Their mean correlation.
    counts : (n_lags,) array
        How many nodes are that far from a node.
    mean_squares : (2,) array
        The mean squared correlation at one and two steps, free of sampling error: it is the product
        of the correlations in two halves of the volumes. An axis of two nodes has only the first.
    """

    squares: np.ndarray
    correlations: np.ndarray
    counts: np.ndarray
    mean_squares: np.ndarray


def measure_lags(runs: Sequence[Run], graph: Graph, on_a_line: bool) -> Lags:
    """Measure the correlations around a sample of nodes.

    Parameters
    ----------
    runs
        The data, each nodes × volumes.
    graph
        The edges along which steps are counted.
    on_a_line
        Whether those are the edges of one axis of a grid, and not those of a mesh.
    """
    n_centres = N_PROBES if on_a_line else N_CENTRES
    sample = Probes(graph, n_centres, _N_LAGS)
    shells = [shell for shell in sample.shells if shell.nnz]
    products, pair_products = _summed_products(runs, sample.nodes, shells)

    n_volumes = sum(run.weight * run.n_volumes for run in runs)
    n_pairs = np.array([shell.nnz for shell in shells])
    correlations = products / (n_pairs * n_volumes)
    mean_squares = np.array([np.mean(first * second) for first, second in pair_products])
    mean_squares /= (n_volumes / 2) ** 2

    squares = np.arange(1.0, len(shells) + 1) ** 2
    if on_a_line:
        counts = np.full(len(shells), 2.0)
    else:
        counts = n_pairs / len(sample.nodes)
        squares[1:] *= _SQUARED_STEP
    return Lags(
        squares=squares, correlations=correlations, counts=counts, mean_squares=mean_squares
    )


def _summed_products(
    runs: Sequence[Run], centres: np.ndarray, shells: list[sparse.csr_matrix]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Sum the products of the centres' series with those of the nodes around them.

    Parameters
    ----------
    runs
        The data, each nodes × volumes.
    centres : (n_centres,) array
        The sampled nodes.
    shells
        For each lag, centres × nodes: 1 where a node is that far from a centre.

    Returns
    -------
    products : (n_lags,) array
        The sum over all pairs and volumes.
    pair_products : list of (2, n_pairs) arrays
        For the first two lags, each pair's sum over either half of the volumes.
    """
    # Only the nodes that occur in a pair are read.
    shell_nodes = [shell.indices for shell in shells]
    used_nodes = np.unique(np.concatenate([centres, *shell_nodes]))
    shells = [shell[:, used_nodes] for shell in shells]
    nearest_pairs = [shell.tocoo() for shell in shells[:2]]

    products = np.zeros(len(shells))
    pair_products = [np.zeros((2, pairs.nnz)) for pairs in nearest_pairs]
    for run in runs:
        for volumes in run.windows(LONGEST_WINDOW):
            window = run.window(volumes)
            series = window.rows(used_nodes)
            centre_series = window.rows(centres)
            for lag, shell in enumerate(shells):
                products[lag] += np.sum(centre_series * (shell @ series), dtype=float)
            for pairs, totals in zip(nearest_pairs, pair_products, strict=True):
                halves = np.array_split(centre_series[pairs.row] * series[pairs.col], 2, axis=1)
                totals[0] += halves[0].sum(axis=1)
                totals[1] += halves[1].sum(axis=1)
    return products, pair_products
