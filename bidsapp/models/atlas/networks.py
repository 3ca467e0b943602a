"""A cohort's networks: nodes with like connectivity, wherever they lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from bidsapp.arrays import main_patterns, sample_rows, unit_rows
from bidsapp.graph.labels import renumber
from bidsapp.models.core.options import Count

N_NETWORKS = 17


def networks_of(pooled: Sequence[Any], n_networks: int | None, seed: int) -> np.ndarray:
    """Cluster the nodes' mean correlations with a sample of nodes, from nodes × columns arrays."""
    data = np.hstack(pooled)
    count = Count(high=len(data)).check("n_parcels", n_networks or N_NETWORKS)
    targets = data[sample_rows(len(data))]
    strengths, axes = main_patterns(targets - targets.mean(axis=0), 3 * count)
    profiles = unit_rows(data @ (axes.T * strengths))
    return renumber(KMeans(count, n_init=10, random_state=seed % 2**32).fit_predict(profiles))
