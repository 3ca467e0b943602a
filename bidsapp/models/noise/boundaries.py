"""A test of whether labels mark any boundaries in data that they were not fitted to."""

import numpy as np
from scipy import special

from bidsapp.arrays import N_PROBES, standard_error
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.axes import along, edge_axes
from bidsapp.models.noise.residuals import Probes

# Pairs of nodes up to this many steps apart are compared.
_N_STEPS = 6
# Volumes are autocorrelated, so they are tested in blocks.
_SHORTEST_BLOCK, _MOST_BLOCKS = 4, 20
_ALPHA = 0.01


def marks_boundaries(data: np.ndarray, graph: Graph, labels: np.ndarray) -> bool:
    """Test whether pairs of nodes × volumes `data` are more alike within parcels than between.

    Pairs of equal displacement are compared. So on a grid, noise that is the same everywhere passes
    only by chance, however it is correlated.
    """
    axes, contrast = edge_axes(graph), np.zeros(data.shape[1])
    n_blocks = min(len(contrast) // _SHORTEST_BLOCK, _MOST_BLOCKS)
    if n_blocks < 2:
        return False
    for axis in np.unique(axes):
        probes = Probes(along(graph, axes == axis), N_PROBES, _N_STEPS)
        centres = data[probes.nodes]
        for pairs in (shell.tocoo() for shell in probes.shells if shell.nnz):
            within = labels[probes.nodes[pairs.row]] == labels[pairs.col]
            pairs.data = (within - within.mean()).astype(data.dtype)
            contrast += np.sum(centres * (pairs @ data), axis=0)
    means = np.array([block.mean() for block in np.array_split(contrast, n_blocks)])
    return bool(means.mean() > special.stdtrit(n_blocks - 1, 1 - _ALPHA) * standard_error(means))
