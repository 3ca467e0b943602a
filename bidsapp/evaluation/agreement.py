"""Agreement between two parcellations of the same nodes.

Labels are (n_nodes,) arrays that number the parcels from 0.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.special import entr

from bidsapp.graph.labels import indicator, renumber
from bidsapp.jit import as_index, kernel

# An overlap's distribution is summed this many SDs from its mean, beyond which its tails vanish.
_TAIL_SDS = 8
# It reaches this many nodes further, since a small mean has a longer tail than its SD says.
_TAIL_NODES = 10


def _overlaps(first: np.ndarray, second: np.ndarray) -> sparse.coo_matrix:
    """Count the nodes that each parcel of `first` (rows) shares with each of `second`."""
    return (indicator(first) @ indicator(second).T).astype(np.float64).tocoo()


@kernel
def _expected_information(sizes: np.ndarray, other_sizes: np.ndarray) -> float:
    """Return the mutual information of randomly permuted labels (Vinh et al. 2010), in nats.

    `sizes` and `other_sizes` are the two parcellations' (n_parcels,) numbers of nodes. Among n
    nodes, parcels of sizes a and b share k with a hypergeometric probability, and then add
    (k / n) log(nk / ab).

    The tails are cut where they vanish, and each term follows from the one before, which makes
    this quick for thousands of parcels.
    """
    total = 0.0
    n = sizes.sum()
    logs = np.log(np.maximum(np.arange(n + 2), 1))
    log_factorial = np.cumsum(logs)
    n_of_size = np.bincount(sizes)
    other_n_of_size = np.bincount(other_sizes)
    for a in np.flatnonzero(n_of_size):
        a = as_index(a)
        for b in np.flatnonzero(other_n_of_size):
            mean = a * b / n
            log_mean = logs[a] + logs[b] - logs[n]
            reach = _TAIL_SDS * np.sqrt(mean) + _TAIL_NODES
            low = max(a + b - n, 1, int(mean - reach))
            high = min(a, b, int(mean + reach))
            # The probability that they share `low` nodes.
            log_p = log_factorial[a] + log_factorial[n - a]
            log_p = log_p + log_factorial[b] + log_factorial[n - b]
            log_p -= log_factorial[n] + log_factorial[low] + log_factorial[a - low]
            probability = np.exp(log_p - log_factorial[b - low] - log_factorial[n - a - b + low])
            n_pairs = n_of_size[a] * other_n_of_size[b]
            for k in range(low, high + 1):
                total += n_pairs * probability * k / n * (logs[k] - log_mean)
                probability *= (a - k) * (b - k) / ((k + 1) * (n - a - b + k + 1))
    return total


def _dice(overlap: sparse.coo_matrix, first: np.ndarray, second: np.ndarray) -> sparse.csr_matrix:
    """Turn the `_overlaps` of two labellings into the Dice of each pair of parcels."""
    first_sizes = np.bincount(first[first >= 0])
    second_sizes = np.bincount(second[second >= 0])
    dice = 2 * overlap.data / (first_sizes[overlap.row] + second_sizes[overlap.col])
    return sparse.csr_matrix((dice, (overlap.row, overlap.col)), overlap.shape)


def _matched_dice(dice: sparse.csr_matrix) -> float:
    """Return the mean of parcels × parcels `dice` under the best one-to-one matching."""
    # The cost is 2 less the Dice, which is never 0: a sparse 0 would be no edge at all.
    costs = dice.copy()
    costs.data = 2 - costs.data
    # A private column for each parcel lets it stay unmatched.
    costs = sparse.hstack([costs, 2 * sparse.identity(dice.shape[0])], "csr")
    rows, columns = min_weight_full_bipartite_matching(costs)
    return float(np.sum(2 - costs[rows, columns])) / max(dice.shape)


def _entropy(sizes: np.ndarray, n_nodes: int) -> float:
    """Return the entropy, in nats, of groups of nodes with these (n_groups,) sizes."""
    return entr(sizes / n_nodes).sum()


def _count_pairs(sizes: np.ndarray) -> float:
    """Count the ordered pairs of nodes within groups of these (n_groups,) sizes."""
    return np.sum(sizes * (sizes - 1.0))


def agreement(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Compare the labels `first` and `second` by AMI, NMI, adjusted Rand and matched Dice.

    The first three are as scikit-learn defines them. Matched Dice pairs parcels one to one; those
    left over count as 0.
    """
    first = renumber(first)
    second = renumber(second)
    if np.array_equal(first, second):
        return dict.fromkeys(("ami", "nmi", "adjusted_rand", "matched_dice"), 1.0)
    n_nodes = len(first)
    overlap = _overlaps(first, second)
    first_sizes = np.bincount(first)
    second_sizes = np.bincount(second)

    mean_entropy = (_entropy(first_sizes, n_nodes) + _entropy(second_sizes, n_nodes)) / 2
    information = 2 * mean_entropy - _entropy(overlap.data, n_nodes)
    null_information = _expected_information(first_sizes, second_sizes)

    first_pairs = _count_pairs(first_sizes)
    second_pairs = _count_pairs(second_sizes)
    shared_pairs = _count_pairs(overlap.data)
    mean_pairs = (first_pairs + second_pairs) / 2
    null_pairs = first_pairs * second_pairs / (n_nodes * (n_nodes - 1.0))
    return {
        "ami": float((information - null_information) / (mean_entropy - null_information)),
        "nmi": float(information / mean_entropy),
        "adjusted_rand": float((shared_pairs - null_pairs) / (mean_pairs - null_pairs)),
        "matched_dice": _matched_dice(_dice(overlap, first, second)),
    }


def parcel_consistency(labels: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return each parcel's Dice with its best match, averaged over samples (thesis, paper A).

    The parcels are those of `labels`, and `samples` is (n_samples, n_nodes).
    """
    best_matches = []
    for sample in samples:
        dice = _dice(_overlaps(labels, sample), labels, sample)
        best_matches.append(dice.max(axis=1).toarray())
    return np.mean(best_matches, axis=0).ravel()


def node_agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each node, the Dice of its parcel in `first` with its parcel in `second`."""
    dice = _dice(_overlaps(first, second), first, second)
    return np.asarray(dice[first, second], np.float32).ravel()
