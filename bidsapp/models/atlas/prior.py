"""An atlas as a prior: for each node, a few candidate parcels and their probabilities."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import connected_parts, indicator, spread_labels

# Up to this many parcels, each is a candidate everywhere: they are networks, or a small region's.
_MOST_FOR_ALL = 40
# Otherwise the likeliest few are, which keeps memory and time independent of the number of parcels.
_N_CANDIDATES = 16
# The share of a node's probability that is spread evenly over its candidates by default, for what
# a few participants cannot show.
_UNIFORM_SHARE = 0.01
# The scale of the weights of parcels that are only nearby. It is small, so that they rank behind
# those that the atlas gives the node.
_NEARBY_WEIGHT = 1e-3
# A weight that only keeps a parcel among the candidates: 0 would rule it out.
_TINY_WEIGHT = 1e-9
# The highest cost, in nats, of a distance from a parcel. Its weight must not round to 0 in float32.
_HIGHEST_COST = 60


def steps_from(graph: Graph, labels: np.ndarray, max_shift: int) -> sparse.csr_matrix:
    """Measure how far each node is from the parcels of `labels` (n_nodes,).

    The (n_nodes, n_parcels) matrix has an entry for each parcel within `max_shift` steps. That is
    one more than the number of steps, so that a node's own parcel has an entry too.
    """
    reached = indicator(labels).T.tocsr()
    # A parcel that is d steps away is reached in max_shift + 1 - d of the rounds.
    n_rounds_reached = reached
    for _ in range(max_shift):
        reached = (reached + graph.matrix() @ reached).sign()
        n_rounds_reached = n_rounds_reached + reached
    steps = n_rounds_reached
    steps.data = max_shift + 2 - steps.data
    return steps


class AtlasPrior(NamedTuple):
    """The parcels that each node may be in, called its candidates, and their prior probabilities.

    Attributes
    ----------
    parcels : (n_nodes, n_candidates) int32 array
        The label of each candidate.
    probabilities : (n_nodes, n_candidates) float32 array
        Rows sum to 1. A node with fewer candidates has probability 0 in its spare columns.
    n_parcels
        The number of parcels in the atlas.
    """

    parcels: np.ndarray
    probabilities: np.ndarray
    n_parcels: int

    @classmethod
    def _of_weights(cls, weights: sparse.csr_matrix, anywhere: bool = False) -> "AtlasPrior":
        """Keep the highest of each node's `weights` (n_nodes, n_parcels), and normalise them.

        With `anywhere`, every parcel is offered to every node, if the parcels are few.
        """
        n_nodes, n_parcels = weights.shape
        if anywhere and n_parcels <= _MOST_FOR_ALL:
            weights = sparse.csr_matrix(weights.toarray() + np.float32(_TINY_WEIGHT))
        n_entries = np.diff(weights.indptr)
        most_candidates = n_parcels if n_parcels <= _MOST_FOR_ALL else _N_CANDIDATES
        n_candidates = min(n_entries.max(), most_candidates)

        # Sort the entries by node, and within each node by falling weight.
        nodes = np.repeat(np.arange(n_nodes), n_entries)
        order = np.lexsort((-weights.data, nodes))
        ranks = np.arange(len(nodes)) - weights.indptr[nodes]
        is_kept = ranks < n_candidates
        entries = order[is_kept]
        rows = nodes[is_kept]
        columns = ranks[is_kept]

        parcels = np.zeros((n_nodes, n_candidates), np.int32)
        parcels[rows, columns] = weights.indices[entries]
        values = np.zeros((n_nodes, n_candidates), np.float32)
        values[rows, columns] = weights.data[entries]
        probabilities = values / values.sum(axis=1, keepdims=True)
        return cls(parcels=parcels, probabilities=probabilities, n_parcels=n_parcels)

    @classmethod
    def of_labels(
        cls, graph: Graph, labels: np.ndarray, max_shift: int, cost: float, anywhere: bool = False
    ) -> "AtlasPrior":
        """Offer the parcels of `labels` (n_nodes,) within `max_shift` steps.

        A parcel that is d steps away has a probability proportional to exp(-cost × d). For
        `anywhere`, see `around`.
        """
        weights = steps_from(graph, labels, max_shift)
        weights.data = np.exp(-np.minimum(cost * (weights.data - 1), _HIGHEST_COST))
        return cls._of_weights(weights, anywhere)

    @classmethod
    def around(
        cls,
        graph: Graph,
        labels: np.ndarray,
        probabilities: sparse.csr_matrix,
        reach: int,
        anywhere: bool,
    ) -> "AtlasPrior":
        """Offer each node the parcels that an atlas gives it, and those that lie near it.

        Parameters
        ----------
        graph
            The nodes' neighbours.
        labels : (n_nodes,) array
        probabilities : (n_nodes, n_parcels) sparse matrix
            The atlas, in both forms.
        reach
            The most steps from a node to a parcel that is near it.
        anywhere
            Whether to offer every parcel to every node, if the parcels are few.
        """
        nearby = steps_from(graph, labels, reach)
        nearby.data = _NEARBY_WEIGHT / nearby.data
        return cls._of_weights(probabilities + nearby, anywhere)

    @property
    def is_candidate(self) -> np.ndarray:
        """Flag the entries of (n_nodes, n_candidates) that are not spare."""
        return self.probabilities > 0

    @property
    def log_probabilities(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.probabilities)

    def one_hot(self, labels: np.ndarray) -> np.ndarray:
        """Flag, in (n_nodes, n_candidates), the candidate that `labels` (n_nodes,) names."""
        return (self.parcels == labels[:, None]) & self.is_candidate

    def labels_at(self, columns: np.ndarray) -> np.ndarray:
        """Return the label of each node's candidate in `columns` (n_nodes,)."""
        return self.parcels[np.arange(len(columns)), columns]

    def best_labels(self, values: np.ndarray) -> np.ndarray:
        """Return the label with each node's highest `values` (n_nodes, n_candidates)."""
        return self.labels_at(values.argmax(axis=1))

    def by_candidate(self, matrix: sparse.csr_matrix) -> np.ndarray:
        """Turn (n_nodes, n_parcels) into (n_nodes, n_candidates), with rows that sum to 1."""
        nodes = np.arange(len(self.parcels))[:, None]
        values = matrix[nodes, self.parcels].toarray()
        values = (values + _TINY_WEIGHT) * self.is_candidate
        return (values / values.sum(axis=1, keepdims=True)).astype(np.float32)

    def by_parcel(self, values: np.ndarray) -> sparse.csr_matrix:
        """Turn (n_nodes, n_candidates) into a sparse (n_nodes, n_parcels) matrix."""
        row_starts = np.arange(0, values.size + 1, values.shape[1])
        matrix = sparse.csr_matrix(
            (values.ravel(), self.parcels.ravel(), row_starts),
            shape=(len(values), self.n_parcels),
            dtype=np.float32,
            copy=True,
        )
        matrix.eliminate_zeros()
        return matrix

    def softened(
        self, probabilities: np.ndarray, uniform_share: float = _UNIFORM_SHARE
    ) -> "AtlasPrior":
        """Give the same candidates new `probabilities` (n_nodes, n_candidates).

        A `uniform_share` is spread evenly over each node's candidates, so that none is ruled out.
        """
        is_candidate = self.is_candidate
        uniform = is_candidate / is_candidate.sum(axis=1, keepdims=True, dtype=np.float32)
        mixture = (1 - uniform_share) * probabilities + uniform_share * uniform
        return self._replace(probabilities=mixture)

    def with_distant(self, parcels: np.ndarray, odds: float) -> "AtlasPrior":
        """Add `parcels` (n_nodes, a few) as candidates, each at these `odds` against all others."""
        distant = self._replace(parcels=parcels).by_parcel(np.full(parcels.shape, odds))
        return self._of_weights(self.by_parcel(self.probabilities) + distant)


def with_every_parcel(labels: np.ndarray, atlas: np.ndarray) -> np.ndarray:
    """Give each parcel that is missing from `labels` its nodes in `atlas`. Both are (n_nodes,)."""
    is_lost = ~np.isin(atlas, labels)
    # Restoring one parcel can take the last nodes of another.
    while is_lost.any():
        labels = np.where(is_lost, atlas, labels)
        is_lost = ~np.isin(atlas, labels)
    return labels


def _without_strays(graph: Graph, labels: np.ndarray, atlas: np.ndarray) -> np.ndarray:
    """Keep, for each connected part of `atlas`, the part of `labels` that agrees with it most.

    Both are (n_nodes,). The nodes of all other parts, the strays, join the nearest that is kept.
    """
    parts = connected_parts(graph, labels)
    atlas_parts = connected_parts(graph, atlas)
    agreeing_atlas_parts = np.where(labels == atlas, atlas_parts, -1)
    # The atlas's parts × those of the labels: how many nodes they share, under the same label.
    overlap = indicator(agreeing_atlas_parts, atlas_parts.max() + 1) @ indicator(parts).T
    overlap = overlap.tocsr()
    best_parts = np.asarray(overlap.argmax(axis=1)).ravel()
    has_overlap = np.diff(overlap.indptr) > 0
    is_kept = np.isin(parts, best_parts[has_overlap])
    labels = spread_labels(graph, np.where(is_kept, labels, -1).astype(np.int32))
    return np.where(labels < 0, atlas, labels)


def tidied(graph: Graph, labels: np.ndarray, atlas: np.ndarray, remove_strays: bool) -> np.ndarray:
    """Make `labels` use every parcel of `atlas`. Both are (n_nodes,).

    With `remove_strays`, also remove the connected parts that the atlas lacks.
    """
    if not remove_strays:
        return with_every_parcel(labels, atlas)
    # A parcel that is restored can cut another in two, so strays are removed once more.
    for _ in range(2):
        labels = _without_strays(graph, labels, atlas)
        labels = with_every_parcel(labels, atlas)
    return labels
