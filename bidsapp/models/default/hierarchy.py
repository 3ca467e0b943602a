"""Ward's tree over nodes or parcels, and its most probable cut."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import sketch
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.agglomerate import Tree, ward_tree
from bidsapp.graph.boundary_moves import boundary_cost
from bidsapp.graph.labels import contract, indicator
from bidsapp.models.core.reshape import SKETCH_WIDTH
from bidsapp.models.likelihoods.features import Features

# Ward's first merges make parcels of about this size, so features are weighed for it.
_FIRST_PARCEL_SIZE = 8
# Cuts are scored down to parcels of four nodes, or down to single nodes up to this number.
_FINEST_SMALL_CUT = 2000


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
        """Return the cut with the highest marginal likelihood, less the prior's boundary cost.

        That cost is discounted as the data are: smooth noise leaves a boundary fewer ways to go.
        """
        highest = min(self.tree.n_leaves, max(graph.n_nodes // 4, _FINEST_SMALL_CUT))
        leaf_to_finest = self.tree.cut(highest)
        finest = leaf_to_finest[self.leaves]
        fine = features.parcels(finest)
        membership = indicator(finest)
        borders = (membership @ graph.matrix() @ membership.T).tocoo()
        some_leaf = np.unique(leaf_to_finest, return_index=True)[1]

        def score(count: int) -> float:
            merged = self.tree.cut(count)[some_leaf]
            model = fine.merged(merged)
            n_cut = borders.data[merged[borders.row] != merged[borders.col]].sum(dtype=float) / 2
            return model.log_likelihood() - boundary_cost(graph) * n_cut * features.precision

        lowest = self.tree.n_leaves - len(self.tree.costs)
        return best_count(score, lowest, max(highest, lowest))
