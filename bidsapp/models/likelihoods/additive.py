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

# Logs are slow, so a sum of logs is taken as logs of products. This few factors cannot overflow.
FACTORS_PER_LOG = 16


def score(likelihood: Any, total: np.ndarray) -> float:
    """Return a parcel's log marginal likelihood, less a constant per node. Kernels only.

    Parameters
    ----------
    likelihood
        The hyperparameters. Their type selects the implementation.
    total : (n_statistics,) array
        The sum of the statistics of the parcel's nodes.
    """
    raise NotImplementedError


def plug_in(likelihood: Any, total: np.ndarray, weights: np.ndarray) -> None:
    """Write weights on a node's statistics that approximate its gain in `score`. Kernels only.

    They only steer proposals: a poor approximation slows mixing, and biases nothing.

    Parameters
    ----------
    likelihood, total
        As for `score`.
    weights : (n_statistics,) array
        The output: `weights @ statistics[node]` is about what the parcel gains if the node joins.
    """
    raise NotImplementedError


@inner
def score_with(
    likelihood: Any, total: np.ndarray, other: np.ndarray, sign: float, scratch: np.ndarray
) -> float:
    """Score a parcel with some nodes added or taken out.

    Parameters
    ----------
    likelihood, total
        As for `score`.
    other : (n_statistics,) array
        The sum of those nodes' statistics.
    sign
        1 to add them, -1 to take them out.
    scratch : (n_statistics,) array
        Overwritten with `total + sign * other`.
    """
    for j in range(len(total)):
        scratch[j] = total[j] + sign * other[j]
    return score(likelihood, scratch)


@inner
def _score_all(likelihood: Any, totals: np.ndarray, sizes: np.ndarray, scores: np.ndarray) -> None:
    """Score each slot under `likelihood`. The arrays are those of `SummedParcels`."""
    for slot in range(len(sizes)):
        if sizes[slot] > 0:
            scores[slot] = score(likelihood, totals[slot])
        else:
            scores[slot] = 0.0


class SummedParcels(NamedTuple):
    """Parcels as sums of statistics; a parcel model in the sense of `graph/parcel_model.py`.

    Attributes
    ----------
    likelihood
        The hyperparameters.
    statistics : (n_nodes, n_statistics) array
        Each node's statistics.
    totals : (n_slots, n_statistics) array
        Their sum over each parcel.
    sizes, scores : (n_slots,) arrays
        Each parcel's number of nodes, and its `score`. Both are 0 in an empty slot.
    piece : (2, n_statistics) array
        The sum over the current piece, and a row of scratch space.
    piece_score : (1,) array
        The `score` of the current piece as a parcel of its own.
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
        """Sum and score the parcels of a labelling.

        Parameters
        ----------
        likelihood, statistics
            As in the attributes.
        labels : (n_nodes,) array
            Each node's slot.
        n_slots
            The most parcels that there may ever be.
        """
        n_statistics = statistics.shape[1]
        totals = np.zeros((n_slots, n_statistics))
        add_rows(statistics, labels, totals)
        unscored = cls(
            likelihood=likelihood,
            statistics=statistics,
            totals=totals,
            sizes=np.bincount(labels, minlength=n_slots),
            scores=np.empty(0),
            piece=np.empty((2, n_statistics)),
            piece_score=np.empty(1),
        )
        return unscored.under(likelihood)

    def under(self, likelihood: Any) -> "SummedParcels":
        """Score the same parcels with the hyperparameters of another `likelihood`."""
        scores = np.empty(len(self.sizes))
        _score_all(likelihood, self.totals, self.sizes, scores)
        return self._replace(likelihood=likelihood, scores=scores)

    def log_likelihood(self) -> float:
        """Return the sum of the parcels' scores."""
        return float(self.scores.sum())


@implements(gather, SummedParcels)
def _gather(model: SummedParcels, piece: np.ndarray, source: int) -> None:
    """Sum and score the statistics of the nodes in `piece`, which are all in slot `source`."""
    total = model.piece[0]
    total[:] = 0
    for node in piece:
        row = model.statistics[node]
        for j in range(len(total)):
            total[j] += row[j]
    model.piece_score[0] = score(model.likelihood, total)


@implements(join_gain, SummedParcels)
def _join_gain(model: SummedParcels, n_piece: int, source: int, target: int) -> float:
    """Return score(target and piece) - score(target) - score(piece).

    The piece has `n_piece` nodes. They are still counted in slot `source`, so if that is the
    `target`, it is the score without them that has to be computed.
    """
    sign = -1.0 if target == source else 1.0
    changed_score = score_with(
        model.likelihood, model.totals[target], model.piece[0], sign, model.piece[1]
    )
    return sign * (changed_score - model.scores[target]) - model.piece_score[0]


@inner
def transfer_scored(
    model: SummedParcels,
    n_piece: int,
    source: int,
    target: int,
    source_score: float,
    target_score: float,
) -> None:
    """Do a `transfer` whose resulting scores are already known.

    Parameters
    ----------
    model
        Changed in place, except for its `sizes`.
    n_piece
        The number of nodes in the current piece.
    source, target
        The slots that the piece leaves and joins.
    source_score, target_score
        The score of `source` without the piece, and that of `target` with it.
    """
    source_total = model.totals[source]
    target_total = model.totals[target]
    for j in range(len(source_total)):
        source_total[j] -= model.piece[0, j]
        target_total[j] += model.piece[0, j]
    model.scores[source] = source_score
    model.scores[target] = target_score
    if n_piece == model.sizes[source]:
        # An emptied slot must not pass its rounding error on to the next parcel.
        source_total[:] = 0
        model.scores[source] = 0


@implements(transfer, SummedParcels)
def _transfer(model: SummedParcels, piece: np.ndarray, source: int, target: int) -> None:
    """Move the statistics of the nodes in `piece` from slot `source` to `target`; rescore both."""
    likelihood = model.likelihood
    piece_total = model.piece[0]
    scratch = model.piece[1]
    source_score = 0.0
    if len(piece) < model.sizes[source]:
        source_score = score_with(likelihood, model.totals[source], piece_total, -1.0, scratch)
    target_score = score_with(likelihood, model.totals[target], piece_total, 1.0, scratch)
    transfer_scored(model, len(piece), source, target, source_score, target_score)
