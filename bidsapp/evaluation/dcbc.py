"""The distance-controlled boundary coefficient (Zhi et al. 2022, Human Brain Mapping).

It is the correlation of pairs of nodes within parcels, less that of pairs between parcels, at equal
distance. Bins of distance weigh n_within n_between / (n_within + n_between). Smoothness alone gives
0, but parcels can score by being large where the data are smooth. The *local* DCBC rules that out:
it compares only pairs that share their first node.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidsapp.evaluation.uncertainty import leave_one_out
from bidsapp.jit import inner


@inner
def _add_products(data: np.ndarray, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the inner product of each pair of rows of `data`, nodes × volumes."""
    for pair in range(len(first)):
        ours, theirs, total = data[first[pair]], data[second[pair]], np.float32(0)
        for volume in range(len(ours)):
            total += ours[volume] * theirs[volume]
        out[pair] += total


class Pairs(NamedTuple):
    """A sample of pairs of nodes, and the number of the bin of distance that each is in.

    Pairs with one first node and one bin lie next to each other.
    """

    first: np.ndarray
    second: np.ndarray
    bins: np.ndarray

    def correlations(self, runs: Sequence[np.ndarray]) -> np.ndarray:
        """Correlate each pair over z-scored runs; NaN if either node has no data."""
        products, squares = np.zeros(len(self.first), np.float32), np.zeros(len(runs[0]))
        for run in (np.ascontiguousarray(run, np.float32) for run in runs):
            _add_products(run, self.first, self.second, products)
            squares += np.einsum("ij,ij->i", run, run)
        norms = np.sqrt(np.where(squares > 0, squares, np.nan)).astype(np.float32)
        return products / (norms[self.first] * norms[self.second])


@inner
def _tally(
    pairs: Pairs, correlations: np.ndarray, labels: np.ndarray, blocks: np.ndarray, sums: np.ndarray
) -> None:
    """Count and sum the pairs into blocks × bins × (between, within) × (count, sum)."""
    for pair in range(len(correlations)):
        first, second = pairs.first[pair], pairs.second[pair]
        if not np.isnan(correlations[pair]):
            cell = sums[
                blocks[min(first, second)], pairs.bins[pair], int(labels[first] == labels[second])
            ]
            cell[0] += 1
            cell[1] += correlations[pair]


def dcbc(
    labels: np.ndarray, pairs: Pairs, correlations: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """Return the coefficient, then its value without each block of nodes.

    It is NaN if no distance has pairs of both kinds, as with a single parcel.
    """
    sums = np.zeros((blocks.max() + 1, pairs.bins.max(initial=0) + 1, 2, 2))
    _tally(
        pairs, correlations.astype(np.float32, copy=False), labels.astype(np.int32), blocks, sums
    )
    counts, totals = np.moveaxis(leave_one_out(sums), -1, 0)
    means = totals / np.maximum(counts, 1)
    weights = counts.prod(axis=2) / np.maximum(counts.sum(axis=2), 1)
    total = weights.sum(axis=1)
    return np.sum(weights * (means[..., 1] - means[..., 0]), axis=1) / np.where(
        total, total, np.nan
    )


@inner
def _tally_by_node(
    pairs: Pairs, correlations: np.ndarray, labels: np.ndarray, blocks: np.ndarray, sums: np.ndarray
) -> None:
    """Add each first node and bin's (weighted difference, weight) to its block's row of `sums`."""
    n_all = n_within = total = total_within = 0.0
    for pair in range(len(correlations)):
        first = pairs.first[pair]
        if not np.isnan(correlations[pair]):
            within = labels[first] == labels[pairs.second[pair]]
            n_all, total = n_all + 1, total + correlations[pair]
            n_within, total_within = n_within + within, total_within + within * correlations[pair]
        following = min(pair + 1, len(correlations) - 1)
        same = pairs.first[following] == first and pairs.bins[following] == pairs.bins[pair]
        if n_all and not (same and following > pair):
            sums[blocks[first], 0] += total_within - total * n_within / n_all
            sums[blocks[first], 1] += n_within * (n_all - n_within) / n_all
            n_all = n_within = total = total_within = 0.0


def local_dcbc(
    labels: np.ndarray, pairs: Pairs, correlations: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """Return the local coefficient, then its value without each block of nodes; NaN as `dcbc`."""
    sums = np.zeros((blocks.max() + 1, 2))
    _tally_by_node(
        pairs, correlations.astype(np.float32, copy=False), labels.astype(np.int32), blocks, sums
    )
    differences, weights = leave_one_out(sums).T
    return differences / np.where(weights > 1e-6, weights, np.nan)


MEASURES = {"dcbc": dcbc, "local_dcbc": local_dcbc}
