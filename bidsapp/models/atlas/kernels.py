"""Sums and products over each node's candidate parcels."""

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.jit import inner, kernel
from bidsapp.models.atlas.prior import AtlasPrior

# Smaller shares add next to nothing to a parcel's sum, so their pass over the volumes is saved.
_NEGLIGIBLE_SHARE = 1e-4


@inner
def add_weighted(
    data: np.ndarray, parcels: np.ndarray, shares: np.ndarray, sums: np.ndarray
) -> None:
    """Add each node's series to the sums of its candidates, weighted by their shares.

    Parameters
    ----------
    data : (n_nodes, n_volumes) array
    parcels : (n_nodes, n_candidates) array
        The label of each candidate.
    shares : (n_nodes, n_candidates) array
        The probability of each candidate.
    sums : (n_parcels, n_volumes) array
        Added to in place.
    """
    for node in range(len(data)):
        series = data[node]
        for column in range(parcels.shape[1]):
            share = shares[node, column]
            parcel_sum = sums[parcels[node, column]]
            if share > _NEGLIGIBLE_SHARE:
                for volume in range(len(series)):
                    parcel_sum[volume] += share * series[volume]


@inner
def candidate_products(
    data: np.ndarray, prior: AtlasPrior, sums: np.ndarray, out: np.ndarray
) -> None:
    """Compute the inner product of each node's series with the sums of its candidates.

    Parameters
    ----------
    data : (n_nodes, n_volumes) array
    prior
        Names the candidates.
    sums : (n_parcels, n_volumes) array
        A series for each parcel.
    out : (n_nodes, n_candidates) array
        Receives the products, and 0 in spare columns.
    """
    for node in range(len(data)):
        series = data[node]
        for column in range(out.shape[1]):
            parcel_sum = sums[prior.parcels[node, column]]
            product = np.float32(0)
            if prior.probabilities[node, column] > 0:
                for volume in range(len(series)):
                    product += series[volume] * parcel_sum[volume]
            out[node, column] = product


@kernel
def neighbour_sums(graph: Graph, prior: AtlasPrior, shares: np.ndarray) -> np.ndarray:
    """Sum, for each candidate of each node, the shares that the node's neighbours give it.

    Parameters
    ----------
    graph
        The nodes' neighbours.
    prior
        Names the candidates. One parcel may be in different columns for different nodes.
    shares : (n_nodes, n_candidates) array
        The probability of each candidate.

    Returns
    -------
    (n_nodes, n_candidates) array
        The sums, and 0 in spare columns.
    """
    sums = np.empty_like(shares)
    by_parcel = np.zeros(prior.n_parcels, np.float32)
    for node in range(len(shares)):
        # Only this node's candidates are read below, so only they are cleared.
        for parcel in prior.parcels[node]:
            by_parcel[parcel] = 0
        for neighbour in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            for column in range(shares.shape[1]):
                by_parcel[prior.parcels[neighbour, column]] += shares[neighbour, column]
        for column in range(shares.shape[1]):
            if prior.probabilities[node, column] > 0:
                sums[node, column] = by_parcel[prior.parcels[node, column]]
            else:
                sums[node, column] = 0
    return sums
