"""Approximate scores of every parcel for a block of nodes, from one matrix product.

The parcels are taken without any of the block's nodes. So the scores stay valid proposals while
those nodes move, one after another.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.jit import as_index, inner, kernel
from bidsapp.models.likelihoods.additive import SummedParcels, plug_in

# The log weight of what cannot be chosen. It is finite, as BLAS may multiply it by 0.
IMPOSSIBLE = np.float32(-1e30)
# Any other choice keeps this log weight under the best, which float32 still holds.
_FLOOR = np.float32(-60)
# exp(x) would not vectorise, so (1 + x/1024)^1024 stands in for it, which takes ten squarings.
_N_SQUARINGS = 10
_INVERSE_EXPONENT = np.float32(1 / 2**_N_SQUARINGS)
# Weights are summed this many at a time, so that a draw need not walk through them all.
_STRIDE = 32


class Screen(NamedTuple):
    """The parcels without the current block.

    Attributes
    ----------
    totals : (n_slots, n_statistics) array
        The sums of their statistics.
    weights : (n_slots, n_statistics) float32 array
        Their `plug_in` weights, with the log of the prior's weight added to the first.
    sizes : (n_slots,) array
        Their numbers of nodes.
    stale : (n_slots,) bool array
        Where they differ from the model, and must be computed again for the next block.
    exact_weights : (n_statistics,) array
        Scratch for one row of `weights` in float64.
    """

    totals: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    stale: np.ndarray
    exact_weights: np.ndarray

    @classmethod
    def of(cls, model: SummedParcels) -> "Screen":
        """Allocate a screen for `model`, with every slot stale."""
        n_slots, n_statistics = model.totals.shape
        return cls(
            totals=np.empty_like(model.totals),
            weights=np.empty((n_slots, n_statistics), np.float32),
            sizes=np.empty_like(model.sizes),
            stale=np.ones(n_slots, bool),
            exact_weights=np.empty(n_statistics),
        )


@inner
def _leave_out(
    model: SummedParcels,
    offset: float,
    labels: np.ndarray,
    block: np.ndarray,
    screen: Screen,
    block_statistics: np.ndarray,
) -> None:
    """Bring `screen` up to date without the nodes of `block`.

    Their statistics are copied to `block_statistics` (block × statistics). The other arguments are
    those of `screened`.
    """
    # Copy the parcels that have changed, or that the block has nodes in.
    for node in block:
        screen.stale[labels[node]] = True
    for slot in range(len(model.sizes)):
        if screen.stale[slot]:
            screen.sizes[slot] = model.sizes[slot]
            screen_total = screen.totals[slot]
            model_total = model.totals[slot]
            for j in range(len(model_total)):
                screen_total[j] = model_total[j]

    # Take the block's nodes out of them.
    for position in range(len(block)):
        node = block[position]
        source = labels[node]
        row = model.statistics[node]
        copy = block_statistics[position]
        screen_total = screen.totals[source]
        screen.sizes[source] -= 1
        for j in range(len(row)):
            copy[j] = row[j]
            screen_total[j] -= row[j]

    # Compute their weights. Statistic 0 is a node's count, 1, so its weight is a constant term.
    for slot in range(len(model.sizes)):
        if screen.stale[slot]:
            exact_weights = screen.exact_weights
            weights = screen.weights[slot]
            if screen.sizes[slot] > 0:
                plug_in(model.likelihood, screen.totals[slot], exact_weights)
                exact_weights[0] += np.log(screen.sizes[slot] + offset)
            else:
                exact_weights[:] = 0
                exact_weights[0] = IMPOSSIBLE
            for j in range(len(exact_weights)):
                weights[j] = exact_weights[j]
            # The next block needs this one's nodes back.
            screen.stale[slot] = screen.sizes[slot] != model.sizes[slot]


@kernel
def screened(
    model: SummedParcels, offset: float, labels: np.ndarray, block: np.ndarray, screen: Screen
) -> np.ndarray:
    """Approximate the log weight of each node of a block in each parcel, without the field.

    Parameters
    ----------
    model
        The parcels, with all their nodes.
    offset
        That of the `PartitionPrior`.
    labels : (n_nodes,) array
        Each node's slot.
    block : (block_size,) array
        The nodes.
    screen
        Updated in place.

    Returns
    -------
    (block_size, n_used) float32 array
        For the slots up to the last in use; `IMPOSSIBLE` where a slot has no node outside the
        block.
    """
    block_statistics = np.empty((len(block), model.totals.shape[1]), np.float32)
    _leave_out(model, offset, labels, block, screen, block_statistics)
    n_used = len(model.sizes)
    while model.sizes[n_used - 1] == 0:
        n_used -= 1
    return np.dot(block_statistics, screen.weights[:n_used].T)


@inner
def highest(values: np.ndarray) -> np.float32:
    """Return the maximum of a float32 vector of `values`, which must not be empty."""
    # Four running maxima need not wait for each other in the processor.
    last = values[len(values) - 1]
    first = second = third = fourth = last
    for k in range(0, len(values) - 3, 4):
        first = max(first, values[k])
        second = max(second, values[k + 1])
        third = max(third, values[k + 2])
        fourth = max(fourth, values[k + 3])
    for k in range(len(values) // 4 * 4, len(values)):
        first = max(first, values[k])
    return max(max(first, second), max(third, fourth))


@inner
def draw_roughly(weights: np.ndarray, top: np.float32, uniform: float) -> int:
    """Draw an index with a probability about proportional to the exponential of its log weight.

    Parameters
    ----------
    weights : (n_choices,) float32 array
        The log weights. They are replaced by the weights that the draw really had, which the
        caller's Metropolis-Hastings test must use.
    top
        The highest of them.
    uniform
        A draw from [0, 1).
    """
    for k in range(len(weights)):
        gap = weights[k] - top
        floored_gap = gap if gap > _FLOOR else _FLOOR
        weight = np.float32(1) + floored_gap * _INVERSE_EXPONENT
        for _ in range(_N_SQUARINGS):
            weight *= weight
        is_possible = gap > np.float32(0.5) * IMPOSSIBLE
        weights[k] = weight if is_possible else np.float32(0)

    remaining = uniform * _total(weights)
    start = 0
    while start + _STRIDE < len(weights):
        stride_total = _total(weights[start : start + _STRIDE])
        if remaining < stride_total:
            break
        remaining -= stride_total
        start += _STRIDE
    for k in range(start, len(weights)):
        remaining -= weights[k]
        if remaining < 0:
            return k
    # Rounding can leave a remainder.
    return as_index(np.argmax(weights))


@inner
def _total(weights: np.ndarray) -> float:
    """Sum a float32 vector of `weights` in double precision."""
    total = 0.0
    for k in range(len(weights)):
        total += weights[k]
    return total
