"""Good starting parcels: Ward merges and boundary moves in turn, from fine to coarse.

Link sweeps move boundaries well but rearrange parcels slowly, so the start decides most.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bidsapp.core.agglomerate import Tree, ward_tree
from bidsapp.core.climb import boundary_cost, climb
from bidsapp.core.graph import Graph, contract, count_parcels, indicator, parcel_means, pieces
from bidsapp.core.likelihoods.gaussian_process import GaussianParcels
from bidsapp.core.links import LinkPrior, links_for, size_weights, sweep_links
from bidsapp.core.series import sketch
from bidsapp.errors import UsageError

SKETCH_WIDTH = 1024
_FIRST_PARCEL_SIZE = 8
_ON_SINGLE_NODES = 2000
_EVENING_SWEEPS = 300


class Features(NamedTuple):
    """Nodes in a basis with unit noise, and the noise-to-signal ratio of each feature."""

    values: np.ndarray
    noise_to_signal: np.ndarray

    def parcels(self, labels: np.ndarray, n_slots: int | None = None) -> GaussianParcels:
        n_slots = n_slots or count_parcels(labels)
        return GaussianParcels.of(self.values, self.noise_to_signal, labels, n_slots)

    def weights(self, size: float) -> np.ndarray:
        """Weigh features by how much of a mean over `size` nodes is signal."""
        return np.sqrt(size / (size + self.noise_to_signal)).astype(np.float32)


def best_count(score: Callable[[int], float], lowest: int, highest: int) -> int:
    """Maximise a roughly single-peaked score over ever finer geometric ladders."""
    scores: dict[int, float] = {}
    n_steps = max(int(np.log2(highest / lowest)) + 1, 4)
    while True:
        ladder = np.unique(np.geomspace(lowest, highest, n_steps + 1).round().astype(int)).tolist()
        scores |= {count: score(count) for count in ladder if count not in scores}
        peak = int(np.argmax([scores[count] for count in ladder]))
        if highest - lowest <= max(2, lowest // 200):
            return ladder[peak]
        lowest, highest = ladder[max(peak - 1, 0)], ladder[min(peak + 1, len(ladder) - 1)]
        n_steps = 6


class Hierarchy(NamedTuple):
    """A Ward tree over parcels, with the leaf of each node."""

    leaves: np.ndarray
    tree: Tree

    def cut(self, n_parcels: int) -> np.ndarray:
        return self.tree.cut(n_parcels)[self.leaves]

    @classmethod
    def of_nodes(cls, features: Features, graph: Graph) -> "Hierarchy":
        points = sketch(features.values, SKETCH_WIDTH, features.weights(_FIRST_PARCEL_SIZE))
        return cls(np.arange(graph.n_nodes, dtype=np.int32), ward_tree(points, graph))

    @classmethod
    def of_parcels(
        cls,
        features: Features,
        graph: Graph,
        labels: np.ndarray,
        rng: np.random.Generator | None = None,
        min_size: int = 1,
    ) -> "Hierarchy":
        """Merge parcels. With `rng`, features get random weights, so that chains start apart."""
        sizes = np.bincount(labels)
        weights = features.weights(max(sizes.mean(), _FIRST_PARCEL_SIZE))
        if rng is not None:
            weights *= np.sqrt(rng.gamma(4, 1 / 4, len(weights)))
        means = features.parcels(labels).sums
        means *= weights
        means /= sizes[:, None]
        return cls(labels, ward_tree(means, contract(graph, labels), sizes, min_size=min_size))

    def most_probable_count(self, features: Features, graph: Graph) -> int:
        """Return the cut with the highest marginal likelihood, less the prior's boundary cost."""
        highest = min(self.tree.n_leaves, max(graph.n_nodes // 4, _ON_SINGLE_NODES))
        leaf_to_finest = self.tree.cut(highest)
        finest = leaf_to_finest[self.leaves]
        fine = features.parcels(finest)
        members = indicator(finest)
        borders = (members @ graph.matrix() @ members.T).tocoo()
        some_leaf = np.unique(leaf_to_finest, return_index=True)[1]

        def score(count: int) -> float:
            merged = self.tree.cut(count)[some_leaf]
            model = fine.merged(merged)
            n_cut = borders.data[merged[borders.row] != merged[borders.col]].sum(dtype=float) / 2
            return model.log_likelihood() - boundary_cost(graph) * n_cut

        lowest = self.tree.n_leaves - len(self.tree.costs)
        return best_count(score, lowest, max(highest, lowest))


def polished(features: Features, graph: Graph, labels: np.ndarray, min_size: int = 1) -> np.ndarray:
    """Return the labels after greedy boundary moves."""
    labels = labels.astype(np.int32)
    climb(features.parcels(labels), graph, labels, boundary_cost(graph), min_size)
    return labels


def descend(
    features: Features,
    graph: Graph,
    fine: np.ndarray,
    n_parcels: int,
    infer: bool,
    min_size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Coarsen `fine` to `n_parcels`, or with `infer` to the most probable number near it."""
    labels = fine
    halfway = int(n_parcels * rng.uniform(1.5, 2.2)) + 1
    if halfway < count_parcels(fine):
        labels = polished(
            features, graph, Hierarchy.of_parcels(features, graph, fine, rng).cut(halfway)
        )
    hierarchy = Hierarchy.of_parcels(features, graph, labels, min_size=min_size)
    if infer:
        n_parcels = min(hierarchy.most_probable_count(features, graph), hierarchy.tree.n_large)
    elif hierarchy.tree.n_large < n_parcels:
        labels = Hierarchy.of_parcels(features, graph, labels).cut(n_parcels)
        return polished(features, graph, _evened(features, graph, labels, min_size, rng), min_size)
    return polished(features, graph, hierarchy.cut(n_parcels), min_size)


def _evened(
    features: Features, graph: Graph, labels: np.ndarray, min_size: int, rng: np.random.Generator
) -> np.ndarray:
    """Grow small parcels at their neighbours' cost, by link sweeps under a steep size prior."""
    n_parcels, order = count_parcels(labels), np.arange(graph.n_nodes)
    model, links = features.parcels(labels), links_for(graph, labels, rng)
    prior = LinkPrior(0.0, size_weights(graph.n_nodes, min_size, 1e-3), n_parcels, n_parcels)
    piece = pieces(graph)
    needed = np.minimum(np.bincount(piece)[piece], min_size)
    for sweep in range(_EVENING_SWEEPS):
        sweep_links(model, graph, prior, links, labels, order, rng, power=0.5**sweep)
        if np.all(model.sizes[labels] >= needed):
            return labels
    raise no_room(n_parcels, min_size)


def melting_power(features: Features, graph: Graph, labels: np.ndarray, power: float) -> float:
    """Return the heat at which a typical node prefers its parcel to the next by one nat."""
    heads, tails = contract(graph, labels).edges()
    if len(heads) == 0:
        return 1.0
    chosen = slice(None, None, len(heads) // 500 + 1)
    means = parcel_means(features.values, labels) * features.weights(len(labels) / labels.max())
    margins = np.sum((means[heads[chosen]] - means[tails[chosen]]) ** 2, axis=1) / 2
    return 1 / max(power * float(np.median(margins)), 1)


def no_room(n_parcels: int, min_size: int) -> UsageError:
    return UsageError(
        f"No way was found to make {n_parcels} connected parcels of at least {min_size} nodes: "
        "lower n_parcels or min_parcel_size."
    )
