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
_N_PROBES = 400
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
    """The linear map from a parcel's mean to its posterior time course."""

    basis: Basis
    sizes: np.ndarray

    def estimators(self, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return contrasts × parcels × volumes: least squares on the smoothed series and design."""
        sizes, rows = np.unique(self.sizes, return_inverse=True)
        signal, design = np.outer(sizes, self.basis.signal), self.basis.forward.T @ matrix
        weights = [
            vectors @ np.linalg.pinv(gain[:, None] * design) * gain
            for gain in signal / (1 + signal)
        ]
        return (np.stack(weights, axis=1) @ self.basis.forward.T)[:, rows]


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
    """Fit the estimable contrasts to each row of `series`, by generalised least squares.

    All rows are whitened alike, and each one's variance follows from its own noise spectrum. With
    a `smoother`, the effects are those of the smoothed rows. The whitening is fitted to the rows
    of `typical`, if it is given.
    """
    by_name = {name: design.vector(weights) for name, weights in contrasts.items()}
    estimable = {name: vector for name, vector in by_name.items() if vector is not None}
    if not estimable:
        return RunFit({})
    vectors = np.array(list(estimable.values()))
    typical = series if typical is None else typical
    whitener = passband_whitener(typical, design)
    if whitener is None:
        whitener = autoregressive_whitener(typical, design)
    matrix = whitener @ design.matrix
    basis = np.linalg.qr(matrix)[0]
    bands = Bands.of(basis)
    to_residuals = (whitener - basis @ (basis.T @ whitener)).T.astype(np.float32)

    power, extremes = np.empty((len(series), len(bands.starts))), np.zeros((2, n_null_maps))
    for rows in row_chunks(len(series), series.shape[1], _CHUNK_VALUES):
        residuals = series[rows] @ to_residuals
        power[rows] = bands.power(residuals)
        if n_null_maps:
            extremes = np.maximum(extremes, rotated_extremes(residuals, basis, n_null_maps))
    probes = series[sample_rows(len(series), _N_PROBES)] @ to_residuals
    spectra = Spectra.of(power, bands, count_independent(probes, len(series), bands.left.sum()))

    if smoother:
        estimators = smoother.estimators(design.matrix, vectors)
        totals = np.sum(estimators * series, axis=2)
        weights = estimators @ np.linalg.pinv(whitener)
    else:
        weights = vectors @ np.linalg.pinv(matrix)
        totals = (weights @ whitener).astype(np.float32) @ series.T
    effects = {}
    for name, total, weight in zip(estimable, totals, weights, strict=True):
        variance, dof = spectra.variance(weight)
        present = (variance > 0).astype(np.int32)
        effects[name] = Effect(total.astype(float), variance, dof * present, present)
    return RunFit(effects, extremes if n_null_maps else None)


def second_level(effects: Sequence[np.ndarray]) -> Effect:
    """Test the participants' mean effect at each node. NaN marks a node that one lacks."""
    count = sum(np.isfinite(effect).astype(int) for effect in effects)
    assert isinstance(count, np.ndarray)
    mean = sum(np.nan_to_num(effect.astype(float)) for effect in effects) / np.maximum(count, 1)
    squares = sum(np.nan_to_num(effect - mean) ** 2 for effect in effects)
    variance = np.where(count > 1, squares / np.maximum(count * (count - 1), 1), 0)
    return Effect(mean, variance, count - 1, np.ones_like(count))
