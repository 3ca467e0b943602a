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
    """Parcels as sums of features; a parcel model in the sense of `graph/parcel_model.py`.

    Attributes
    ----------
    features : (n_nodes, n_features) array
        Each node's features.
    noise_to_signal : (n_features,) array
        The ratios aⱼ.
    sums : (n_slots, n_features) array
        The features' sum over each parcel, s.
    sizes : (n_slots,) array
        Each parcel's number of nodes, n.
    piece_sum : (n_features,) array
        The features' sum over the current piece.
    log_determinants : (n_nodes + 1,) array
        Entry n is Σⱼ log(1 + n / aⱼ), or negative until it is needed.
    precision
        The noise's precision, p.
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
        """Sum the parcels of a labelling.

        Parameters
        ----------
        features, noise_to_signal, precision
            As in the attributes.
        labels : (n_nodes,) array
            Each node's slot.
        n_slots
            The most parcels that there may ever be.
        """
        n_features = features.shape[1]
        sums = np.zeros((n_slots, n_features), np.float32)
        add_rows(features, labels, sums)
        return cls(
            features=features,
            noise_to_signal=noise_to_signal.astype(np.float32),
            sums=sums,
            sizes=np.bincount(labels, minlength=n_slots),
            piece_sum=np.empty(n_features, np.float32),
            log_determinants=np.full(len(labels) + 1, -1.0),
            precision=float(precision),
        )

    def merged(self, groups: np.ndarray) -> "GaussianParcels":
        """Return the model in which slots that share a number in (n_slots,) `groups` are one."""
        sizes = np.bincount(groups, weights=self.sizes).astype(np.int64)
        sums = np.zeros((len(sizes), self.sums.shape[1]), np.float32)
        add_rows(self.sums, groups, sums)
        return self._replace(sums=sums, sizes=sizes)

    def log_likelihood(self) -> float:
        """Return the sum of the parcels' scores, in nats."""
        return _total_score(self)


@inlined
def _log_determinant(model: GaussianParcels, size: int) -> float:
    """Return Σⱼ log(1 + `size` / aⱼ), which `model` keeps once it is computed."""
    if model.log_determinants[size] < 0:
        total = 0.0
        for ratio in model.noise_to_signal:
            total += np.log1p(size / np.float64(ratio))
        model.log_determinants[size] = total
    return model.log_determinants[size]


@inner
def _total_score(model: GaussianParcels) -> float:
    """Sum the score above over the slots of `model` that are in use."""
    total = 0.0
    for slot in range(len(model.sizes)):
        size = model.sizes[slot]
        sums = model.sums[slot]
        if size > 0:
            total -= _log_determinant(model, size)
            for j in range(len(sums)):
                shrunk_mean = sums[j] / (size + np.float64(model.noise_to_signal[j]))
                total += model.precision * shrunk_mean * sums[j]
    return 0.5 * total


@implements(gather, GaussianParcels, inline=True)
def _gather(model: GaussianParcels, piece: np.ndarray, source: int) -> None:
    """Sum into `piece_sum` the features of the nodes in `piece`, which are all in slot `source`."""
    total = model.piece_sum
    # A whole parcel has its sum already.
    is_whole = len(piece) == model.sizes[source]
    first = model.sums[source] if is_whole else model.features[piece[0]]
    for j in range(len(total)):
        total[j] = first[j]
    if is_whole:
        return
    # Two rows at a time halve the passes over `total`. One may be left over.
    for position in range(1, len(piece) - 1, 2):
        row = model.features[piece[position]]
        next_row = model.features[piece[position + 1]]
        for j in range(len(total)):
            total[j] += row[j] + next_row[j]
    if len(piece) % 2 == 0:
        row = model.features[piece[-1]]
        for j in range(len(total)):
            total[j] += row[j]


@implements(join_gain, GaussianParcels, inline=True)
def _join_gain(model: GaussianParcels, n_piece: int, source: int, target: int) -> float:
    """Return score(target and piece) - score(target) - score(piece).

    The piece has `n_piece` nodes. They are still counted in slot `source`, so if that is the
    `target`, they are taken out of it first.

    Let the target have n nodes with the sum s, and the piece m nodes with the sum t. With
    u = n + aⱼ and v = m + aⱼ, a feature's three quadratic terms come to

        (s + t)² / (u + m) - s² / u - t² / v = (sv (2 tu - m s) - n t tu) / (u v (u + m))

    The right side takes a single division, and has nothing large to cancel.
    """
    n_target = model.sizes[target] - (n_piece if target == source else 0)
    n = np.float32(n_target)
    m = np.float32(n_piece)
    # Multiplying by this 0 or 1 avoids a branch in the loop.
    overlap = np.float32(target == source)
    target_sum = model.sums[target]
    piece_sum = model.piece_sum
    ratios = model.noise_to_signal
    quadratic = np.float32(0)
    for j in range(len(target_sum)):
        t = piece_sum[j]
        s = target_sum[j] - overlap * piece_sum[j]
        u = n + ratios[j]
        v = m + ratios[j]
        sv = s * v
        tu = t * u
        quadratic += (sv * (tu + tu - m * s) - n * t * tu) / (u * v * (u + m))
    joined = _log_determinant(model, n_target + n_piece)
    apart = _log_determinant(model, n_target) + _log_determinant(model, n_piece)
    return 0.5 * (apart - joined + model.precision * float(quadratic))


@implements(transfer, GaussianParcels)
def _transfer(model: GaussianParcels, piece: np.ndarray, source: int, target: int) -> None:
    """Move the sum of the current `piece` from slot `source` to `target`."""
    source_sum = model.sums[source]
    target_sum = model.sums[target]
    for j in range(len(source_sum)):
        source_sum[j] -= model.piece_sum[j]
        target_sum[j] += model.piece_sum[j]
