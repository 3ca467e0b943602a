"""Split-merge moves: restricted Gibbs (Jain and Neal 2004) and sequential (Dahl 2005).

Nodes are allocated by the likelihood's `plug_in` approximation. The acceptance test is exact.
"""

import math

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.parcel_model import gather, move_piece
from bidsapp.jit import as_index, inner, kernel
from bidsapp.models.likelihoods.additive import SummedParcels, plug_in, score, score_with
from bidsapp.models.mixture.prior import PartitionPrior

# Restricted Gibbs scans before the proposal; more raise the acceptance rate little.
_LAUNCH_SCANS = 2


@inner
def _log_split_prior(prior: PartitionPrior, n_first: int, n_second: int, n_if_merged: int) -> float:
    """Return the prior's log odds of two parcels against their union."""
    apart = math.lgamma(n_first + prior.offset) + math.lgamma(n_second + prior.offset)
    together = math.lgamma(n_first + n_second + prior.offset) + math.lgamma(1 + prior.offset)
    return np.log(prior.alpha - prior.offset * n_if_merged) + apart - together


@inner
def _merge_gain(
    model: SummedParcels, prior: PartitionPrior, first: int, second: int, n_parcels: int
) -> float:
    """Return the rise in the log posterior, without the field, from merging two slots."""
    joined = score_with(
        model.likelihood, model.totals[first], model.totals[second], 1.0, model.piece[1]
    )
    odds = _log_split_prior(prior, model.sizes[first], model.sizes[second], n_parcels - 1)
    return joined - model.scores[first] - model.scores[second] - odds


@inner
def _count_border(graph: Graph, labels: np.ndarray, piece: np.ndarray, parcel: int) -> int:
    """Count the edges from the nodes in `piece` to `parcel`."""
    count = 0
    for node in piece:
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            count += labels[other] == parcel
    return count


@inner
def _shift(
    model: SummedParcels, trial: np.ndarray, sizes: np.ndarray, node: int, side: int, sign: int
) -> None:
    """Add a node to (`sign` 1) or take it from (-1) one `side` of `trial`, a row of statistics."""
    total, row = trial[side], model.statistics[node]
    for j in range(len(total)):
        total[j] += sign * np.float64(row[j])
    sizes[side] += sign


@inner
def _scan(
    model: SummedParcels,
    prior: PartitionPrior,
    nodes: np.ndarray,
    sides: np.ndarray,
    uniforms: np.ndarray,
    trial: np.ndarray,
    sizes: np.ndarray,
) -> float:
    """Allocate all but the first two `nodes` in turn; return the log probability of the choices.

    `sides` and `uniforms` are aligned with `nodes`. Side -1 is not allocated yet. A uniform of -1
    forces the second side, and one of 2 the first. `sizes` and the first two rows of `trial`
    (4 × statistics) describe the two sides; the other two are scratch for their weights.
    """
    log_chance, changed = 0.0, as_index(-1)
    for position in range(2, len(nodes)):
        node = as_index(nodes[position])
        old, row = sides[position], model.statistics[node]
        if old >= 0:
            _shift(model, trial, sizes, node, old, as_index(-1))
        for side in range(2):
            if changed < 0 or side in (old, changed):
                plug_in(model.likelihood, trial[side], trial[2 + side])
        odds = np.log((sizes[1] + prior.offset) / (sizes[0] + prior.offset))
        first, second = trial[2], trial[3]
        for j in range(len(row)):
            odds += (second[j] - first[j]) * row[j]
        changed = new = sides[position] = as_index(uniforms[position] < 1 / (1 + np.exp(-odds)))
        log_chance -= np.logaddexp(0.0, -odds if new else odds)
        _shift(model, trial, sizes, node, new, as_index(1))
    return log_chance


@kernel
def _attempt(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    nodes: np.ndarray,
    uniforms: np.ndarray,
    log_uniform: float,
    n_parcels: int,
) -> int:
    """Try to split or merge the parcels of the first two `nodes`; return the change in number.

    `nodes` are all those of their parcels, and `uniforms` is scans × nodes. With one scan, nodes
    are allocated sequentially. With more, the first allocates them at random and the others are
    restricted Gibbs scans. `log_uniform` decides the acceptance.
    """
    first, second = as_index(labels[nodes[0]]), as_index(labels[nodes[1]])
    trial = np.zeros((4, model.totals.shape[1]))
    sizes, sides = np.zeros(2, np.int64), np.full(len(nodes), -1, np.int64)
    for position in range(len(nodes) if len(uniforms) > 1 else 2):
        sides[position] = position if position < 2 else uniforms[0, position] < 0.5
        _shift(model, trial, sizes, as_index(nodes[position]), sides[position], as_index(1))
    for scan in range(1, len(uniforms) - 1):
        _scan(model, prior, nodes, sides, uniforms[scan], trial, sizes)
    if first != second:
        for position in range(len(nodes)):
            uniforms[-1, position] = -1 if labels[nodes[position]] == second else 2
    log_proposal = _scan(model, prior, nodes, sides, uniforms[-1], trial, sizes)

    if first != second:
        log_ratio = _merge_gain(model, prior, first, second, n_parcels) + log_proposal
        target = first
    else:
        log_ratio = score(model.likelihood, trial[0]) + score(model.likelihood, trial[1])
        log_ratio -= model.scores[first] + log_proposal
        log_ratio += _log_split_prior(prior, sizes[0], sizes[1], n_parcels)
        target = 0
        while model.sizes[target] > 0:
            target += 1
    piece, n_piece = np.empty(sizes[1], np.int32), 0
    for position in range(len(nodes)):
        if sides[position] == 1:
            piece[n_piece] = nodes[position]
            n_piece += 1
    labels[piece] = -1
    field = prior.smoothness * _count_border(prior.graph, labels, piece, first)
    labels[piece] = second
    if log_uniform >= log_ratio + (-field if first == second else field):
        return 0
    gather(model, piece, second)
    move_piece(model, labels, piece, second, target)
    return 1 if first == second else -1


def split_merge(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    n_proposals: int,
    sequential: bool,
    rng: np.random.Generator,
) -> None:
    """Propose splits and merges of the parcels of random pairs of nodes, in place."""
    n_parcels, n_nodes = int(np.count_nonzero(model.sizes)), len(labels)
    starts = rng.integers(n_nodes, size=n_proposals)
    steps = rng.integers(1, max(n_nodes, 2), n_proposals)
    for i, j, log_uniform in zip(
        starts, (starts + steps) % n_nodes, np.log(rng.random(n_proposals)), strict=True
    ):
        first, second = int(labels[i]), int(labels[j])
        if first == second:
            hopeless = n_parcels == len(model.sizes)
        else:
            # The reverse proposal's probability is at most 1, so most merges fail without it.
            # The full test below uses the same uniform draw.
            gain = _merge_gain(model, prior, first, second, n_parcels)
            if prior.smoothness:
                piece = np.flatnonzero(labels == second).astype(np.int32)
                gain += prior.smoothness * _count_border(prior.graph, labels, piece, first)
            hopeless = n_parcels <= prior.fewest or log_uniform >= gain
        if not hopeless:
            inside = (labels == first) | (labels == second)
            inside[i] = inside[j] = False
            nodes = np.concatenate([(i, j), rng.permutation(np.flatnonzero(inside))])
            uniforms = rng.random((1 if sequential else _LAUNCH_SCANS + 2, len(nodes)))
            n_parcels += _attempt(model, prior, labels, nodes, uniforms, log_uniform, n_parcels)


@inner
def _merge_greedily(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    n_parcels: int,
    piece: np.ndarray,
) -> int:
    """Make the merges of `merge_greedily`; `piece` is scratch, with one entry per node."""
    n_merged = 0
    for home in range(len(model.sizes)):
        best, best_gain = home, 0.0
        may_go = model.sizes[home] > 0 and n_parcels - n_merged > prior.fewest
        for other in range(len(model.sizes) if may_go else 0):
            if other != home and model.sizes[other] > 0:
                gain = _merge_gain(model, prior, home, other, n_parcels - n_merged)
                if gain > best_gain:
                    best, best_gain = other, gain
        if best != home:
            n_piece = 0
            for node in range(len(labels)):
                if labels[node] == home:
                    piece[n_piece] = node
                    n_piece += 1
            gather(model, piece[:n_piece], home)
            move_piece(model, labels, piece[:n_piece], home, best)
            n_merged += 1
    return n_merged


def merge_greedily(model: SummedParcels, prior: PartitionPrior, labels: np.ndarray) -> int:
    """Merge each parcel into the one that raises the posterior most, if any; return how many.

    The Potts field, which could only add to a merge's gain, is left out.
    """
    piece = np.empty(len(labels), np.int32)
    return _merge_greedily(model, prior, labels, int(np.count_nonzero(model.sizes)), piece)
