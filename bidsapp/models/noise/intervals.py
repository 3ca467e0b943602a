"""Parcels' time courses and their uncertainty, under noise that is smooth in space and time."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from bidsapp.arrays import sample_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.models.core.runs import Run
from bidsapp.models.noise.residuals import cosine_basis, smoothed_spectrum
from bidsapp.models.noise.spatial import SpatialNoise, widths
from bidsapp.models.noise.timecourses import LONGEST_WINDOW, TimecoursePrior

# Volumes of overlap that hide the seams between windows.
_WINDOW_MARGIN = 60
# Filtered bands keep this share of the mean noise power, so that nothing is divided by rounding.
_QUIETEST_BAND = 0.05


def _noise_root(residuals: np.ndarray, coloured: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return W and its inverse, such that `residuals @ W` (nodes × volumes) is white."""
    variances = np.mean(residuals**2, axis=0, dtype=float) + 1e-6
    # Few or smooth residuals pin a volume's variance poorly, so only clear spikes stand out.
    typical = np.median(variances)
    spread = np.sqrt(
        np.where(variances > 2 * typical, variances, variances[variances <= 2 * typical].mean())
    )
    cosines = cosine_basis(len(spread))
    power = smoothed_spectrum(np.mean((residuals / spread @ cosines) ** 2, axis=0))
    root = np.sqrt(np.maximum(power, _QUIETEST_BAND)) if coloured else np.ones(len(spread))
    return cosines / root / spread[:, None], (cosines * root * spread[:, None]).T


def _best_magnification(energy: np.ndarray, signal: np.ndarray, noise: np.ndarray) -> float:
    """Find the factor on the prior under which parcels × features of `energy` are most probable."""

    def deviance(log_factor: float) -> float:
        variance = noise + np.exp(log_factor) * signal
        return np.sum(np.log(variance) + energy / variance)

    optimum = minimize_scalar(deviance, bounds=(-7, 7), method="bounded", options={"xatol": 0.02})
    return float(np.exp(optimum.x))


def posterior_timecourses(
    run: Run,
    graph: Graph,
    labels: np.ndarray,
    prior: TimecoursePrior,
    spatial: SpatialNoise | None,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and SD of each parcel's time course, both parcels × volumes.

    The noise has the residuals' spectrum and the correlation of `spatial`; without that it is
    white. The prior's magnitude is fitted to the parcels. `weights` on the z-scored nodes replace
    each parcel's plain mean.
    """
    sizes = np.bincount(labels)
    plain = run.parcel_sums(labels) / sizes[:, None]
    means, share = plain, 1 / sizes
    if weights is not None:
        weighted = replace(run, scale=(run.scale * weights).astype(run.scale.dtype))
        means, share = weighted.parcel_sums(labels), np.bincount(labels, weights**2).astype(float)
    inflation = np.minimum(spatial.inflation_within(widths(graph, labels)), sizes) if spatial else 1
    probes = sample_rows(len(labels))
    residuals = run.rows(probes) - plain[labels[probes]]
    # Residuals lack the part of the noise that is in the mean.
    left = max(1 - float(np.mean((inflation / sizes)[labels[probes]])), 0.1)
    noise = np.maximum(inflation * share / left, 1e-12)[:, None]

    mean, spread = np.empty((2, *means.shape), np.float32)
    for core in run.windows(LONGEST_WINDOW):
        wide = slice(max(core.start - _WINDOW_MARGIN, 0), core.stop + _WINDOW_MARGIN)
        whiten, colour = _noise_root(residuals[:, wide], spatial is not None)
        signal, vectors = np.linalg.eigh(whiten.T @ prior.covariance(run.clock[wide]) @ whiten)
        observed, signal = means[:, wide] @ (whiten @ vectors), np.maximum(signal, 0)
        signal *= _best_magnification(observed**2, signal, noise)
        gain = signal / (signal + noise)
        backward = (vectors.T @ colour)[:, core.start - wide.start : core.stop - wide.start]
        mean[:, core] = (gain * observed) @ backward
        spread[:, core] = np.sqrt((gain * noise) @ backward**2)
    return mean, spread
