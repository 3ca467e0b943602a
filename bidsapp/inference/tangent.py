"""Connectomes in the tangent space at their mean, which removes what everyone shares.

Correlations rise and fall together, mostly with a person's global signal. In the tangent space
the edges are nearly uncorrelated, so that a weak difference in many of them adds up.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bidsapp import runtime
from bidsapp.correlations import matrix_of, size_of

# Each matrix is shrunk this far towards the identity: with fewer volumes than parcels, it has no
# logarithm otherwise. On the twins, power hardly changes between 0.1 and 0.5.
SHRINKAGE = 0.2
# A parcel that a larger share of people lack is left out: filling it in could tell a group apart.
_MOST_LACKING = 0.1
# Shares of people that differ by less than this differ only by rounding.
_ROUNDING = 1e-9
# Eigenvalues are raised to this: correlations over different runs for each pair need not be
# positive definite.
_LEAST_EIGENVALUE = 1e-3


class Tangent(NamedTuple):
    """The embedding of some edges.

    Attributes
    ----------
    edges : (n_edges, n_people) array
        In the order of `edges_of`; NaN for parcels that a person lacks, or that were left out.
    left_out, filled_in : arrays of int
        The parcels that too many people lack, and the others that someone lacks.
    """

    edges: np.ndarray
    left_out: np.ndarray
    filled_in: np.ndarray


def _map_eigenvalues(
    matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Apply a function to the eigenvalues of a symmetric matrix, once they are made positive."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    mapped = function(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
    return (vectors * mapped) @ vectors.T


def _shrunk_matrix(edges: np.ndarray) -> np.ndarray:
    """Turn (n_edges,) Fisher's z into a matrix of correlations, shrunk towards the identity."""
    return matrix_of((1 - SHRINKAGE) * np.tanh(edges), diagonal=1)


def _completed(matrix: np.ndarray, is_present: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Fill in the parcels that someone lacks, by their regression on the others in the mean.

    `matrix` and `mean` are (n_parcels, n_parcels) correlations, and `is_present` is (n_parcels,).
    """
    # A single edge can be missing between two parcels that have others.
    matrix = np.where(np.isfinite(matrix), matrix, mean)
    if is_present.all():
        return matrix
    known = np.ix_(is_present, is_present)
    lacking = np.ix_(~is_present, ~is_present)
    across = np.ix_(is_present, ~is_present)
    slopes = np.linalg.solve(mean[known], mean[across])
    matrix[across] = matrix[known] @ slopes
    matrix.T[across] = matrix[across]
    matrix[lacking] = mean[lacking] + slopes.T @ (matrix[known] - mean[known]) @ slopes
    return matrix


def _parcels_present(edges: np.ndarray) -> np.ndarray:
    """Return (n_people, n_parcels) flags: whether (n_edges, n_people) has any edge of a parcel."""
    return np.array([np.isfinite(matrix_of(column)).any(axis=1) for column in edges.T])


def _kept_parcels(share_lacking: np.ndarray) -> np.ndarray:
    """Return the parcels to embed, from (n_parcels,) shares of the people who lack each."""
    someone_has = share_lacking < 1
    if not someone_has.any():
        return np.empty(0, int)
    # At least half of the parcels that anyone has are kept, however many people lack them.
    limit = max(_MOST_LACKING, np.median(share_lacking[someone_has]))
    return np.flatnonzero(share_lacking <= limit + _ROUNDING)


def embed(edges: np.ndarray, mean_edges: np.ndarray) -> Tangent:
    """Map each person's correlations C to log(M^-½ C M^-½), where M is the mean. Both are shrunk.

    Parameters
    ----------
    edges : (n_edges, n_people) array
        Fisher's z in the order of `edges_of`. NaN is missing.
    mean_edges : (n_edges,) array
        Their mean over people.
    """
    n_edges, n_people = edges.shape
    n_parcels = size_of(n_edges)
    is_present = _parcels_present(edges)
    share_lacking = 1 - is_present.mean(axis=0)
    kept = _kept_parcels(share_lacking)
    among_kept = np.ix_(kept, kept)
    above_diagonal = np.triu_indices(n_parcels, 1)

    mean = _shrunk_matrix(np.nan_to_num(mean_edges))[among_kept]
    # This only makes it positive definite.
    mean = _map_eigenvalues(mean, lambda eigenvalues: eigenvalues)
    whitener = _map_eigenvalues(mean, lambda eigenvalues: eigenvalues**-0.5).astype(np.float32)
    embedded = np.full((n_people, n_edges), np.nan, np.float32)

    def embed_person(person: int) -> None:
        has_parcel = is_present[person, kept]
        if has_parcel.sum() < 2:
            return
        matrix = _shrunk_matrix(edges[:, person])[among_kept]
        whitened = whitener @ _completed(matrix, has_parcel, mean).astype(np.float32) @ whitener
        logarithm = _map_eigenvalues(whitened, np.log)
        logarithm[~np.isfinite(matrix)] = np.nan
        of_all_parcels = np.full((n_parcels, n_parcels), np.nan, np.float32)
        of_all_parcels[among_kept] = logarithm
        embedded[person] = of_all_parcels[above_diagonal]

    runtime.map_threads(embed_person, range(n_people))
    return Tangent(
        edges=embedded.T,
        left_out=np.setdiff1d(np.arange(n_parcels), kept),
        filled_in=kept[share_lacking[kept] > 0],
    )
