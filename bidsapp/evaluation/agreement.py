"""Agreement between two parcellations of the same nodes."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.special import entr

from bidsapp.graph.labels import indicator, renumber
from bidsapp.jit import as_index, kernel


def _overlaps(first: np.ndarray, second: np.ndarray) -> sparse.coo_matrix:
    return (indicator(first) @ indicator(second).T).astype(np.float64).tocoo()


@kernel
def _expected_information(sizes: np.ndarray, other_sizes: np.ndarray) -> float:
    """Return the mutual information of randomly permuted labels (Vinh et al. 2010).

    The hypergeometric tails are cut where they vanish, and each term follows from the one before,
    which makes this quick for thousands of parcels.
    """
    total, n = 0.0, sizes.sum()
    logs = np.log(np.maximum(np.arange(n + 2), 1))
    log_factorial, (ours, theirs) = np.cumsum(logs), (np.bincount(sizes), np.bincount(other_sizes))
    for a in np.flatnonzero(ours):
        a = as_index(a)
        for b in np.flatnonzero(theirs):
            centre = a * b / n
            reach, log_centre = 8 * np.sqrt(centre) + 10, logs[a] + logs[b] - logs[n]
            low = max(a + b - n, 1, int(centre - reach))
            ways = log_factorial[a] + log_factorial[n - a] + log_factorial[b] + log_factorial[n - b]
            ways -= log_factorial[n] + log_factorial[low] + log_factorial[a - low]
            chance = np.exp(ways - log_factorial[b - low] - log_factorial[n - a - b + low])
            for k in range(low, min(a, b, int(centre + reach)) + 1):
                total += ours[a] * theirs[b] * chance * k / n * (logs[k] - log_centre)
                chance *= (a - k) * (b - k) / ((k + 1) * (n - a - b + k + 1))
    return total


def _dice(overlap: sparse.coo_matrix, first: np.ndarray, second: np.ndarray) -> sparse.csr_matrix:
    sizes = (
        np.bincount(first[first >= 0])[overlap.row] + np.bincount(second[second >= 0])[overlap.col]
    )
    return sparse.csr_matrix((2 * overlap.data / sizes, (overlap.row, overlap.col)), overlap.shape)


def _matched_dice(dice: sparse.csr_matrix) -> float:
    # A private column for each parcel lets it stay unmatched.
    costs = dice.copy()
    costs.data = 2 - costs.data
    costs = sparse.hstack([costs, 2 * sparse.identity(dice.shape[0])], "csr")
    rows, columns = min_weight_full_bipartite_matching(costs)
    return float(np.sum(2 - costs[rows, columns])) / max(dice.shape)


def agreement(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Return AMI, NMI and adjusted Rand as scikit-learn defines them, and matched Dice.

    Matched Dice pairs parcels one to one; those left over count as 0.
    """
    first, second = renumber(first), renumber(second)
    if np.array_equal(first, second):
        return dict.fromkeys(("ami", "nmi", "adjusted_rand", "matched_dice"), 1.0)
    overlap, n = _overlaps(first, second), len(first)
    sizes = np.bincount(first), np.bincount(second)
    entropy = sum(entr(one / n).sum() for one in sizes) / 2
    information = 2 * entropy - entr(overlap.data / n).sum()
    chance = _expected_information(*sizes)
    pairs, other_pairs, shared = (np.sum(c * (c - 1.0)) for c in (*sizes, overlap.data))
    expected = pairs * other_pairs / (n * (n - 1.0))
    return {
        "ami": float((information - chance) / (entropy - chance)),
        "nmi": float(information / entropy),
        "adjusted_rand": float((shared - expected) / ((pairs + other_pairs) / 2 - expected)),
        "matched_dice": _matched_dice(_dice(overlap, first, second)),
    }


def parcel_consistency(labels: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return each parcel's Dice with its best match, averaged over samples (thesis, paper A)."""
    best = [_dice(_overlaps(labels, one), labels, one).max(axis=1).toarray() for one in samples]
    return np.mean(best, axis=0).ravel()


def node_agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each node, the Dice of its parcel in `first` with its parcel in `second`."""
    dice = _dice(_overlaps(first, second), first, second)
    return np.asarray(dice[first, second], np.float32).ravel()
