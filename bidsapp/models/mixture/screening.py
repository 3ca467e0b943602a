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
# Weights are summed this many at a time, so that a draw need not walk through them all.
_STRIDE = 32


class Screen(NamedTuple):
    """The parcels without the current block.

    `totals` and their `plug_in` `weights` are slots × statistics; `sizes` and `stale` (whether the
    model has changed since) have one entry per slot. `column` is scratch for one row of weights.
    """

    totals: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    stale: np.ndarray
    column: np.ndarray

    @classmethod
    def of(cls, model: SummedParcels) -> "Screen":
        return cls(
            np.empty_like(model.totals),
            np.empty(model.totals.shape, np.float32),
            np.empty_like(model.sizes),
            np.ones(len(model.sizes), bool),
            np.empty(model.totals.shape[1]),
        )


@inner
def _leave_out(
    model: SummedParcels,
    offset: float,
    labels: np.ndarray,
    block: np.ndarray,
    screen: Screen,
    rows: np.ndarray,
) -> None:
    """Bring `screen` up to date without the nodes of `block`, and copy theirs to `rows`."""
    for node in block:
        screen.stale[labels[node]] = True
    for slot in range(len(model.sizes)):
        if screen.stale[slot]:
            screen.sizes[slot] = model.sizes[slot]
            ours, total = screen.totals[slot], model.totals[slot]
            for j in range(len(total)):
                ours[j] = total[j]
    for position in range(len(block)):
        home = labels[block[position]]
        row, copy, total = model.statistics[block[position]], rows[position], screen.totals[home]
        screen.sizes[home] -= 1
        for j in range(len(row)):
            copy[j] = row[j]
            total[j] -= row[j]
    for slot in range(len(model.sizes)):
        if screen.stale[slot]:
            column, weights = screen.column, screen.weights[slot]
            # Statistic 0 is a node's count, 1, so its weight is a constant term.
            if screen.sizes[slot] > 0:
                plug_in(model.likelihood, screen.totals[slot], column)
                column[0] += np.log(screen.sizes[slot] + offset)
            else:
                column[:], column[0] = 0, IMPOSSIBLE
            for j in range(len(column)):
                weights[j] = column[j]
            screen.stale[slot] = screen.sizes[slot] != model.sizes[slot]


@kernel
def screened(
    model: SummedParcels, offset: float, labels: np.ndarray, block: np.ndarray, screen: Screen
) -> np.ndarray:
    """Return log weights, `block` × slots up to the last in use; `offset` is the prior's."""
    rows = np.empty((len(block), model.totals.shape[1]), np.float32)
    _leave_out(model, offset, labels, block, screen, rows)
    n_used = len(model.sizes)
    while model.sizes[n_used - 1] == 0:
        n_used -= 1
    return np.dot(rows, screen.weights[:n_used].T)


@inner
def highest(values: np.ndarray) -> np.float32:
    """Return the maximum of float32 values, in four lanes that need not wait for each other."""
    a = b = c = d = values[len(values) - 1]
    for k in range(0, len(values) - 3, 4):
        a, b = max(a, values[k]), max(b, values[k + 1])
        c, d = max(c, values[k + 2]), max(d, values[k + 3])
    for k in range(len(values) // 4 * 4, len(values)):
        a = max(a, values[k])
    return max(max(a, b), max(c, d))


@inner
def draw_roughly(weights: np.ndarray, top: np.float32, uniform: float) -> int:
    """Turn float32 log weights, of which `top` is the highest, into weights, and draw an index.

    (1 + x/1024)^1024 stands in for exp(x), which would not vectorise. The caller's
    Metropolis-Hastings test must use the weights that are left here.
    """
    for k in range(len(weights)):
        gap = weights[k] - top
        power = np.float32(1) + (gap if gap > _FLOOR else _FLOOR) * np.float32(1 / 1024)
        for _ in range(10):
            power *= power
        weights[k] = power if gap > np.float32(0.5) * IMPOSSIBLE else np.float32(0)
    remaining, start = uniform * _total(weights), 0
    while start + _STRIDE < len(weights):
        part = _total(weights[start : start + _STRIDE])
        if remaining < part:
            break
        remaining, start = remaining - part, start + _STRIDE
    for k in range(start, len(weights)):
        remaining -= weights[k]
        if remaining < 0:
            return k
    # Rounding can leave a remainder.
    return as_index(np.argmax(weights))


@inner
def _total(weights: np.ndarray) -> float:
    """Sum float32 weights in double precision."""
    total = 0.0
    for k in range(len(weights)):
        total += weights[k]
    return total
