"""Removing nuisance signals from a run, and finding the nodes and volumes that hold no data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks, sample_rows
from bidsapp.config import Cleaning

HIGH_PASS_SECONDS = 128.0
# Variation under this share of a node's mean, or of the other nodes' SD, is float32 rounding.
_RELATIVE_FLOOR = 1e-6
# Raw fMRI has a mean of 20 to 200 SDs. Under this, the mean was removed, and percent means nothing.
_LEAST_TSNR = 3.0
# A volume is a gross outlier if its nodes lie, on average, this many of their median deviations
# from their medians. Ordinary volumes score about 1.2, head jerks up to 5, and noise scans over 20.
_GROSS = 10.0


class Band(NamedTuple):
    """The frequencies that cleaning keeps, in Hz."""

    low: float = 0.0
    high: float | None = None

    @classmethod
    def of(cls, cleaning: Cleaning) -> "Band":
        if cleaning.band_pass:
            return cls(*cleaning.band_pass)
        return cls() if cleaning.strategy == "none" else HIGH_PASS

    def regressors(self, volumes: np.ndarray, t_r: float) -> np.ndarray:
        """Return volumes × columns that span the other frequencies, over the time that they cover.

        Fast noise cannot be told from signal around a gap. Removing all that could be fast would
        cost a degree of freedom of the band for each censored volume, and often all of them. So
        only the patterns that are mostly fast are removed.
        """
        offsets, span = volumes - volumes[0], volumes[-1] - volumes[0] + 1
        n_slow = min(int(2 * span * t_r * self.low), span - 1)
        n_kept = min(int(2 * span * t_r * self.high) + 1, span) if self.high else span
        orders = np.r_[1 : n_slow + 1, n_kept:span]
        slow, fast = np.hsplit(np.cos(np.pi * np.outer(offsets + 0.5, orders) / span), [n_slow])
        if fast.size and len(volumes) < span:
            shares, patterns = np.linalg.eigh(2 / span * fast @ fast.T)
            fast = patterns[:, shares > 0.5]
        return np.hstack([slow, fast])


HIGH_PASS, ALL_FREQUENCIES = Band(1 / HIGH_PASS_SECONDS), Band()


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

    Attributes
    ----------
    data : nodes × volumes array
    deviation, baseline : (n_nodes,) arrays
        Each node's SD before z-scoring, and its mean, in the input's units. Nodes that the run does
        not cover have deviation 0, and rows of zeros.
    confounds, band
        What was removed: volumes × regressors, and all but these frequencies.
    nuisance, removed
        An orthonormal volumes × columns basis of that, and each node's weights on it, which only
        `part` needs.
    """

    data: np.ndarray
    deviation: np.ndarray
    baseline: np.ndarray
    confounds: np.ndarray
    band: Band
    nuisance: np.ndarray
    removed: np.ndarray | None
    volumes: np.ndarray
    n_acquired: int
    t_r: float

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        confounds: np.ndarray,
        volumes: np.ndarray,
        n_acquired: int,
        t_r: float,
        band: Band = ALL_FREQUENCIES,
    ) -> "CleanRun":
        """Clean the kept volumes, given as `values` and `confounds`. Overwrites `values`."""
        basis = nuisance_basis(np.hstack([confounds, band.regressors(volumes, t_r)]))
        deviation, baseline = np.empty((2, len(values)))
        removed = np.empty((len(values), basis.shape[1]), np.float32)
        for rows in row_chunks(*values.shape):
            chunk = values[rows].astype(np.float64)
            baseline[rows] = chunk.mean(axis=1)
            chunk -= baseline[rows, None]
            before, weights = np.einsum("ij,ij->i", chunk, chunk), chunk @ basis
            chunk -= weights @ basis.T
            after = np.einsum("ij,ij->i", chunk, chunk)
            deviation[rows] = np.sqrt(np.where(after > 1e-12 * before, after, 0) / len(volumes))
            scale = 1 / np.where(deviation[rows] > 0, deviation[rows], np.inf)[:, None]
            values[rows], removed[rows] = chunk * scale, weights * scale
        return cls(
            values,
            deviation,
            baseline,
            confounds,
            band,
            basis,
            removed,
            volumes,
            n_acquired,
            t_r,
        )

    @property
    def covered(self) -> np.ndarray:
        return self.deviation > 0

    @cached_property
    def spread(self) -> np.ndarray:
        """Return each node's SD before z-scoring, relative to the typical node's."""
        typical = np.median(self.deviation[self.covered]) if self.covered.any() else 1
        return (self.deviation / typical).astype(np.float32)

    @property
    def percent(self) -> np.ndarray | None:
        """Return each node's SD in percent of its mean, or None if the data were demeaned."""
        usable = self.covered & (self.baseline > self.deviation)
        if not np.median(self.baseline[self.covered] / self.deviation[self.covered]) > _LEAST_TSNR:
            return None
        return (100 * self.deviation / np.where(usable, self.baseline, np.inf)).astype(np.float32)

    @property
    def times(self) -> np.ndarray:
        return self.volumes * self.t_r

    def restricted(self, nodes: np.ndarray) -> "CleanRun":
        by_node = {
            name: getattr(self, name) for name in ("data", "deviation", "baseline", "removed")
        }
        return replace(self, **{k: one[nodes] for k, one in by_node.items() if one is not None})

    def part(self, kept: slice) -> "CleanRun":
        """Clean a stretch by itself, with its own drift terms: it owes nothing to the rest."""
        assert self.removed is not None
        values = self.removed @ self.nuisance[kept].T.astype(np.float32)
        values += self.data[:, kept]
        part = CleanRun.of(
            values,
            self.confounds[kept],
            self.volumes[kept],
            self.n_acquired,
            self.t_r,
            self.band,
        )
        baseline = self.baseline + part.baseline * self.deviation
        return replace(part, deviation=part.deviation * self.deviation, baseline=baseline)


def outlier_volumes(values: np.ndarray) -> np.ndarray:
    """Flag the volumes of nodes × volumes that are nothing like the rest, such as noise scans."""
    sample = values[sample_rows(len(values))].astype(np.float64)
    sample = np.abs(sample - np.median(sample, axis=1, keepdims=True))
    typical = np.median(sample, axis=1, keepdims=True)
    scaled = sample[typical[:, 0] > 0] / typical[typical[:, 0] > 0]
    if len(scaled) == 0:
        return np.zeros(values.shape[1], bool)
    return np.mean(np.minimum(scaled, 10 * _GROSS), axis=0) > _GROSS
