"""The data in the basis in which Gaussian parcels are scored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import add_rows, working_share
from bidsapp.graph.labels import count_parcels
from bidsapp.models.core.options import BOLD_SIGNAL_SHARE
from bidsapp.models.core.runs import Run
from bidsapp.models.likelihoods.gaussian_process import GaussianParcels
from bidsapp.runtime import map_threads

# A thread projects this many nodes at a time, so no run is ever copied whole.
_NODES_PER_BLOCK = 1024


class Features(NamedTuple):
    """The nodes' series in a basis in which signal and noise are independent between features.

    Attributes
    ----------
    values : (n_nodes, n_features) array
        Each node's features.
    noise_to_signal : (n_features,) array
        The variance of a node's noise, over that of a parcel's signal.
    precision
        One over the variance of the noise, which is the same for all features.
    """

    values: np.ndarray
    noise_to_signal: np.ndarray
    precision: float = 1.0

    @classmethod
    def assumed(cls, series: np.ndarray) -> "Features":
        """Take z-scored nodes × volumes `series` as they are, with the usual share of signal."""
        noise_variance = 1 - BOLD_SIGNAL_SHARE
        return cls(
            values=series,
            noise_to_signal=np.full(series.shape[1], noise_variance / BOLD_SIGNAL_SHARE),
            precision=1 / noise_variance,
        )

    def parcels(self, labels: np.ndarray, n_slots: int | None = None) -> GaussianParcels:
        """Return the parcel model of (n_nodes,) `labels`, with `n_slots` slots or just enough."""
        return GaussianParcels.of(
            features=self.values,
            noise_to_signal=self.noise_to_signal,
            labels=labels,
            n_slots=n_slots or count_parcels(labels),
            precision=self.precision,
        )

    def means(self, labels: np.ndarray) -> np.ndarray:
        """Return parcels × features: the mean over each parcel of the (n_nodes,) `labels`."""
        sizes = np.bincount(labels).astype(np.float32)
        sums = np.zeros((len(sizes), self.values.shape[1]), np.float32)
        add_rows(self.values, labels, sums)
        sums /= sizes[:, None]
        return sums

    def weights(self, size: float) -> np.ndarray:
        """Return, by feature, the root of the signal's share in a mean over `size` nodes."""
        signal_shares = size / (size + self.noise_to_signal)
        return np.sqrt(signal_shares).astype(np.float32)

    def inflated(self, factor: float) -> "Features":
        """Take the noise's variance to be `factor` times as large."""
        return Features(
            values=self.values,
            noise_to_signal=factor * self.noise_to_signal,
            precision=self.precision / factor,
        )


def projected(
    runs: Sequence[Run], forwards: Sequence[np.ndarray], ratios: Sequence[np.ndarray]
) -> Features:
    """Turn each run's volumes into features, and put those of all runs side by side.

    If they would take too much memory, each run keeps only its features with the most signal.

    Parameters
    ----------
    runs
        The data, each nodes × volumes.
    forwards : (n_volumes, n_features) arrays
        For each run, the matrix that turns its volumes into features with noise of variance 1.
    ratios : (n_features,) arrays
        For each run, those features' noise-to-signal ratios.
    """
    n_nodes = len(runs[0].values)
    kept_share = working_share(n_nodes, sum(map(len, ratios)))
    kept_forwards = []
    kept_ratios = []
    for forward, run_ratios in zip(forwards, ratios, strict=True):
        n_kept = max(int(kept_share * len(run_ratios)), 1)
        kept = np.sort(np.argsort(run_ratios)[:n_kept])
        kept_forwards.append(forward[:, kept].astype(np.float32))
        kept_ratios.append(run_ratios[kept])
    noise_to_signal = np.concatenate(kept_ratios)
    values = np.empty((n_nodes, len(noise_to_signal)), np.float32)

    def fill(rows: slice) -> None:
        start = 0
        for run, forward in zip(runs, kept_forwards, strict=True):
            stop = start + forward.shape[1]
            np.matmul(run.rows(rows), forward, out=values[rows, start:stop])
            start = stop

    first_rows = range(0, n_nodes, _NODES_PER_BLOCK)
    map_threads(fill, [slice(row, row + _NODES_PER_BLOCK) for row in first_rows])
    return Features(values, noise_to_signal)
