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
# A parcel that more people lack is left out, as filling it in could tell a group apart.
_MOST_LACKING = 0.1


class Tangent(NamedTuple):
    """The embedding of some edges.

    Attributes
    ----------
    edges : (n_edges, n_people) array
        In the order of `edges_of`; NaN for parcels that a person lacks, or that were left out.
    left_out, filled_in
        The parcels that too many people lack, and the others that someone lacks.
    """

    edges: np.ndarray
    left_out: np.ndarray
    filled_in: np.ndarray


def _spectral(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    # Correlations over different runs for each pair need not be positive definite.
    return (vectors * function(np.maximum(values, 1e-3))) @ vectors.T


def _shrunk(edges: np.ndarray) -> np.ndarray:
    """Turn Fisher's z into a matrix of correlations, with a diagonal of 1."""
    return matrix_of((1 - SHRINKAGE) * np.tanh(edges), 1)


def _completed(matrix: np.ndarray, present: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Fill in the parcels that are not `present`, as they follow from the others in the `mean`."""
    # A single edge can be missing between two parcels that have others.
    matrix = np.where(np.isfinite(matrix), matrix, mean)
    if present.all():
        return matrix
    known, lacking = np.ix_(present, present), np.ix_(~present, ~present)
    across = np.ix_(present, ~present)
    slopes = np.linalg.solve(mean[known], mean[across])
    matrix[across] = matrix[known] @ slopes
    matrix.T[across] = matrix[across]
    matrix[lacking] = mean[lacking] + slopes.T @ (matrix[known] - mean[known]) @ slopes
    return matrix


def embed(edges: np.ndarray, mean_edges: np.ndarray) -> Tangent:
    """Embed (n_edges, n_people) of Fisher's z, at the mean that they have over people."""
    n_parcels, n_people = size_of(len(edges)), edges.shape[1]
    present = np.array([np.isfinite(matrix_of(own)).any(axis=1) for own in edges.T])
    lacking = 1 - present.mean(axis=0)
    # At least half of the parcels that anyone has are kept, however many people lack them.
    limit = max(_MOST_LACKING, np.median(lacking[lacking < 1])) if present.any() else -1
    kept = np.flatnonzero(lacking <= limit + 1e-9)
    among_kept = np.ix_(kept, kept)
    above = np.triu_indices(n_parcels, 1)
    mean = _spectral(_shrunk(np.nan_to_num(mean_edges))[among_kept], np.asarray)
    whitener = _spectral(mean, lambda values: values**-0.5).astype(np.float32)
    embedded = np.full((n_people, len(edges)), np.nan, np.float32)

    def embed_one(person: int) -> None:
        matrix, has = _shrunk(edges[:, person])[among_kept], present[person, kept]
        if has.sum() < 2:
            return
        whitened = whitener @ _completed(matrix, has, mean).astype(np.float32) @ whitener
        full = np.full((n_parcels, n_parcels), np.nan, np.float32)
        full[among_kept] = np.where(np.isfinite(matrix), _spectral(whitened, np.log), np.nan)
        embedded[person] = full[above]

    runtime.map_threads(embed_one, range(n_people))
    left_out = np.setdiff1d(np.arange(n_parcels), kept)
    return Tangent(embedded.T, left_out, kept[lacking[kept] > 0])
