"""95% intervals, from leaving out blocks of space or from participants."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bidsapp.arrays import standard_error

# Each split doubles the blocks. Fewer than 8 give intervals too wide to say anything.
_FEWEST_SPLITS = 3
# More than 64 add nothing.
_MOST_SPLITS = 6
# Blocks must be wider than the noise is smooth, or they would not be independent.
_NODES_PER_BLOCK = 250


class Interval(NamedTuple):
    """An estimate, and the two ends of its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, error: float, n_units: int) -> "Interval":
        """Return Student's interval for a standard `error` from `n_units` independent units."""
        margin = np.inf
        if n_units > 1:
            margin = float(special.stdtrit(n_units - 1, 0.975) * error)
        return cls(value=float(value), low=value - margin, high=value + margin)

    def columns(self, name: str) -> dict[str, float]:
        """Return the three numbers as columns of a table, whose names start with `name`."""
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def spatial_blocks(positions: np.ndarray) -> np.ndarray:
    """Return each node's block of space, from 0, given the (n_nodes, 3) `positions`.

    The nodes are halved along their longest extent, again and again.
    """
    n_nodes = len(positions)
    n_splits = int(np.clip(np.log2(n_nodes / _NODES_PER_BLOCK), _FEWEST_SPLITS, _MOST_SPLITS))
    blocks = [np.arange(n_nodes)]
    for _ in range(n_splits):
        smaller_blocks = []
        for nodes in blocks:
            longest_axis = np.ptp(positions[nodes], axis=0).argmax()
            ordered = nodes[np.argsort(positions[nodes, longest_axis])]
            smaller_blocks += [part for part in np.array_split(ordered, 2) if len(part)]
        blocks = smaller_blocks
    numbers = np.empty(n_nodes, np.int32)
    for number, nodes in enumerate(blocks):
        numbers[nodes] = number
    return numbers


def leave_one_out(sums: np.ndarray) -> np.ndarray:
    """Turn (n_blocks, …) `sums` into (1 + n_blocks, …): the total, then that without each block."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums])


def jackknife(estimates: np.ndarray) -> Interval:
    """Return the interval of (1 + n_blocks,) `estimates`: one from each row of `leave_one_out`."""
    n_blocks = len(estimates) - 1
    error = np.sqrt((n_blocks - 1) * np.var(estimates[1:]))
    return Interval.around(estimates[0], error, n_blocks)


def over_participants(values: np.ndarray) -> Interval:
    """Return the interval of the mean of (n_participants,) `values`."""
    return Interval.around(values.mean(), standard_error(values), len(values))
