"""Fitting contrasts to time series, and combining runs and participants."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from bidsapp.arrays import row_chunks
from bidsapp.glm.autocorrelation import NoiseEstimator
from bidsapp.glm.design import Design
from bidsapp.glm.passband import passband_whitener
from bidsapp.models.calibration.timecourses import Basis

FAMILY_WISE_ALPHA = 0.05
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
        """Return z scores, 0 where there are no data; they saturate near 37."""
        t = self.total / np.sqrt(np.where(self.variance > 0, self.variance, np.inf))
        tail = special.stdtr(np.maximum(self.dof, 1), -np.abs(t))
        return (-np.sign(t) * special.ndtri(np.maximum(tail, 1e-300))).astype(np.float32)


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


def bonferroni_threshold(n_tests: int) -> float:
    """Return the z above which a one-sided test is significant, family-wise."""
    return float(-special.ndtri(FAMILY_WISE_ALPHA / n_tests))


def _whiteners(series: np.ndarray, design: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows of `series` with the matrix that makes their noise white."""
    if (whitener := passband_whitener(series, design)) is not None:
        yield np.arange(len(series)), whitener
        return
    for alike, correlation in NoiseEstimator(design).bins(series):
        root = np.linalg.cholesky(correlation)
        yield alike, solve_triangular(root, np.eye(len(root)), lower=True)


def fit_run(
    series: np.ndarray, design: Design, contrasts: Weights, smoother: Smoother | None = None
) -> dict[str, Effect]:
    """Fit the estimable contrasts to each row of `series`, by generalised least squares.

    With a `smoother`, they are fitted to the smoothed rows instead.
    """
    from nilearn.glm import OLSModel

    by_name = {name: design.vector(weights) for name, weights in contrasts.items()}
    estimable = {name: vector for name, vector in by_name.items() if vector is not None}
    if not estimable:
        return {}
    vectors = np.array(list(estimable.values()))
    effect, variance = np.zeros((2, len(vectors), len(series)))
    dof = np.zeros(len(series))
    if smoother:
        for alike, correlation in NoiseEstimator(design).bins(series):
            rotated = smoother.basis.forward.T @ correlation @ smoother.basis.forward
            for row in alike:
                fitted = smoother.fit(
                    series[row], smoother.sizes[row], design.matrix, vectors, rotated
                )
                effect[:, row], variance[:, row], dof[row] = fitted
    for alike, whitener in () if smoother else _whiteners(series, design):
        model, whiten = OLSModel(whitener @ design.matrix), whitener.astype(np.float32)
        dof[alike] = len(whitener) - design.matrix.shape[1]
        for chunk in row_chunks(len(alike), series.shape[1]):
            rows = alike[chunk]
            result = model.fit(whiten @ series[rows].T)
            effect[:, rows] = vectors @ result.theta
            variance[:, rows] = np.outer(
                np.sum(vectors @ result.cov * vectors, 1), result.dispersion
            )
    present = (variance[0] > 0).astype(np.int32)
    dof *= present
    return {name: Effect(effect[i], variance[i], dof, present) for i, name in enumerate(estimable)}


def second_level(effects: Sequence[np.ndarray]) -> Effect:
    """Test the participants' mean effect at each node. NaN marks a node that one lacks."""
    count = sum(np.isfinite(effect).astype(int) for effect in effects)
    assert isinstance(count, np.ndarray)
    mean = sum(np.nan_to_num(effect.astype(float)) for effect in effects) / np.maximum(count, 1)
    squares = sum(np.nan_to_num(effect - mean) ** 2 for effect in effects)
    variance = np.where(count > 1, squares / np.maximum(count * (count - 1), 1), 0)
    return Effect(mean, variance, count - 1, np.ones_like(count))
