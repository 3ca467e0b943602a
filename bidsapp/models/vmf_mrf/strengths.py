"""Fitting the strengths of the prior to a sample of nodes.

`costs` and `agreeing` (how many neighbours have a label) are nodes × labels.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import log_softmax

from bidsapp.graph.potts import fitted_strength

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
    options = {"maxiter": 10, "gtol": 1e-3}
    return minimize(loss, betas, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def predictive_smoothness(costs: np.ndarray, agreeing: np.ndarray) -> float:
    """Return the β_s under which the neighbours' labels best predict each node's data.

    Eq. 16 predicts the node's label instead. But a cut made that label to suit β_s, so any value
    confirms itself, and rises until boundaries no longer follow the data.
    """
    densities = np.exp(costs.min(axis=1, keepdims=True) - costs, dtype=float)
    around, shares = sparse.coo_matrix(agreeing), np.full(costs.shape[1], 1 / costs.shape[1])
    near = densities[around.row, around.col]
    return fitted_strength(around, shares, near, densities @ shares, _HIGHEST_BETA)[0]
