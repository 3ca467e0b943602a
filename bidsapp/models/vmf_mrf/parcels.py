"""Von Mises-Fisher parcels fitted to labels, and what each would cost the nodes."""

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
def fitted(n_volumes: int, lengths: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return concentrations and log normalisers, from the length and size of each parcel's sum."""
    order, kappa, normaliser = n_volumes / 2 - 1, np.empty(len(sizes)), np.empty(len(sizes))
    for k in range(len(sizes)):
        # The raw ‖r‖/n would give a parcel of one node infinite concentration.
        kappa[k] = concentration(n_volumes, lengths[k] / (sizes[k] + 1))
        normaliser[k] = log_sphere_mean(order, log_scale(order), kappa[k])
    return kappa, normaliser


@inner
def _fill(
    directions: np.ndarray, weights: np.ndarray, normaliser: np.ndarray, costs: Costs
) -> None:
    """Compute `costs.values` from nodes × volumes `directions` and labels × volumes `weights`."""
    for label in range(len(weights)):
        weight = weights[label]
        for entry in range(costs.indptr[label], costs.indptr[label + 1]):
            row, product = directions[costs.nodes[entry]], np.float32(0)
            for t in range(len(row)):
                product += row[t] * weight[t]
            costs.values[entry] = normaliser[label] - product


class Parcels(NamedTuple):
    """Label k costs a unit vector x `normaliser[k] - weights[k] @ x`."""

    weights: np.ndarray
    normaliser: np.ndarray

    @classmethod
    def of(cls, directions: np.ndarray, labels: np.ndarray) -> "Parcels":
        sums = np.zeros((count_parcels(labels), directions.shape[1]), np.float32)
        add_rows(directions, labels, sums)
        lengths = np.maximum(np.linalg.norm(sums, axis=1), 1e-9, dtype=float)
        kappa, normaliser = fitted(directions.shape[1], lengths, np.bincount(labels))
        return cls(
            (sums * (kappa / lengths)[:, None]).astype(np.float32), normaliser.astype(np.float32)
        )

    def costs(self, directions: np.ndarray) -> np.ndarray:
        """Return labels × nodes."""
        return self.normaliser[:, None] - self.weights @ directions.T

    def costs_near(
        self, directions: np.ndarray, labels: np.ndarray, reach: sparse.csr_matrix
    ) -> Costs:
        """Offer each label to the nodes that its own nodes `reach`."""
        near = indicator(labels) @ reach
        costs = Costs(near.indptr.astype(np.int64), near.indices, np.empty(near.nnz, np.float32))
        _fill(directions, self.weights, self.normaliser, costs)
        return costs


def merged(
    directions: np.ndarray,
    graph: Graph,
    labels: np.ndarray,
    smoothness: float,
    label_cost: float,
    local: bool,
) -> np.ndarray:
    """Merge pairs where that lowers the energy once their mean is refitted; a cut cannot.

    With `local`, only parcels that touch are tried.
    """
    membership, sizes = indicator(labels), np.bincount(labels)
    sums = (membership @ directions).astype(float)
    borders = membership @ graph.matrix() @ membership.T
    first, second = sparse.triu(borders, 1).nonzero() if local else np.triu_indices(len(sizes), 1)
    if len(first) == 0:
        return labels

    def data_cost(total: np.ndarray, n: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(total, axis=1)
        kappa, normaliser = fitted(directions.shape[1], lengths, n)
        return n * normaliser - kappa * lengths

    apart = data_cost(sums, sizes)
    saved = label_cost + smoothness * np.asarray(borders[first, second]).ravel()
    gain = apart[first] + apart[second] + saved
    gain -= data_cost(sums[first] + sums[second], sizes[first] + sizes[second])
    target = np.arange(len(sizes))
    used: set[int] = set()
    for pair in np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > 0)]:
        if not used & {first[pair], second[pair]}:
            target[second[pair]] = first[pair]
            used |= {first[pair], second[pair]}
    return renumber(target[labels])
