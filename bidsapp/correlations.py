"""Correlations between parcels. NaN marks a parcel without data."""

from collections.abc import Sequence

import numpy as np

# A matrix of this many parcels takes 800 MB.
MOST_PARCELS_IN_A_MATRIX = 10_000
# Correlations are clipped to this size, as Fisher's z of ±1 is infinite.
_LARGEST_R = 1 - 1e-6


def pooled_correlation(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Correlate parcels over runs that are centred one by one, and joined end to end.

    Parameters
    ----------
    runs : list of (n_parcels, n_volumes) arrays
        A row is NaN where a run lacks that parcel.

    Returns
    -------
    (n_parcels, n_parcels) array
        Each pair's correlation over the runs that have both, or NaN if none has.
    """
    n_parcels = len(runs[0])
    products = np.zeros((n_parcels, n_parcels))
    squares = np.empty((n_parcels, len(runs)))
    for number, series in enumerate(runs):
        means = series.mean(axis=1, keepdims=True, dtype=float)
        centred = np.nan_to_num(series - means)
        products += centred @ centred.T
        squares[:, number] = np.einsum("ij,ij->i", centred, centred)
    # norms[i, j] is the length of parcel i's series over the runs that have parcel j.
    is_in_run = squares > 0
    norms = np.sqrt(squares @ is_in_run.T)
    products /= np.where(norms > 0, norms * norms.T, np.nan)
    return np.clip(products, -1, 1, out=products)


def edges_of(matrix: np.ndarray) -> np.ndarray:
    """Turn (n_parcels, n_parcels) correlations into (n_edges,) Fisher's z, as float32.

    The edges are the entries above the diagonal, row by row.
    """
    correlations = matrix[_above_diagonal(len(matrix))]
    return np.arctanh(np.clip(correlations, -_LARGEST_R, _LARGEST_R)).astype(np.float32)


def size_of(n_edges: int) -> int:
    """Return the number of parcels n for which `n_edges` is n (n - 1) / 2."""
    return round((1 + np.sqrt(1 + 8 * n_edges)) / 2)


def matrix_of(edges: np.ndarray, diagonal: float = np.nan) -> np.ndarray:
    """Lay (n_edges,) values in the order of `edges_of` out as a symmetric matrix.

    The values are not transformed, and the matrix has `diagonal` all along its diagonal.
    """
    n_parcels = size_of(len(edges))
    matrix = np.full((n_parcels, n_parcels), diagonal, float)
    is_above = _above_diagonal(n_parcels)
    matrix[is_above] = edges
    matrix.T[is_above] = edges
    return matrix


def _above_diagonal(n_parcels: int) -> np.ndarray:
    """Return (n_parcels, n_parcels) flags."""
    return ~np.tri(n_parcels, dtype=bool)
