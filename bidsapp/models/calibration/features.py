"""The data in the basis in which Gaussian parcels are scored."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bidsapp.graph.labels import count_parcels
from bidsapp.models.calibration.noise import NoiseModel
from bidsapp.models.likelihoods.gaussian_process import GaussianParcels
from bidsapp.runtime import map_threads

# Past 1.5 GB only the features with the most prior signal are kept, so that joint fits stay in
# memory.
FEATURE_BYTES = 3 * 2**29


class Features(NamedTuple):
    """`values` is nodes × features, with unit noise; each feature has a `noise_to_signal`."""

    values: np.ndarray
    noise_to_signal: np.ndarray

    def parcels(self, labels: np.ndarray, n_slots: int | None = None) -> GaussianParcels:
        n_slots = n_slots or count_parcels(labels)
        return GaussianParcels.of(self.values, self.noise_to_signal, labels, n_slots)

    def weights(self, size: float) -> np.ndarray:
        """Weigh features by how much of a mean over `size` nodes is signal."""
        return np.sqrt(size / (size + self.noise_to_signal)).astype(np.float32)


class Projector:
    """Computes the features for a noise model, all in one buffer as large as the data.

    What `features` returned is overwritten when it is next asked about other noise.
    """

    def __init__(self) -> None:
        self._last: tuple[NoiseModel, Features] | None = None

    def features(self, noise: NoiseModel) -> Features:
        if self._last is None or not self._last[0].projects_like(noise):
            self._last = noise, _project(noise, self._last[1].values if self._last else None)
        return self._last[1]

    def inflated(self, noise: NoiseModel, factor: float) -> NoiseModel:
        """Multiply the noise's variance, which only rescales its features."""
        values, noise_to_signal = self.features(noise)
        values /= np.float32(np.sqrt(factor))
        noise = replace(noise, inflation=noise.inflation * factor)
        self._last = noise, Features(values, noise_to_signal * factor)
        return noise


def _project(noise: NoiseModel, buffer: np.ndarray | None) -> Features:
    n_nodes = len(noise.windows[0].run.values)
    share = min(FEATURE_BYTES / (4 * n_nodes * len(noise.precisions)), 1.0)
    projections = map_threads(lambda window: noise.projection(window, share), noise.windows)
    ratios = np.concatenate([ratio for _, ratio in projections])
    values = np.empty((n_nodes, len(ratios)), np.float32) if buffer is None else buffer

    def project(rows: slice) -> None:
        start = 0
        for window, (forward, ratio) in zip(noise.windows, projections, strict=True):
            np.matmul(window.run.rows(rows), forward, out=values[rows, start:][:, : len(ratio)])
            start += len(ratio)

    map_threads(project, [slice(row, row + 1024) for row in range(0, n_nodes, 1024)])
    return Features(values, ratios)
