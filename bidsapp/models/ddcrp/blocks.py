"""Blocks of a connectivity matrix, each with its own mean and variance (Baldassano 2015, Eq. 2).

A *block* holds the entries from one parcel to another, or to itself. Under a Normal-Inverse-χ²
prior (0, κ₀, ν₀, σ₀²), a block of L entries with sum s and sum of squares q scores

    log Γ(ν/2) - log Γ(ν₀/2) + ½ log(κ₀/κ) + ½ν₀ log(ν₀σ₀²) - ½ν log(ν₀σ₀² + q - s²/κ) - ½L log π,

with κ = κ₀ + L and ν = ν₀ + L. The diagonal is left out, and a symmetric matrix counts each pair
once. Every node's sums over every parcel are kept, so only an accepted move reads whole rows.

Those arrays have an axis of *directions*: the matrix and, unless it is symmetric, its transpose.
They also have an axis of two *moments*: the sum, and the sum of squares.
"""

import math
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import add_rows
from bidsapp.graph.parcel_model import gather, join_gain, transfer
from bidsapp.jit import as_index, implements, inner
from bidsapp.models.ddcrp.matrix import SQUARES, SUM, Connectivity, entry

# Blocks up to this size keep their log-gamma terms; the table then still fits in the cache.
_TABULATED = 1 << 15


class BlockPrior(NamedTuple):
    """The hyperparameters of every block.

    Attributes
    ----------
    kappa, nu, variance
        κ₀, ν₀ and σ₀², for z-scored entries.
    constants : (_TABULATED,) array
        At L, the terms of the score that depend only on L; NaN until they are needed.
    """

    kappa: float
    nu: float
    variance: float
    constants: np.ndarray

    @classmethod
    def of(cls, kappa: float, nu: float, variance: float) -> "BlockPrior":
        """Take κ₀, ν₀ and σ₀², and start an empty table."""
        return cls(
            kappa=float(kappa),
            nu=float(nu),
            variance=float(variance),
            constants=np.full(_TABULATED, np.nan),
        )


@inner
def _block(prior: BlockPrior, n_entries: int, total: float, squares: float) -> float:
    """Score under `prior` a block of `n_entries`, given their `total` and sum of `squares`."""
    if n_entries == 0:
        return 0.0
    nu = prior.nu + n_entries
    kappa = prior.kappa + n_entries
    constant = np.nan
    if n_entries < _TABULATED:
        constant = prior.constants[n_entries]
    if np.isnan(constant):
        constant = math.lgamma(nu / 2) - math.lgamma(prior.nu / 2) + np.log(prior.kappa / kappa) / 2
        constant += 0.5 * (prior.nu * np.log(prior.nu * prior.variance) - n_entries * np.log(np.pi))
        if n_entries < _TABULATED:
            prior.constants[n_entries] = constant
    scatter = max(squares - total**2 / kappa, 0.0)
    return constant - nu / 2 * np.log(prior.nu * prior.variance + scatter)


@inner
def _diagonal_block(
    prior: BlockPrior, n_directions: int, size: int, total: float, squares: float
) -> float:
    """Score the block of a parcel of `size` nodes with itself.

    `total` and `squares` are sums over ordered pairs. Of a symmetric matrix, whose `n_directions`
    is 1, only half of those count.
    """
    share = n_directions / 2
    n_entries = size * (size - 1) * n_directions // 2
    return _block(prior, n_entries, total * share, squares * share)


@inner
def log_likelihood(prior: BlockPrior, blocks: np.ndarray, sizes: np.ndarray) -> float:
    """Sum the scores of all blocks.

    Parameters
    ----------
    prior
        The hyperparameters.
    blocks : (n_parcels, n_directions, 2, n_parcels) array
        The moments of each block.
    sizes : (n_parcels,) array
        Each parcel's number of nodes.
    """
    result = 0.0
    n_directions = blocks.shape[1]
    for a in range(len(sizes)):
        total = blocks[a, 0, SUM, a]
        squares = blocks[a, 0, SQUARES, a]
        result += _diagonal_block(prior, n_directions, sizes[a], total, squares)
        for direction in range(n_directions):
            for b in range(a):
                total = blocks[a, direction, SUM, b]
                squares = blocks[a, direction, SQUARES, b]
                result += _block(prior, sizes[a] * sizes[b], total, squares)
    return result


class BlockParcels(NamedTuple):
    """The blocks of a partition; a parcel model in the sense of `graph/parcel_model.py`.

    Attributes
    ----------
    matrix, prior
        The data, and the hyperparameters.
    node_sums : (n_nodes, n_directions, 2, n_slots) float32 array
        The moments of each node's entries with each parcel.
    blocks : (n_slots, n_directions, 2, n_slots) array
        Their sums over each parcel's nodes.
    sizes : (n_slots,) array
        Each parcel's number of nodes.
    piece : (n_directions, 2, n_slots) array
        The current piece's row of `blocks`, once it is out of its parcel.
    piece_within : (2,) array
        The moments of the piece with itself, over ordered pairs.
    piece_score : (1,) array
        The score of all the piece's blocks, as a parcel of its own.
    """

    matrix: Connectivity
    prior: BlockPrior
    node_sums: np.ndarray
    blocks: np.ndarray
    sizes: np.ndarray
    piece: np.ndarray
    piece_within: np.ndarray
    piece_score: np.ndarray

    @classmethod
    def of(
        cls, matrix: Connectivity, prior: BlockPrior, labels: np.ndarray, n_slots: int
    ) -> "BlockParcels":
        """Sum `matrix` over each node's `labels`, with room for `n_slots` parcels."""
        node_sums = matrix.node_sums(labels, n_slots)
        row_shape = node_sums.shape[1:]
        blocks = np.zeros((n_slots, *row_shape))
        add_rows(node_sums.reshape(len(labels), -1), labels, blocks.reshape(n_slots, -1))
        return cls(
            matrix=matrix,
            prior=prior,
            node_sums=node_sums,
            blocks=blocks,
            sizes=np.bincount(labels, minlength=n_slots),
            piece=np.empty(row_shape),
            piece_within=np.empty(2),
            piece_score=np.empty(1),
        )

    def log_likelihood(self) -> float:
        """Return the sum of the blocks' scores."""
        return log_likelihood(self.prior, self.blocks, self.sizes)


@implements(gather, BlockParcels)
def _gather(model: BlockParcels, piece: np.ndarray, source: int) -> None:
    """Sum and score the blocks of the nodes in `piece`, as if they had left slot `source`."""
    n_directions = len(model.piece)
    n_piece = len(piece)
    piece_row = model.piece.reshape(-1)
    piece_row[:] = 0
    for node in piece:
        row = model.node_sums[node].reshape(-1)
        for j in range(len(piece_row)):
            piece_row[j] += row[j]

    # The piece with itself. Unless it is a whole parcel, its entries have to be read.
    total = model.piece[0, SUM, source]
    squares = model.piece[0, SQUARES, source]
    if n_piece < model.sizes[source]:
        total = 0.0
        squares = 0.0
        for i in range(n_piece):
            # Of a symmetric matrix, one triangle is read and then doubled.
            n_columns = i if n_directions == 1 else n_piece
            for j in range(n_columns):
                value = entry(model.matrix, piece[i], piece[j]) if i != j else 0.0
                total += value
                squares += value * value
        n_copies = 2 // n_directions
        total *= n_copies
        squares *= n_copies
    piece_score = _diagonal_block(model.prior, n_directions, n_piece, total, squares)

    # The piece with every parcel, and with the rest of its source.
    for direction in range(n_directions):
        sums = model.piece[direction]
        sums[SUM, source] -= total
        sums[SQUARES, source] -= squares
        for slot in range(len(model.sizes)):
            size = model.sizes[slot]
            if slot == source:
                size -= n_piece
            piece_score += _block(model.prior, n_piece * size, sums[SUM, slot], sums[SQUARES, slot])
    model.piece_within[SUM] = total
    model.piece_within[SQUARES] = squares
    model.piece_score[0] = piece_score


@inner
def _without_piece(
    model: BlockParcels, source: int, a: int, direction: int, moment: int, b: int
) -> float:
    """Return `model.blocks[a, direction, moment, b]` once the piece has left slot `source`."""
    value = model.blocks[a, direction, moment, b]
    if a == source:
        value -= model.piece[direction, moment, b]
    if b == source:
        reverse = len(model.piece) - 1 - direction
        value -= model.piece[reverse, moment, a]
    if a == source and b == source:
        value -= model.piece_within[moment]
    return value


@implements(join_gain, BlockParcels)
def _join_gain(model: BlockParcels, n_piece: int, source: int, target: int) -> float:
    """Return the gain if the piece joins slot `target`, by rescoring its row and column of blocks.

    The piece has `n_piece` nodes, which `model.blocks` still counts in slot `source`.
    """
    prior = model.prior
    piece = model.piece
    n_directions = len(piece)
    n_target = model.sizes[target]
    if target == source:
        n_target -= n_piece

    # The target with itself. It gains the entries within the piece, from it, and to it.
    total = _without_piece(model, source, target, 0, SUM, target)
    squares = _without_piece(model, source, target, 0, SQUARES, target)
    gain = -model.piece_score[0] - _diagonal_block(prior, n_directions, n_target, total, squares)
    reverse = n_directions - 1
    within = model.piece_within
    total += within[SUM] + piece[0, SUM, target] + piece[reverse, SUM, target]
    squares += within[SQUARES] + piece[0, SQUARES, target] + piece[reverse, SQUARES, target]
    gain += _diagonal_block(prior, n_directions, n_target + n_piece, total, squares)

    # The target with every other parcel.
    for direction in range(n_directions):
        for slot in range(len(model.sizes)):
            size = model.sizes[slot]
            if slot == source:
                size -= n_piece
            if size > 0 and slot != target:
                total = _without_piece(model, source, target, direction, SUM, slot)
                squares = _without_piece(model, source, target, direction, SQUARES, slot)
                gain -= _block(prior, n_target * size, total, squares)
                total += piece[direction, SUM, slot]
                squares += piece[direction, SQUARES, slot]
                gain += _block(prior, (n_target + n_piece) * size, total, squares)
    return gain


@implements(transfer, BlockParcels)
def _transfer(model: BlockParcels, piece: np.ndarray, source: int, target: int) -> None:
    """Move the nodes in `piece` from slot `source` to `target`, in `blocks` and `node_sums`."""
    blocks = model.blocks
    n_directions = len(model.piece)
    for direction in range(n_directions):
        reverse = n_directions - 1 - direction
        for moment in range(2):
            for slot, sign in ((source, -1.0), (target, 1.0)):
                blocks[slot, direction, moment, slot] += sign * model.piece_within[moment]
                for k in range(len(model.sizes)):
                    blocks[slot, direction, moment, k] += sign * model.piece[direction, moment, k]
                    blocks[k, reverse, moment, slot] += sign * model.piece[direction, moment, k]

        # Every node's sums over the two parcels change by its entries with the piece. A matrix is
        # read along the piece's rows where its symmetry allows.
        along_rows = direction == n_directions - 1
        for other in range(len(model.node_sums)):
            total = 0.0
            squares = 0.0
            for node in piece:
                if node != other:
                    if along_rows:
                        row, column = as_index(node), other
                    else:
                        row, column = other, as_index(node)
                    value = entry(model.matrix, row, column)
                    total += value
                    squares += value * value
            sums = model.node_sums[other, direction]
            sums[SUM, source] -= total
            sums[SUM, target] += total
            sums[SQUARES, source] -= squares
            sums[SQUARES, target] += squares
