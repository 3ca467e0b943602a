"""Whether an inferred number of parcels is more than the work of noise.

The calibration takes a tail in the correlation over distance for signal. Noise can have one too:
from a filter that is not Gaussian, from two sources of different smoothness, or across folds.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from bidsapp.arrays import N_PROBES
from bidsapp.graph.adjacency import Graph, subgraph
from bidsapp.graph.axes import along, edge_axes
from bidsapp.graph.labels import count_parcels, pieces, random_parcels
from bidsapp.models.calibration.features import Features
from bidsapp.models.calibration.residuals import Probes
from bidsapp.models.calibration.settings import BOLD_SIGNAL_SHARE
from bidsapp.models.calibration.spatial import SpatialNoise
from bidsapp.models.calibration.starts import Hierarchy, with_moved_boundaries
from bidsapp.models.problem import Problem
from bidsapp.models.runs import Run

# The test needs no more than one region of this many nodes and parcels, and this many volumes.
_N_NODES, _N_PARCELS, _MOST_VOLUMES = 5000, 30, 800
# Pairs of nodes up to this many steps apart are compared.
_N_STEPS = 6
# Volumes are autocorrelated, so they are tested in blocks.
_SHORTEST_BLOCK, _MOST_BLOCKS = 4, 20
_ALPHA = 0.01


def _contrast_by_volume(data: np.ndarray, graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Sum products within parcels less those between, over pairs of equal displacement."""
    axes, contrast = edge_axes(graph), np.zeros(data.shape[1])
    for axis in np.unique(axes):
        probes = Probes(along(graph, axes == axis), N_PROBES, _N_STEPS)
        for pairs in (shell.tocoo() for shell in probes.shells if shell.nnz):
            within = labels[probes.nodes[pairs.row]] == labels[pairs.col]
            pairs.data = within - within.mean()
            contrast += np.sum(data[probes.nodes] * (pairs @ data), axis=0)
    return contrast


def holds_in_new_data(runs: Sequence[Run], graph: Graph, n_parcels: int) -> bool:
    """Test on the later volumes whether parcels of the earlier ones mark any boundaries.

    On a grid, noise that is the same everywhere passes only by chance, however it is correlated.
    """
    n_regions = max(min(graph.n_nodes // _N_NODES, n_parcels // _N_PARCELS), 1)
    regions = random_parcels(graph, n_regions, np.random.default_rng(0))
    nodes = np.flatnonzero(regions == np.bincount(regions).argmax())
    length = -(-_MOST_VOLUMES // len(runs))
    data = np.hstack([run.window(slice(length)).rows(nodes) for run in runs])
    n_blocks = min(data.shape[1] // 2 // _SHORTEST_BLOCK, _MOST_BLOCKS)
    if n_blocks < 2:
        return False
    earlier, later = (Run.standardised(half).rows() for half in np.array_split(data, 2, axis=1))
    region, count = subgraph(graph, nodes), max(n_parcels * len(nodes) // graph.n_nodes, 2)
    features = Features(earlier, np.full(earlier.shape[1], 1 / BOLD_SIGNAL_SHARE))
    labels = with_moved_boundaries(
        features, region, Hierarchy.of_nodes(features, region).cut(count)
    )
    contrast = _contrast_by_volume(later, region, labels)
    means = np.array([block.mean() for block in np.array_split(contrast, n_blocks)])
    return bool(means.mean() > special.stdtrit(n_blocks - 1, 1 - _ALPHA) * stats.sem(means))


def warn_if_unsupported(problem: Problem, spatial: SpatialNoise, n_parcels: int) -> None:
    if n_parcels == count_parcels(pieces(problem.graph)):
        warnings.warn(
            "The data show no parcels beyond what smooth noise would, so each piece of the "
            "mask is one parcel. Set n_parcels to divide it all the same.",
            stacklevel=7,
        )
    elif spatial.may_be_folds or not holds_in_new_data(problem.runs, problem.graph, n_parcels):
        warnings.warn(
            "The data show little structure beyond what smooth noise would, so the "
            f"{n_parcels} parcels may hold nothing. Trust them only if their held-out DCBC, which "
            "the command reports, is well above 0.",
            stacklevel=7,
        )
