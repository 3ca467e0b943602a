"""Likelihoods that score a parcel from the sum of its nodes' statistics.

Such a likelihood is a namedtuple of hyperparameters that implements `score` and, to serve in a
mixture, `plug_in`. Statistic 0 is the number of nodes. `SummedParcels` makes any of them a parcel
model for the link sampler.
"""

from typing import Any, NamedTuple

import numpy as np

from bidsapp.arrays import add_rows
from bidsapp.graph.parcel_model import gather, join_gain, transfer
from bidsapp.jit import implements, inner


def score(likelihood: Any, total: np.ndarray) -> float:
    """Return a parcel's log marginal likelihood, less a constant per node. Kernels only."""
    raise NotImplementedError


def plug_in(likelihood: Any, total: np.ndarray, weights: np.ndarray) -> None:
    """Write weights on a node's statistics that approximate its gain in `score`. Kernels only.

    They only steer proposals: a poor approximation slows mixing, and biases nothing.
    """
    raise NotImplementedError


@inner
def score_with(
    likelihood: Any, total: np.ndarray, other: np.ndarray, sign: float, scratch: np.ndarray
) -> float:
    """Score `total + sign * other`, and leave it in `scratch`. Each has all the statistics."""
    for j in range(len(total)):
        scratch[j] = total[j] + sign * other[j]
    return score(likelihood, scratch)


@inner
def _score_all(likelihood: Any, totals: np.ndarray, sizes: np.ndarray, scores: np.ndarray) -> None:
    """Write to `scores` the score of each row of `totals` (slots × statistics); 0 if empty."""
    for slot in range(len(sizes)):
        scores[slot] = score(likelihood, totals[slot]) if sizes[slot] > 0 else 0.0


class SummedParcels(NamedTuple):
    """Parcels as sums of statistics.

    `statistics` is nodes × statistics, and `totals` slots × statistics; `sizes` and `scores` have
    one entry per slot. `piece` holds the current piece's statistics and, in its second row, scratch
    space; `piece_score` has one element.
    """

    likelihood: Any
    statistics: np.ndarray
    totals: np.ndarray
    sizes: np.ndarray
    scores: np.ndarray
    piece: np.ndarray
    piece_score: np.ndarray

    @classmethod
    def of(
        cls, likelihood: Any, statistics: np.ndarray, labels: np.ndarray, n_slots: int
    ) -> "SummedParcels":
        totals = np.zeros((n_slots, statistics.shape[1]))
        add_rows(statistics, labels, totals)
        sizes, piece = np.bincount(labels, minlength=n_slots), np.empty((2, statistics.shape[1]))
        return cls(likelihood, statistics, totals, sizes, np.empty(0), piece, np.empty(1)).under(
            likelihood
        )

    def under(self, likelihood: Any) -> "SummedParcels":
        """Score the same parcels with other hyperparameters."""
        scores = np.empty(len(self.sizes))
        _score_all(likelihood, self.totals, self.sizes, scores)
        return self._replace(likelihood=likelihood, scores=scores)

    def log_likelihood(self) -> float:
        return float(self.scores.sum())


@implements(gather, SummedParcels)
def _gather(model: SummedParcels, piece: np.ndarray, home: int) -> None:
    """Sum and score the piece's statistics."""
    total = model.piece[0]
    total[:] = 0
    for node in piece:
        row = model.statistics[node]
        for j in range(len(total)):
            total[j] += row[j]
    model.piece_score[0] = score(model.likelihood, total)


@implements(join_gain, SummedParcels)
def _join_gain(model: SummedParcels, n_piece: int, home: int, target: int) -> float:
    """Return score(target and piece) - score(target) - score(piece)."""
    sign = -1.0 if target == home else 1.0
    changed = score_with(
        model.likelihood, model.totals[target], model.piece[0], sign, model.piece[1]
    )
    return sign * (changed - model.scores[target]) - model.piece_score[0]


@inner
def transfer_scored(
    model: SummedParcels, n_piece: int, home: int, target: int, left: float, joined: float
) -> None:
    """Do a `transfer` whose scores are known: `home`'s without the piece, `target`'s with it."""
    source, destination = model.totals[home], model.totals[target]
    for j in range(len(source)):
        source[j] -= model.piece[0, j]
        destination[j] += model.piece[0, j]
    model.scores[home], model.scores[target] = left, joined
    if n_piece == model.sizes[home]:
        source[:], model.scores[home] = 0, 0


@implements(transfer, SummedParcels)
def _transfer(model: SummedParcels, piece: np.ndarray, home: int, target: int) -> None:
    """Score both parcels anew, and move the piece's statistics."""
    likelihood, total, scratch, left = model.likelihood, model.piece[0], model.piece[1], 0.0
    if len(piece) < model.sizes[home]:
        left = score_with(likelihood, model.totals[home], total, -1.0, scratch)
    joined = score_with(likelihood, model.totals[target], total, 1.0, scratch)
    transfer_scored(model, len(piece), home, target, left, joined)
