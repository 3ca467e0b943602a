"""The data in the basis in which Gaussian parcels are scored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import working_share
from bidsapp.graph.labels import count_parcels
from bidsapp.models.core.options import BOLD_SIGNAL_SHARE
from bidsapp.models.core.runs import Run
from bidsapp.models.likelihoods.gaussian_process import GaussianParcels
from bidsapp.runtime import map_threads


class Features(NamedTuple):
    """`values` is nodes × features with noise of this `precision`, each with its own ratio."""

    values: np.ndarray
    noise_to_signal: np.ndarray
    precision: float = 1.0

    @classmethod
    def assumed(cls, series: np.ndarray) -> "Features":
        """Take z-scored nodes × volumes as they are, with the usual share of signal."""
        noise = 1 - BOLD_SIGNAL_SHARE
        return cls(series, np.full(series.shape[1], noise / BOLD_SIGNAL_SHARE), 1 / noise)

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


def projected(
    runs: Sequence[Run], forwards: Sequence[np.ndarray], ratios: Sequence[np.ndarray]
) -> Features:
    """Multiply each run by its volumes × features `forwards`, with these noise-to-signal ratios.

    Of long runs, only the features with the most signal are kept.
    """
    n_nodes = len(runs[0].values)
    share = working_share(n_nodes, sum(map(len, ratios)))
    kept = [np.sort(np.argsort(one)[: max(int(share * len(one)), 1)]) for one in ratios]
    forwards = [one[:, k].astype(np.float32) for one, k in zip(forwards, kept, strict=True)]
    stops = np.cumsum(list(map(len, kept)))
    values = np.empty((n_nodes, stops[-1]), np.float32)

    def fill(rows: slice) -> None:
        for run, forward, stop in zip(runs, forwards, stops, strict=True):
            np.matmul(run.rows(rows), forward, out=values[rows, stop - forward.shape[1] : stop])

    map_threads(fill, [slice(row, row + 1024) for row in range(0, n_nodes, 1024)])
    return Features(values, np.concatenate([one[k] for one, k in zip(ratios, kept, strict=True)]))
