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


@dataclass(frozen=True, kw_only=True, eq=False)
class Restart(Chain):
    """`betas` is (β_s, β_l). Once it has run, its labels are its one sample."""

    betas: np.ndarray


@dataclass(frozen=True)
class RestartRunner:
    """One fit from random labels. `directions` are unit vectors; `fixed` keeps every label.

    With `reach`, nodes × nodes and sparse, a label spreads only so far in one cut. The `published`
    procedure starts from labels drawn node by node, refits β_l, and merges nothing.
    """

    directions: np.ndarray
    graph: Graph
    n_labels: int
    fixed: bool
    n_iterations: int
    reach: sparse.csr_matrix | None = None
    published: bool = False

    def _random_start(self, rng: np.random.Generator) -> np.ndarray:
        if self.published:
            return (rng.permutation(self.graph.n_nodes) % self.n_labels).astype(np.int32)
        if self.reach is not None:
            # Local cuts only move boundaries, so the start must already follow the data.
            fine = random_parcels(self.graph, _CELLS_PER_LABEL * self.n_labels, rng)
            return merge_to(self.directions, self.graph, fine, self.n_labels, 1) % self.n_labels
        # Labels drawn node by node give every parcel nearly the same mean.
        means = self.directions[rng.choice(len(self.directions), self.n_labels, replace=False)]
        for _ in range(_N_UNSMOOTHED_STEPS):
            labels = renumber(np.argmax(self.directions @ means.T, axis=1))
            means = unit_rows(indicator(labels) @ self.directions)
        return labels

    def _refitted(self, parcels: Parcels, labels: np.ndarray, betas: np.ndarray) -> np.ndarray:
        n_labels = len(parcels.weights)
        nodes = sample_rows(len(labels), N_PROBES if self.reach is None else N_PROBES // 5)
        agreeing = (self.graph.matrix()[nodes] @ indicator(labels, n_labels).T).toarray()
        costs = parcels.costs(self.directions[nodes]).T
        if self.published:
            return pseudo_likelihood_betas(costs, agreeing, labels[nodes], betas)
        return np.array([predictive_smoothness(costs, agreeing), betas[1]])

    def __call__(self, restart: Restart, rng: np.random.Generator) -> Restart:
        labels, betas, directions = self._random_start(rng), restart.betas, self.directions
        trace: list[tuple[float, int]] = []
        while len(trace) < self.n_iterations:
            if self.fixed and np.count_nonzero(np.bincount(labels)) < self.n_labels:
                labels = split_to(directions, labels, self.n_labels)
            parcels, n_before = Parcels.of(directions, labels), count_parcels(labels)
            costs = (
                Costs.everywhere(parcels.costs(directions))
                if self.reach is None
                else parcels.costs_near(directions, labels, self.reach)
            )
            label_cost = 0 if self.fixed else betas[1]
            expand(costs, self.graph, labels, rng.permutation(n_before), betas[0], label_cost)
            total = energy(costs, self.graph, labels, betas[0], label_cost)
            if trace:
                betas = self._refitted(parcels, labels, betas)
            if np.count_nonzero(np.bincount(labels)) < n_before:
                labels = renumber(labels)
            if not (self.fixed or self.published):
                labels = merged(
                    directions, self.graph, labels, betas[0], label_cost, self.reach is not None
                )
            trace.append((-total, count_parcels(labels)))
            settled = len(trace) > 1 and abs(total + trace[-2][0]) < 1e-3 * abs(total)
            if settled and count_parcels(labels) == n_before:
                break
        trace += trace[-1:] * (self.n_iterations - len(trace))
        return Restart(betas=betas, trace=np.array(trace), samples=labels[None])
