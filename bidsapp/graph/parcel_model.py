"""What the spatial samplers ask of a likelihood.

A *parcel model* is a namedtuple of arrays with one slot per parcel and a field `sizes`. It scores
a *piece*: some nodes of one parcel, considered as taken out of it. The operations below are
implemented per model with `jit.implements`, and can be called from kernels only.
"""

from typing import Any

import numpy as np

from bidsapp.jit import inlined, inner


def gather(model: Any, piece: np.ndarray, home: int) -> None:
    """Make these nodes, all from parcel `home`, the current piece."""
    raise NotImplementedError


def join_gain(model: Any, n_piece: int, home: int, target: int) -> float:
    """Return log p(piece joins `target`) - log p(piece stands alone).

    `target` may be `home`, which then means the rest of that parcel.
    """
    raise NotImplementedError


def transfer(model: Any, piece: np.ndarray, home: int, target: int) -> None:
    """Move the current piece's statistics to `target`, before `sizes` changes."""
    raise NotImplementedError


@inlined
def move_piece(model: Any, labels: np.ndarray, piece: np.ndarray, home: int, target: int) -> None:
    """Move the current `piece` (node numbers) from slot `home` to `target`, which may be empty."""
    transfer(model, piece, home, target)
    model.sizes[home] -= len(piece)
    model.sizes[target] += len(piece)
    for node in piece:
        labels[node] = target


@inner
def draw_index(log_weights: np.ndarray, uniform: float) -> tuple[int, float]:
    """Draw an index and return it with its probability. Overwrites the weights."""
    top = -np.inf
    for weight in log_weights:
        top = max(top, weight)
    total = 0.0
    for index in range(len(log_weights)):
        gap = log_weights[index] - top
        log_weights[index] = 1.0 if gap == 0 else np.exp(gap) if gap > -40 else 0.0
        total += log_weights[index]
    remaining, chosen = uniform * total, 0
    for index in range(len(log_weights)):
        if log_weights[index] > 0:
            chosen = index
            remaining -= log_weights[index]
            if remaining < 0:
                break
    return chosen, log_weights[chosen] / total
