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

# Ward's first merges make parcels of about this many nodes, so features are weighted for it.
_FIRST_PARCEL_SIZE = 8
# The shape of the Gamma distribution, of mean 1, of the random factors on the features' squared
# weights. Their SD is one over its root, so trees differ while all features still count.
_JITTER_SHAPE = 4

# Scoring a cut takes a sum for each parcel. So cuts are scored down to this mean size, in nodes,
_FINEST_MEAN_SIZE = 4
# or up to this number of parcels if that is more, which lets a small graph reach single nodes.
_FINEST_SMALL_CUT = 2000

# The first grid of counts has a step for each doubling, and at least this many. Each later one
# divides the two steps around the best count into this many.
_N_STEPS = 6
# The search ends once it has the count to one part in this many.
_RESOLUTION = 200


def best_count(score: Callable[[int], float], lowest: int, highest: int) -> int:
    """Return the count with the highest score, by a search over ever finer geometric grids.

    Parameters
    ----------
    score
        A function of the count, with roughly a single peak. No count is scored twice.
    lowest, highest
        The range of counts, both included.
    """
    scores: dict[int, float] = {}
    n_doublings = int(np.log2(highest / lowest))
    n_steps = max(n_doublings + 1, _N_STEPS)
    while True:
        grid = np.geomspace(lowest, highest, n_steps + 1)
        counts = np.unique(grid.round().astype(int)).tolist()
        for count in counts:
            if count not in scores:
                scores[count] = score(count)
        peak = int(np.argmax([scores[count] for count in counts]))
        # A count and its two neighbours span 2, so the range can get no narrower than that.
        if highest - lowest <= max(2, lowest // _RESOLUTION):
            return counts[peak]
        lowest = counts[max(peak - 1, 0)]
        highest = counts[min(peak + 1, len(counts) - 1)]
        n_steps = _N_STEPS


class Hierarchy(NamedTuple):
    """A Ward tree whose cuts label the nodes, also if its leaves are parcels.

    Attributes
    ----------
    leaves : (n_nodes,) array
        The leaf that each node is in.
    tree
        The merges of those leaves.
    """

    leaves: np.ndarray
    tree: Tree

    def cut(self, n_parcels: int) -> np.ndarray:
        """Return each node's label where the tree has `n_parcels`, or the nearest number it has."""
        return self.tree.cut(n_parcels)[self.leaves]

    @classmethod
    def of_nodes(cls, features: Features, graph: Graph) -> "Hierarchy":
        """Merge single nodes that are neighbours in `graph`, by a `sketch` of their `features`."""
        points = sketch(features.values, SKETCH_WIDTH, features.weights(_FIRST_PARCEL_SIZE))
        return cls(leaves=np.arange(graph.n_nodes, dtype=np.int32), tree=ward_tree(points, graph))

    @classmethod
    def of_parcels(
        cls,
        features: Features,
        graph: Graph,
        labels: np.ndarray,
        rng: np.random.Generator | None = None,
        min_size: int = 1,
    ) -> "Hierarchy":
        """Merge neighbouring parcels by their mean features.

        Parameters
        ----------
        features, graph
            The nodes' features, and which nodes are neighbours.
        labels : (n_nodes,) array
            The parcels that are the leaves.
        rng
            If given, it draws a random weight for each feature, so that trees differ.
        min_size
            Parcels of fewer nodes merge first.
        """
        sizes = np.bincount(labels)
        weights = features.weights(max(sizes.mean(), _FIRST_PARCEL_SIZE))
        if rng is not None:
            jitter = rng.gamma(shape=_JITTER_SHAPE, scale=1 / _JITTER_SHAPE, size=len(weights))
            weights *= np.sqrt(jitter)
        # The sums become weighted means in place, which saves a copy.
        means = features.parcels(labels).sums
        means *= weights
        means /= sizes[:, None]
        tree = ward_tree(means, contract(graph, labels), sizes, min_size=min_size)
        return cls(leaves=labels, tree=tree)

    def most_probable_count(self, features: Features, graph: Graph) -> int:
        """Return the number of parcels in the most probable cut.

        A cut scores the marginal likelihood of `features`, less the ddCRP's cost for the edges of
        `graph` that it cuts. That cost is discounted as the data are, by their precision: smooth
        noise leaves a boundary fewer ways to go.
        """
        tree = self.tree
        n_finest = max(graph.n_nodes // _FINEST_MEAN_SIZE, _FINEST_SMALL_CUT)
        n_finest = min(tree.n_leaves, n_finest)

        # Every cut merges parcels of the finest one, so the nodes are summed only once.
        finest_of_leaves = tree.cut(n_finest)
        finest_labels = finest_of_leaves[self.leaves]
        finest_model = features.parcels(finest_labels)
        _, first_leaves = np.unique(finest_of_leaves, return_index=True)
        membership = indicator(finest_labels)
        # Parcels × parcels: the number of edges from the one to the other.
        borders = (membership @ graph.matrix() @ membership.T).tocoo()

        def score(count: int) -> float:
            groups = tree.cut(count)[first_leaves]
            is_cut = groups[borders.row] != groups[borders.col]
            # Each border is listed from both sides.
            n_cut_edges = borders.data[is_cut].sum(dtype=float) / 2
            prior_cost = boundary_cost(graph) * n_cut_edges * features.precision
            return finest_model.merged(groups).log_likelihood() - prior_cost

        n_coarsest = tree.n_leaves - len(tree.costs)
        return best_count(score, n_coarsest, max(n_finest, n_coarsest))
