"""What the spatial samplers ask of a likelihood.

A *parcel model* is a namedtuple of arrays with one slot per parcel, and a field `sizes` with the
number of nodes in each slot. It scores a *piece*: some nodes of one parcel, their *source*,
considered as taken out of it. A sampler calls `gather` once for a piece, `join_gain` for each
parcel that it could join, and `move_piece` if it moves.

Each model implements `gather`, `join_gain` and `transfer` with `jit.implements`. They can be called
from kernels only.
"""

from typing import Any

import numpy as np

from bidsapp.jit import inlined, inner

# A weight that is this many nats below the largest would be lost in their float64 sum, so its
# exponential is not computed.
_NEGLIGIBLE_GAP = -40


def gather(model: Any, piece: np.ndarray, source: int) -> None:
    """Make some nodes the current piece, which `join_gain` and `transfer` then refer to.

    Parameters
    ----------
    model
        The parcel model. Its type selects the implementation.
    piece : (n_piece,) array
        The nodes.
    source
        The slot that they are all in.
    """
    raise NotImplementedError


def join_gain(model: Any, n_piece: int, source: int, target: int) -> float:
    """Return log p(the current piece joins a parcel) - log p(it stands alone).

    Parameters
    ----------
    model, source
        As for `gather`.
    n_piece
        The number of nodes in the piece.
    target
        The slot of that parcel. If it is `source`, the parcel is taken without the piece.
    """
    raise NotImplementedError


def transfer(model: Any, piece: np.ndarray, source: int, target: int) -> None:
    """Move the current piece's statistics to slot `target`, before `model.sizes` changes.

    The other arguments are as for `gather`.
    """
    raise NotImplementedError


@inlined
def move_piece(model: Any, labels: np.ndarray, piece: np.ndarray, source: int, target: int) -> None:
    """Move the current piece to another parcel.

    Parameters
    ----------
    model, piece, source
        As for `gather`. The model is updated.
    labels : (n_nodes,) array
        Each node's slot. It is updated.
    target
        The slot to move to, which may be empty.
    """
    transfer(model, piece, source, target)
    model.sizes[source] -= len(piece)
    model.sizes[target] += len(piece)
    for node in piece:
        labels[node] = target


@inner
def draw_index(log_weights: np.ndarray, uniform: float) -> tuple[int, float]:
    """Draw an index in proportion to its weight, and return it with its probability.

    Parameters
    ----------
    log_weights : (n_choices,) array
        It is overwritten with the weights themselves, relative to the largest.
    uniform
        A random number from 0 to 1.
    """
    highest = -np.inf
    for log_weight in log_weights:
        highest = max(highest, log_weight)

    total = 0.0
    for index in range(len(log_weights)):
        gap = log_weights[index] - highest
        if gap == 0:
            weight = 1.0
        elif gap > _NEGLIGIBLE_GAP:
            weight = np.exp(gap)
        else:
            weight = 0.0
        log_weights[index] = weight
        total += log_weights[index]

    # If rounding leaves a remainder, the last index with any weight is chosen.
    remaining = uniform * total
    chosen = 0
    for index in range(len(log_weights)):
        if log_weights[index] > 0:
            chosen = index
            remaining -= log_weights[index]
            if remaining < 0:
                break
    return chosen, log_weights[chosen] / total
