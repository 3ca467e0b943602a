"""The data in the basis in which Gaussian parcels are scored."""

from typing import NamedTuple

import numpy as np

from bidsapp.graph.labels import count_parcels
from bidsapp.models.calibration.noise import NoiseModel
from bidsapp.models.likelihoods.gaussian_process import GaussianParcels
from bidsapp.runtime import map_threads

# Past 1.5 GB only the features with the most prior signal are kept, so that joint fits stay small.
FEATURE_BYTES = 3 * 2**29


class Features(NamedTuple):
    """`values` is nodes × features with noise of this `precision`, each with its own ratio."""

    values: np.ndarray
    noise_to_signal: np.ndarray
    precision: float = 1.0

    def parcels(self, labels: np.ndarray, n_slots: int | None = None) -> GaussianParcels:
        n_slots = n_slots or count_parcels(labels)
        return GaussianParcels.of(
            self.values, self.noise_to_signal, labels, n_slots, self.precision
        )

    def weights(self, size: float) -> np.ndarray:
        """Weigh features by how much of a mean over `size` nodes is signal."""
        return np.sqrt(size / (size + self.noise_to_signal)).astype(np.float32)

    def inflated(self, factor: float) -> "Features":
        """Take the noise's variance to be `factor` times as large."""
        return Features(self.values, factor * self.noise_to_signal, self.precision / factor)


def project(noise: NoiseModel, buffer: np.ndarray | None = None) -> Features:
    """Compute the features for a noise model, overwriting earlier ones in `buffer` if given."""
    n_nodes = len(noise.windows[0].run.values)
    share = min(FEATURE_BYTES / (4 * n_nodes * len(noise.precisions)), 1.0)
    projections = map_threads(lambda window: noise.projection(window, share), noise.windows)
    ratios = np.concatenate([ratio for _, ratio in projections])
    values = np.empty((n_nodes, len(ratios)), np.float32) if buffer is None else buffer

    def fill(rows: slice) -> None:
        start = 0
        for window, (forward, ratio) in zip(noise.windows, projections, strict=True):
            np.matmul(window.run.rows(rows), forward, out=values[rows, start:][:, : len(ratio)])
            start += len(ratio)

    map_threads(fill, [slice(row, row + 1024) for row in range(0, n_nodes, 1024)])
    return Features(values, ratios)
