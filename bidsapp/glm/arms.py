"""The arms: ways of pooling nodes in space before the same GLM is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from bidsapp.glm.design import Design
from bidsapp.glm.model import Smoother
from bidsapp.graph.labels import count_parcels, parcel_means, renumber
from bidsapp.models.noise.timecourses import Basis, TimecoursePrior
from bidsapp.models.result import Parcellation

DESCRIPTIONS = {
    "voxel": "each voxel or vertex by itself",
    "smoothed": "voxels or vertices after Gaussian smoothing",
    "parcel": "the mean of each parcel",
    "ensemble": "each node's parcel mean, averaged over posterior samples of the parcellation",
    "posterior": "the posterior time course of each parcel",
    "adaptive": "each node, partly pooled with its neighbours and parcel-mates by learned amounts; "
    "its effect and percent are shrunk towards 0, so they understate the response",
}
# Takes nodes × columns and each node's relative SD (0 if it has no data), and returns pooled rows.
Pool = Callable[[np.ndarray, np.ndarray], np.ndarray]


class CleanData(Protocol):
    """Z-scored nodes × volumes; each node's SD before that, relative and in percent of its mean."""

    @property
    def data(self) -> np.ndarray: ...
    @property
    def spread(self) -> np.ndarray: ...
    @property
    def percent(self) -> np.ndarray | None: ...


@dataclass(frozen=True)
class Arm:
    """`pool` is linear. `labels` gives each node's row of the result, if not its own."""

    pool: Pool
    labels: np.ndarray | None = None
    smoother: Callable[[Design, np.ndarray], Smoother] | None = None

    def of_map(self, values: np.ndarray, covered: np.ndarray) -> np.ndarray:
        """Pool one value for each node, with equal weights, and return one for each."""
        pooled = self.pool(values[:, None].astype(np.float32), covered.astype(np.float32))[:, 0]
        return pooled if self.labels is None else pooled[self.labels]


def covered_means(run: CleanData, labels: np.ndarray, n_parcels: int | None = None) -> np.ndarray:
    """Return parcels × volumes, from the nodes that a run covers; a parcel with none gives NaN."""
    return _means(run.data, run.spread, labels, n_parcels)


def _means(
    values: np.ndarray, spread: np.ndarray, labels: np.ndarray, n_parcels: int | None = None
) -> np.ndarray:
    return parcel_means(
        values, np.where(spread > 0, labels, -1), n_parcels or count_parcels(labels)
    )


def voxel_arm() -> Arm:
    return Arm(lambda values, spread: values)


def smoothed_arm(smooth: Callable[[np.ndarray], np.ndarray], in_own_units: bool = True) -> Arm:
    """Smooth the signal in its own units, as other software does, or else after z-scoring."""

    def pool(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        weights = (spread if in_own_units else np.sign(spread))[:, None]
        series = smooth(values * weights)
        series /= np.where(weights > 0, smooth(weights.copy()), np.inf)
        return series

    return Arm(pool)


def parcel_arm(labels: np.ndarray) -> Arm:
    return Arm(lambda values, spread: np.nan_to_num(_means(values, spread, labels)), labels)


def ensemble_arm(samples: np.ndarray) -> Arm:
    """Average the series, not the z maps: a t test on a fixed average of nodes stays exact."""
    starts = np.r_[0, np.cumsum(samples.max(axis=1) + 1)]
    columns, rows = (samples.T + starts[:-1]).ravel(), np.arange(0, samples.size + 1, len(samples))
    membership = sparse.csr_matrix((np.ones(samples.size, np.float32), columns, rows))

    def pool(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        covered = (spread > 0).astype(np.float32)
        counts = len(samples) * np.maximum(membership.T @ covered, 1)
        series = membership @ (membership.T @ values / counts[:, None])
        series[spread == 0] = 0
        return series

    return Arm(pool)


def posterior_arm(fit: Parcellation) -> Arm:
    fitted = fit.settings["fitted"]
    prior = TimecoursePrior(fitted["signal_share"], fit.settings["length_scale"])
    precision = 1 / (fitted["noise_variance"] * fitted["noise_inflation"])

    def smoother(design: Design, labels: np.ndarray) -> Smoother:
        times = design.volumes * design.t_r
        return Smoother(
            Basis.of(prior.covariance(times), np.full(len(times), precision)), np.bincount(labels)
        )

    return replace(parcel_arm(fit.labels), smoother=smoother)


def apart_from(arm: Arm, zone: np.ndarray) -> Arm:
    """Return the arm with every node that it would pool with any of `zone` left by itself.

    A seed shares its noise with the nodes around it. Pooling would carry that as far as a parcel
    reaches, and the parcel's other nodes were chosen for being like the seed.
    """
    alone = np.flatnonzero(zone | (arm.of_map(zone, np.ones(len(zone))) > 1e-4))
    if arm.labels is None:

        def pool(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
            series = arm.pool(values, spread)
            series[alone] = values[alone]
            return series

        return Arm(pool)
    labels = arm.labels.copy()
    labels[alone] = count_parcels(labels) + np.arange(len(alone))
    return replace(parcel_arm(renumber(labels)), smoother=arm.smoother)
