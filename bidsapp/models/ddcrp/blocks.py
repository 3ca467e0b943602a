"""Blocks of a connectivity matrix, each with its own mean and variance (Baldassano 2015, Eq. 2).

Under a Normal-Inverse-χ² prior (0, κ₀, ν₀, σ₀²), a block of L entries with sum s and sum of
squares q scores

    log Γ(ν/2) - log Γ(ν₀/2) + ½ log(κ₀/κ) + ½ν₀ log(ν₀σ₀²) - ½ν log(ν₀σ₀² + q - s²/κ) - ½L log π,

with κ = κ₀ + L and ν = ν₀ + L. The diagonal is left out, and a symmetric matrix counts each pair
once. Every node's sums over every parcel are kept, so only an accepted move reads whole rows.
"""

import math
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import add_rows
from bidsapp.graph.parcel_model import gather, join_gain, transfer
from bidsapp.jit import as_index, implements, inner
from bidsapp.models.ddcrp.matrix import Connectivity, entry

# Blocks up to this size keep their log-gamma terms; the table then still fits in the cache.
_TABULATED = 1 << 15


class BlockPrior(NamedTuple):
    """`constants[L]` holds the terms that depend only on L, once they have been needed."""

    kappa: float
    nu: float
    variance: float
    constants: np.ndarray

    @classmethod
    def of(cls, kappa: float, nu: float, variance: float) -> "BlockPrior":
        return cls(float(kappa), float(nu), float(variance), np.full(_TABULATED, np.nan))


@inner
def _block(prior: BlockPrior, n_entries: int, total: float, squares: float) -> float:
    """Score one block from the number, sum and sum of squares of its entries."""
    if n_entries == 0:
        return 0.0
    nu, kappa = prior.nu + n_entries, prior.kappa + n_entries
    constant = prior.constants[n_entries] if n_entries < _TABULATED else np.nan
    if np.isnan(constant):
        constant = math.lgamma(nu / 2) - math.lgamma(prior.nu / 2) + np.log(prior.kappa / kappa) / 2
        constant += 0.5 * (prior.nu * np.log(prior.nu * prior.variance) - n_entries * np.log(np.pi))
        if n_entries < _TABULATED:
            prior.constants[n_entries] = constant
    scatter = max(squares - total**2 / kappa, 0.0)
    return constant - nu / 2 * np.log(prior.nu * prior.variance + scatter)


@inner
def _inner_block(prior: BlockPrior, n_ways: int, size: int, total: float, squares: float) -> float:
    """Score a parcel with itself, given sums over ordered pairs."""
    share = n_ways / 2
    return _block(prior, size * (size - 1) * n_ways // 2, total * share, squares * share)


@inner
def log_likelihood(prior: BlockPrior, blocks: np.ndarray, sizes: np.ndarray) -> float:
    """Score parcels × ways × (sum, sum of squares) × parcels; the second way is the transpose."""
    result, n_ways = 0.0, blocks.shape[1]
    for a in range(len(sizes)):
        result += _inner_block(prior, n_ways, sizes[a], blocks[a, 0, 0, a], blocks[a, 0, 1, a])
        for way in range(n_ways):
            for b in range(a):
                result += _block(
                    prior, sizes[a] * sizes[b], blocks[a, way, 0, b], blocks[a, way, 1, b]
                )
    return result


class BlockParcels(NamedTuple):
    """The blocks of a partition.

    `node_sums` is nodes × ways × (sum, sum of squares) × slots, and `blocks` the same with slots
    for nodes. `piece` is the current piece's row of `blocks` once it is out of its parcel. `within`
    holds its two inner sums, and the score of all its blocks when it stands alone.
    """

    matrix: Connectivity
    prior: BlockPrior
    node_sums: np.ndarray
    blocks: np.ndarray
    sizes: np.ndarray
    piece: np.ndarray
    within: np.ndarray

    @classmethod
    def of(
        cls, matrix: Connectivity, prior: BlockPrior, labels: np.ndarray, n_slots: int
    ) -> "BlockParcels":
        node_sums = matrix.node_sums(labels, n_slots)
        blocks = np.zeros((n_slots, *node_sums.shape[1:]))
        add_rows(node_sums.reshape(len(labels), -1), labels, blocks.reshape(n_slots, -1))
        sizes = np.bincount(labels, minlength=n_slots)
        return cls(matrix, prior, node_sums, blocks, sizes, np.empty(blocks.shape[1:]), np.empty(3))

    def log_likelihood(self) -> float:
        return log_likelihood(self.prior, self.blocks, self.sizes)


@implements(gather, BlockParcels)
def _gather(model: BlockParcels, piece: np.ndarray, home: int) -> None:
    """Sum the piece's rows of `node_sums`, and score its blocks as a parcel of its own."""
    n_ways, n_piece, flat = len(model.piece), len(piece), model.piece.reshape(-1)
    flat[:] = 0
    for node in piece:
        row = model.node_sums[node].reshape(-1)
        for j in range(len(flat)):
            flat[j] += row[j]
    total, squares = model.piece[0, 0, home], model.piece[0, 1, home]
    if n_piece < model.sizes[home]:
        total = squares = 0.0
        for i in range(n_piece):
            for j in range(i if n_ways == 1 else n_piece):
                value = entry(model.matrix, piece[i], piece[j]) if i != j else 0.0
                total += value
                squares += value * value
        total, squares = total * (3 - n_ways), squares * (3 - n_ways)
    alone = _inner_block(model.prior, n_ways, n_piece, total, squares)
    for way in range(n_ways):
        sums = model.piece[way]
        sums[0, home] -= total
        sums[1, home] -= squares
        for k in range(len(model.sizes)):
            size = model.sizes[k] - (n_piece if k == home else 0)
            alone += _block(model.prior, n_piece * size, sums[0, k], sums[1, k])
    model.within[0], model.within[1], model.within[2] = total, squares, alone


@inner
def _without_piece(model: BlockParcels, home: int, a: int, way: int, moment: int, b: int) -> float:
    """Return a sum of block (a, b) once the piece has left its parcel."""
    value = model.blocks[a, way, moment, b]
    if a == home:
        value -= model.piece[way, moment, b]
    if b == home:
        value -= model.piece[len(model.piece) - 1 - way, moment, a]
    return value - model.within[moment] if a == home and b == home else value


@implements(join_gain, BlockParcels)
def _join_gain(model: BlockParcels, n_piece: int, home: int, target: int) -> float:
    """Rescore the row and column of blocks that `target` has."""
    prior, piece, n_ways = model.prior, model.piece, len(model.piece)
    n_target = model.sizes[target] - (n_piece if target == home else 0)
    total = _without_piece(model, home, target, 0, 0, target)
    squares = _without_piece(model, home, target, 0, 1, target)
    gain = -model.within[2] - _inner_block(prior, n_ways, n_target, total, squares)
    total += model.within[0] + piece[0, 0, target] + piece[n_ways - 1, 0, target]
    squares += model.within[1] + piece[0, 1, target] + piece[n_ways - 1, 1, target]
    gain += _inner_block(prior, n_ways, n_target + n_piece, total, squares)
    for way in range(n_ways):
        for k in range(len(model.sizes)):
            size = model.sizes[k] - (n_piece if k == home else 0)
            if size > 0 and k != target:
                total = _without_piece(model, home, target, way, 0, k)
                squares = _without_piece(model, home, target, way, 1, k)
                gain -= _block(prior, n_target * size, total, squares)
                total, squares = total + piece[way, 0, k], squares + piece[way, 1, k]
                gain += _block(prior, (n_target + n_piece) * size, total, squares)
    return gain


@implements(transfer, BlockParcels)
def _transfer(model: BlockParcels, piece: np.ndarray, home: int, target: int) -> None:
    """Update `blocks`, and every node's sums over the two parcels."""
    blocks, n_ways = model.blocks, len(model.piece)
    for way in range(n_ways):
        for moment in range(2):
            for slot, sign in ((home, -1.0), (target, 1.0)):
                blocks[slot, way, moment, slot] += sign * model.within[moment]
                for k in range(len(model.sizes)):
                    blocks[slot, way, moment, k] += sign * model.piece[way, moment, k]
                    blocks[k, n_ways - 1 - way, moment, slot] += sign * model.piece[way, moment, k]
        # A matrix is read along its rows where its symmetry allows.
        along_rows = way == n_ways - 1
        for other in range(len(model.node_sums)):
            total = squares = 0.0
            for node in piece:
                if node != other:
                    row, column = (as_index(node), other) if along_rows else (other, as_index(node))
                    value = entry(model.matrix, row, column)
                    total += value
                    squares += value * value
            sums = model.node_sums[other, way]
            sums[0, home] -= total
            sums[0, target] += total
            sums[1, home] -= squares
            sums[1, target] += squares
