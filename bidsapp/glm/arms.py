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
    "adaptive": "each node, partly pooled with its neighbours and the rest of its parcel by "
    "learned amounts; its effect and percent are shrunk towards 0, so they understate the "
    "response",
}
# Takes nodes × columns and each node's relative SD (0 if it has no data), and returns pooled rows.
Pool = Callable[[np.ndarray, np.ndarray], np.ndarray]
# A node is pooled with a seed's zone if the zone has more than this weight in its series.
_LEAST_ZONE_WEIGHT = 1e-4


class CleanData(Protocol):
    """What the GLM needs of a cleaned run.

    Attributes
    ----------
    data : (n_nodes, n_volumes) array
        Z-scored series.
    spread : (n_nodes,) array
        Each node's SD before z-scoring, relative to the typical node's; 0 if it has no data.
    percent : (n_nodes,) array or None
        That SD in percent of the node's mean, if the data had a mean.
    """

    @property
    def data(self) -> np.ndarray: ...
    @property
    def spread(self) -> np.ndarray: ...
    @property
    def percent(self) -> np.ndarray | None: ...


@dataclass(frozen=True)
class Arm:
    """One way of pooling nodes.

    Attributes
    ----------
    pool
        A `Pool` that is linear in the values.
    labels : (n_nodes,) array or None
        Each node's row of the pooled array. If None, each node has a row of its own.
    smoother
        Given a run's design and `labels`, it returns how the rows are smoothed in time.
    """

    pool: Pool
    labels: np.ndarray | None = None
    smoother: Callable[[Design, np.ndarray], Smoother] | None = None

    def of_map(self, values: np.ndarray, covered: np.ndarray) -> np.ndarray:
        """Pool (n_nodes,) `values` over the `covered` nodes, and return a value for each node."""
        column = values[:, None].astype(np.float32)
        pooled = self.pool(column, covered.astype(np.float32))[:, 0]
        return self.to_nodes(pooled)

    def to_nodes(self, values: np.ndarray) -> np.ndarray:
        """Give each node the value of its row, from one value for each pooled row."""
        if self.labels is None:
            return values
        return values[self.labels]


def covered_means(run: CleanData, labels: np.ndarray, n_parcels: int | None = None) -> np.ndarray:
    """Average a run within parcels, over the nodes that it covers.

    Parameters
    ----------
    run
        The cleaned data.
    labels : (n_nodes,) array
        Each node's parcel, from 0.
    n_parcels
        By default, as many as `labels` have.

    Returns
    -------
    (n_parcels, n_volumes) array
        NaN for a parcel with no covered node.
    """
    return _means(run.data, run.spread, labels, n_parcels)


def _means(
    values: np.ndarray, spread: np.ndarray, labels: np.ndarray, n_parcels: int | None = None
) -> np.ndarray:
    """Average nodes × columns within parcels, without the nodes whose `spread` is 0."""
    covered_labels = np.where(spread > 0, labels, -1)
    return parcel_means(values, covered_labels, n_parcels or count_parcels(labels))


def voxel_arm() -> Arm:
    """Leave each node by itself."""
    return Arm(lambda values, spread: values)


def smoothed_arm(smooth: Callable[[np.ndarray], np.ndarray], in_own_units: bool = True) -> Arm:
    """Take a weighted mean of each node's neighbourhood.

    Parameters
    ----------
    smooth
        Smooths a nodes × columns array in place, and returns it.
    in_own_units
        Whether to weigh nodes by their SD. That smooths the signal in its own units, as other
        software does. Otherwise all z-scored series count alike.
    """

    def pool(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        weights = spread[:, None]
        if not in_own_units:
            weights = np.sign(weights)
        series = smooth(values * weights)
        total_weights = smooth(weights.copy())
        # Dividing by infinity gives zeros to the nodes without data.
        series /= np.where(weights > 0, total_weights, np.inf)
        return series

    return Arm(pool)


def parcel_arm(labels: np.ndarray) -> Arm:
    """Take the mean of each parcel of the (n_nodes,) `labels`."""

    def pool(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.nan_to_num(_means(values, spread, labels))

    return Arm(pool, labels=labels)


def ensemble_arm(samples: np.ndarray) -> Arm:
    """Average each node's parcel mean over (n_samples, n_nodes) `samples` of the labels.

    The series are averaged, not the z maps: a t test on a fixed average of nodes stays exact.
    """
    n_samples = len(samples)
    # The membership is nodes × the parcels of all samples, with a 1 for each sample in each row.
    first_columns = np.r_[0, np.cumsum(samples.max(axis=1) + 1)][:-1]
    columns = (samples.T + first_columns).ravel()
    row_starts = np.arange(0, samples.size + 1, n_samples)
    membership = sparse.csr_matrix((np.ones(samples.size, np.float32), columns, row_starts))

    def pool(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        covered = (spread > 0).astype(np.float32)
        parcel_sizes = np.maximum(membership.T @ covered, 1)
        divisors = n_samples * parcel_sizes
        series = membership @ (membership.T @ values / divisors[:, None])
        series[spread == 0] = 0
        return series

    return Arm(pool)


def posterior_arm(fit: Parcellation) -> Arm:
    """Take each parcel's posterior time course, under the signal and noise that `fit` found."""
    fitted = fit.settings["fitted"]
    prior = TimecoursePrior(fitted["signal_share"], fit.settings["length_scale"])
    precision = 1 / (fitted["noise_variance"] * fitted["noise_inflation"])

    def smoother(design: Design, labels: np.ndarray) -> Smoother:
        times = design.volumes * design.t_r
        basis = Basis.of(prior.covariance(times), np.full(len(times), precision))
        return Smoother(basis=basis, sizes=np.bincount(labels))

    return replace(parcel_arm(fit.labels), smoother=smoother)


def apart_from(arm: Arm, zone: np.ndarray) -> Arm:
    """Return the arm with every node that it would pool with any of `zone` left by itself.

    `zone` has a flag for each node. A seed shares its noise with the nodes around it. Pooling would
    carry that as far as a parcel reaches, and the parcel's other nodes were chosen for being like
    the seed.
    """
    zone_weights = arm.of_map(zone, np.ones(len(zone)))
    alone = np.flatnonzero(zone | (zone_weights > _LEAST_ZONE_WEIGHT))
    if arm.labels is not None:
        labels = arm.labels.copy()
        labels[alone] = count_parcels(labels) + np.arange(len(alone))
        return replace(parcel_arm(renumber(labels)), smoother=arm.smoother)

    def pool(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        series = arm.pool(values, spread)
        series[alone] = values[alone]
        return series

    return Arm(pool)
