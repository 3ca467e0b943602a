"""How far a connectome should follow a participant's own boundaries.

Where boundaries are displaced, an atlas's parcels mix their neighbours' signals, and the nodes that
are surely a parcel's remove that bias. But in cortex, connectivity also changes within parcels, so
an edge moves with every boundary, and repeats worse. The posterior's parcels are therefore used
only as far as the halves of the data show parcels to be uniform, or agree on the boundaries.
"""

import numpy as np
from scipy import sparse

from bidsapp.arrays import probe_rows, unit_rows
from bidsapp.graph.labels import indicator

# Where trust begins and where it is full. Real scans have a variation over 0.10 and an agreement
# under 0.83; uniform parcels have a variation under 0.03.
_VARIATION, _AGREEMENT = (0.10, 0.04), (0.88, 0.97)


def cores(posterior: sparse.csr_matrix, atlas: np.ndarray) -> sparse.csr_matrix:
    """Return parcels × nodes weights: the posterior, squared to keep doubtful nodes out."""
    return posterior.T.power(2) + np.float32(1e-6) * indicator(atlas)


def _variation(posterior: sparse.csr_matrix, data: np.ndarray) -> float:
    """Return how much of the surest nodes' connectivity repeats but is not their parcel's."""
    sureness = posterior.max(axis=1).toarray().ravel()
    nodes = np.flatnonzero(sureness >= np.median(sureness))
    nodes = nodes[probe_rows(len(nodes))]
    parcels, fitted, left = np.asarray(posterior[nodes].argmax(axis=1)).ravel(), [], []
    both = posterior.T.power(2) @ data, data[nodes]
    for half in zip(*(np.array_split(one, 2, axis=1) for one in both), strict=True):
        means, series = (unit_rows(one - one.mean(axis=1, keepdims=True)) for one in half)
        targets, own = unit_rows(means - means.mean(axis=0)).T, means[parcels]
        fitted.append(np.sum(series * own, axis=1, keepdims=True) * own @ targets)
        left.append(series @ targets - fitted[-1])
    shared = float(np.vdot(*fitted))
    return float(np.vdot(*left)) / shared if shared > 0 else np.inf


def trust_in(posterior: sparse.csr_matrix, data: np.ndarray, moves: list[np.ndarray]) -> float:
    """Return the posterior's share, from nodes × volumes and each half's change to the atlas."""
    if data.shape[1] < 8:
        return 0.0
    agreement = 2 * np.vdot(*moves) / (sum(np.vdot(one, one) for one in moves) + 1e-12)
    evidence = (_variation(posterior, data), _VARIATION), (agreement, _AGREEMENT)
    return float(np.clip(max((x - none) / (full - none) for x, (none, full) in evidence), 0, 1))
