"""The strength of a Potts field: what a label gains for each neighbour that has it."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar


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
    """

    def loss(strength: float) -> float:
        extra = shares[agreeing.col] * np.expm1(
            np.minimum(strength * agreeing.data, 500, dtype=float)
        )
        normaliser, predicted = (
            np.bincount(agreeing.row, one, len(total)) for one in (extra, extra * near)
        )
        return np.sum(np.log1p(normaliser) - np.log1p(predicted / total))

    best = minimize_scalar(loss, bounds=(0, most), method="bounded", options={"xatol": 0.01})
    return (float(best.x), -float(best.fun)) if best.fun < 0 else (0.0, 0.0)
