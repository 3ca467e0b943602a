"""Split-merge moves: restricted Gibbs (Jain and Neal 2004) and sequential (Dahl 2005).

Two random nodes are the *anchors*. If they share a parcel, a split is proposed: its other nodes are
allocated to the *side* of the first anchor (0) or of the second (1). If not, a merge is proposed.
Nodes are allocated by the likelihood's `plug_in` approximation. The acceptance test is exact.

The functions here share these arguments:

model
    The parcels' sums and scores, which are updated in place.
prior
    The prior on partitions.
labels : (n_nodes,) int32 array
    Each node's slot, updated in place.
n_parcels
    The number of slots in use.
trial : (4, n_statistics) array
    The sum of the statistics on either side, then scratch for either side's `plug_in` weights.
side_sizes : (2,) array
    The number of nodes on either side.
"""

import math

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.parcel_model import gather, move_piece
from bidsapp.jit import as_index, inner, kernel
from bidsapp.models.likelihoods.additive import SummedParcels, plug_in, score, score_with
from bidsapp.models.mixture.prior import PartitionPrior

# Restricted Gibbs scans before the proposal's own, which makes three in all, as in the thesis.
_LAUNCH_SCANS = 2
# In place of a uniform draw, these lie over or under any probability, and so force a node's side.
_FORCES_FIRST_SIDE = 2.0
_FORCES_SECOND_SIDE = -1.0


@inner
def _log_split_prior(prior: PartitionPrior, n_first: int, n_second: int, n_if_merged: int) -> float:
    """Return the prior's log odds of two parcels against their union, without the field.

    They have `n_first` and `n_second` nodes. With their union, there are `n_if_merged` parcels.
    """
    apart = math.lgamma(n_first + prior.offset) + math.lgamma(n_second + prior.offset)
    together = math.lgamma(n_first + n_second + prior.offset) + math.lgamma(1 + prior.offset)
    return np.log(prior.alpha - prior.offset * n_if_merged) + apart - together


@inner
def _merge_gain(
    model: SummedParcels, prior: PartitionPrior, first: int, second: int, n_parcels: int
) -> float:
    """Return the rise in the log posterior from merging slots `first` and `second`.

    The Potts field is left out.
    """
    merged_score = score_with(
        model.likelihood, model.totals[first], model.totals[second], 1.0, model.piece[1]
    )
    log_odds = _log_split_prior(prior, model.sizes[first], model.sizes[second], n_parcels - 1)
    return merged_score - model.scores[first] - model.scores[second] - log_odds


@inner
def _count_border(graph: Graph, labels: np.ndarray, piece: np.ndarray, parcel: int) -> int:
    """Count the edges of `graph` from the nodes in `piece` to those with the label `parcel`."""
    count = 0
    for node in piece:
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            count += int(labels[other] == parcel)
    return count


@inner
def _shift(
    model: SummedParcels, trial: np.ndarray, side_sizes: np.ndarray, node: int, side: int, sign: int
) -> None:
    """Add a `node` to a `side` (`sign` 1), or take it from there (`sign` -1)."""
    total = trial[side]
    row = model.statistics[node]
    for j in range(len(total)):
        total[j] += sign * np.float64(row[j])
    side_sizes[side] += sign


@inner
def _scan(
    model: SummedParcels,
    prior: PartitionPrior,
    nodes: np.ndarray,
    sides: np.ndarray,
    uniforms: np.ndarray,
    trial: np.ndarray,
    side_sizes: np.ndarray,
) -> float:
    """Draw the side of each node but the anchors; return the log probability of those choices.

    Parameters
    ----------
    nodes : (n_members,) array
        The two anchors, then the other nodes of their parcels.
    sides : (n_members,) array
        The side of each, or -1 if it is not allocated yet. Updated in place.
    uniforms : (n_members,) array
        The draw for each.
    """
    log_probability = 0.0
    # The side that the previous node joined; -1 at the start, when neither has its weights.
    last_side = as_index(-1)
    for position in range(2, len(nodes)):
        node = as_index(nodes[position])
        old_side = sides[position]
        row = model.statistics[node]
        if old_side >= 0:
            _shift(model, trial, side_sizes, node, old_side, as_index(-1))
        # Only a side that has lost or gained a node needs new weights.
        for side in range(2):
            if last_side < 0 or side in (old_side, last_side):
                plug_in(model.likelihood, trial[side], trial[2 + side])

        # The log odds of the second side against the first.
        log_odds = np.log((side_sizes[1] + prior.offset) / (side_sizes[0] + prior.offset))
        first_weights = trial[2]
        second_weights = trial[3]
        for j in range(len(row)):
            log_odds += (second_weights[j] - first_weights[j]) * row[j]
        second_probability = 1 / (1 + np.exp(-log_odds))
        new_side = as_index(uniforms[position] < second_probability)
        sides[position] = new_side
        last_side = new_side
        log_odds_against = -log_odds if new_side == 1 else log_odds
        log_probability -= np.logaddexp(0.0, log_odds_against)
        _shift(model, trial, side_sizes, node, new_side, as_index(1))
    return log_probability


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
    """Try to split or merge the anchors' parcels; return the change in the number of parcels.

    Parameters
    ----------
    nodes : (n_members,) array
        The two anchors, then the other nodes of their parcels. A split needs an empty slot.
    uniforms : (n_scans, n_members) array
        With one scan, nodes are allocated sequentially. With more, the first allocates them at
        random, and the others are restricted Gibbs scans. The last row may be overwritten.
    log_uniform
        The log of the draw that decides the acceptance.
    """
    first = as_index(labels[nodes[0]])
    second = as_index(labels[nodes[1]])
    is_merge = first != second

    # Make the state from which the last scan starts.
    trial = np.zeros((4, model.totals.shape[1]))
    side_sizes = np.zeros(2, np.int64)
    sides = np.full(len(nodes), -1, np.int64)
    is_sequential = len(uniforms) == 1
    for position in range(len(nodes)):
        if position < 2:
            sides[position] = position
        elif is_sequential:
            break
        else:
            sides[position] = int(uniforms[0, position] < 0.5)
        _shift(model, trial, side_sizes, as_index(nodes[position]), sides[position], as_index(1))
    for scan in range(1, len(uniforms) - 1):
        _scan(model, prior, nodes, sides, uniforms[scan], trial, side_sizes)

    # The last scan proposes a split. For a merge, it gives the probability of the reverse move.
    if is_merge:
        for position in range(len(nodes)):
            if labels[nodes[position]] == second:
                uniforms[-1, position] = _FORCES_SECOND_SIDE
            else:
                uniforms[-1, position] = _FORCES_FIRST_SIDE
    log_proposal = _scan(model, prior, nodes, sides, uniforms[-1], trial, side_sizes)

    if is_merge:
        log_ratio = _merge_gain(model, prior, first, second, n_parcels) + log_proposal
        target = first
    else:
        log_ratio = score(model.likelihood, trial[0]) + score(model.likelihood, trial[1])
        log_ratio -= model.scores[first] + log_proposal
        log_ratio += _log_split_prior(prior, side_sizes[0], side_sizes[1], n_parcels)
        target = 0
        while model.sizes[target] > 0:
            target += 1

    # The second side is the piece that would move.
    piece = np.empty(side_sizes[1], np.int32)
    n_piece = 0
    for position in range(len(nodes)):
        if sides[position] == 1:
            piece[n_piece] = nodes[position]
            n_piece += 1
    # Its labels are hidden for the count, so that the edges within it do not count in a split.
    labels[piece] = -1
    field = prior.smoothness * _count_border(prior.graph, labels, piece, first)
    labels[piece] = second
    if is_merge:
        log_ratio += field
    else:
        log_ratio -= field

    if log_uniform >= log_ratio:
        return 0
    gather(model, piece, second)
    move_piece(model, labels, piece, second, target)
    return -1 if is_merge else 1


def _merge_must_fail(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    first: int,
    second: int,
    n_parcels: int,
    log_uniform: float,
) -> bool:
    """Tell, without any scan, whether `_attempt` would reject slots `first` and `second` merging.

    The reverse proposal's probability is at most 1, so most merges fail even without it. The full
    test must use the same `log_uniform`.
    """
    if n_parcels <= prior.fewest:
        return True
    gain = _merge_gain(model, prior, first, second, n_parcels)
    if prior.smoothness:
        piece = np.flatnonzero(labels == second).astype(np.int32)
        gain += prior.smoothness * _count_border(prior.graph, labels, piece, first)
    return log_uniform >= gain


def split_merge(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    n_proposals: int,
    sequential: bool,
    rng: np.random.Generator,
) -> None:
    """Propose splits and merges of the parcels of random pairs of nodes, in place.

    Parameters
    ----------
    model, prior, labels
        See the top of this module.
    n_proposals
        The number of pairs.
    sequential
        Whether nodes are allocated sequentially, or else by restricted Gibbs scans.
    rng
        The chain's generator.
    """
    n_nodes = len(labels)
    n_parcels = int(np.count_nonzero(model.sizes))
    # Restricted Gibbs adds the random allocation and the launch scans to the proposal's scan.
    n_scans = 1 if sequential else _LAUNCH_SCANS + 2

    first_anchors = rng.integers(n_nodes, size=n_proposals)
    offsets = rng.integers(1, max(n_nodes, 2), n_proposals)
    second_anchors = (first_anchors + offsets) % n_nodes
    log_uniforms = np.log(rng.random(n_proposals))
    for i, j, log_uniform in zip(first_anchors, second_anchors, log_uniforms, strict=True):
        first = int(labels[i])
        second = int(labels[j])
        if first == second:
            # A split needs an empty slot.
            must_fail = n_parcels == len(model.sizes)
        else:
            must_fail = _merge_must_fail(
                model, prior, labels, first, second, n_parcels, log_uniform
            )
        if must_fail:
            continue
        is_other_member = (labels == first) | (labels == second)
        is_other_member[i] = False
        is_other_member[j] = False
        other_members = rng.permutation(np.flatnonzero(is_other_member))
        nodes = np.concatenate([(i, j), other_members])
        uniforms = rng.random((n_scans, len(nodes)))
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
    for source in range(len(model.sizes)):
        if model.sizes[source] == 0 or n_parcels - n_merged <= prior.fewest:
            continue
        target = source
        best_gain = 0.0
        for other in range(len(model.sizes)):
            if other != source and model.sizes[other] > 0:
                gain = _merge_gain(model, prior, source, other, n_parcels - n_merged)
                if gain > best_gain:
                    target = other
                    best_gain = gain
        if target == source:
            continue
        n_piece = 0
        for node in range(len(labels)):
            if labels[node] == source:
                piece[n_piece] = node
                n_piece += 1
        gather(model, piece[:n_piece], source)
        move_piece(model, labels, piece[:n_piece], source, target)
        n_merged += 1
    return n_merged


def merge_greedily(model: SummedParcels, prior: PartitionPrior, labels: np.ndarray) -> int:
    """Merge each parcel into the one that raises the posterior most, if any; return how many.

    `model` and `labels` change in place. The Potts field of `prior`, which could only add to a
    merge's gain, is left out.
    """
    n_parcels = int(np.count_nonzero(model.sizes))
    piece = np.empty(len(labels), np.int32)
    return _merge_greedily(model, prior, labels, n_parcels, piece)
