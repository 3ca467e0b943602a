"""The simulations of Ryali et al. (2013) and of Røge's thesis."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from bidsapp.simulate.parcels import haemodynamic_response

# Correlation within and across clusters, for Ryali's cases a to f.
RYALI_CASES = ((0.7, 0.3), (0.7, 0.6), (0.5, 0.2), (0.5, 0.4), (0.3, 0.1), (0.3, 0.2))


def blobs(shape: tuple[int, ...], n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Draw smooth clusters of similar size, each possibly in several pieces."""
    fields = gaussian_filter(
        rng.standard_normal((n_clusters, *shape)), (0, *[min(shape) / 8] * len(shape))
    )
    fields = fields.reshape(n_clusters, -1)
    return np.argmax(fields - fields.mean(axis=1, keepdims=True), axis=0)


def correlated_series(
    labels: np.ndarray, within: float, across: float, n_volumes: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw series with the given correlations within and across clusters (Ryali, Eq. 24)."""
    shared = np.sqrt(across) * rng.standard_normal(n_volumes)
    own = np.sqrt(within - across) * rng.standard_normal((labels.max() + 1, n_volumes))
    return (
        shared + own[labels] + np.sqrt(1 - within) * rng.standard_normal((len(labels), n_volumes))
    )


def noisy_squares(
    noise: float, rng: np.random.Generator, n_participants: int = 4
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return paper C's slices (Eq. 4; 20 × 20, TR 2.49 s), their labels, and the noisy nodes.

    The paper shows its signal scales and noisy regions only as pictures. Here the scale falls from
    1.5 at a square's centre to 0.5 at its corners, and a band across two squares is noisy.
    """
    rows, columns = (index.ravel() for index in np.indices((20, 20)))
    labels, noisy = rows // 10 * 2 + columns // 10, (rows >= 7) & (rows < 13) & (columns < 14)
    scale = 1.5 - np.hypot(rows % 10 - 4.5, columns % 10 - 4.5) / np.hypot(4.5, 4.5)
    response, group = haemodynamic_response(2.49), []
    for _ in range(n_participants):
        activity = np.sqrt(5) * rng.standard_normal((4, 99 + len(response)))
        signals = fftconvolve(activity, response[None] / response.max(), "valid")
        errors = noise * (1 + 4 * noisy[:, None]) * rng.standard_normal((400, 100))
        group.append(scale[:, None] * signals[labels] + rng.standard_normal(100) + errors)
    return group, labels, noisy
