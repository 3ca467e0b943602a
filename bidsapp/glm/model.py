"""Fitting contrasts to time series, and combining runs and participants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks, sample_rows
from bidsapp.glm.autocorrelation import autoregressive_whitener
from bidsapp.glm.design import Design
from bidsapp.glm.passband import passband_whitener
from bidsapp.glm.spectra import Bands, Spectra, count_independent
from bidsapp.glm.thresholds import rotated_extremes, t_to_z
from bidsapp.models.noise.timecourses import Basis

# 32 MB of series at a time, so that the set-up for their null maps is paid seldom.
_CHUNK_VALUES = 1 << 23
# The series whose pairs show how alike all series are. The cost grows with its square.
_N_SAMPLED_ROWS = 400
# By contrast, then by regressor.
Weights = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Effect:
    """A contrast summed over runs. Adding two of them combines their runs as fixed effects.

    Attributes
    ----------
    total, variance, dof : (n_series,) arrays
        The sums of the runs' estimates, of their variances, and of their degrees of freedom.
    n_runs : (n_series,) array
        The number of runs in which each series has data.
    """

    total: np.ndarray
    variance: np.ndarray
    dof: np.ndarray
    n_runs: np.ndarray

    def __add__(self, other: "Effect") -> "Effect":
        return Effect(
            total=self.total + other.total,
            variance=self.variance + other.variance,
            dof=self.dof + other.dof,
            n_runs=self.n_runs + other.n_runs,
        )

    @property
    def size(self) -> np.ndarray:
        """Return the mean effect over the runs with data."""
        return (self.total / np.maximum(self.n_runs, 1)).astype(np.float32)

    @property
    def error(self) -> np.ndarray:
        """Return the standard error of `size`, or NaN where there are no data."""
        return np.sqrt(self.variance) / np.where(self.n_runs > 0, self.n_runs, np.nan)

    @property
    def z(self) -> np.ndarray:
        """Return z scores, 0 where there are no data."""
        t = self.total / np.sqrt(np.where(self.variance > 0, self.variance, np.inf))
        return t_to_z(t, self.dof).astype(np.float32)


@dataclass(frozen=True)
class Smoother:
    """The linear map from a parcel's mean to its posterior time course.

    Attributes
    ----------
    basis
        The basis in which a node's noise is white and the signal's components are independent.
    sizes : (n_parcels,) array
        The number of nodes in each parcel.
    """

    basis: Basis
    sizes: np.ndarray

    def estimators(self, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return the weights on volumes that do least squares on the smoothed series and design.

        Parameters
        ----------
        matrix : (n_volumes, n_columns) array
            The design.
        vectors : (n_contrasts, n_columns) array
            The contrasts.

        Returns
        -------
        (n_contrasts, n_parcels, n_volumes) array
        """
        # Parcels of one size are smoothed alike.
        sizes, size_of_parcel = np.unique(self.sizes, return_inverse=True)
        signal_to_noise = np.outer(sizes, self.basis.signal)
        gains = signal_to_noise / (1 + signal_to_noise)
        design = self.basis.forward.T @ matrix
        by_size = [vectors @ np.linalg.pinv(gain[:, None] * design) * gain for gain in gains]
        on_volumes = np.stack(by_size, axis=1) @ self.basis.forward.T
        return on_volumes[:, size_of_parcel]


class RunFit(NamedTuple):
    """The estimable contrasts, and if they were asked for, the `rotated_extremes` of null maps."""

    effects: dict[str, Effect]
    extremes: np.ndarray | None = None


def fit_run(
    series: np.ndarray,
    design: Design,
    contrasts: Weights,
    smoother: Smoother | None = None,
    n_null_maps: int = 0,
    typical: np.ndarray | None = None,
) -> RunFit:
    """Fit the estimable contrasts to each series, by generalised least squares.

    All series are whitened alike, and each one's variance follows from its own noise spectrum.

    Parameters
    ----------
    series : (n_series, n_volumes) array
        The run's nodes, or pools of them.
    design
        The run's design.
    contrasts
        By name, each contrast's weights on the regressors.
    smoother
        If given, the effects are those of the smoothed series.
    n_null_maps
        How many null maps to draw, for a family-wise threshold.
    typical : (n_rows, n_volumes) array, optional
        The series that the whitening is fitted to; by default, `series`.
    """
    estimable = {}
    for name, contrast in contrasts.items():
        vector = design.vector(contrast)
        if vector is not None:
            estimable[name] = vector
    if not estimable:
        return RunFit({})
    vectors = np.array(list(estimable.values()))

    if typical is None:
        typical = series
    whitener = passband_whitener(typical, design)
    if whitener is None:
        whitener = autoregressive_whitener(typical, design)
    white_design = whitener @ design.matrix
    spectra, extremes = _fit_noise(series, whitener, white_design, n_null_maps)

    # Each estimate is a weighted sum of the whitened frequencies, which gives its variance.
    if smoother:
        estimators = smoother.estimators(design.matrix, vectors)
        estimates = np.sum(estimators * series, axis=2)
        frequency_weights = estimators @ np.linalg.pinv(whitener)
    else:
        frequency_weights = vectors @ np.linalg.pinv(white_design)
        estimators = (frequency_weights @ whitener).astype(np.float32)
        estimates = estimators @ series.T

    effects = {}
    for name, estimate, weights in zip(estimable, estimates, frequency_weights, strict=True):
        variance, dof = spectra.variance(weights)
        n_runs = (variance > 0).astype(np.int32)
        effects[name] = Effect(
            total=estimate.astype(float), variance=variance, dof=dof * n_runs, n_runs=n_runs
        )
    return RunFit(effects, extremes)


def _fit_noise(
    series: np.ndarray, whitener: np.ndarray, white_design: np.ndarray, n_null_maps: int
) -> tuple[Spectra, np.ndarray | None]:
    """Return the spectra of the residuals, and the (2, n_null_maps) extremes of any null maps.

    `series` is series × volumes, `whitener` frequencies × volumes, and `white_design`
    frequencies × columns.
    """
    n_series, n_volumes = series.shape
    basis, _ = np.linalg.qr(white_design)
    bands = Bands.of(basis)
    to_residuals = (whitener - basis @ (basis.T @ whitener)).T.astype(np.float32)

    power = np.empty((n_series, len(bands.starts)))
    extremes = np.zeros((2, n_null_maps))
    for rows in row_chunks(n_series, n_volumes, _CHUNK_VALUES):
        residuals = series[rows] @ to_residuals
        power[rows] = bands.power(residuals)
        if n_null_maps:
            extremes = np.maximum(extremes, rotated_extremes(residuals, basis, n_null_maps))

    sampled_residuals = series[sample_rows(n_series, _N_SAMPLED_ROWS)] @ to_residuals
    n_independent = count_independent(sampled_residuals, n_series, bands.residual_dof)
    spectra = Spectra.of(power, bands, n_independent)
    if not n_null_maps:
        return spectra, None
    return spectra, extremes


def second_level(effects: Sequence[np.ndarray]) -> Effect:
    """Return the mean of `effects`, one (n_nodes,) array for each participant, for a t test.

    NaN marks a node that a participant lacks.
    """
    n_participants = sum(np.isfinite(effect).astype(int) for effect in effects)
    assert isinstance(n_participants, np.ndarray)
    total = sum(np.nan_to_num(effect.astype(float)) for effect in effects)
    mean = total / np.maximum(n_participants, 1)
    squares = sum(np.nan_to_num(effect - mean) ** 2 for effect in effects)
    dof = n_participants - 1
    variance_of_mean = np.where(dof > 0, squares / np.maximum(n_participants * dof, 1), 0)
    return Effect(total=mean, variance=variance_of_mean, dof=dof, n_runs=np.ones_like(dof))
