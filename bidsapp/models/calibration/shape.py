"""The priors on parcels' shapes and sizes, with their strengths fitted to the data.

Smooth noise makes boundaries ragged, so each cut edge has a cost. And real signals change
gradually, which leaves sizes undecided: a parcel's mean is then partly its neighbours', and nodes
without signal gather in sponges. So parcel means are shrunk, which keeps weak nodes from deciding,
and a size prior holds parcels near their mean size. On white noise with distinct parcels, all of it
vanishes.

Strengths are multiples of the *margin*: the nats by which a typical node prefers its parcel to the
next. They were chosen for held-out DCBC at a given agreement between halves, on the real datasets
of docs/benchmarks.md together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import probe_rows, unit_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import ShapePrior, boundary_cost, move_boundaries
from bidsapp.graph.diffusion import diffused
from bidsapp.graph.labels import contract, count_parcels, parcel_means
from bidsapp.models.calibration.features import Features
from bidsapp.models.calibration.spatial import SpatialNoise

# Margins per cut edge, over the root of the noise's inflation, as smooth noise already holds
# neighbours together. Less costs agreement between halves, and more costs DCBC.
_EDGE_COST = 0.46
# The prior weighs as much as this many parcels of the mean size, so means shrink to a seventh.
_SHRINKAGE = 6.0
# Margins that a node pays for each factor of e by which its parcel exceeds the mean size.
_EVENNESS = 0.6
# Multiples of the mean size at which giants and specks pay that much again, and then steeply more.
_GIANT, _SPECK = 2.15, 0.65
# Neighbouring parcels that correlate this much more than distant ones, beyond chance, get the full
# size prior. Real brains show 0.06 to 0.33, and distinct parcels in smooth noise mostly 0.
_GRADUAL = 0.05
# Edge weight in the one step of smoothing that starts are made on: about a voxel at half maximum.
_START_SMOOTHING = 1 / 8


class Scoring(NamedTuple):
    """A likelihood and a prior for partitions, and the `margin` that the prior was scaled to."""

    features: Features
    prior: ShapePrior
    margin: float = 0.0

    def improved(
        self, graph: Graph, labels: np.ndarray, min_size: int = 1, n_passes: int = 12
    ) -> np.ndarray:
        """Return the labels after greedy boundary moves."""
        labels = labels.astype(np.int32)
        move_boundaries(
            self.features.parcels(labels), graph, labels, self.prior, min_size, n_passes
        )
        return labels


def margin(features: Features, graph: Graph, labels: np.ndarray) -> float:
    """Return by how many nats a typical node prefers its parcel to the next."""
    heads, tails = contract(graph, labels).edges()
    if len(heads) == 0:
        return 0.0
    chosen = probe_rows(len(heads), 500)
    means = parcel_means(features.values, labels) * features.weights(len(labels) / labels.max())
    margins = np.sum((means[heads[chosen]] - means[tails[chosen]]) ** 2, axis=1) / 2
    return features.precision * float(np.median(margins))


def _gradualness(features: Features, graph: Graph, labels: np.ndarray) -> float:
    """Rate from 0 to 1 how much more alike neighbouring parcels are than any two."""
    heads, tails = contract(graph, labels).edges()
    if len(heads) == 0:
        return 0.0
    means = unit_rows(parcel_means(features.values, labels))
    chosen, rng = probe_rows(len(heads)), np.random.default_rng(0)
    first = heads[chosen]
    anywhere = (first + rng.integers(1, len(means), len(first))) % len(means)
    near, far = (np.sum(means[first] * means[other], axis=1) for other in (tails[chosen], anywhere))
    # About two standard errors of the difference of the medians; each pair is listed twice.
    chance = 3 * far.std() * np.sqrt(2 / len(first))
    return float(np.clip((np.median(near) - np.median(far) - chance) / _GRADUAL, 0, 1))


@dataclass(frozen=True)
class ShapeModel:
    """How much of each prior the data need, from 0 to 1, and the relative cost of each edge."""

    compactness: float
    evenness: float
    edge_weights: np.ndarray
    inflation: float

    @classmethod
    def fitted(
        cls, features: Features, graph: Graph, labels: np.ndarray, spatial: SpatialNoise
    ) -> "ShapeModel":
        evenness = _gradualness(features, graph, labels)
        # Chance favours cuts where neighbours differ most, as across slices, so those cost more.
        gaps = np.array([1.001 - axis.correlations[0] for axis in spatial.lags]) ** 2
        weights = (gaps / gaps.mean()).astype(np.float32)[spatial.axes]
        return cls(max(evenness, 1 - 1 / spatial.inflation), evenness, weights, spatial.inflation)

    def scoring(self, features: Features, graph: Graph, labels: np.ndarray) -> Scoring:
        """Return the model for parcels of about the sizes in `labels`."""
        mean_size, shrinkage = graph.n_nodes / count_parcels(labels), _SHRINKAGE * self.evenness
        # The precision rises to match, so that a typical node's evidence stays as it was.
        features = Features(
            features.values,
            features.noise_to_signal + shrinkage * mean_size,
            features.precision * (1 + shrinkage),
        )
        nats = margin(features, graph, labels)
        per_edge = _EDGE_COST * self.compactness * nats / np.sqrt(self.inflation)
        costs = per_edge * self.edge_weights - boundary_cost(graph)
        ratio = np.arange(1, graph.n_nodes + 1) / mean_size
        bounded = np.clip(ratio, 0.1, 10)
        per_node = np.log(ratio) + (bounded / _GIANT) ** 4 - (_SPECK / bounded) ** 2
        size_weights = -_EVENNESS * self.evenness * nats * np.r_[0, np.cumsum(per_node)]
        prior = ShapePrior(np.maximum(costs, 0, dtype=np.float32), size_weights)
        return Scoring(features, prior, nats)

    def smoothed(self, features: Features, graph: Graph) -> Features:
        """Return the data lightly smoothed, in which merges follow parcels rather than nodes."""
        if self.compactness < 0.1:
            return features
        rate = min(_START_SMOOTHING, 1 / (np.diff(graph.indptr).max() + 1)) * self.compactness
        values = diffused(features.values, graph, rate)
        before, after = (np.einsum("ij,ij->i", rows, rows) for rows in (features.values, values))
        values *= np.sqrt(before.mean() / np.maximum(after, 1e-12))[:, None]
        return features._replace(values=values)
