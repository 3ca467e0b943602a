"""A nodes × nodes matrix that is read a few rows at a time, or computed from time series."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.graph.labels import indicator
from bidsapp.jit import inner
from bidsapp.models.core.runs import Run, concatenate

# The positions along an axis of moments: the sum of some entries, and their sum of squares.
SUM = 0
SQUARES = 1
# 64 MB of a computed matrix at a time: enough rows for BLAS to run at full speed.
_CHUNK_VALUES = 1 << 24
# A stored matrix is only copied, which needs no large chunks: 8 MB of float64 at a time.
_STORED_CHUNK_VALUES = 1 << 20
# A matrix is symmetric up to rounding if ‖M - Mᵀ‖² is at most this share of ‖M - mean‖².
_SYMMETRY_TOLERANCE = 1e-10
# Correlations are computed in float32, so up to this variance they are all the same.
_NEGLIGIBLE_VARIANCE = 1e-7


class Connectivity(NamedTuple):
    """A square matrix whose entries are z-scored together. Its diagonal is left out.

    Attributes
    ----------
    values : (n_nodes, n_nodes) or (n_nodes, n_volumes) array
        The matrix before z-scoring, or its factor.
    factored
        Whether the matrix is `values @ values.T`, which is never held in memory.
    symmetric
        Whether it equals its transpose.
    mean, scale
        A z-scored entry is `(entry - mean) * scale`.
    """

    values: np.ndarray
    factored: bool
    symmetric: bool
    mean: float = 0.0
    scale: float = 1.0

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> "Connectivity":
        """Measure the mean, spread and symmetry of a nodes × nodes `matrix`."""
        # Kernels take neither foreign byte orders, nor float16 ("e") or long doubles ("g").
        if not matrix.dtype.isnative or matrix.dtype.char in "eg":
            matrix = matrix.astype(np.float64)
        n_pairs = len(matrix) * (len(matrix) - 1)
        raw = cls(values=matrix, factored=False, symmetric=True)
        total = sum(chunk.sum() for _, chunk in raw.rows(dtype=np.float64))
        centred = raw._replace(mean=float(total / n_pairs))

        chunks = centred.rows(dtype=np.float64)
        transposed_chunks = centred.rows(transposed=True, dtype=np.float64)
        squares = 0.0
        asymmetry = 0.0
        for (_, chunk), (_, transposed_chunk) in zip(chunks, transposed_chunks, strict=True):
            squares += np.vdot(chunk, chunk)
            chunk -= transposed_chunk
            asymmetry += np.vdot(chunk, chunk)
        is_symmetric = bool(asymmetry <= _SYMMETRY_TOLERANCE * squares)
        return centred._replace(symmetric=is_symmetric, scale=_inverse_sd(squares / n_pairs))

    @classmethod
    def of_runs(cls, runs: Sequence[Run]) -> "Connectivity":
        """Average the correlation matrices of `runs`, each nodes × volumes."""
        # Scale the z-scored series X so that this average is XXᵀ.
        series = concatenate(runs)
        lengths = [run.n_volumes for run in runs]
        run_length_by_volume = np.repeat(lengths, lengths)
        series /= np.sqrt(run_length_by_volume * len(runs), dtype=np.float32)

        n_nodes = len(series)
        n_pairs = max(n_nodes * (n_nodes - 1), 1)
        diagonal = np.einsum("ij,ij->i", series, series).astype(float)
        # The entries of XXᵀ sum to the squared length of the sum of X's rows.
        total = np.sum(series.sum(axis=0, dtype=float) ** 2)
        mean = (total - diagonal.sum()) / n_pairs
        variance = (_squares_of_product(series) - diagonal @ diagonal) / n_pairs - mean**2
        scale = 1.0
        if variance > _NEGLIGIBLE_VARIANCE:
            scale = _inverse_sd(variance)
        return cls(values=series, factored=True, symmetric=True, mean=float(mean), scale=scale)

    @property
    def n_directions(self) -> int:
        """Return 1 for a symmetric matrix, and 2 if its transpose has to be read too."""
        return 1 if self.symmetric else 2

    def rows(
        self, transposed: bool = False, dtype: type = np.float32
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of rows, each with its z-scored rows × nodes; the diagonal is 0.

        They are those of the transpose if `transposed`, and come as new arrays of this `dtype`.
        """
        n_nodes = len(self.values)
        n_values = _CHUNK_VALUES if self.factored else _STORED_CHUNK_VALUES
        for rows in row_chunks(n_nodes, n_nodes, n_values):
            if self.factored:
                chunk = self.values[rows] @ self.values.T
            elif transposed:
                chunk = np.array(self.values.T[rows], float, order="C")
            else:
                chunk = np.array(self.values[rows], float, order="C")
            chunk -= self.mean
            chunk *= self.scale
            np.fill_diagonal(chunk[:, rows], 0)
            yield rows, chunk.astype(dtype, copy=False)

    def node_sums(self, labels: np.ndarray, n_slots: int) -> np.ndarray:
        """Sum each node's z-scored entries over the parcels.

        Parameters
        ----------
        labels : (n_nodes,) array
            Each node's slot.
        n_slots
            The number of slots.

        Returns
        -------
        (n_nodes, n_directions, 2, n_slots) float32 array
            The `SUM` and the `SQUARES` of the node's row, and then of its column.
        """
        sums = np.empty((len(labels), self.n_directions, 2, n_slots), np.float32)
        scratch = np.empty((n_slots, 2))
        for direction in range(self.n_directions):
            for rows, chunk in self.rows(transposed=direction == 1):
                _sum_by_parcel(chunk, labels, sums[rows], direction, scratch)
        return sums

    def profiles(self, labels: np.ndarray) -> np.ndarray:
        """Return each node's connectivity with the parcels of `labels`, centred over the nodes.

        The result is nodes × (directions · parcels). A sum over n nodes is divided by √n, so that
        it keeps the noise variance of a single entry.
        """
        membership = indicator(labels)
        if self.factored:
            parcel_sums = membership @ self.values
            sums = self.values @ parcel_sums.T * np.float32(self.scale)
        else:
            n_parcels = membership.shape[0]
            sums = self.node_sums(labels, n_parcels)[:, :, SUM].reshape(len(labels), -1)
        sizes = np.diff(membership.indptr)
        sums /= np.tile(np.sqrt(sizes), self.n_directions)
        sums -= sums.mean(axis=0)
        return sums

    def block_means(self, labels: np.ndarray) -> np.ndarray:
        """Return the parcels × parcels means under `labels`, in the matrix's own units.

        The matrix's diagonal is left out, so a parcel of one node has NaN with itself.
        """
        membership = indicator(labels)
        sizes = np.bincount(labels)
        if self.factored:
            parcel_sums = (membership @ self.values).astype(float)
            diagonal_sums = membership @ np.einsum("ij,ij->i", self.values, self.values)
            totals = parcel_sums @ parcel_sums.T - np.diag(diagonal_sums)
            offset = 0.0
        else:
            row_sums = self.node_sums(labels, len(sizes))[:, 0, SUM].astype(float)
            # Undo the z-scoring.
            totals = (membership @ row_sums) / self.scale
            offset = self.mean
        n_entries = block_sizes(sizes)
        return offset + totals / np.where(n_entries > 0, n_entries, np.nan)


def block_sizes(sizes: np.ndarray) -> np.ndarray:
    """Count the entries off the diagonal, as parcels × parcels, for parcels of these `sizes`."""
    return np.outer(sizes, sizes) - np.diag(sizes)


def _inverse_sd(variance: float) -> float:
    """Return the scale that z-scores entries of this `variance`; 1 if they are all the same."""
    if variance > 0:
        return float(variance**-0.5)
    return 1.0


def _squares_of_product(series: np.ndarray) -> float:
    """Return the sum of the squared entries of XXᵀ, for nodes × volumes `series` X."""
    # XᵀX has the same sum of squares, so the smaller of the two is computed.
    n_nodes, n_volumes = series.shape
    factor = series.T if n_volumes < n_nodes else series
    squares = 0.0
    for rows in row_chunks(len(factor), len(factor), _CHUNK_VALUES):
        squares += np.sum((factor[rows] @ factor.T) ** 2, dtype=float)
    return squares


@inner
def _sum_by_parcel(
    chunk: np.ndarray, labels: np.ndarray, sums: np.ndarray, direction: int, scratch: np.ndarray
) -> None:
    """Sum some rows of the matrix, and their squares, over the parcels.

    Parameters
    ----------
    chunk : (n_rows, n_nodes) array
        The rows.
    labels : (n_nodes,) array
        Each node's slot.
    sums : (n_rows, n_directions, 2, n_slots) array
        The output, of which `sums[:, direction]` is written.
    direction
        0 for rows of the matrix, and 1 for those of its transpose.
    scratch : (n_slots, 2) array
        Room for one row's sums in float64.
    """
    for row in range(len(chunk)):
        scratch[:] = 0
        for node in range(len(labels)):
            value = chunk[row, node]
            # An unsigned index spares numba its check for negative ones.
            slot = np.uint32(labels[node])
            scratch[slot, SUM] += value
            scratch[slot, SQUARES] += value * value
        for k in range(len(scratch)):
            sums[row, direction, SUM, k] = scratch[k, SUM]
            sums[row, direction, SQUARES, k] = scratch[k, SQUARES]


@inner
def entry(matrix: Connectivity, row: int, column: int) -> float:
    """Return the z-scored entry of `matrix` from node `row` to node `column`."""
    if not matrix.factored:
        return (matrix.values[row, column] - matrix.mean) * matrix.scale
    row_series = matrix.values[row]
    column_series = matrix.values[column]
    product = np.float32(0)
    for t in range(len(row_series)):
        product += np.float32(row_series[t]) * np.float32(column_series[t])
    return (float(product) - matrix.mean) * matrix.scale
