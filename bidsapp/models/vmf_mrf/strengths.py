"""Fitting the strengths of the prior to a sample of nodes.

`costs` and `agreeing` (how many neighbours have a label) are nodes × labels.
"""

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax

# Where labels agree with all their neighbours the pseudo-likelihood has no maximum in β.
_HIGHEST_BETA = 20.0


def pseudo_likelihood_betas(
    costs: np.ndarray, agreeing: np.ndarray, labels: np.ndarray, betas: np.ndarray
) -> np.ndarray:
    """Maximise Eq. 16 over (β_s, β_l) from the given values."""
    chosen = np.arange(len(labels)), labels
    # A label gains β_s for each neighbour that has it, and costs β_l if none does.
    terms = np.stack([agreeing, -1.0 * (agreeing == 0)], axis=-1)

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


def predictive_smoothness(costs: np.ndarray, agreeing: np.ndarray) -> float:
    """Return the β_s under which the neighbours' labels best predict each node's data.

    Eq. 16 predicts the node's label instead. But a cut made that label to suit β_s, so any value
    confirms itself, and rises until boundaries no longer follow the data.
    """
    n_nodes, n_labels = costs.shape
    densities = np.exp(costs.min(axis=1, keepdims=True) - costs, dtype=float)
    nodes, labels = np.nonzero(agreeing)
    total, near, counts = densities.sum(axis=1), densities[nodes, labels], agreeing[nodes, labels]

    def loss(smoothness: float) -> float:
        extra = np.expm1(np.minimum(smoothness * counts, 500, dtype=float))
        predicted = total + np.bincount(nodes, extra * near, n_nodes)
        return np.sum(np.log(n_labels + np.bincount(nodes, extra, n_nodes)) - np.log(predicted))

    bounds = 0, _HIGHEST_BETA
    return minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.02}).x
