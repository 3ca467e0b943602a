"""Sums and products over each node's candidate parcels."""

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.jit import inner, kernel
from bidsapp.models.atlas.prior import AtlasPrior


@inner
def add_weighted(
    data: np.ndarray, parcels: np.ndarray, shares: np.ndarray, sums: np.ndarray
) -> None:
    """Add each row of `data` to the `sums` (parcels × volumes) of its candidates, by share."""
    for node in range(len(data)):
        row = data[node]
        for column in range(parcels.shape[1]):
            share, total = shares[node, column], sums[parcels[node, column]]
            if share > 1e-4:
                for volume in range(len(row)):
                    total[volume] += share * row[volume]


@inner
def candidate_products(
    data: np.ndarray, prior: AtlasPrior, sums: np.ndarray, out: np.ndarray
) -> None:
    """Write to `out` (nodes × candidates) each row's inner product with its candidates' sums."""
    for node in range(len(data)):
        row = data[node]
        for column in range(out.shape[1]):
            total, product = sums[prior.parcels[node, column]], np.float32(0)
            if prior.probabilities[node, column] > 0:
                for volume in range(len(row)):
                    product += row[volume] * total[volume]
            out[node, column] = product


@kernel
def neighbour_sums(graph: Graph, prior: AtlasPrior, shares: np.ndarray) -> np.ndarray:
    """Sum the neighbours' `shares` (nodes × candidates) of each node's candidates."""
    sums, by_parcel = np.empty_like(shares), np.zeros(prior.n_parcels, np.float32)
    for node in range(len(shares)):
        for parcel in prior.parcels[node]:
            by_parcel[parcel] = 0
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            for column in range(shares.shape[1]):
                by_parcel[prior.parcels[other, column]] += shares[other, column]
        for column in range(shares.shape[1]):
            offered = prior.probabilities[node, column] > 0
            sums[node, column] = by_parcel[prior.parcels[node, column]] if offered else 0
    return sums
