"""Choosing among restarts by how well they agree (Ryali et al. 2013, stability analysis)."""

import numpy as np

# Enough pairs of nodes to pin each share of the histogram to about 0.002.
_N_PAIRS = 100_000
# A pair is ambiguous if the share of restarts that put it together lies in this range.
_AMBIGUOUS = (0.1, 0.9)


def _node_pairs(n_nodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if n_nodes**2 <= 2 * _N_PAIRS:
        first, second = np.triu_indices(n_nodes, 1 if n_nodes > 1 else 0)
        return first, second
    first = rng.integers(n_nodes, size=_N_PAIRS)
    return first, (first + rng.integers(1, n_nodes, _N_PAIRS)) % n_nodes


def most_stable(
    groups: list[np.ndarray], starts: list[float], rng: np.random.Generator
) -> tuple[int, int, dict]:
    """Pick the starting value whose restarts agree best, and its most typical restart.

    `groups` has restarts × nodes labels for each of `starts`. Tables of the analysis come third.
    """
    first, second = _node_pairs(groups[0].shape[1], rng)
    bins, ranks = np.linspace(0, 1, 11), []
    histogram: list[tuple] = []
    counts: list[tuple] = []
    for start, group in zip(starts, groups, strict=True):
        together = group[:, first] == group[:, second]
        consensus = together.mean(axis=0)
        n_parcels = group.max(axis=1) + 1
        shares = np.histogram(consensus, bins)[0] / len(consensus)
        histogram += zip([start] * 10, bins[:-1], bins[1:], shares, np.cumsum(shares), strict=True)
        counts += [
            (start, *pair) for pair in zip(*np.unique(n_parcels, return_counts=True), strict=True)
        ]
        ambiguous = np.mean((consensus > _AMBIGUOUS[0]) & (consensus < _AMBIGUOUS[1]))
        # One parcel is perfectly stable, and says nothing.
        typical = int(np.argmin(np.sum((together - consensus) ** 2, axis=1)))
        ranks.append((np.median(n_parcels) < 2, ambiguous, typical))
    chosen = min(range(len(groups)), key=lambda number: ranks[number][:2])
    tables = {
        "consensushistogram": _columns(histogram, "beta_s_start", "from", "to", "share", "cdf"),
        "clustercounts": _columns(counts, "beta_s_start", "n_parcels", "n_restarts"),
    }
    return chosen, ranks[chosen][2], tables


def _columns(rows: list[tuple], *names: str) -> dict[str, tuple]:
    return dict(zip(names, zip(*rows, strict=True), strict=True))
