"""A test of whether labels mark any boundaries in data that they were not fitted to."""

import numpy as np
from scipy import special

from bidsapp.arrays import N_PROBES, standard_error
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.axes import along, edge_axes
from bidsapp.models.noise.residuals import Probes

# Pairs of nodes up to this many steps apart are compared.
_N_STEPS = 6
# Volumes are autocorrelated, so they are tested in blocks of at least this many.
_SHORTEST_BLOCK = 4
# Longer runs get longer blocks, which are closer to independent.
_MOST_BLOCKS = 20
# The level of the one-sided t-test over the blocks.
_ALPHA = 0.01


def marks_boundaries(data: np.ndarray, graph: Graph, labels: np.ndarray) -> bool:
    """Test whether pairs of nodes are more alike within parcels than between them.

    Pairs of equal displacement are compared. So on a grid, noise that is the same everywhere passes
    only by chance, however it is correlated.

    Parameters
    ----------
    data : (n_nodes, n_volumes) array
        Standardised series, to which the labels were not fitted.
    graph
        The nodes' neighbours.
    labels : (n_nodes,) array
        Each node's parcel.
    """
    n_blocks = min(data.shape[1] // _SHORTEST_BLOCK, _MOST_BLOCKS)
    if n_blocks < 2:
        return False
    contrast = _within_less_between(data, graph, labels)
    block_means = np.array([block.mean() for block in np.array_split(contrast, n_blocks)])
    critical_t = special.stdtrit(n_blocks - 1, 1 - _ALPHA)
    return bool(block_means.mean() > critical_t * standard_error(block_means))


def _within_less_between(data: np.ndarray, graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Return, for each volume, a contrast of the pairs' products within and between parcels.

    `data` is nodes × volumes, and `labels` has one entry per node.
    """
    axes = edge_axes(graph)
    contrast = np.zeros(data.shape[1])
    for axis in np.unique(axes):
        sample = Probes(along(graph, axes == axis), N_PROBES, _N_STEPS)
        centres = data[sample.nodes]
        for shell in sample.shells:
            if shell.nnz == 0:
                continue
            pairs = shell.tocoo()
            is_within = labels[sample.nodes[pairs.row]] == labels[pairs.col]
            # The weights sum to 0, so what all pairs at this displacement share cancels.
            pairs.data = (is_within - is_within.mean()).astype(data.dtype)
            contrast += np.sum(centres * (pairs @ data), axis=0)
    return contrast
