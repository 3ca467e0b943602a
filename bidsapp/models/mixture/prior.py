"""The mixtures' prior on partitions, and the strength of its Potts field."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import indicator

# Labels without stray nodes have no finite estimate, and a field this strong already freezes them.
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
    n_agreeing = around.data[labels[around.row] == around.col].sum(dtype=float)

    def loss(smoothness: float) -> float:
        extra = shares[around.col] * np.expm1(
            smoothness * np.minimum(around.data, 100.0, dtype=float)
        )
        return np.log1p(np.bincount(around.row, extra)).sum() - smoothness * n_agreeing

    optimum = minimize_scalar(
        loss, bounds=(0, _MOST_SMOOTHNESS), method="bounded", options={"xatol": 0.01}
    )
    return (float(optimum.x), -float(optimum.fun)) if optimum.fun < 0 else (0.0, 0.0)
