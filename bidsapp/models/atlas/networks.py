"""A cohort's networks: nodes with like connectivity, wherever they lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from bidsapp.arrays import main_patterns, sample_rows, unit_rows
from bidsapp.graph.labels import renumber
from bidsapp.models.core.options import Count

# By default, as many networks as in the finer of Yeo's atlases.
N_NETWORKS = 17
# Connectivity profiles are reduced to this many principal components for each network.
_COMPONENTS_PER_NETWORK = 3
# k-means finds only a local optimum, so the best of this many starts is taken.
_N_STARTS = 10


def networks_of(pooled: Sequence[Any], n_networks: int | None, seed: int) -> np.ndarray:
    """Cluster the nodes by their mean correlations with a sample of nodes, with k-means.

    Parameters
    ----------
    pooled : list of (n_nodes, n_columns) arrays
        The `components` of one or more `Pooled`.
    n_networks
        By default, `N_NETWORKS`.
    seed
        That of k-means.

    Returns
    -------
    (n_nodes,) array
        Labels from 0.
    """
    data = np.hstack(pooled)
    count = Count(high=len(data)).check("n_parcels", n_networks or N_NETWORKS)
    targets = data[sample_rows(len(data))]
    centred = targets - targets.mean(axis=0)
    singular_values, axes = main_patterns(centred, _COMPONENTS_PER_NETWORK * count)
    del centred
    # Each node's products with the centred targets, reduced, without making nodes × targets.
    profiles = unit_rows(data @ (axes.T * singular_values))
    # scikit-learn takes only seeds of 32 bits.
    k_means = KMeans(count, n_init=_N_STARTS, random_state=seed % 2**32)
    return renumber(k_means.fit_predict(profiles))
