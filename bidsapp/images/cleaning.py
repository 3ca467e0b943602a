"""Removing nuisance signals from a run, and finding the nodes and volumes that hold no data."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.arrays import row_chunks

HIGH_PASS_SECONDS = 128.0
_RELATIVE_FLOOR = 1e-6


def drift_regressors(n_volumes: int, t_r: float) -> np.ndarray:
    """Return the cosines with periods over `HIGH_PASS_SECONDS`."""
    n_cosines = min(int(2 * n_volumes * t_r / HIGH_PASS_SECONDS), n_volumes - 1)
    phase = np.pi * (np.arange(n_volumes) + 0.5) / n_volumes
    return np.cos(np.outer(phase, np.arange(1, n_cosines + 1)))


def nuisance_basis(regressors: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span a constant and the regressors, in any units."""
    centred = regressors - regressors.mean(axis=0)
    spread = np.linalg.norm(centred, axis=0)
    varying = spread > 1e-9 * np.linalg.norm(regressors, axis=0)
    constant = np.full(len(regressors), len(regressors) ** -0.5)
    columns = np.column_stack([constant, centred[:, varying] / spread[varying]])
    vectors, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, strengths > 1e-7 * strengths[0]]


def usable_nodes(values: np.ndarray) -> np.ndarray:
    """Mark nodes that are finite, and vary by more than rounding or than a speck of the rest."""
    mean, spread = np.empty(len(values)), np.empty(len(values))
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in row_chunks(*values.shape):
            chunk = values[rows].astype(np.float64)
            mean[rows], spread[rows] = chunk.mean(axis=1), chunk.std(axis=1)
    usable = spread > _RELATIVE_FLOOR * np.abs(mean)
    if usable.any():
        usable &= spread > _RELATIVE_FLOOR * np.percentile(spread[usable], 90)
    return usable


def n_repeated_at_end(values: np.ndarray) -> int:
    """Count the last volumes that only repeat the one before, as an aborted scan leaves them."""
    last = values.shape[1] - 1
    while last > 0 and np.array_equal(values[:, last], values[:, last - 1], equal_nan=True):
        last -= 1
    return values.shape[1] - 1 - last


@dataclass(frozen=True)
class CleanRun:
    """Z-scored residuals of the kept `volumes`, out of `n_acquired`.

    `spread` is each node's SD before z-scoring, relative to the typical node's. Nodes that the
    run does not cover have spread 0, and rows of zeros.
    """

    data: np.ndarray
    spread: np.ndarray
    nuisance: np.ndarray
    volumes: np.ndarray
    n_acquired: int
    t_r: float

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        regressors: np.ndarray,
        volumes: np.ndarray,
        n_acquired: int,
        t_r: float,
    ) -> "CleanRun":
        """Clean the kept volumes, given as `values` and `regressors`. Overwrites `values`."""
        basis, spread = nuisance_basis(regressors), np.empty(len(values))
        for rows in row_chunks(*values.shape):
            chunk = values[rows].astype(np.float64)
            chunk -= chunk.mean(axis=1, keepdims=True)
            before = np.einsum("ij,ij->i", chunk, chunk)
            chunk -= (chunk @ basis) @ basis.T
            after = np.einsum("ij,ij->i", chunk, chunk)
            spread[rows] = np.sqrt(np.where(after > 1e-12 * before, after, 0) / len(volumes))
            values[rows] = chunk / np.where(spread[rows] > 0, spread[rows], np.inf)[:, None]
        spread /= np.median(spread[spread > 0]) if spread.any() else 1
        return cls(values, spread.astype(np.float32), basis, volumes, n_acquired, t_r)

    @property
    def covered(self) -> np.ndarray:
        return self.spread > 0

    @property
    def times(self) -> np.ndarray:
        return self.volumes * self.t_r

    def restricted(self, nodes: np.ndarray) -> "CleanRun":
        return replace(self, data=self.data[nodes], spread=self.spread[nodes])

    def part(self, kept: slice) -> "CleanRun":
        """Clean a stretch of the run again by itself, so that it owes nothing to the rest."""
        values = self.data[:, kept].copy()
        part = CleanRun.of(
            values, self.nuisance[kept], self.volumes[kept], self.n_acquired, self.t_r
        )
        return replace(part, spread=part.spread * self.spread)
