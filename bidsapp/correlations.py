"""Correlations between parcels. NaN marks a parcel without data."""

from collections.abc import Sequence

import numpy as np

# A matrix of this many parcels takes 800 MB.
MOST_PARCELS_IN_A_MATRIX = 10_000


def pooled_correlation(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Correlate parcels × volumes arrays end to end; each pair over the runs that have both."""
    products = np.zeros((len(runs[0]),) * 2)
    squares = np.empty((len(products), len(runs)))
    for number, series in enumerate(runs):
        centred = np.nan_to_num(series - series.mean(axis=1, keepdims=True, dtype=float))
        products += centred @ centred.T
        squares[:, number] = np.einsum("ij,ij->i", centred, centred)
    norms = np.sqrt(squares @ (squares > 0).T)
    products /= np.where(norms > 0, norms * norms.T, np.nan)
    return np.clip(products, -1, 1, out=products)


def edges_of(matrix: np.ndarray) -> np.ndarray:
    """Return Fisher's z of the correlations above the diagonal, row by row."""
    above = matrix[~np.tri(len(matrix), dtype=bool)]
    return np.arctanh(np.clip(above, -1 + 1e-6, 1 - 1e-6)).astype(np.float32)


def size_of(n_edges: int) -> int:
    """Return the number of parcels that have so many edges."""
    return round((1 + np.sqrt(1 + 8 * n_edges)) / 2)


def matrix_of(edges: np.ndarray, diagonal: float = np.nan) -> np.ndarray:
    """Lay values in the order of `edges_of` out as a symmetric matrix."""
    size = size_of(len(edges))
    matrix, above = np.full((size, size), diagonal, float), ~np.tri(size, dtype=bool)
    matrix[above] = matrix.T[above] = edges
    return matrix
