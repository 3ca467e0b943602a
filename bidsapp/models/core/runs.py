"""Runs of time series, standardised on the fly so that the caller's arrays are never copied."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from bidsapp.arrays import add_rows, row_chunks
from bidsapp.graph.labels import count_parcels
from bidsapp.runtime import map_threads

# A node whose SD is at most this share of its mean is constant, but for rounding.
_ROUNDING_SHARE = 1e-12


@dataclass(frozen=True)
class Run:
    """One run's time series, seen as `(values - offset) * scale`.

    Attributes
    ----------
    values : (n_nodes, n_volumes) array
        The caller's array, unchanged.
    offset, scale : (n_nodes,) arrays
        Each node's mean, and the root of `weight` over its SD.
    times : (n_volumes,) array or None
        The time of each volume in seconds, if it is known.
    weight
        A run of weight w has the variance w, so that its volumes count w times.
    """

    values: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    times: np.ndarray | None = None
    weight: float = 1.0

    @classmethod
    def standardised(cls, values: np.ndarray, times: np.ndarray | None = None) -> "Run":
        """Z-score each node of nodes × volumes `values`, whose volumes have `times` in seconds.

        Constant nodes get scale 0, and non-finite ones NaN.
        """
        n_nodes, n_volumes = values.shape
        mean = np.empty(n_nodes)
        sd = np.empty(n_nodes)

        def measure(rows: slice) -> None:
            with np.errstate(invalid="ignore", over="ignore"):
                chunk = values[rows].astype(np.float64)
                mean[rows] = chunk.mean(axis=1)
                chunk -= mean[rows, None]
                squares = np.einsum("ij,ij->i", chunk, chunk)
                sd[rows] = np.sqrt(squares / n_volumes)

        map_threads(measure, list(row_chunks(n_nodes, n_volumes)))
        is_constant = sd <= _ROUNDING_SHARE * np.abs(mean)
        scale = 1 / np.where(is_constant, np.inf, sd)
        dtype = np.float32 if values.dtype == np.float32 else np.float64
        return cls(values=values, offset=mean.astype(dtype), scale=scale.astype(dtype), times=times)

    @property
    def n_volumes(self) -> int:
        return self.values.shape[1]

    @property
    def clock(self) -> np.ndarray:
        """Return the volumes' times in seconds, or their numbers if the timing is unknown."""
        if self.times is None:
            return np.arange(self.n_volumes)
        return self.times

    def _times_of(self, volumes: slice | np.ndarray) -> np.ndarray | None:
        if self.times is None:
            return None
        return self.times[volumes]

    def rows(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Return a standardised float32 copy of the nodes `rows`, as nodes × volumes."""
        chunk = self.values[rows] - self.offset[rows, None]
        chunk *= self.scale[rows, None]
        return np.ascontiguousarray(chunk, np.float32)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few nodes at a time: their slice, and their standardised nodes × volumes."""
        for rows in row_chunks(*self.values.shape):
            yield rows, self.rows(rows)

    def weighted(self, weight: float) -> "Run":
        """Return this unweighted run with volumes that count `weight` times."""
        return replace(self, scale=self.scale * float(np.sqrt(weight)), weight=weight)

    def binned(self, width: int) -> "Run":
        """Average each `width` volumes, which loses little of a signal as slow as BOLD.

        The result is z-scored anew. A run without two full bins is returned as it is.
        """
        if width == 1 or self.n_volumes < 2 * width:
            return self
        starts = np.arange(0, self.n_volumes, width)
        sums = np.vstack([np.add.reduceat(chunk, starts, axis=1) for _, chunk in self.chunks()])
        return Run.standardised(sums, self._times_of(starts))

    def window(self, volumes: slice) -> "Run":
        """Return a view of some `volumes`, with the offset and scale of the whole run."""
        return replace(self, values=self.values[:, volumes], times=self._times_of(volumes))

    def windows(self, longest: int) -> list[slice]:
        """Cut the volumes into equal stretches of at most `longest` volumes."""
        n_windows = math.ceil(self.n_volumes / longest)
        bounds = np.linspace(0, self.n_volumes, n_windows + 1).astype(int)
        return [slice(start, stop) for start, stop in pairwise(bounds)]

    def parcel_sums(self, labels: np.ndarray) -> np.ndarray:
        """Return parcels × volumes: the standardised nodes, summed by their (n_nodes,) `labels`."""
        sums = np.zeros((count_parcels(labels), self.n_volumes))
        for rows, chunk in self.chunks():
            add_rows(chunk, labels[rows], sums)
        return sums

    def means(self, weights: sparse.spmatrix) -> np.ndarray:
        """Return parcels × volumes: the z-scored nodes' means under parcels × nodes `weights`.

        The run's own `weight` is taken out again. A parcel without any weight is NaN.
        """
        by_node = sparse.csc_matrix(weights)
        totals = np.asarray(weights.sum(axis=1))
        sums = np.zeros((len(totals), self.n_volumes))
        for rows, chunk in self.chunks():
            chunk_weights = by_node[:, rows]
            parcels = np.flatnonzero(np.bincount(chunk_weights.indices))
            sums[parcels] += chunk_weights[parcels] @ chunk
        divisors = np.where(totals, totals * self.weight**0.5, np.nan)
        return (sums / divisors).astype(np.float32)

    def volume_squares(self) -> np.ndarray:
        """Return the sum of squares over the standardised nodes, for each volume."""
        squares = [np.einsum("ij,ij->j", chunk, chunk) for _, chunk in self.chunks()]
        return np.array(squares, np.float64).sum(axis=0)


def concatenate(runs: Sequence[Run]) -> np.ndarray:
    """Return a new float32 array of nodes × volumes, with the standardised `runs` side by side."""
    n_nodes = len(runs[0].values)
    n_volumes = sum(run.n_volumes for run in runs)
    joined = np.empty((n_nodes, n_volumes), np.float32)
    start = 0
    for run in runs:
        stop = start + run.n_volumes
        for rows, chunk in run.chunks():
            joined[rows, start:stop] = chunk
        start = stop
    return joined
