"""Runs of time series, standardised on the fly so that the caller's arrays are never copied."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from bidsapp.arrays import add_rows, row_chunks
from bidsapp.graph.labels import count_parcels


@dataclass(frozen=True)
class Run:
    """One nodes × volumes array, seen as `(values - offset) * scale`.

    A run of `weight` w has the variance w, so that its volumes count w times.
    """

    values: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    times: np.ndarray | None = None
    weight: float = 1.0

    @classmethod
    def standardised(cls, values: np.ndarray, times: np.ndarray | None = None) -> "Run":
        """Z-score each node. Constant nodes get scale 0, and non-finite ones NaN."""
        offset, spread = np.empty(len(values)), np.empty(len(values))
        with np.errstate(invalid="ignore", over="ignore"):
            for rows in row_chunks(*values.shape):
                chunk = values[rows].astype(np.float64)
                offset[rows] = chunk.mean(axis=1)
                chunk -= offset[rows, None]
                spread[rows] = np.sqrt(np.einsum("ij,ij->i", chunk, chunk) / values.shape[1])
        scale = 1 / np.where(spread <= 1e-12 * np.abs(offset), np.inf, spread)
        precision = np.float32 if values.dtype == np.float32 else np.float64
        return cls(values, offset.astype(precision), scale.astype(precision), times)

    @property
    def n_volumes(self) -> int:
        return self.values.shape[1]

    @property
    def clock(self) -> np.ndarray:
        """Return the volumes' times, or their numbers if the timing is unknown."""
        return np.arange(self.n_volumes) if self.times is None else self.times

    def rows(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Return a standardised float32 copy of some nodes."""
        chunk = self.values[rows] - self.offset[rows, None]
        chunk *= self.scale[rows, None]
        return np.ascontiguousarray(chunk, np.float32)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, self.rows(rows)) for rows in row_chunks(*self.values.shape))

    def weighted(self, weight: float) -> "Run":
        return replace(self, scale=self.scale * float(np.sqrt(weight)), weight=weight)

    def binned(self, width: int) -> "Run":
        """Average each `width` volumes, which loses little of a signal as slow as BOLD."""
        if width == 1 or self.n_volumes < 2 * width:
            return self
        starts = np.arange(0, self.n_volumes, width)
        sums = np.vstack([np.add.reduceat(chunk, starts, axis=1) for _, chunk in self.chunks()])
        return Run.standardised(sums, None if self.times is None else self.times[starts])

    def window(self, volumes: slice) -> "Run":
        times = None if self.times is None else self.times[volumes]
        return replace(self, values=self.values[:, volumes], times=times)

    def windows(self, longest: int) -> list[slice]:
        """Cut the volumes into equal stretches of at most `longest`."""
        bounds = np.linspace(0, self.n_volumes, -(-self.n_volumes // longest) + 1).astype(int)
        return [slice(start, stop) for start, stop in pairwise(bounds)]

    def parcel_sums(self, labels: np.ndarray) -> np.ndarray:
        sums = np.zeros((count_parcels(labels), self.n_volumes))
        for rows, chunk in self.chunks():
            add_rows(chunk, labels[rows], sums)
        return sums

    def means(self, weights: sparse.spmatrix) -> np.ndarray:
        """Return the z-scored nodes' means under parcels × nodes weights; NaN without any."""
        columns, totals = sparse.csc_matrix(weights), np.asarray(weights.sum(axis=1))
        sums = np.zeros((len(totals), self.n_volumes))
        for rows, chunk in self.chunks():
            used = np.unique(columns[:, rows].indices)
            sums[used] += columns[:, rows][used] @ chunk
        return (sums / np.where(totals, totals * self.weight**0.5, np.nan)).astype(np.float32)

    def volume_squares(self) -> np.ndarray:
        """Return the sum of squares over nodes, for each volume."""
        squares = [np.einsum("ij,ij->j", chunk, chunk) for _, chunk in self.chunks()]
        return np.array(squares, np.float64).sum(axis=0)


def concatenate(runs: Sequence[Run]) -> np.ndarray:
    """Return a new float32 array of all the standardised runs side by side."""
    stops = np.cumsum([run.n_volumes for run in runs])
    joined = np.empty((len(runs[0].values), stops[-1]), np.float32)
    for run, stop in zip(runs, stops, strict=True):
        for rows, chunk in run.chunks():
            joined[rows, stop - run.n_volumes : stop] = chunk
    return joined
