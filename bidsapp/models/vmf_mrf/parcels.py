"""Von Mises-Fisher parcels fitted to labels, and what each would cost the nodes.

Under a parcel with mean direction μ and concentration κ, a unit vector x costs its negative log
density, less a constant: G(κ) - κ μᵀx. G(κ) = log C(0) - log C(κ) is the *log normaliser*.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.arrays import add_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels, indicator, renumber
from bidsapp.jit import inner, kernel
from bidsapp.models.likelihoods.bessel import concentration, log_scale, log_sphere_mean
from bidsapp.models.vmf_mrf.expansion import Costs


@kernel
def _fit_concentrations(
    n_volumes: int, lengths: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each parcel's concentration and log normaliser.

    Parameters
    ----------
    n_volumes
        The dimension of the unit vectors.
    lengths, sizes : (n_parcels,) arrays
        The length ‖r‖ of the sum of each parcel's vectors, and their number n.
    """
    order = n_volumes / 2 - 1
    kappas = np.empty(len(sizes))
    log_normalisers = np.empty(len(sizes))
    for k in range(len(sizes)):
        # The raw ‖r‖/n would give a parcel of one node infinite concentration.
        kappas[k] = concentration(n_volumes, lengths[k] / (sizes[k] + 1))
        log_normalisers[k] = log_sphere_mean(order, log_scale(order), kappas[k])
    return kappas, log_normalisers


@inner
def _fill_costs(
    directions: np.ndarray, weights: np.ndarray, log_normalisers: np.ndarray, costs: Costs
) -> None:
    """Compute `costs.values` for nodes × volumes `directions`, from the arrays of `Parcels`."""
    for label in range(len(weights)):
        weight = weights[label]
        for entry in range(costs.indptr[label], costs.indptr[label + 1]):
            direction = directions[costs.nodes[entry]]
            product = np.float32(0)
            for t in range(len(direction)):
                product += direction[t] * weight[t]
            costs.values[entry] = log_normalisers[label] - product


class Parcels(NamedTuple):
    """The parameters of each label's distribution.

    Attributes
    ----------
    weights : (n_labels, n_volumes) float32 array
        κμ.
    log_normalisers : (n_labels,) float32 array
        G(κ).
    """

    weights: np.ndarray
    log_normalisers: np.ndarray

    @classmethod
    def of(cls, directions: np.ndarray, labels: np.ndarray) -> "Parcels":
        """Fit them to nodes × volumes unit vectors, `directions`, under each node's `labels`."""
        n_volumes = directions.shape[1]
        sums = np.zeros((count_parcels(labels), n_volumes), np.float32)
        add_rows(directions, labels, sums)
        lengths = np.maximum(np.linalg.norm(sums, axis=1), 1e-9, dtype=float)
        kappas, log_normalisers = _fit_concentrations(n_volumes, lengths, np.bincount(labels))
        weights = sums * (kappas / lengths)[:, None]
        return cls(weights.astype(np.float32), log_normalisers.astype(np.float32))

    def costs(self, directions: np.ndarray) -> np.ndarray:
        """Return the labels × nodes costs of nodes × volumes `directions`."""
        return self.log_normalisers[:, None] - self.weights @ directions.T

    def costs_near(
        self, directions: np.ndarray, labels: np.ndarray, reach: sparse.csr_matrix
    ) -> Costs:
        """Return the cost of each label at the nodes that its present nodes reach.

        Parameters
        ----------
        directions : (n_nodes, n_volumes) array
            The nodes' unit vectors.
        labels : (n_nodes,) array
            Their present labels.
        reach : sparse (n_nodes, n_nodes) matrix
            The nodes that each node reaches, itself included.
        """
        offered = indicator(labels) @ reach
        costs = Costs(
            indptr=offered.indptr.astype(np.int64),
            nodes=offered.indices,
            values=np.empty(offered.nnz, np.float32),
        )
        _fill_costs(directions, self.weights, self.log_normalisers, costs)
        return costs


def _data_costs(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each parcel's cost over its nodes, n G(κ) - κ‖r‖, at the μ and κ that fit them.

    `sums` (parcels × volumes) are the sums r of the unit vectors, and `sizes` their numbers n.
    """
    lengths = np.linalg.norm(sums, axis=1)
    kappas, log_normalisers = _fit_concentrations(sums.shape[1], lengths, sizes)
    return sizes * log_normalisers - kappas * lengths


def merged(
    directions: np.ndarray,
    graph: Graph,
    labels: np.ndarray,
    smoothness: float,
    label_cost: float,
    local: bool,
) -> np.ndarray:
    """Return the labels after merging the pairs of parcels for which that lowers the energy.

    A graph cut can miss such a merge, as it does not refit the pair's mean.

    Parameters
    ----------
    directions : (n_nodes, n_volumes) array
        The nodes' unit vectors.
    graph
        Their neighbours.
    labels : (n_nodes,) array
        Their present labels.
    smoothness, label_cost
        The cost of a boundary edge and of a label, β_s and β_l.
    local
        Whether only parcels that touch are tried.
    """
    membership = indicator(labels)
    sizes = np.bincount(labels)
    sums = (membership @ directions).astype(float)
    # Parcels × parcels: the number of edges between them.
    borders = membership @ graph.matrix() @ membership.T
    if local:
        firsts, seconds = sparse.triu(borders, 1).nonzero()
    else:
        firsts, seconds = np.triu_indices(len(sizes), 1)
    if len(firsts) == 0:
        return labels

    costs = _data_costs(sums, sizes)
    merged_costs = _data_costs(sums[firsts] + sums[seconds], sizes[firsts] + sizes[seconds])
    n_border_edges = np.asarray(borders[firsts, seconds]).ravel()
    prior_savings = label_cost + smoothness * n_border_edges
    gains = costs[firsts] + costs[seconds] + prior_savings - merged_costs

    # The best pairs go first. A parcel merges only once, as that changes its other gains.
    n_gaining = np.count_nonzero(gains > 0)
    best_pairs = np.argsort(-gains, kind="stable")[:n_gaining]
    new_labels = np.arange(len(sizes))
    has_merged = np.zeros(len(sizes), bool)
    for first, second in zip(firsts[best_pairs], seconds[best_pairs], strict=True):
        if not has_merged[first] and not has_merged[second]:
            new_labels[second] = first
            has_merged[[first, second]] = True
    return renumber(new_labels[labels])
