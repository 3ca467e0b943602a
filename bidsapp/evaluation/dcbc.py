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

# A group with pairs of both kinds weighs at least 1/2, so a total under this is only rounding.
_LEAST_WEIGHT = 1e-6


@inner
def _add_products(data: np.ndarray, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the inner product of each pair of rows of `data`, nodes × volumes.

    `first` and `second` give the two rows of each pair. They and `out` are (n_pairs,).
    """
    for pair in range(len(first)):
        first_row = data[first[pair]]
        second_row = data[second[pair]]
        total = np.float32(0)
        for volume in range(len(first_row)):
            total += first_row[volume] * second_row[volume]
        out[pair] += total


class Pairs(NamedTuple):
    """A sample of pairs of nodes. Those with one first node and one bin lie next to each other.

    Attributes
    ----------
    first, second : (n_pairs,) arrays
        The two nodes of each pair.
    bins : (n_pairs,) array
        The number of each pair's bin of distance.
    """

    first: np.ndarray
    second: np.ndarray
    bins: np.ndarray

    def correlations(self, runs: Sequence[np.ndarray]) -> np.ndarray:
        """Correlate each pair over z-scored nodes × volumes `runs`; NaN if a node has no data."""
        products = np.zeros(len(self.first), np.float32)
        squares = np.zeros(len(runs[0]))
        for run in runs:
            run = np.ascontiguousarray(run, np.float32)
            _add_products(run, self.first, self.second, products)
            squares += np.einsum("ij,ij->i", run, run)
        norms = np.sqrt(np.where(squares > 0, squares, np.nan)).astype(np.float32)
        return products / (norms[self.first] * norms[self.second])


@inner
def _tally(
    pairs: Pairs, correlations: np.ndarray, labels: np.ndarray, blocks: np.ndarray, sums: np.ndarray
) -> None:
    """Count and sum the pairs into `sums`: blocks × bins × (between, within) × (count, sum).

    The other arguments are those of `dcbc`. A pair is in the block of its lower node.
    """
    for pair in range(len(correlations)):
        first = pairs.first[pair]
        second = pairs.second[pair]
        if not np.isnan(correlations[pair]):
            block = blocks[min(first, second)]
            kind = int(labels[first] == labels[second])
            cell = sums[block, pairs.bins[pair], kind]
            cell[0] += 1
            cell[1] += correlations[pair]


def dcbc(
    labels: np.ndarray, pairs: Pairs, correlations: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """Return the coefficient, then its value without each block of nodes.

    Parameters
    ----------
    labels : (n_nodes,) array
        Each node's parcel.
    pairs
        The sampled pairs of nodes.
    correlations : (n_pairs,) array
        Their correlations. Pairs with NaN are left out.
    blocks : (n_nodes,) array
        Each node's block of space, from 0.

    Returns
    -------
    (1 + n_blocks,) array
        NaN if no distance has pairs of both kinds, as with a single parcel.
    """
    n_blocks = blocks.max() + 1
    n_bins = pairs.bins.max(initial=0) + 1
    sums = np.zeros((n_blocks, n_bins, 2, 2))
    correlations = correlations.astype(np.float32, copy=False)
    _tally(pairs, correlations, labels.astype(np.int32), blocks, sums)

    # Each of these is (1 + n_blocks) × bins × (between, within).
    counts, totals = np.moveaxis(leave_one_out(sums), -1, 0)
    means = totals / np.maximum(counts, 1)
    differences = means[..., 1] - means[..., 0]
    weights = counts.prod(axis=2) / np.maximum(counts.sum(axis=2), 1)
    total_weight = weights.sum(axis=1)
    return np.sum(weights * differences, axis=1) / np.where(total_weight, total_weight, np.nan)


@inner
def _tally_by_node(
    pairs: Pairs, correlations: np.ndarray, labels: np.ndarray, blocks: np.ndarray, sums: np.ndarray
) -> None:
    """Add each group's (weighted difference, weight) to its block's row of `sums`, blocks × 2.

    A group is the pairs with one first node and one bin. The other arguments are those of `dcbc`.
    """
    n_all = n_within = total = total_within = 0.0
    for pair in range(len(correlations)):
        first = pairs.first[pair]
        if not np.isnan(correlations[pair]):
            # Multiplying by this flag, 0 or 1, keeps a branch out of the loop.
            within = labels[first] == labels[pairs.second[pair]]
            n_all += 1
            total += correlations[pair]
            n_within += within
            total_within += within * correlations[pair]
        following = min(pair + 1, len(correlations) - 1)
        same_group = pairs.first[following] == first and pairs.bins[following] == pairs.bins[pair]
        group_goes_on = same_group and following > pair
        if n_all and not group_goes_on:
            # The first sum is the weight times the mean within parcels less the mean between them.
            sums[blocks[first], 0] += total_within - total * n_within / n_all
            sums[blocks[first], 1] += n_within * (n_all - n_within) / n_all
            n_all = n_within = total = total_within = 0.0


def local_dcbc(
    labels: np.ndarray, pairs: Pairs, correlations: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """Return the local coefficient, then its value without each block of nodes.

    The arguments and the result are as in `dcbc`.
    """
    sums = np.zeros((blocks.max() + 1, 2))
    correlations = correlations.astype(np.float32, copy=False)
    _tally_by_node(pairs, correlations, labels.astype(np.int32), blocks, sums)
    differences, weights = leave_one_out(sums).T
    return differences / np.where(weights > _LEAST_WEIGHT, weights, np.nan)


MEASURES = {"dcbc": dcbc, "local_dcbc": local_dcbc}
