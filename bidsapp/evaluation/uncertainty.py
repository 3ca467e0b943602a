"""95% intervals, from leaving out blocks of space or from participants."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bidsapp.arrays import standard_error

# Fewer blocks give intervals too wide to say anything, and more add nothing.
_FEWEST_SPLITS, _MOST_SPLITS = 3, 6
# Blocks must be wider than the noise is smooth, or they would not be independent.
_NODES_PER_BLOCK = 250


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, error: float, n_units: int) -> "Interval":
        reach = float(special.stdtrit(n_units - 1, 0.975) * error) if n_units > 1 else np.inf
        return cls(float(value), value - reach, value + reach)

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def spatial_blocks(positions: np.ndarray) -> np.ndarray:
    """Halve the nodes along their longest extent, again and again, and number the blocks."""
    n_splits = int(
        np.clip(np.log2(len(positions) / _NODES_PER_BLOCK), _FEWEST_SPLITS, _MOST_SPLITS)
    )
    blocks = [np.arange(len(positions))]
    for _ in range(n_splits):
        ordered = (
            b[np.argsort(positions[b, np.ptp(positions[b], axis=0).argmax()])] for b in blocks
        )
        blocks = [half for nodes in ordered for half in np.array_split(nodes, 2) if len(half)]
    numbers = np.empty(len(positions), np.int32)
    for number, nodes in enumerate(blocks):
        numbers[nodes] = number
    return numbers


def leave_one_out(sums: np.ndarray) -> np.ndarray:
    """Turn sums by block (the first axis) into their total, then the total without each block."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums])


def jackknife(estimates: np.ndarray) -> Interval:
    """Take a statistic of each row of `leave_one_out`."""
    n_blocks = len(estimates) - 1
    return Interval.around(estimates[0], np.sqrt((n_blocks - 1) * np.var(estimates[1:])), n_blocks)


def over_participants(values: np.ndarray) -> Interval:
    return Interval.around(values.mean(), standard_error(values), len(values))
