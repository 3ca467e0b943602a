"""One fit from random labels: α-expansions and updates of the parameters, in turn."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bidsapp.arrays import N_PROBES, sample_rows, unit_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels, indicator, random_parcels, renumber
from bidsapp.models.core.reshape import merge_to, split_to
from bidsapp.models.core.state import Chain
from bidsapp.models.vmf_mrf.expansion import Costs, energy, expand
from bidsapp.models.vmf_mrf.parcels import Parcels, merged
from bidsapp.models.vmf_mrf.strengths import predictive_smoothness, pseudo_likelihood_betas

# Steps of k-means that make the parcels' means differ before the first cut.
_N_UNSMOOTHED_STEPS = 3
# Up to this many labels are networks, or a region's parts, and each is offered to every node.
MOST_LABELS_EVERYWHERE = 40
# The random cells that are merged into each label's first parcel.
_CELLS_PER_LABEL = 8
# Refitting β_s scores every label at each sampled node, so with many labels fewer are sampled.
_N_SAMPLED_FOR_MANY_LABELS = N_PROBES // 5
# A restart has converged once an iteration keeps its labels, and changes the energy by less than
# this share.
_TOLERANCE = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class Restart(Chain):
    """`betas` is (β_s, β_l). Once it has run, its labels are its one sample.

    Its `trace` has the negative energy in place of a log posterior.
    """

    betas: np.ndarray


@dataclass(frozen=True)
class RestartRunner:
    """One fit, as a function from a pending `Restart` and a generator to the finished one.

    Attributes
    ----------
    directions : (n_nodes, n_volumes) array
        The nodes' series as unit vectors.
    graph
        The nodes' neighbours.
    n_labels
        The number of labels at the start.
    keeps_count
        Whether that number was asked for. Labels then cost nothing, and lost ones are replaced.
    n_iterations
        The most iterations, and the length of the trace.
    reach : sparse (n_nodes, n_nodes) matrix, optional
        The nodes to which a label can spread from each node in one cut; all by default.
    is_published
        Whether to start from labels drawn node by node, refit β_l, and merge nothing, as the
        paper does.
    """

    directions: np.ndarray
    graph: Graph
    n_labels: int
    keeps_count: bool
    n_iterations: int
    reach: sparse.csr_matrix | None = None
    is_published: bool = False

    def __call__(self, restart: Restart, rng: np.random.Generator) -> Restart:
        labels = self._random_start(rng)
        betas = restart.betas
        trace: list[tuple[float, int]] = []
        last_energy = np.inf
        for iteration in range(self.n_iterations):
            if self.keeps_count and _n_in_use(labels) < self.n_labels:
                labels = split_to(self.directions, labels, self.n_labels)
            n_labels_before = count_parcels(labels)

            # Fit the parcels to the labels, and then the labels to the parcels.
            parcels = Parcels.of(self.directions, labels)
            costs = self._costs(parcels, labels)
            label_cost = 0 if self.keeps_count else betas[1]
            alphas = rng.permutation(n_labels_before)
            expand(costs, self.graph, labels, alphas, betas[0], label_cost)
            new_energy = energy(costs, self.graph, labels, betas[0], label_cost)
            if iteration > 0:
                betas = self._refitted_betas(parcels, labels, betas)

            if _n_in_use(labels) < n_labels_before:
                labels = renumber(labels)
            if not self.keeps_count and not self.is_published:
                is_local = self.reach is not None
                labels = merged(self.directions, self.graph, labels, betas[0], label_cost, is_local)

            n_labels = count_parcels(labels)
            trace.append((-new_energy, n_labels))
            has_settled = abs(new_energy - last_energy) < _TOLERANCE * abs(new_energy)
            if has_settled and n_labels == n_labels_before:
                break
            last_energy = new_energy

        # All restarts' traces have one length, so that they stack.
        while len(trace) < self.n_iterations:
            trace.append(trace[-1])
        return Restart(betas=betas, trace=np.array(trace), samples=labels[None])

    def _random_start(self, rng: np.random.Generator) -> np.ndarray:
        """Return each node's first label."""
        if self.is_published:
            return (rng.permutation(self.graph.n_nodes) % self.n_labels).astype(np.int32)
        if self.reach is not None:
            # Local cuts only move boundaries, so the start must already follow the data.
            cells = random_parcels(self.graph, _CELLS_PER_LABEL * self.n_labels, rng)
            labels = merge_to(self.directions, self.graph, cells, self.n_labels, min_size=1)
            # A graph with more connected parts than labels leaves too many parcels.
            return labels % self.n_labels
        # Labels drawn node by node give every parcel nearly the same mean, so k-means goes first.
        seeds = rng.choice(len(self.directions), self.n_labels, replace=False)
        means = self.directions[seeds]
        for _ in range(_N_UNSMOOTHED_STEPS):
            labels = renumber(np.argmax(self.directions @ means.T, axis=1))
            means = unit_rows(indicator(labels) @ self.directions)
        return labels

    def _costs(self, parcels: Parcels, labels: np.ndarray) -> Costs:
        """Return each label's data cost at the nodes that may take it in the next cut."""
        if self.reach is None:
            return Costs.everywhere(parcels.costs(self.directions))
        return parcels.costs_near(self.directions, labels, self.reach)

    def _refitted_betas(
        self, parcels: Parcels, labels: np.ndarray, betas: np.ndarray
    ) -> np.ndarray:
        """Return (β_s, β_l), fitted to a sample of the nodes."""
        n_sampled = N_PROBES if self.reach is None else _N_SAMPLED_FOR_MANY_LABELS
        nodes = sample_rows(len(labels), n_sampled)
        membership = indicator(labels, len(parcels.weights))
        # Both are sampled nodes × labels.
        neighbour_counts = (self.graph.matrix()[nodes] @ membership.T).toarray()
        costs = parcels.costs(self.directions[nodes]).T
        if self.is_published:
            return pseudo_likelihood_betas(costs, neighbour_counts, labels[nodes], betas)
        return np.array([predictive_smoothness(costs, neighbour_counts), betas[1]])


def _n_in_use(labels: np.ndarray) -> int:
    """Count the labels that some node has; an expansion can leave gaps in their numbers."""
    return int(np.count_nonzero(np.bincount(labels)))
