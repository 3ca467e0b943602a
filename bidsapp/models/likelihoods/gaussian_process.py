"""Parcels whose nodes are one Gaussian-process time course plus noise (Janssen 2016, Eqs. 2, 3).

In the basis that makes the noise white and the prior diagonal, feature j has a signal of variance
1 / (p aⱼ), and noise of precision p. With the time course integrated out, n nodes whose features
sum to s score

    ½ p Σⱼ sⱼ² / (n + aⱼ) - ½ Σⱼ log(1 + n / aⱼ)

plus terms that do not depend on the partition.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.arrays import add_rows
from bidsapp.graph.parcel_model import gather, join_gain, transfer
from bidsapp.jit import implements, inlined, inner


class GaussianParcels(NamedTuple):
    """Parcels as sums of features.

    `features` is nodes × features, and `sums` slots × features. `noise_to_signal` (aⱼ) and
    `piece_sum` have one entry per feature. `log_determinants[n]` is Σⱼ log(1 + n / aⱼ), or negative
    until it is needed.
    """

    features: np.ndarray
    noise_to_signal: np.ndarray
    sums: np.ndarray
    sizes: np.ndarray
    piece_sum: np.ndarray
    log_determinants: np.ndarray
    precision: float

    @classmethod
    def of(
        cls,
        features: np.ndarray,
        noise_to_signal: np.ndarray,
        labels: np.ndarray,
        n_slots: int,
        precision: float = 1.0,
    ) -> "GaussianParcels":
        sums = np.zeros((n_slots, features.shape[1]), np.float32)
        add_rows(features, labels, sums)
        return cls(
            features,
            noise_to_signal.astype(np.float32),
            sums,
            np.bincount(labels, minlength=n_slots),
            np.empty(features.shape[1], np.float32),
            np.full(len(labels) + 1, -1.0),
            float(precision),
        )

    def merged(self, groups: np.ndarray) -> "GaussianParcels":
        """Return the model in which the parcels of each group are one."""
        sizes = np.bincount(groups, self.sizes).astype(np.int64)
        sums = np.zeros((len(sizes), self.sums.shape[1]), np.float32)
        add_rows(self.sums, groups, sums)
        return self._replace(sums=sums, sizes=sizes)

    def log_likelihood(self) -> float:
        return _total_score(self)


@inlined
def _log_determinant(model: GaussianParcels, size: int) -> float:
    """Return Σⱼ log(1 + size / aⱼ), computed once for each size."""
    if model.log_determinants[size] < 0:
        total = 0.0
        for ratio in model.noise_to_signal:
            total += np.log1p(size / np.float64(ratio))
        model.log_determinants[size] = total
    return model.log_determinants[size]


@inner
def _total_score(model: GaussianParcels) -> float:
    """Sum the score above over the slots in use."""
    total = 0.0
    for slot in range(len(model.sizes)):
        size, sums = model.sizes[slot], model.sums[slot]
        if size > 0:
            total -= _log_determinant(model, size)
            for j in range(len(sums)):
                shrunk = sums[j] / (size + np.float64(model.noise_to_signal[j]))
                total += model.precision * shrunk * sums[j]
    return 0.5 * total


@implements(gather, GaussianParcels, inline=True)
def _gather(model: GaussianParcels, piece: np.ndarray, home: int) -> None:
    """Sum the piece's features into `piece_sum`, two rows at a time."""
    total = model.piece_sum
    whole = len(piece) == model.sizes[home]
    first = model.sums[home] if whole else model.features[piece[0]]
    for j in range(len(total)):
        total[j] = first[j]
    if whole:
        return
    for position in range(1, len(piece) - 1, 2):
        row, next_row = model.features[piece[position]], model.features[piece[position + 1]]
        for j in range(len(total)):
            total[j] += row[j] + next_row[j]
    if len(piece) % 2 == 0:
        row = model.features[piece[-1]]
        for j in range(len(total)):
            total[j] += row[j]


@implements(join_gain, GaussianParcels, inline=True)
def _join_gain(model: GaussianParcels, n_piece: int, home: int, target: int) -> float:
    """Return score(target and piece) - score(target) - score(piece)."""
    n_target = model.sizes[target] - (n_piece if target == home else 0)
    n, m, overlap = np.float32(n_target), np.float32(n_piece), np.float32(target == home)
    sums, piece, ratios = model.sums[target], model.piece_sum, model.noise_to_signal
    # The three scores over one denominator: a single division, and nothing large to cancel.
    quadratic = np.float32(0)
    for j in range(len(sums)):
        p, s = piece[j], sums[j] - overlap * piece[j]
        a, b = n + ratios[j], m + ratios[j]
        sb, pa = s * b, p * a
        quadratic += (sb * (pa + pa - m * s) - n * p * pa) / (a * b * (a + m))
    joined = _log_determinant(model, n_target + n_piece)
    apart = _log_determinant(model, n_target) + _log_determinant(model, n_piece)
    return 0.5 * (apart - joined + model.precision * float(quadratic))


@implements(transfer, GaussianParcels)
def _transfer(model: GaussianParcels, piece: np.ndarray, home: int, target: int) -> None:
    """Move `piece_sum` between two rows of `sums`."""
    source, destination = model.sums[home], model.sums[target]
    for j in range(len(source)):
        source[j] -= model.piece_sum[j]
        destination[j] += model.piece_sum[j]
