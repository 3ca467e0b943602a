"""The mixtures' prior on partitions, and the strength of its Potts field."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import indicator
from bidsapp.graph.potts import fitted_strength

# A field this strong already freezes the labels.
_MOST_SMOOTHNESS = 3.0


class PartitionPrior(NamedTuple):
    """A node joins n others with weight n + `offset`; a new parcel after K weighs α - K `offset`.

    Attributes
    ----------
    graph
        The nodes' neighbours.
    alpha
        The concentration, α.
    offset
        0 gives the Chinese restaurant process, and α / K the Pólya prior over K parcels.
    smoothness
        What each edge inside a parcel adds to the log prior (a Potts field).
    fewest
        No move takes the number of parcels under this.
    """

    graph: Graph
    alpha: float
    offset: float = 0.0
    smoothness: float = 0.0
    fewest: int = 1

    def log_density(self, sizes: np.ndarray) -> float:
        """Return the log prior of a partition whose slots have these `sizes`, without the field.

        That is the product of the nodes' weights as they arrive in turn, over α(α + 1)…(α + N - 1).
        """
        sizes = sizes[sizes > 0]
        first_nodes = np.log(self.alpha - self.offset * np.arange(len(sizes))).sum()
        later_nodes = np.sum(gammaln(sizes + self.offset) - gammaln(1 + self.offset))
        n_nodes = sizes.sum()
        return float(
            first_nodes + later_nodes + gammaln(self.alpha) - gammaln(self.alpha + n_nodes)
        )


def fit_smoothness(graph: Graph, labels: np.ndarray) -> tuple[float, float]:
    """Return the smoothness of highest pseudo-likelihood, and its gain in log pseudo-likelihood.

    `labels` has the parcel of each node of `graph`. The gain is that over no field at all.
    """
    membership = indicator(labels)
    shares = np.diff(membership.indptr) / len(labels)
    # Nodes × parcels: how many of a node's neighbours are in each.
    neighbour_counts = (graph.matrix() @ membership.T).tocoo()
    is_nodes_parcel = labels[neighbour_counts.row] == neighbour_counts.col
    return fitted_strength(
        neighbour_counts, shares, is_nodes_parcel, shares[labels], _MOST_SMOOTHNESS
    )
