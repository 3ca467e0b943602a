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
    correlations, mean_squares = _mean_correlations(runs, sample.nodes, shells)

    squares = np.arange(1.0, len(shells) + 1) ** 2
    if on_a_line:
        counts = np.full(len(shells), 2.0)
    else:
        counts = np.array([shell.nnz for shell in shells]) / len(sample.nodes)
        squares[1:] *= _SQUARED_STEP
    return Lags(
        squares=squares, correlations=correlations, counts=counts, mean_squares=mean_squares
    )


def _mean_correlations(
    runs: Sequence[Run], centres: np.ndarray, shells: list[sparse.csr_matrix]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `correlations` and `mean_squares` of `Lags`, for the nodes around some centres.

    Parameters
    ----------
    runs
        The data, each nodes × volumes.
    centres : (n_centres,) array
        The sampled nodes.
    shells
        For each lag, centres × nodes: 1 where a node is that far from a centre.
    """
    # Only the nodes that occur in a pair are read.
    shell_nodes = [shell.indices for shell in shells]
    used_nodes = np.flatnonzero(np.bincount(np.concatenate([centres, *shell_nodes])))
    shells = [shell[:, used_nodes] for shell in shells]
    nearest_pairs = [shell.tocoo() for shell in shells[:2]]

    products = np.zeros(len(shells))
    squares = np.zeros(len(nearest_pairs))
    for run in runs:
        # Each pair's sum over either half of the volumes.
        pair_sums = [np.zeros((2, pairs.nnz)) for pairs in nearest_pairs]
        for volumes in run.windows(LONGEST_WINDOW):
            window = run.window(volumes)
            series = window.rows(used_nodes)
            centre_series = window.rows(centres)
            for lag, shell in enumerate(shells):
                products[lag] += np.sum(centre_series * (shell @ series), dtype=float)
            for pairs, sums in zip(nearest_pairs, pair_sums, strict=True):
                halves = np.array_split(centre_series[pairs.row] * series[pairs.col], 2, axis=1)
                sums[0] += halves[0].sum(axis=1)
                sums[1] += halves[1].sum(axis=1)
        # Runs are squared one by one. In a group each has other boundaries, and their mean would
        # blur those as smooth noise does.
        run_weight = run.weight * run.n_volumes
        for lag, (first, second) in enumerate(pair_sums):
            squares[lag] += run_weight * np.mean(first * second) / (run_weight / 2) ** 2

    n_volumes = sum(run.weight * run.n_volumes for run in runs)
    n_pairs = np.array([shell.nnz for shell in shells])
    return products / (n_pairs * n_volumes), squares / n_volumes
