"""The correlation of nodes that are one, two and more steps apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
    """Measure them around a sample of nodes. `graph` may have the edges of only one axis."""
    probes = Probes(graph, N_PROBES if on_a_line else N_CENTRES, _N_LAGS)
    shells = [shell for shell in probes.shells if shell.nnz]
    nodes = np.unique(np.concatenate([probes.nodes, *(shell.indices for shell in shells)]))
    shells = [shell[:, nodes] for shell in shells]
    nearest = [shell.tocoo() for shell in shells[:2]]

    products = np.zeros(len(shells))
    by_half = [np.zeros((2, pairs.nnz)) for pairs in nearest]
    for run in runs:
        for volumes in run.windows(LONGEST_WINDOW):
            window = run.window(volumes)
            rows = window.rows(nodes)
            centres = window.rows(probes.nodes)
            products += [np.sum(centres * (shell @ rows), dtype=float) for shell in shells]
            for pairs, totals in zip(nearest, by_half, strict=True):
                halves = np.array_split(centres[pairs.row] * rows[pairs.col], 2, axis=1)
                totals += [half.sum(axis=1) for half in halves]

    n_volumes = sum(run.weight * run.n_volumes for run in runs)
    n_pairs = np.array([shell.nnz for shell in shells])
    correlations = products / (n_pairs * n_volumes)
    mean_squares = np.array([np.mean(first * second) for first, second in by_half])
    mean_squares /= (n_volumes / 2) ** 2
    squares = np.arange(1.0, len(shells) + 1) ** 2
    if on_a_line:
        return Lags(squares, correlations, np.full(len(shells), 2.0), mean_squares)
    squares[1:] *= _SQUARED_STEP
    return Lags(squares, correlations, n_pairs / len(probes.nodes), mean_squares)
