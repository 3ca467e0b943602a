"""Good starting parcels: Ward merges and boundary moves in turn, from fine to coarse.

Link sweeps move boundaries well but rearrange parcels slowly, so the start decides most.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import sketch
from bidsapp.errors import UsageError
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.agglomerate import Tree, ward_tree
from bidsapp.graph.boundary_moves import ShapePrior, boundary_cost, move_boundaries
from bidsapp.graph.labels import contract, count_parcels, indicator, pieces
from bidsapp.models.calibration.features import Features
from bidsapp.models.ddcrp.links import LinkPrior, links_for, sweep_links, with_minimum_size

# Folding longer series into this many columns changes distances by about 4%.
SKETCH_WIDTH = 1024
# Ward's first merges make parcels of about this size, so features are weighed for it.
_FIRST_PARCEL_SIZE = 8
# Cuts are scored down to parcels of four nodes, or down to single nodes up to this number.
_FINEST_SMALL_CUT = 2000
# A bound on the search for parcels of the minimum size; where one exists, it takes tens of sweeps.
_GROWTH_SWEEPS = 300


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


def with_moved_boundaries(
    features: Features,
    graph: Graph,
    labels: np.ndarray,
    min_size: int = 1,
    prior: ShapePrior | None = None,
) -> np.ndarray:
    """Return the labels after greedy boundary moves."""
    labels = labels.astype(np.int32)
    move_boundaries(
        features.parcels(labels), graph, labels, prior or ShapePrior.flat(graph), min_size
    )
    return labels


def coarsened(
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
        labels = with_moved_boundaries(
            features, graph, Hierarchy.of_parcels(features, graph, fine, rng).cut(halfway)
        )
    hierarchy = Hierarchy.of_parcels(features, graph, labels, min_size=min_size)
    if infer:
        n_parcels = min(hierarchy.most_probable_count(features, graph), hierarchy.tree.n_large)
    labels = cut_to_size(hierarchy, features, graph, n_parcels, min_size, rng)
    return with_moved_boundaries(features, graph, labels, min_size)


def cut_to_size(
    hierarchy: Hierarchy,
    features: Features,
    graph: Graph,
    n_parcels: int,
    min_size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Cut a hierarchy that was built with `min_size`; if too few are that large, grow the rest."""
    if hierarchy.tree.n_large >= n_parcels:
        return hierarchy.cut(n_parcels)
    labels = Hierarchy.of_parcels(features, graph, hierarchy.leaves).cut(n_parcels)
    return _grown_to_size(features, graph, labels, min_size, rng)


def _grown_to_size(
    features: Features, graph: Graph, labels: np.ndarray, min_size: int, rng: np.random.Generator
) -> np.ndarray:
    """Grow small parcels at their neighbours' cost, by link sweeps under a steep size prior."""
    n_parcels, order = count_parcels(labels), np.arange(graph.n_nodes)
    model, links = features.parcels(labels), links_for(graph, labels, rng)
    prior = LinkPrior(
        0.0, with_minimum_size(ShapePrior.flat(graph), min_size, 1e-3), n_parcels, n_parcels
    )
    piece = pieces(graph)
    needed = np.minimum(np.bincount(piece)[piece], min_size)
    for sweep in range(_GROWTH_SWEEPS):
        sweep_links(model, graph, prior, links, labels, order, rng, power=0.5**sweep)
        if np.all(model.sizes[labels] >= needed):
            return labels
    raise no_room(n_parcels, min_size)


def no_room(n_parcels: int, min_size: int) -> UsageError:
    return UsageError(
        f"No way was found to make {n_parcels} connected parcels of at least {min_size} nodes: "
        "lower n_parcels or min_parcel_size."
    )
