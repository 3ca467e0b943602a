"""Fitting the strengths of the prior to a sample of nodes (Ryali et al. 2013, Eq. 16)."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import log_softmax

from bidsapp.graph.potts import fitted_strength

# Where labels agree with all their neighbours the pseudo-likelihood has no maximum in β.
_HIGHEST_BETA = 20.0
# A rough optimum is enough, as the restart's next iteration goes on from it.
_MOST_OPTIMISER_STEPS = 10
_GRADIENT_TOLERANCE = 1e-3


def pseudo_likelihood_betas(
    costs: np.ndarray, agreeing: np.ndarray, labels: np.ndarray, betas: np.ndarray
) -> np.ndarray:
    """Return the (β_s, β_l) under which the data and the neighbours best predict each label.

    This maximises Eq. 16.

    Parameters
    ----------
    costs : (n_nodes, n_labels) array
        Each label's data cost.
    agreeing : (n_nodes, n_labels) array
        How many of a node's neighbours have each label.
    labels : (n_nodes,) array
        The nodes' present labels.
    betas : (2,) array
        The values to start from.
    """
    # Nodes × labels × 2. A label gains β_s for each neighbour that has it, and costs β_l if none
    # does.
    is_absent = agreeing == 0
    terms = np.stack([agreeing, -is_absent.astype(float)], axis=-1)
    nodes = np.arange(len(labels))
    observed_terms = terms[nodes, labels].sum(axis=0)

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        log_probabilities = log_softmax(terms @ values - costs, axis=1)
        expected_terms = np.exp(log_probabilities).ravel() @ terms.reshape(-1, 2)
        loss = -log_probabilities[nodes, labels].mean()
        return loss, (expected_terms - observed_terms) / len(labels)

    optimum = minimize(
        loss_and_gradient,
        betas,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, max(_HIGHEST_BETA, beta)) for beta in betas],
        options={"maxiter": _MOST_OPTIMISER_STEPS, "gtol": _GRADIENT_TOLERANCE},
    )
    return optimum.x


def predictive_smoothness(costs: np.ndarray, agreeing: np.ndarray) -> float:
    """Return the β_s under which the neighbours' labels best predict each node's data.

    Eq. 16 predicts the node's label instead. But a cut made that label to suit β_s, so any value
    confirms itself, and rises until boundaries no longer follow the data.

    `costs` and `agreeing` are nodes × labels, as for `pseudo_likelihood_betas`.
    """
    # Relative to each node's best label, so that they do not all underflow.
    densities = np.exp(costs.min(axis=1, keepdims=True) - costs, dtype=float)
    n_labels = costs.shape[1]
    shares = np.full(n_labels, 1 / n_labels)
    neighbour_counts = sparse.coo_matrix(agreeing)
    neighbour_densities = densities[neighbour_counts.row, neighbour_counts.col]
    smoothness, _gain = fitted_strength(
        neighbour_counts, shares, neighbour_densities, densities @ shares, _HIGHEST_BETA
    )
    return smoothness
