"""Runs of time series, standardised on the fly so that the caller's arrays are never copied."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bidsapp.core.graph import count_parcels
from bidsapp.core.jit import inner

_CHUNK_VALUES = 1 << 19


def row_chunks(n_rows: int, n_columns: int, n_values: int = _CHUNK_VALUES) -> Iterator[slice]:
    """Cut rows into slices small enough to stay in the processor's cache."""
    step = max(n_values // max(n_columns, 1), 1)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


@inner
def add_rows(values: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    """Add each row of `values` to the row of `sums` that its label names."""
    for node in range(len(labels)):
        row, total = values[node], sums[labels[node]]
        for column in range(len(row)):
            total[column] += row[column]


@dataclass(frozen=True)
class Run:
    """One nodes × volumes array, seen as `(values - offset) * scale`."""

    values: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    times: np.ndarray | None = None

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


def sketch(features: np.ndarray, width: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Return a weighted copy at most `width` columns wide that nearly keeps row distances."""
    n_rows, n_columns = features.shape
    weights = np.ones(n_columns, np.float32) if weights is None else weights.astype(np.float32)
    if n_columns <= width:
        return features * weights
    weights *= np.random.default_rng(0).choice(np.array([-1, 1], np.float32), n_columns)
    folded = np.zeros((n_rows, width), np.float32)
    for rows in row_chunks(n_rows, n_columns):
        chunk = features[rows] * weights
        for start in range(0, n_columns, width):
            part = chunk[:, start : start + width]
            folded[rows, : part.shape[1]] += part
    return folded
