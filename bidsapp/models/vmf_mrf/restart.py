"""One fit from random labels: α-expansions and updates of the parameters, in turn."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import log_softmax

from bidsapp.arrays import N_PROBES, probe_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels, indicator, random_parcels, renumber
from bidsapp.models.reshape import merge_to, split_to
from bidsapp.models.state import Chain
from bidsapp.models.vmf_mrf.expansion import Costs, energy, expand
from bidsapp.models.vmf_mrf.parcels import Parcels, merged

# Where labels agree with all their neighbours the pseudo-likelihood has no maximum in β.
_HIGHEST_BETA = 20.0
# Steps of k-means that make the parcels' means differ before the first cut.
_N_UNSMOOTHED_STEPS = 3
# Up to this many labels are networks, or a region's parts, and each is offered to every node.
MOST_LABELS_EVERYWHERE = 40
# The random cells that are merged into each label's first parcel.
_CELLS_PER_LABEL = 8
# More labels than any node's neighbours have.
_N_RIVALS = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Restart(Chain):
    """`betas` is (β_s, β_l). Once it has run, its labels are its one sample."""

    betas: np.ndarray


def pseudo_likelihood_betas(
    costs: np.ndarray, agreeing: np.ndarray, labels: np.ndarray, betas: np.ndarray
) -> np.ndarray:
    """Maximise Eq. 16 over (β_s, β_l) from the given values, for a sample of nodes.

    `costs` and `agreeing` (the neighbours that have a label) are nodes × labels.
    """
    chosen = np.arange(len(labels)), labels
    # A label gains β_s for each neighbour that has it, and costs β_l if none does.
    terms = np.stack([agreeing, -1.0 * (agreeing == 0)], axis=-1)
    if costs.shape[1] > MOST_LABELS_EVERYWHERE:
        # Of the labels that no neighbour has, only the cheapest few matter.
        ranks = np.where(agreeing > 0, -np.inf, costs)
        ranks[chosen] = -np.inf
        kept = np.argpartition(ranks, _N_RIVALS, axis=1)[:, :_N_RIVALS]
        costs, terms = (one[chosen[0][:, None], kept] for one in (costs, terms))
        chosen = chosen[0], np.argmax(kept == labels[:, None], axis=1)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(terms @ values - costs, axis=1)
        expected = np.exp(logs).ravel() @ terms.reshape(-1, 2)
        return -logs[chosen].mean(), (expected - terms[chosen].sum(axis=0)) / len(labels)

    bounds = [(0, max(_HIGHEST_BETA, beta)) for beta in betas]
    return minimize(
        loss,
        betas,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": 10, "gtol": 1e-3},
    ).x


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
            means = indicator(labels) @ self.directions
            means /= np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-9)
        return labels

    def _refitted(self, parcels: Parcels, labels: np.ndarray, betas: np.ndarray) -> np.ndarray:
        n_labels = len(parcels.weights)
        nodes = probe_rows(len(labels), N_PROBES if self.reach is None else N_PROBES // 5)
        agreeing = (self.graph.matrix()[nodes] @ indicator(labels, n_labels).T).toarray()
        start = betas if self.published else np.array([betas[0], 1.0])
        best = pseudo_likelihood_betas(
            parcels.costs(self.directions[nodes]).T, agreeing, labels[nodes], start
        )
        return best if self.published else np.array([best[0], betas[1]])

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
            if (
                len(trace) > 1
                and count_parcels(labels) == n_before
                and abs(total + trace[-2][0]) < 1e-3 * abs(total)
            ):
                break
        trace += trace[-1:] * (self.n_iterations - len(trace))
        return Restart(betas=betas, trace=np.array(trace), samples=labels[None])
