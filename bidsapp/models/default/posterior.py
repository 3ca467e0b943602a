"""The posterior over parcels, with a prior whose strength is fitted to the data.

Smooth noise makes boundaries ragged, so they have a cost. And real signals change gradually, which
leaves sizes undecided: nodes without signal then gather in sponges. So parcel means are shrunk, and
a size prior holds parcels near their mean size. On white noise with distinct parcels, all of it
vanishes. A boundary costs in proportion to the margin, and the r-th mean size of nodes in a parcel
each pay log r + (r / GIANT)⁴ - (SPECK / r)² in proportion to the pull.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.arrays import sample_rows, unit_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import ShapePrior, boundary_cost, move_boundaries
from bidsapp.graph.labels import contract, count_parcels, parcel_means
from bidsapp.models.default.constants import EDGE_COST, EVENNESS, GIANT, GRADUAL, SHRINKAGE, SPECK
from bidsapp.models.likelihoods.features import Features


def margin(features: Features, graph: Graph, labels: np.ndarray) -> float:
    """Return by how many nats a typical node prefers its parcel to the next."""
    heads, tails = contract(graph, labels).edges()
    if len(heads) == 0:
        return 0.0
    chosen = sample_rows(len(heads), 500)
    means = parcel_means(features.values, labels) * features.weights(len(labels) / labels.max())
    margins = np.sum((means[heads[chosen]] - means[tails[chosen]]) ** 2, axis=1) / 2
    return features.precision * float(np.median(margins))


def gradualness(features: Features, graph: Graph, labels: np.ndarray) -> float:
    """Rate from 0 to 1 how much more alike neighbouring parcels are than any two."""
    heads, tails = contract(graph, labels).edges()
    if len(heads) == 0:
        return 0.0
    means = unit_rows(parcel_means(features.values, labels))
    chosen, rng = sample_rows(len(heads)), np.random.default_rng(0)
    first = heads[chosen]
    anywhere = (first + rng.integers(1, len(means), len(first))) % len(means)
    near, far = (np.sum(means[first] * means[other], axis=1) for other in (tails[chosen], anywhere))
    # About two standard errors of the difference of the medians; each pair is listed twice.
    chance = 3 * far.std() * np.sqrt(2 / len(first))
    return float(np.clip((np.median(near) - np.median(far) - chance) / GRADUAL, 0, 1))


@dataclass(frozen=True)
class Posterior:
    """A likelihood and a prior for partitions of `graph`, and the margin that the prior has."""

    features: Features
    graph: Graph
    prior: ShapePrior
    margin: float = 0.0

    @classmethod
    def plain(cls, features: Features, graph: Graph) -> "Posterior":
        """Take the ddCRP alone as the prior."""
        return cls(features, graph, ShapePrior.plain(graph))

    def shaped(self, labels: np.ndarray, evenness: float, compactness: float) -> "Posterior":
        """Return the posterior for parcels of about the sizes in `labels`."""
        graph, mean_size = self.graph, len(labels) / count_parcels(labels)
        # The precision rises to match, so that a typical node's evidence stays as it was.
        features = Features(
            self.features.values,
            self.features.noise_to_signal + SHRINKAGE * evenness * mean_size,
            self.features.precision * (1 + SHRINKAGE * evenness),
        )
        nats, ratio = margin(features, graph, labels), np.arange(1, len(labels) + 1) / mean_size
        means = parcel_means(features.values, labels) * features.weights(mean_size)
        pull = features.precision * np.mean(np.sum(means**2, axis=1)[labels])
        bounded = np.clip(ratio, 0.1, 10)
        per_node = np.log(ratio) + (bounded / GIANT) ** 4 - (SPECK / bounded) ** 2
        sizes = -EVENNESS * evenness * pull * np.r_[0, np.cumsum(per_node)]
        factor = max(EDGE_COST * compactness * nats / boundary_cost(graph), 1)
        edge_costs = np.float32(factor) * self.prior.edge_costs
        return Posterior(
            features, graph, ShapePrior(self.prior.neighbours, edge_costs, sizes), nats
        )

    def optimised(self, labels: np.ndarray, min_size: int = 1, n_passes: int = 12) -> np.ndarray:
        """Return the labels after greedy boundary moves."""
        labels = labels.astype(np.int32)
        parcels = self.features.parcels(labels)
        move_boundaries(parcels, self.graph, labels, self.prior, min_size, n_passes)
        return labels
