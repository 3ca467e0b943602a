"""The posterior over parcels, with a prior whose strength is fitted to the data.

The likelihood is that of `likelihoods/gaussian_process.py`. Real data need three additions to it
and to the ddCRP, all of which vanish for white noise and distinct parcels:

- A cost for boundaries, which smooth noise makes ragged. It is in proportion to the `margin`.
- Shrinkage of the parcels' means. Real signals change gradually, which leaves sizes undecided, and
  nodes with little signal would gather in a few large parcels.
- A prior that holds parcels near their mean size. It is in proportion to the `pull`.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.arrays import sample_rows, unit_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import MOST_PASSES, ShapePrior, boundary_cost, move_boundaries
from bidsapp.graph.labels import contract, count_parcels
from bidsapp.models.default.constants import EDGE_COST, EVENNESS, GIANT, GRADUAL, SHRINKAGE, SPECK
from bidsapp.models.likelihoods.features import Features

# The margin is a median over at most this many pairs of parcels, which bounds its cost.
_MARGIN_PAIRS = 500
# In SDs of a correlation over the root of the number of distinct pairs: about two standard errors
# of a difference between two medians.
_NULL_DIFFERENCE = 3
# Outside these multiples of the mean size, the terms for specks and giants get no steeper, so that
# they stay bounded.
_STEEP_RANGE = (0.1, 10)


def margin(features: Features, graph: Graph, labels: np.ndarray) -> float:
    """Return by how many nats a typical node prefers its own parcel to a neighbouring one.

    Under noise of precision p, a node of a parcel with the mean a is expected to lose ½ p ‖a - b‖²
    of log likelihood in a parcel with the mean b. The margin is the median of that over pairs of
    neighbouring parcels, with features weighted by their share of signal. It grows with the length
    of the scan, and is 0 if no parcels touch.

    Parameters
    ----------
    features, graph
        The nodes' features, and which nodes are neighbours.
    labels : (n_nodes,) array
        Each node's parcel.
    """
    parcels, neighbours = contract(graph, labels).edges()
    if len(parcels) == 0:
        return 0.0
    sampled = sample_rows(len(parcels), _MARGIN_PAIRS)
    typical_size = len(labels) / labels.max()
    means = features.means(labels) * features.weights(typical_size)
    squared_distances = np.sum((means[parcels[sampled]] - means[neighbours[sampled]]) ** 2, axis=1)
    return features.precision * float(np.median(squared_distances / 2))


def pull(features: Features, labels: np.ndarray) -> np.floating:
    """Return how strongly an average node prefers its parcel's signal to none at all, in nats.

    It is p ‖a‖², averaged over the nodes, for noise of precision p and the mean a of the node's
    parcel, with features weighted as for `margin`. That is twice the log likelihood that a node
    is expected to gain from a mean of a in place of 0.

    Parameters
    ----------
    features, labels
        As for `margin`.
    """
    mean_size = len(labels) / count_parcels(labels)
    means = features.means(labels) * features.weights(mean_size)
    squared_norms = np.sum(means**2, axis=1)
    return features.precision * np.mean(squared_norms[labels])


def gradualness(features: Features, graph: Graph, labels: np.ndarray) -> float:
    """Rate from 0 to 1 how much more alike neighbouring parcels are than any two.

    It is 0 for distinct parcels, and 1 if the signal changes gradually across them. The arguments
    are as for `margin`.
    """
    parcels, neighbours = contract(graph, labels).edges()
    if len(parcels) == 0:
        return 0.0
    sampled = sample_rows(len(parcels))
    parcels = parcels[sampled]
    neighbours = neighbours[sampled]
    n_pairs = len(parcels)

    directions = unit_rows(features.means(labels))
    n_parcels = len(directions)
    # A shift of at least 1 never pairs a parcel with itself.
    shifts = np.random.default_rng(0).integers(1, n_parcels, n_pairs)
    random_others = (parcels + shifts) % n_parcels
    neighbour_correlations = np.sum(directions[parcels] * directions[neighbours], axis=1)
    random_correlations = np.sum(directions[parcels] * directions[random_others], axis=1)

    difference = np.median(neighbour_correlations) - np.median(random_correlations)
    # Each pair of neighbours is listed twice, so half of them are distinct.
    null_difference = _NULL_DIFFERENCE * random_correlations.std() * np.sqrt(2 / n_pairs)
    return float(np.clip((difference - null_difference) / GRADUAL, 0, 1))


def _size_costs(n_nodes: int, mean_size: float) -> np.ndarray:
    """Return the cost of a parcel of each size from 0 to `n_nodes`, up to a factor.

    The node that brings a parcel to r times the `mean_size` pays

        log r + (r / GIANT)⁴ - (SPECK / r)²

    That rises with r, so a given number of parcels costs least if their sizes are equal. The last
    two terms make it rise steeply among giants and among specks.
    """
    ratios = np.arange(1, n_nodes + 1) / mean_size
    bounded = np.clip(ratios, *_STEEP_RANGE)
    node_costs = np.log(ratios) + (bounded / GIANT) ** 4 - (SPECK / bounded) ** 2
    return np.r_[0, np.cumsum(node_costs)]


@dataclass(frozen=True)
class Posterior:
    """A likelihood and a prior for partitions of a graph.

    Attributes
    ----------
    features
        The data and their noise, which give the likelihood.
    graph
        Which nodes are neighbours.
    prior
        The costs of boundaries, and the weights of sizes.
    margin
        The `margin` that the prior was fitted to, in nats; 0 if it was not fitted.
    """

    features: Features
    graph: Graph
    prior: ShapePrior
    margin: float = 0.0

    @classmethod
    def plain(cls, features: Features, graph: Graph) -> "Posterior":
        """Take the likelihood of `features`, and the ddCRP on `graph` alone as the prior."""
        return cls(features, graph, ShapePrior.plain(graph))

    def shaped(self, labels: np.ndarray, evenness: float, compactness: float) -> "Posterior":
        """Return this posterior with shrinkage, and with the priors on sizes and boundaries.

        Parameters
        ----------
        labels : (n_nodes,) array
            Parcels like those that are sought. They give the mean size, the margin and the pull.
        evenness
            From 0 to 1, how much of the shrinkage and of the prior on sizes to apply.
        compactness
            From 0 to 1, how much of the cost of boundaries to apply.
        """
        n_nodes = len(labels)
        mean_size = n_nodes / count_parcels(labels)

        shrinkage = SHRINKAGE * evenness
        # The precision rises to match, so that a typical node's evidence stays as it was.
        features = Features(
            values=self.features.values,
            noise_to_signal=self.features.noise_to_signal + shrinkage * mean_size,
            precision=self.features.precision * (1 + shrinkage),
        )

        fitted_margin = margin(features, self.graph, labels)
        edge_cost = EDGE_COST * compactness * fitted_margin
        # A boundary never costs less than the ddCRP charges by itself.
        edge_factor = max(edge_cost / boundary_cost(self.graph), 1)
        size_factor = EVENNESS * evenness * pull(features, labels)
        prior = ShapePrior(
            neighbours=self.prior.neighbours,
            edge_costs=np.float32(edge_factor) * self.prior.edge_costs,
            log_size_weight=-size_factor * _size_costs(n_nodes, mean_size),
        )
        return Posterior(features=features, graph=self.graph, prior=prior, margin=fitted_margin)

    def optimised(
        self, labels: np.ndarray, min_size: int = 1, n_passes: int = MOST_PASSES
    ) -> np.ndarray:
        """Return new labels, after greedy moves of boundary nodes that raise this posterior.

        Parameters
        ----------
        labels : (n_nodes,) array
            Connected parcels. They stay connected, and keep their number.
        min_size
            A parcel of this many nodes, or fewer, loses none.
        n_passes
            The most passes over the nodes.
        """
        labels = labels.astype(np.int32)
        model = self.features.parcels(labels)
        move_boundaries(model, self.graph, labels, self.prior, min_size, n_passes)
        return labels
