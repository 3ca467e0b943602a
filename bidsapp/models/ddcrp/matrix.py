"""A nodes × nodes matrix that is read a few rows at a time, or computed from time series."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.graph.labels import indicator
from bidsapp.jit import inner
from bidsapp.models.core.runs import Run, concatenate

# 64 MB of the matrix at a time: enough rows for BLAS to run at full speed.
_CHUNK_VALUES = 1 << 24


class Connectivity(NamedTuple):
    """Entries z-scored together, diagonal aside. With `factored` they are `values @ values.T`."""

    values: np.ndarray
    factored: bool
    symmetric: bool
    mean: float = 0.0
    scale: float = 1.0

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> "Connectivity":
        if not matrix.dtype.isnative or matrix.dtype.char in "eg":
            matrix = matrix.astype(np.float64)
        n_pairs = len(matrix) * (len(matrix) - 1)
        raw = cls(matrix, False, True)
        mean = sum(chunk.sum() for _, chunk in raw.rows(dtype=np.float64)) / n_pairs
        centred = raw._replace(mean=float(mean))
        squares = skew = 0.0
        for (_, chunk), (_, mirrored) in zip(
            centred.rows(dtype=np.float64), centred.rows(1, np.float64), strict=True
        ):
            squares += np.vdot(chunk, chunk)
            chunk -= mirrored
            skew += np.vdot(chunk, chunk)
        return centred._replace(
            symmetric=bool(skew <= 1e-10 * squares), scale=_scale(squares / n_pairs)
        )

    @classmethod
    def of_runs(cls, runs: Sequence[Run]) -> "Connectivity":
        """Average the runs' correlation matrices."""
        series, lengths = concatenate(runs), [run.n_volumes for run in runs]
        series /= np.sqrt(np.repeat(lengths, lengths) * len(runs), dtype=np.float32)
        diagonal = np.einsum("ij,ij->i", series, series).astype(float)
        n_pairs = max(len(series) * (len(series) - 1), 1)
        mean = (np.sum(series.sum(axis=0, dtype=float) ** 2) - diagonal.sum()) / n_pairs
        # XXᵀ and XᵀX have the same sum of squares.
        narrow = series.T if series.shape[1] < len(series) else series
        chunks = row_chunks(len(narrow), len(narrow), _CHUNK_VALUES)
        squares = sum(np.sum((narrow[rows] @ narrow.T) ** 2, dtype=float) for rows in chunks)
        variance = (squares - diagonal @ diagonal) / n_pairs - mean**2
        return cls(series, True, True, float(mean), _scale(variance if variance > 1e-7 else 0))

    @property
    def n_ways(self) -> int:
        return 1 if self.symmetric else 2

    def rows(self, way: int = 0, dtype: type = np.float32) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield rows of the matrix, or of its transpose for `way` 1, with zeros on the diagonal."""
        n_nodes = len(self.values)
        for rows in row_chunks(n_nodes, n_nodes, _CHUNK_VALUES if self.factored else 1 << 20):
            if self.factored:
                chunk = self.values[rows] @ self.values.T
            else:
                chunk = np.array((self.values.T if way else self.values)[rows], float, order="C")
            chunk -= self.mean
            chunk *= self.scale
            np.fill_diagonal(chunk[:, rows], 0)
            yield rows, chunk.astype(dtype, copy=False)

    def node_sums(self, labels: np.ndarray, n_slots: int) -> np.ndarray:
        """Return nodes × ways × (sum, sum of squares) × parcels."""
        sums = np.empty((len(labels), self.n_ways, 2, n_slots), np.float32)
        scratch = np.empty((n_slots, 2))
        for way in range(self.n_ways):
            for rows, chunk in self.rows(way):
                _tally(chunk, labels, sums[rows], way, scratch)
        return sums

    def profiles(self, labels: np.ndarray) -> np.ndarray:
        """Return each node's sums over the parcels, scaled so that its entries' noise stays 1."""
        membership = indicator(labels)
        if self.factored:
            sums = self.values @ (membership @ self.values).T * np.float32(self.scale)
        else:
            sums = self.node_sums(labels, membership.shape[0])[:, :, 0].reshape(len(labels), -1)
        sums /= np.tile(np.sqrt(np.diff(membership.indptr)), self.n_ways)
        sums -= sums.mean(axis=0)
        return sums

    def block_means(self, labels: np.ndarray) -> np.ndarray:
        """Return the parcels × parcels means in the matrix's own units, diagonal entries aside."""
        membership, sizes = indicator(labels), np.bincount(labels)
        if self.factored:
            sums = (membership @ self.values).astype(float)
            diagonal = membership @ np.einsum("ij,ij->i", self.values, self.values)
            totals, offset = sums @ sums.T - np.diag(diagonal), 0.0
        else:
            sums = self.node_sums(labels, len(sizes))[:, 0, 0].astype(float)
            totals, offset = membership @ sums / self.scale, self.mean
        n_entries = np.outer(sizes, sizes) - np.diag(sizes)
        return offset + totals / np.where(n_entries > 0, n_entries, np.nan)


def _scale(variance: float) -> float:
    return float(variance**-0.5) if variance > 0 else 1.0


@inner
def _tally(
    chunk: np.ndarray, labels: np.ndarray, sums: np.ndarray, way: int, scratch: np.ndarray
) -> None:
    """Sum each row of `chunk` (rows × nodes), and its squares, over parcels into `sums[:, way]`.

    `sums` is rows × ways × 2 × slots, and `scratch` is slots × 2.
    """
    for row in range(len(chunk)):
        scratch[:] = 0
        for node in range(len(labels)):
            value, slot = chunk[row, node], np.uint32(labels[node])
            scratch[slot, 0] += value
            scratch[slot, 1] += value * value
        for k in range(len(scratch)):
            sums[row, way, 0, k], sums[row, way, 1, k] = scratch[k, 0], scratch[k, 1]


@inner
def entry(matrix: Connectivity, row: int, column: int) -> float:
    """Return one z-scored entry of the matrix."""
    if not matrix.factored:
        return (matrix.values[row, column] - matrix.mean) * matrix.scale
    first, second, product = matrix.values[row], matrix.values[column], np.float32(0)
    for t in range(len(first)):
        product += np.float32(first[t]) * np.float32(second[t])
    return (float(product) - matrix.mean) * matrix.scale
