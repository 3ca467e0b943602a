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
# The least probability that is spread evenly over a node's candidates, for what a few participants
# cannot show.
_LEAST_ROOM = 0.01
# Steps from where an atlas gives a parcel any probability, within which it is still a candidate.
_REACH = 2


def steps_from(graph: Graph, labels: np.ndarray, max_shift: int) -> sparse.csr_matrix:
    """Return nodes × parcels: one more than the steps to each parcel within `max_shift` steps."""
    reached = closeness = indicator(labels).T.tocsr()
    for _ in range(max_shift):
        reached = (reached + graph.matrix() @ reached).sign()
        closeness = closeness + reached
    closeness.data = max_shift + 2 - closeness.data
    return closeness


class AtlasPrior(NamedTuple):
    """`parcels` and `probabilities` are nodes × candidates; spare columns have probability 0."""

    parcels: np.ndarray
    probabilities: np.ndarray
    n_parcels: int

    @classmethod
    def _likeliest(cls, weights: sparse.csr_matrix) -> "AtlasPrior":
        (n_nodes, n_parcels), counts = weights.shape, np.diff(weights.indptr)
        width = min(counts.max(), n_parcels if n_parcels <= _MOST_FOR_ALL else _N_CANDIDATES)
        nodes = np.repeat(np.arange(n_nodes), counts)
        order = np.lexsort((-weights.data, nodes))
        rank = np.arange(len(nodes)) - weights.indptr[nodes]
        kept = order[rank < width]
        at = nodes[rank < width], rank[rank < width]
        parcels = np.zeros((n_nodes, width), np.int32)
        values = np.zeros((n_nodes, width), np.float32)
        parcels[at], values[at] = weights.indices[kept], weights.data[kept]
        return cls(parcels, values / values.sum(axis=1, keepdims=True), n_parcels)

    @classmethod
    def of_labels(
        cls, graph: Graph, labels: np.ndarray, max_shift: int, cost: float
    ) -> "AtlasPrior":
        """Offer the parcels within `max_shift` steps, at `cost` nats a step."""
        weights = steps_from(graph, labels, max_shift)
        weights.data = np.exp(-np.minimum(cost * (weights.data - 1), 60))
        return cls._likeliest(weights)

    @classmethod
    def of_probabilities(cls, graph: Graph, probabilities: sparse.csr_matrix) -> "AtlasPrior":
        """Take nodes × parcels, and leave room for the parcels that a node was never seen in."""
        weights, nearby = probabilities.astype(np.float32), probabilities
        for _ in range(_REACH):
            nearby = (graph.matrix() @ nearby) / max(np.diff(graph.indptr).max(), 1)
            weights = weights + 1e-3 * nearby
        if weights.shape[1] <= _MOST_FOR_ALL:
            weights = sparse.csr_matrix(weights.toarray() + np.float32(1e-9))
        prior = cls._likeliest(sparse.csr_matrix(weights))
        return prior.softened(prior.probabilities)

    @classmethod
    def around(
        cls,
        graph: Graph,
        labels: np.ndarray,
        probabilities: sparse.csr_matrix,
        reach: int,
        anywhere: bool,
    ) -> "AtlasPrior":
        """Offer the parcels that are probable, within `reach` steps or, if few, `anywhere`."""
        near = steps_from(graph, labels, reach)
        near.data = 1e-3 / near.data
        weights = probabilities + near
        if anywhere and weights.shape[1] <= _MOST_FOR_ALL:
            weights = weights.toarray() + np.float32(1e-9)
        return cls._likeliest(sparse.csr_matrix(weights))

    @property
    def logs(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.probabilities)

    def of_candidates(self, matrix: sparse.csr_matrix) -> np.ndarray:
        """Turn nodes × parcels into nodes × candidates, with rows that sum to 1."""
        values = matrix[np.arange(len(self.parcels))[:, None], self.parcels].toarray()
        values = (values + 1e-9) * (self.probabilities > 0)
        return (values / values.sum(axis=1, keepdims=True)).astype(np.float32)

    def softened(self, probabilities: np.ndarray, room: float = _LEAST_ROOM) -> "AtlasPrior":
        """Return the prior with these probabilities of its candidates, and none ruled out."""
        offered = self.probabilities > 0
        even = offered / offered.sum(axis=1, keepdims=True, dtype=np.float32)
        return self._replace(probabilities=(1 - room) * probabilities + room * even)

    def with_distant(self, parcels: np.ndarray, odds: float) -> "AtlasPrior":
        """Add `parcels` (nodes × a few) as candidates, each at these `odds` against all others."""
        extra = self._replace(parcels=parcels).matrix(np.full(parcels.shape, odds))
        return self._likeliest(self.matrix(self.probabilities) + extra)

    def matrix(self, values: np.ndarray) -> sparse.csr_matrix:
        """Turn one value per candidate into nodes × parcels."""
        rows = np.arange(0, values.size + 1, values.shape[1])
        shape = len(values), self.n_parcels
        matrix = sparse.csr_matrix(
            (values.ravel(), self.parcels.ravel(), rows), shape, np.float32, copy=True
        )
        matrix.eliminate_zeros()
        return matrix

    def chosen(self, columns: np.ndarray) -> np.ndarray:
        return self.parcels[np.arange(len(columns)), columns]


def with_every_parcel(labels: np.ndarray, atlas: np.ndarray) -> np.ndarray:
    """Give a parcel that lost all its ground that of `atlas` back: every label stays in use."""
    while (lost := ~np.isin(atlas, labels)).any():
        labels = np.where(lost, atlas, labels)
    return labels


def _without_strays(graph: Graph, labels: np.ndarray, atlas: np.ndarray) -> np.ndarray:
    """Keep, for each piece of the atlas, the one piece with its label that overlaps it most."""
    ours, theirs = connected_parts(graph, labels), connected_parts(graph, atlas)
    overlap = (
        indicator(np.where(labels == atlas, theirs, -1), theirs.max() + 1) @ indicator(ours).T
    ).tocsr()
    best = np.asarray(overlap.argmax(axis=1)).ravel()[np.diff(overlap.indptr) > 0]
    kept = np.isin(ours, best)
    labels = spread_labels(graph, np.where(kept, labels, -1).astype(np.int32))
    return np.where(labels < 0, atlas, labels)


def tidied(graph: Graph, labels: np.ndarray, atlas: np.ndarray, remove: bool) -> np.ndarray:
    """Keep every parcel of `atlas` in use, and maybe `remove` the pieces that it lacks."""
    if not remove:
        return with_every_parcel(labels, atlas)
    # A parcel that is restored can cut another in two, so strays are removed once more.
    for _ in range(2):
        labels = with_every_parcel(_without_strays(graph, labels, atlas), atlas)
    return labels
