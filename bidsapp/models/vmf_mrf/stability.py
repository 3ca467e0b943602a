"""Choosing among restarts by how well they agree (Ryali et al. 2013, stability analysis).

The *consensus* on a pair of nodes is the share of restarts that put them in one parcel.
"""

import numpy as np

# Enough pairs of nodes to pin each share of the histogram to about 0.002.
_N_PAIRS = 100_000
# A pair is ambiguous if its consensus lies between these, and so in neither of the outer bins.
_AMBIGUOUS_ABOVE = 0.1
_AMBIGUOUS_BELOW = 0.9
# The histogram of the consensus is in tenths.
_N_BINS = 10


def most_stable(
    groups: list[np.ndarray], starts: list[float], rng: np.random.Generator
) -> tuple[int, int, dict]:
    """Pick the starting value whose restarts agree best, and its most typical restart.

    Parameters
    ----------
    groups : list of (n_restarts, n_nodes) arrays
        The restarts' labels, for each starting value.
    starts
        Those values of β_s.
    rng
        Samples the pairs of nodes, if there are too many.

    Returns
    -------
    group : int
        The position of the group with the fewest ambiguous pairs.
    restart : int
        That of its restart which is nearest to the consensus.
    tables : dict
        The histograms of the consensus and the counts of parcels, each as columns by name.
    """
    firsts, seconds = _node_pairs(groups[0].shape[1], rng)
    instabilities = []
    typical_restarts = []
    histogram_rows = []
    count_rows = []
    for start, labels in zip(starts, groups, strict=True):
        # Restarts × pairs.
        is_together = labels[:, firsts] == labels[:, seconds]
        consensus = is_together.mean(axis=0)
        n_parcels = labels.max(axis=1) + 1
        histogram_rows += _histogram_rows(start, consensus)
        for count, n_restarts in zip(*np.unique(n_parcels, return_counts=True), strict=True):
            count_rows.append((start, count, n_restarts))

        # One parcel is perfectly stable, and says nothing. So such a group comes last.
        is_trivial = np.median(n_parcels) < 2
        is_ambiguous = (consensus > _AMBIGUOUS_ABOVE) & (consensus < _AMBIGUOUS_BELOW)
        instabilities.append((is_trivial, np.mean(is_ambiguous)))
        distances = np.sum((is_together - consensus) ** 2, axis=1)
        typical_restarts.append(int(np.argmin(distances)))

    best = instabilities.index(min(instabilities))
    histograms = _columns(histogram_rows, "beta_s_start", "from", "to", "share", "cdf")
    counts = _columns(count_rows, "beta_s_start", "n_parcels", "n_restarts")
    return best, typical_restarts[best], {"consensushistogram": histograms, "clustercounts": counts}


def _node_pairs(n_nodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the second nodes of all pairs, or of `_N_PAIRS` random ones."""
    if n_nodes == 1:
        # A single node is paired with itself, so that there is a consensus to report.
        return np.zeros(1, int), np.zeros(1, int)
    if n_nodes**2 <= 2 * _N_PAIRS:
        firsts, seconds = np.triu_indices(n_nodes, 1)
        return firsts, seconds
    firsts = rng.integers(n_nodes, size=_N_PAIRS)
    offsets = rng.integers(1, n_nodes, _N_PAIRS)
    return firsts, (firsts + offsets) % n_nodes


def _histogram_rows(start: float, consensus: np.ndarray) -> list[tuple]:
    """Return (start, from, to, share, cumulative share) for each bin of the pairs' `consensus`."""
    edges = np.linspace(0, 1, _N_BINS + 1)
    n_pairs, _ = np.histogram(consensus, edges)
    shares = n_pairs / len(consensus)
    cumulative = np.cumsum(shares)
    return [(start, edges[k], edges[k + 1], shares[k], cumulative[k]) for k in range(_N_BINS)]


def _columns(rows: list[tuple], *names: str) -> dict[str, tuple]:
    """Turn the rows of a table into its columns, by these names."""
    columns = zip(*rows, strict=True)
    return dict(zip(names, columns, strict=True))
