"""The strength of a Potts field: what a label gains for each neighbour that has it."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar

# The exponential overflows a float64 from about 710. This leaves room for sums and products.
_HIGHEST_EXPONENT = 500
# The search for β stops at this absolute precision.
_PRECISION = 0.01


def fitted_strength(
    agreeing: sparse.coo_matrix,
    shares: np.ndarray,
    near: np.ndarray,
    total: np.ndarray,
    most: float,
) -> tuple[float, float]:
    """Return the β under which neighbours best predict what is seen of each node, and its gain.

    A node has label k with probability proportional to shares[k] exp(β agreeing[node, k]). What is
    seen may be its data, or its label itself, which gives Besag's pseudo-likelihood.

    Parameters
    ----------
    agreeing : nodes × labels matrix
        How many neighbours have each label.
    shares : (n_labels,) array
        The labels' probabilities without the field.
    near : array with one value for each entry of `agreeing`
        The likelihood of what is seen, under that label.
    total : (n_nodes,) array
        Its mean over all labels, weighted by `shares`.
    most
        The highest β to consider: labels without stray nodes have no finite estimate.

    Returns
    -------
    strength, gain
        β, and the nats by which it predicts better than β = 0. Both are 0 if no β does.
    """
    n_nodes = len(total)

    def loss(strength: float) -> float:
        """Return the log likelihood without the field, less that at this `strength`."""
        # The field adds weight only to labels that some neighbour has, so the sums are sparse.
        exponents = np.minimum(strength * agreeing.data, _HIGHEST_EXPONENT, dtype=float)
        added_weights = shares[agreeing.col] * np.expm1(exponents)
        del exponents
        added_normaliser = np.bincount(agreeing.row, added_weights, minlength=n_nodes)
        added_likelihood = np.bincount(agreeing.row, added_weights * near, minlength=n_nodes)
        return np.sum(np.log1p(added_normaliser) - np.log1p(added_likelihood / total))

    best = minimize_scalar(loss, bounds=(0, most), method="bounded", options={"xatol": _PRECISION})
    if best.fun < 0:
        return float(best.x), -float(best.fun)
    return 0.0, 0.0
