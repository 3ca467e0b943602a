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
# Few or smooth residuals pin a volume's variance poorly, so only clear spikes keep theirs: those
# over this multiple of the median.
_SPIKE_RATIO = 2
# Added to each volume's variance, which is 0 if every parcel is a single node.
_VARIANCE_FLOOR = 1e-6
# The residuals of tiny parcels keep next to none of the noise; this bounds the correction for it.
_LEAST_RESIDUAL_SHARE = 0.1
# The prior's magnitude is refitted within a factor of e⁷, about 1,000, either way.
_MOST_LOG_FACTOR = 7
# That factor is found to about 2%.
_LOG_FACTOR_TOLERANCE = 0.02


def posterior_timecourses(
    run: Run,
    graph: Graph,
    labels: np.ndarray,
    prior: TimecoursePrior,
    spatial: SpatialNoise | None,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and SD of each parcel's time course.

    Parameters
    ----------
    run
        The data, nodes × volumes.
    graph
        The nodes' neighbours.
    labels : (n_nodes,) array
        Each node's parcel.
    prior
        The prior on time courses. Its magnitude is refitted to the parcels.
    spatial
        The noise's correlation in space; in time, it then has the residuals' spectrum. With None,
        the noise is white in both.
    weights : (n_nodes,) array, optional
        A parcel's series is its z-scored nodes' sum under these weights, in place of their mean.

    Returns
    -------
    mean, sd : (n_parcels, n_volumes) float32 arrays
        In the units of the z-scored nodes.
    """
    sizes = np.bincount(labels)
    parcel_means = run.parcel_sums(labels) / sizes[:, None]
    if weights is None:
        series = parcel_means
        squared_weights = 1 / sizes
    else:
        weighted_run = replace(run, scale=(run.scale * weights).astype(run.scale.dtype))
        series = weighted_run.parcel_sums(labels)
        squared_weights = np.bincount(labels, weights**2).astype(float)

    inflation: np.ndarray | int = 1
    if spatial is not None:
        inflation = np.minimum(spatial.inflation_within(widths(graph, labels)), sizes)
    sampled_rows = sample_rows(len(labels))
    sampled_labels = labels[sampled_rows]
    residuals = run.rows(sampled_rows) - parcel_means[sampled_labels]
    # Residuals lack the part of the noise that is in the mean.
    share_in_mean = float(np.mean((inflation / sizes)[sampled_labels]))
    residual_share = max(1 - share_in_mean, _LEAST_RESIDUAL_SHARE)
    # The noise variance of each parcel's series, in multiples of the residuals' variance.
    noise = np.maximum(inflation * squared_weights / residual_share, 1e-12)[:, None]

    mean = np.empty(series.shape, np.float32)
    sd = np.empty(series.shape, np.float32)
    for window in run.windows(LONGEST_WINDOW):
        padded = slice(max(window.start - _WINDOW_MARGIN, 0), window.stop + _WINDOW_MARGIN)
        unpadded = slice(window.start - padded.start, window.stop - padded.start)

        # Go to the basis in which the noise is white and the prior diagonal.
        whiten, unwhiten = _whitening(residuals[:, padded], is_coloured=spatial is not None)
        eigenvalues, vectors = np.linalg.eigh(
            whiten.T @ prior.covariance(run.clock[padded]) @ whiten
        )
        observed = series[:, padded] @ (whiten @ vectors)
        signal = np.maximum(eigenvalues, 0)
        signal *= _best_magnification(observed**2, signal, noise)

        # There each feature is shrunk by itself, which leaves a variance of shrinkage × noise.
        shrinkage = signal / (signal + noise)
        to_volumes = (vectors.T @ unwhiten)[:, unpadded]
        mean[:, window] = (shrinkage * observed) @ to_volumes
        sd[:, window] = np.sqrt((shrinkage * noise) @ to_volumes**2)
    return mean, sd


def _volume_sds(residuals: np.ndarray) -> np.ndarray:
    """Return each volume's SD in nodes × volumes `residuals`; all but spikes share one value."""
    variances = np.mean(residuals**2, axis=0, dtype=float) + _VARIANCE_FLOOR
    threshold = _SPIKE_RATIO * np.median(variances)
    pooled_variance = variances[variances <= threshold].mean()
    return np.sqrt(np.where(variances > threshold, variances, pooled_variance))


def _whitening(residuals: np.ndarray, is_coloured: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return W and its inverse, both volumes × volumes, such that `residuals @ W` is white.

    `residuals` is nodes × volumes. Unless it `is_coloured`, its spectrum is taken to be flat.
    """
    volume_sds = _volume_sds(residuals)
    cosines = cosine_basis(len(volume_sds))
    if is_coloured:
        power = np.mean(((residuals / volume_sds) @ cosines) ** 2, axis=0)
        frequency_sds = np.sqrt(np.maximum(smoothed_spectrum(power), _QUIETEST_BAND))
    else:
        frequency_sds = np.ones(len(volume_sds))
    whiten = cosines / frequency_sds / volume_sds[:, None]
    unwhiten = (cosines * frequency_sds * volume_sds[:, None]).T
    return whiten, unwhiten


def _best_magnification(squares: np.ndarray, signal: np.ndarray, noise: np.ndarray) -> float:
    """Find the factor on the prior variances under which the parcels' series are most probable.

    `squares` is parcels × features. `signal` has each feature's prior variance, and `noise`
    (parcels × 1) each parcel's noise variance.
    """

    def deviance(log_factor: float) -> float:
        variance = noise + np.exp(log_factor) * signal
        return np.sum(np.log(variance) + squares / variance)

    optimum = minimize_scalar(
        deviance,
        bounds=(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR),
        method="bounded",
        options={"xatol": _LOG_FACTOR_TOLERANCE},
    )
    return float(np.exp(optimum.x))
