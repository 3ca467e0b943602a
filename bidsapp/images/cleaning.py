"""Removing nuisance signals from a run, and finding the nodes and volumes that hold no data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks, sample_rows
from bidsapp.config import Cleaning

# Drifts with a longer period than this are removed, unless a band is given.
HIGH_PASS_SECONDS = 128.0
# Variation under this share of a node's mean, or of the other nodes' SD, is float32 rounding.
_RELATIVE_FLOOR = 1e-6
# The other nodes' SD is this percentile, which holds even if most nodes are nearly flat.
_REFERENCE_PERCENTILE = 90
# Raw fMRI has a mean of 20 to 200 SDs. Under this, the mean was removed, and percent means nothing.
_LEAST_TSNR = 3.0
# A volume is a gross outlier if its nodes lie, on average, this many of their median deviations
# from their medians. Ordinary volumes score about 1.2, head jerks up to 5, and noise scans over 20.
_GROSS = 10.0
# No node counts for more than this, so that a few nodes cannot make a volume an outlier.
_MOST_DEVIATIONS = 10 * _GROSS
# A regressor that varies by less than this share of its length is a constant.
_CONSTANT_TOLERANCE = 1e-9
# A singular value under this share of the largest comes from regressors that repeat others.
_RANK_TOLERANCE = 1e-7
# If cleaning leaves less than this share of a node's sum of squares, only rounding is left.
_LEAST_RESIDUAL_SHARE = 1e-12


class Band(NamedTuple):
    """The frequencies that cleaning keeps, from `low` to `high` in Hz. None is no upper limit."""

    low: float = 0.0
    high: float | None = None

    @classmethod
    def of(cls, cleaning: Cleaning) -> "Band":
        """Return the band that the `cleaning` settings ask for."""
        if cleaning.band_pass:
            return cls(*cleaning.band_pass)
        if cleaning.strategy == "none":
            return cls()
        return HIGH_PASS

    def regressors(self, volumes: np.ndarray, t_r: float) -> np.ndarray:
        """Return columns that span the other frequencies, over the time that the volumes cover.

        Fast noise cannot be told from signal around a gap. Removing all that could be fast would
        cost a degree of freedom of the band for each censored volume, and often all of them. So
        only the patterns that are mostly fast are removed.

        Parameters
        ----------
        volumes : (n_volumes,) array
            The indices of the kept volumes, in order.
        t_r
            The repetition time in seconds.

        Returns
        -------
        (n_volumes, n_columns) array
        """
        offsets = volumes - volumes[0]
        span = volumes[-1] - volumes[0] + 1
        # The cosine of order k has a frequency of k / (2 span t_r) Hz.
        n_slow = min(int(2 * span * t_r * self.low), span - 1)
        first_fast = span
        if self.high:
            first_fast = min(int(2 * span * t_r * self.high) + 1, span)
        orders = np.r_[1 : n_slow + 1, first_fast:span]
        cosines = np.cos(np.pi * np.outer(offsets + 0.5, orders) / span)
        slow, fast = np.hsplit(cosines, [n_slow])
        has_gaps = len(volumes) < span
        if fast.size and has_gaps:
            fast_shares, patterns = np.linalg.eigh(2 / span * fast @ fast.T)
            fast = patterns[:, fast_shares > 0.5]
        return np.hstack([slow, fast])


HIGH_PASS = Band(low=1 / HIGH_PASS_SECONDS)
ALL_FREQUENCIES = Band()


def nuisance_basis(regressors: np.ndarray) -> np.ndarray:
    """Return an orthonormal (n_volumes, rank) basis of a constant and the `regressors`.

    The regressors are (n_volumes, n_regressors), in any units.
    """
    n_volumes = len(regressors)
    centred = regressors - regressors.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varying = lengths > _CONSTANT_TOLERANCE * np.linalg.norm(regressors, axis=0)
    constant = np.full(n_volumes, n_volumes**-0.5)
    columns = np.column_stack([constant, centred[:, varying] / lengths[varying]])
    vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, singular_values > _RANK_TOLERANCE * singular_values[0]]


def usable_nodes(values: np.ndarray) -> np.ndarray:
    """Flag the rows of nodes × volumes `values` that are finite and vary by more than rounding.

    Rounding is judged against a row's own mean, and against the SD of the other rows.
    """
    means = np.empty(len(values))
    deviations = np.empty(len(values))
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in row_chunks(*values.shape):
            chunk = values[rows].astype(np.float64)
            means[rows] = chunk.mean(axis=1)
            deviations[rows] = chunk.std(axis=1)
    usable = deviations > _RELATIVE_FLOOR * np.abs(means)
    if usable.any():
        reference = np.percentile(deviations[usable], _REFERENCE_PERCENTILE)
        usable &= deviations > _RELATIVE_FLOOR * reference
    return usable


def n_repeated_at_end(values: np.ndarray) -> int:
    """Count the last volumes of nodes × volumes `values` that only repeat the one before.

    An aborted scan leaves such volumes.
    """
    last = values.shape[1] - 1
    while last > 0 and np.array_equal(values[:, last], values[:, last - 1], equal_nan=True):
        last -= 1
    return values.shape[1] - 1 - last


@dataclass(frozen=True)
class CleanRun:
    """The kept volumes of a run, after its nuisance signals were regressed out.

    Attributes
    ----------
    data : (n_nodes, n_volumes) array
        The z-scored residuals. Nodes that the run does not cover have rows of zeros.
    deviation : (n_nodes,) array
        Each node's SD before z-scoring, in the input's units; 0 if the run does not cover it.
    baseline : (n_nodes,) array
        Each node's mean, in the input's units.
    confounds : (n_volumes, n_confounds) array
        The regressors that were removed.
    band
        The frequencies that were kept.
    nuisance : (n_volumes, n_columns) array
        An orthonormal basis of all that was removed: the mean, confounds and other frequencies.
    removed : (n_nodes, n_columns) array or None
        Each node's weights on that basis, in the units of `data`. Only `part` needs them.
    volumes : (n_volumes,) array
        The indices of the kept volumes among those acquired.
    n_acquired
        The number of volumes before any were dropped.
    t_r
        The repetition time in seconds.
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
        """Remove the confounds and the frequencies outside the band in one projection.

        Parameters
        ----------
        values : (n_nodes, n_volumes) array
            The kept volumes. It is overwritten, and becomes `data`.
        confounds, volumes, n_acquired, t_r, band
            As the attributes of these names.
        """
        basis = nuisance_basis(np.hstack([confounds, band.regressors(volumes, t_r)]))
        deviation = np.empty(len(values))
        baseline = np.empty(len(values))
        removed = np.empty((len(values), basis.shape[1]), np.float32)
        for rows in row_chunks(*values.shape):
            chunk = values[rows].astype(np.float64)
            baseline[rows] = chunk.mean(axis=1)
            chunk -= baseline[rows, None]
            total_squares = np.einsum("ij,ij->i", chunk, chunk)

            weights = chunk @ basis
            chunk -= weights @ basis.T
            residual_squares = np.einsum("ij,ij->i", chunk, chunk)
            has_residual = residual_squares > _LEAST_RESIDUAL_SHARE * total_squares
            deviation[rows] = np.sqrt(np.where(has_residual, residual_squares, 0) / len(volumes))

            # Dividing by infinity gives zeros to the nodes that have nothing left.
            scale = 1 / np.where(deviation[rows] > 0, deviation[rows], np.inf)[:, None]
            values[rows] = chunk * scale
            removed[rows] = weights * scale
        return cls(
            data=values,
            deviation=deviation,
            baseline=baseline,
            confounds=confounds,
            band=band,
            nuisance=basis,
            removed=removed,
            volumes=volumes,
            n_acquired=n_acquired,
            t_r=t_r,
        )

    @property
    def covered(self) -> np.ndarray:
        """Flag the nodes for which the run has data."""
        return self.deviation > 0

    @cached_property
    def spread(self) -> np.ndarray:
        """Return each node's SD before z-scoring, relative to the median of the covered nodes."""
        typical = 1.0
        if self.covered.any():
            typical = np.median(self.deviation[self.covered])
        return (self.deviation / typical).astype(np.float32)

    @property
    def percent(self) -> np.ndarray | None:
        """Return each node's SD in percent of its mean, or None if the data were demeaned.

        It is 0 for a node whose mean is no more than its SD.
        """
        median_tsnr = np.median(self.baseline[self.covered] / self.deviation[self.covered])
        has_mean = median_tsnr > _LEAST_TSNR
        if not has_mean:
            return None
        usable = self.covered & (self.baseline > self.deviation)
        means = np.where(usable, self.baseline, np.inf)
        return (100 * self.deviation / means).astype(np.float32)

    @property
    def times(self) -> np.ndarray:
        """Return the seconds from the first acquired volume to each kept one."""
        return self.volumes * self.t_r

    def restricted(self, nodes: np.ndarray) -> "CleanRun":
        """Return the run of some `nodes`, given as flags or indices."""
        removed = None
        if self.removed is not None:
            removed = self.removed[nodes]
        return replace(
            self,
            data=self.data[nodes],
            deviation=self.deviation[nodes],
            baseline=self.baseline[nodes],
            removed=removed,
        )

    def part(self, kept: slice) -> "CleanRun":
        """Clean the columns `kept` by themselves, so that they owe nothing to the rest of the run.

        What was removed from them is put back first, and they get their own drift terms.
        """
        assert self.removed is not None
        values = self.removed @ self.nuisance[kept].T.astype(np.float32)
        values += self.data[:, kept]
        part = CleanRun.of(
            values,
            confounds=self.confounds[kept],
            volumes=self.volumes[kept],
            n_acquired=self.n_acquired,
            t_r=self.t_r,
            band=self.band,
        )
        # `values` were in SDs of the whole run, so convert back to the input's units.
        baseline = self.baseline + part.baseline * self.deviation
        return replace(part, deviation=part.deviation * self.deviation, baseline=baseline)


def outlier_volumes(values: np.ndarray) -> np.ndarray:
    """Flag the volumes of nodes × volumes `values` that are gross outliers, such as noise scans."""
    sample = values[sample_rows(len(values))].astype(np.float64)
    deviations = np.abs(sample - np.median(sample, axis=1, keepdims=True))
    del sample
    median_deviation = np.median(deviations, axis=1, keepdims=True)
    varying = median_deviation[:, 0] > 0
    if not varying.any():
        return np.zeros(values.shape[1], bool)
    scaled = deviations[varying] / median_deviation[varying]
    return np.mean(np.minimum(scaled, _MOST_DEVIATIONS), axis=0) > _GROSS
