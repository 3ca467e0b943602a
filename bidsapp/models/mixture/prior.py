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

    An offset of 0 is the Chinese restaurant process, and α / K the Pólya prior over K parcels.
    Each edge of `graph` inside a parcel adds `smoothness` to the log prior (a Potts field). No move
    takes the number of parcels under `fewest`.
    """

    graph: Graph
    alpha: float
    offset: float = 0.0
    smoothness: float = 0.0
    fewest: int = 1

    def log_density(self, sizes: np.ndarray) -> float:
        """Return the log prior of a partition with these sizes, without the Potts field."""
        sizes = sizes[sizes > 0]
        openings = np.log(self.alpha - self.offset * np.arange(len(sizes))).sum()
        growth = np.sum(gammaln(sizes + self.offset) - gammaln(1 + self.offset))
        return float(openings + growth + gammaln(self.alpha) - gammaln(self.alpha + sizes.sum()))


def fit_smoothness(graph: Graph, labels: np.ndarray) -> tuple[float, float]:
    """Return the smoothness of highest pseudo-likelihood, and its gain in log pseudo-likelihood."""
    membership = indicator(labels)
    shares = np.diff(membership.indptr) / len(labels)
    around = (graph.matrix() @ membership.T).tocoo()
    own = labels[around.row] == around.col
    return fitted_strength(around, shares, own, shares[labels], _MOST_SMOOTHNESS)
