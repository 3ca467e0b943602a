"""The simulations of Ryali et al. (2013) and of Røge's thesis."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from bidsapp.simulate.parcels import haemodynamic_response

# Correlation within and across clusters, for Ryali's cases a to f.
RYALI_CASES = ((0.7, 0.3), (0.7, 0.6), (0.5, 0.2), (0.5, 0.4), (0.3, 0.1), (0.3, 0.2))
# Blobs are smoothed by an SD of the grid's shortest side over this, so they scale with the grid.
_SDS_PER_SIDE = 8


def blobs(shape: tuple[int, ...], n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Draw flat labels for a grid of this `shape`: `n_clusters` smooth clusters of similar size.

    Each cluster has a smooth random field, and takes the nodes where that is the highest. So it may
    have several connected parts.
    """
    sd = min(shape) / _SDS_PER_SIDE
    sd_by_axis = [0] + [sd] * len(shape)
    fields = gaussian_filter(rng.standard_normal((n_clusters, *shape)), sd_by_axis)
    fields = fields.reshape(n_clusters, -1)
    return np.argmax(fields - fields.mean(axis=1, keepdims=True), axis=0)


def correlated_series(
    labels: np.ndarray, within: float, across: float, n_volumes: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw nodes × volumes series of unit variance (Ryali, Eq. 24).

    Parameters
    ----------
    labels : (n_nodes,) array
        Each node's cluster, from 0.
    within, across
        The correlation of two nodes in one cluster, and in different ones.
    n_volumes
        The length of the series.
    rng
        The source of the draws.
    """
    global_signal = np.sqrt(across) * rng.standard_normal(n_volumes)
    cluster_signals = np.sqrt(within - across) * rng.standard_normal((labels.max() + 1, n_volumes))
    series = global_signal + cluster_signals[labels]
    series += np.sqrt(1 - within) * rng.standard_normal((len(labels), n_volumes))
    return series


def noisy_squares(
    noise: float, rng: np.random.Generator, n_participants: int = 4
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Draw paper C's slices (Eq. 4): 20 × 20 nodes in four squares, with a TR of 2.49 s.

    The paper shows its signal scales and noisy regions only as pictures. Here the scale falls from
    1.5 at a square's centre to 0.5 at its corners, and a band across the squares is noisy.

    Parameters
    ----------
    noise
        The SD of the noise. It is five times this in the band.
    rng
        The source of the draws.
    n_participants
        The number of slices.

    Returns
    -------
    group : list of (400, 100) arrays
        Each participant's nodes × volumes.
    labels : (400,) array
        Each node's square.
    noisy : (400,) array
        Flags the nodes of the band.
    """
    n_squares = 4
    n_volumes = 100
    rows, columns = np.indices((20, 20)).reshape(2, -1)
    labels = rows // 10 * 2 + columns // 10
    noisy = (rows >= 7) & (rows < 13) & (columns < 14)
    noise_sd = noise * np.where(noisy, 5, 1)
    from_centre = np.hypot(rows % 10 - 4.5, columns % 10 - 4.5)
    scale = 1.5 - from_centre / np.hypot(4.5, 4.5)
    response = haemodynamic_response(2.49)

    group = []
    for _ in range(n_participants):
        activity = np.sqrt(5) * rng.standard_normal((n_squares, n_volumes + len(response) - 1))
        signals = fftconvolve(activity, response[None] / response.max(), "valid")
        errors = noise_sd[:, None] * rng.standard_normal((len(labels), n_volumes))
        global_signal = rng.standard_normal(n_volumes)
        group.append(scale[:, None] * signals[labels] + global_signal + errors)
    return group, labels, noisy
