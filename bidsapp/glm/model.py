"""Fitting contrasts to time series, and combining runs and participants."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bidsapp.arrays import row_chunks
from bidsapp.glm.autocorrelation import NoiseEstimator
from bidsapp.glm.design import Design
from bidsapp.glm.passband import passband_whitener
from bidsapp.glm.thresholds import N_NULL_MAPS, rotated_extremes, t_to_z
from bidsapp.models.calibration.timecourses import Basis

# 32 MB of series at a time, so that the set-up for their null maps is paid seldom.
_CHUNK_VALUES = 1 << 23
Weights = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Effect:
    """A contrast summed over runs. `n_runs` and `dof` count, per series, the runs with data."""

    total: np.ndarray
    variance: np.ndarray
    dof: np.ndarray
    n_runs: np.ndarray

    def __add__(self, other: "Effect") -> "Effect":
        return Effect(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def at(self, series: np.ndarray) -> "Effect":
        return Effect(*(values[series] for values in vars(self).values()))

    @property
    def size(self) -> np.ndarray:
        return (self.total / np.maximum(self.n_runs, 1)).astype(np.float32)

    @property
    def z(self) -> np.ndarray:
        """Return z scores, 0 where there are no data."""
        t = self.total / np.sqrt(np.where(self.variance > 0, self.variance, np.inf))
        return t_to_z(t, self.dof).astype(np.float32)


@dataclass(frozen=True)
class Smoother:
    """The linear map from a parcel's mean to its posterior time course."""

    basis: Basis
    sizes: np.ndarray

    def fit(
        self,
        series: np.ndarray,
        size: int,
        matrix: np.ndarray,
        vectors: np.ndarray,
        correlation: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return effects, variances and degrees of freedom of the GLM on a smoothed series.

        No AR model describes smoothed noise, so its covariance is derived from that of the
        unsmoothed noise (Worsley and Friston 1995). `correlation` is given in the basis.
        """
        forward, signal = self.basis.forward, size * self.basis.signal
        gain = signal / (1 + signal)
        smoothed, design = gain * (series @ forward), gain[:, None] * (forward.T @ matrix)
        noise, inverse = gain[:, None] * correlation * gain, np.linalg.pinv(design)
        residual_noise = noise - design @ (inverse @ noise)
        expected = np.trace(residual_noise)
        dispersion = np.sum((smoothed - design @ (inverse @ smoothed)) ** 2) / expected
        weights, dof = vectors @ inverse, expected**2 / np.sum(residual_noise * residual_noise.T)
        return weights @ smoothed, dispersion * np.sum(weights @ noise * weights, axis=1), dof


def _whiteners(series: np.ndarray, design: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows of `series` with the matrix that makes their noise white."""
    if (whitener := passband_whitener(series, design)) is not None:
        yield np.arange(len(series)), whitener
        return
    for alike, correlation in NoiseEstimator(design).bins(series):
        root = np.linalg.cholesky(correlation)
        yield alike, solve_triangular(root, np.eye(len(root)), lower=True)


class RunFit(NamedTuple):
    """The estimable contrasts, and if they were asked for, the `rotated_extremes` of null maps."""

    effects: dict[str, Effect]
    extremes: np.ndarray | None = None


def _least_squares(
    series: np.ndarray, design: Design, vectors: np.ndarray, with_null: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return contrasts × series effects and variances, degrees of freedom, and null extremes."""
    effect, variance = np.zeros((2, len(vectors), len(series)))
    dof, extremes = np.zeros(len(series)), np.zeros((2, N_NULL_MAPS))
    for alike, whitener in _whiteners(series, design):
        matrix, n_free = whitener @ design.matrix, len(whitener) - design.matrix.shape[1]
        weights = vectors @ np.linalg.pinv(matrix)
        basis = np.linalg.qr(matrix)[0]
        estimator = (weights @ whitener).astype(np.float32)
        residual_maker = (whitener - basis @ (basis.T @ whitener)).astype(np.float32)
        for chunk in row_chunks(len(alike), series.shape[1], _CHUNK_VALUES):
            rows = alike[chunk]
            values = series[rows]
            residuals = values @ residual_maker.T
            dispersion = np.einsum("ij,ij->i", residuals, residuals) / n_free
            effect[:, rows], dof[rows] = estimator @ values.T, n_free
            variance[:, rows] = np.outer(np.sum(weights**2, axis=1), dispersion)
            if with_null:
                extremes = np.maximum(extremes, rotated_extremes(residuals, matrix))
    return effect, variance, dof, extremes


def fit_run(
    series: np.ndarray,
    design: Design,
    contrasts: Weights,
    smoother: Smoother | None = None,
    with_null: bool = False,
) -> RunFit:
    """Fit the estimable contrasts to each row of `series`, by generalised least squares.

    With a `smoother`, they are fitted to the smoothed rows instead.
    """
    by_name = {name: design.vector(weights) for name, weights in contrasts.items()}
    estimable = {name: vector for name, vector in by_name.items() if vector is not None}
    if not estimable:
        return RunFit({})
    vectors = np.array(list(estimable.values()))
    effect, variance, dof, extremes = _least_squares(series, design, vectors, with_null)
    if smoother:
        for alike, correlation in NoiseEstimator(design).bins(series):
            rotated = smoother.basis.forward.T @ correlation @ smoother.basis.forward
            for row in alike:
                fitted = smoother.fit(
                    series[row], smoother.sizes[row], design.matrix, vectors, rotated
                )
                effect[:, row], variance[:, row], dof[row] = fitted
    present = (variance[0] > 0).astype(np.int32)
    dof *= present
    effects = {
        name: Effect(effect[i], variance[i], dof, present) for i, name in enumerate(estimable)
    }
    return RunFit(effects, extremes if with_null else None)


def second_level(effects: Sequence[np.ndarray]) -> Effect:
    """Test the participants' mean effect at each node. NaN marks a node that one lacks."""
    count = sum(np.isfinite(effect).astype(int) for effect in effects)
    assert isinstance(count, np.ndarray)
    mean = sum(np.nan_to_num(effect.astype(float)) for effect in effects) / np.maximum(count, 1)
    squares = sum(np.nan_to_num(effect - mean) ** 2 for effect in effects)
    variance = np.where(count > 1, squares / np.maximum(count * (count - 1), 1), 0)
    return Effect(mean, variance, count - 1, np.ones_like(count))
