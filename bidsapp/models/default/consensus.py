"""Step 5: one parcellation from many, by evidence accumulation (Fred and Jain 2005)."""

from dataclasses import replace

import numpy as np

from bidsapp.graph.average_linkage import coassignment_tree
from bidsapp.models.default.constants import SIZE_BOUNDS
from bidsapp.models.default.posterior import Posterior
from bidsapp.models.default.starts import Starts

# Bounds follow the median, which moves as they are enforced. A few tries settle it.
_MOST_TRIES = 6


def consensus(samples: np.ndarray, starts: Starts, is_atlas: bool) -> np.ndarray:
    """Return the connected parcels that samples × nodes agree on, as many as the median one has.

    Their boundaries then climb the posterior, which undoes the early mistakes of greedy linkage.
    """
    posterior, min_size = starts.posterior, starts.min_size.forbidden
    n_parcels = int(np.median(samples.max(axis=1))) + 1
    tree = coassignment_tree(samples, posterior.graph, min_size)
    labels = posterior.optimised(
        tree.cut(n_parcels) if tree.n_large >= n_parcels else samples[-1], min_size
    )
    return _within_bounds(labels, posterior, min_size) if is_atlas or starts.evenness else labels


def _within_bounds(labels: np.ndarray, posterior: Posterior, min_size: int) -> np.ndarray:
    """Move boundaries until sizes lie within `SIZE_BOUNDS`, islands aside."""
    possible = np.arange(len(labels) + 1)
    for _ in range(_MOST_TRIES):
        sizes = np.bincount(labels)
        low, high = np.median(sizes) * np.array(SIZE_BOUNDS)
        if low <= sizes.min() and sizes.max() <= high:
            break
        excess = np.maximum(1.2 * low - possible, 0) + np.maximum(possible - 0.95 * high, 0)
        weights = posterior.prior.log_size_weight - 1e4 * excess**2
        walled = replace(posterior, prior=posterior.prior._replace(log_size_weight=weights))
        labels = walled.optimised(labels, min_size)
    return labels
