"""Step 5: one parcellation from many, by evidence accumulation (Fred and Jain 2005)."""

from dataclasses import replace

import numpy as np

from bidsapp.graph.average_linkage import coassignment_tree
from bidsapp.models.default.constants import FINAL_PASSES, SIZE_BOUNDS
from bidsapp.models.default.posterior import Posterior
from bidsapp.models.default.starts import Starts

# Bounds on sizes follow the median, which moves as they are enforced. A few tries settle it.
_MOST_TRIES = 6
# Nats for each squared node beyond the bounds: steep, so as to outweigh the likelihood.
_EXCESS_COST = 1e4


def consensus(samples: np.ndarray, starts: Starts, is_atlas: bool) -> np.ndarray:
    """Return the connected parcels that the samples agree on, as many as the median sample has.

    Neighbours are merged by how often the samples keep them together. The boundaries are then
    optimised under the posterior, which undoes the early mistakes of that greedy merging.

    Parameters
    ----------
    samples : (n_samples, n_nodes) array
        The labels that the chains drew.
    starts
        It has the posterior, and the minimum size.
    is_atlas
        Keep sizes within `SIZE_BOUNDS` even if the data needed no prior on sizes.

    Returns
    -------
    (n_nodes,) array
        Each node's parcel.
    """
    posterior = starts.posterior
    min_size = starts.min_size.forbidden
    n_parcels = int(np.median(samples.max(axis=1))) + 1
    # One merge beyond the cut tells whether parcels under the minimum size are left at it.
    tree = coassignment_tree(samples, posterior.graph, min_size, n_clusters=max(n_parcels - 1, 1))
    # Merging away the parcels under the minimum size can leave too few. A sample then stands in.
    labels = tree.cut(n_parcels) if tree.n_large >= n_parcels else samples[-1]
    labels = posterior.optimised(labels, min_size, FINAL_PASSES)
    if is_atlas or starts.evenness != 0:
        labels = _within_bounds(labels, posterior, min_size)
    return labels


def _within_bounds(labels: np.ndarray, posterior: Posterior, min_size: int) -> np.ndarray:
    """Move the boundaries of (n_nodes,) `labels` until sizes lie within `SIZE_BOUNDS`.

    A parcel that is a whole connected part of the graph cannot change, and may stay outside them.
    """
    possible_sizes = np.arange(len(labels) + 1)
    for _ in range(_MOST_TRIES):
        sizes = np.bincount(labels)
        smallest, largest = np.median(sizes) * np.array(SIZE_BOUNDS)
        if smallest <= sizes.min() and sizes.max() <= largest:
            break
        # In whole nodes: a fraction of one would cost too little to move it.
        n_too_few = np.maximum(np.ceil(smallest) - possible_sizes, 0)
        n_too_many = np.maximum(possible_sizes - np.floor(largest), 0)
        penalties = _EXCESS_COST * (n_too_few + n_too_many) ** 2
        log_size_weight = posterior.prior.log_size_weight - penalties
        bounded_prior = posterior.prior._replace(log_size_weight=log_size_weight)
        labels = replace(posterior, prior=bounded_prior).optimised(labels, min_size)
    return labels
