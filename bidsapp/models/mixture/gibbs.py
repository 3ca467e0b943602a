"""Collapsed Gibbs sampling for mixtures of any additive likelihood (thesis, section 3.4).

Scoring every parcel exactly for every node is what makes these models slow. Here all are screened
approximately (`screening.py`), the few that matter are scored exactly, and a Metropolis-Hastings
test corrects for the rest. So the chain is exact.

The functions here share these arguments:

model
    The parcels' sums and scores, which are updated in place. Its slots bound the number of parcels.
prior
    The prior on partitions.
labels : (n_nodes,) int32 array
    Each node's slot, updated in place.
greedy
    Whether each node takes its best label, in place of a random one.
n_exact
    The most rivals for a node that are scored exactly before the proposal is drawn.
screen, scratch
    Working arrays. The *current node* is `scratch.piece[0]`.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.graph.parcel_model import draw_index, gather
from bidsapp.jit import as_index, inner, kernel
from bidsapp.models.likelihoods.additive import SummedParcels, score_with, transfer_scored
from bidsapp.models.mixture.prior import PartitionPrior
from bidsapp.models.mixture.screening import IMPOSSIBLE, Screen, draw_roughly, highest, screened

# Parcels within this many nats of the best are rivals; the approximation errs by less.
_CLOSE = np.float32(25)
# With more rivals than this, exact scores cost more than the rejections that they save.
N_SCORED_EXACTLY = 6
# The parcels that a pruned sweep offers a node on average, beside those around it.
N_OFFERED = 40
# A block is left out of the parcels that screen it, so it is a small share of the nodes.
_FEWEST_BLOCKS = 128
# A block's scores should stay in the processor's cache.
_LARGEST_BLOCK = 1024
# In nats. A greedy move must gain more than rounding error could.
_LEAST_GREEDY_GAIN = 1e-6


class _Scratch(NamedTuple):
    """The working arrays of a sweep.

    Attributes
    ----------
    changed_score : (n_slots,) array
        Each slot's score once a node has joined or left it.
    scored_node : (n_slots,) array
        The node for which that was computed.
    unscreened : (n_slots,) array
        Starts with the slots that only the block's nodes have held, which have no screened score.
    proposal : (n_slots + 1,) float32 array
        The current node's weight for each slot, and for a new parcel.
    piece : (1,) array
        The current node.
    """

    changed_score: np.ndarray
    scored_node: np.ndarray
    unscreened: np.ndarray
    proposal: np.ndarray
    piece: np.ndarray

    @classmethod
    def of(cls, n_slots: int) -> "_Scratch":
        return cls(
            changed_score=np.empty(n_slots),
            scored_node=np.full(n_slots, -1),
            unscreened=np.empty(n_slots, np.int64),
            proposal=np.empty(n_slots + 1, np.float32),
            piece=np.empty(1, np.int32),
        )


@inner
def _log_weight(
    model: SummedParcels, prior: PartitionPrior, labels: np.ndarray, slot: int, scratch: _Scratch
) -> float:
    """Return the exact log weight of the current node in a `slot` that has other nodes.

    That is the Potts field's term, the gain in score, and the log of the prior's weight.
    """
    node = scratch.piece[0]
    field = 0.0
    for other in prior.graph.indices[prior.graph.indptr[node] : prior.graph.indptr[node + 1]]:
        is_in_slot = labels[other] == slot
        field += prior.smoothness * is_in_slot
    # In the node's present parcel, it is the score without the node that is unknown.
    is_member = slot == labels[node]
    sign = -1.0 if is_member else 1.0
    if scratch.scored_node[slot] != node:
        scratch.scored_node[slot] = node
        scratch.changed_score[slot] = score_with(
            model.likelihood, model.totals[slot], model.piece[0], sign, model.piece[1]
        )
    gain = sign * (scratch.changed_score[slot] - model.scores[slot])
    n_others = model.sizes[slot] - int(is_member)
    return field + gain + np.log(n_others + prior.offset)


@inner
def _move(model: SummedParcels, labels: np.ndarray, target: int, scratch: _Scratch) -> None:
    """Move the current node to slot `target`, with the scores that `_log_weight` has found."""
    node = scratch.piece[0]
    source = as_index(labels[node])
    target_score = model.piece_score[0]
    if model.sizes[target] > 0:
        target_score = scratch.changed_score[target]
    source_score = scratch.changed_score[source]
    transfer_scored(model, len(scratch.piece), source, target, source_score, target_score)
    model.sizes[source] -= 1
    model.sizes[target] += 1
    labels[node] = target


@inner
def _propose(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    screened_scores: np.ndarray,
    unscreened: np.ndarray,
    n_exact: int,
    proposal: np.ndarray,
    scratch: _Scratch,
) -> np.float32:
    """Fill in the current node's log weights, and return the highest.

    They depend only on the other nodes' labels, which the Metropolis-Hastings test relies on.

    Parameters
    ----------
    screened_scores : (n_screened,) array
        The node's approximate log weights in the first slots.
    unscreened : array of slots
        Those that have no such score, and so are scored exactly.
    proposal : (n_used + 1,) float32 array
        The output, for the slots up to the last in use. The entry after them, for a new parcel, is
        already there.
    """
    node = scratch.piece[0]
    for slot in range(len(screened_scores)):
        proposal[slot] = screened_scores[slot]
    proposal[len(screened_scores) : -1] = IMPOSSIBLE
    for other in prior.graph.indices[prior.graph.indptr[node] : prior.graph.indptr[node + 1]]:
        proposal[labels[other]] += prior.smoothness
    for slot in unscreened:
        n_others = model.sizes[slot] - int(slot == labels[node])
        if n_others > 0:
            proposal[slot] = _log_weight(model, prior, labels, slot, scratch)

    best = highest(proposal)
    # Counted in 32 bits, as wide as the weights, so that the loop vectorises well.
    n_rivals = np.int32(0)
    for slot in range(len(proposal)):
        is_rival = proposal[slot] > best - _CLOSE
        n_rivals = np.int32(n_rivals + np.int32(is_rival))
    if n_rivals <= 1 or n_rivals > n_exact:
        return best
    for slot in range(len(proposal) - 1):
        if proposal[slot] > best - _CLOSE:
            proposal[slot] = _log_weight(model, prior, labels, slot, scratch)
    return highest(proposal)


@inner
def _redraw_block(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    block: np.ndarray,
    scores: np.ndarray,
    uniforms: np.ndarray,
    greedy: bool,
    n_exact: int,
    screen: Screen,
    scratch: _Scratch,
) -> int:
    """Redraw the label of each node of a block; return how many changed.

    Parameters
    ----------
    block : (block_size,) array
        The nodes.
    scores : (block_size, n_used) array
        Their `screened` scores, in the slots up to the last in use.
    uniforms : (n_nodes, 2) array
        For each node, one draw for the proposal and one for its test.
    """
    sizes = model.sizes
    n_used = scores.shape[1]
    n_parcels = 0
    n_unscreened = 0
    for slot in range(n_used):
        if sizes[slot] > 0:
            n_parcels += 1
            if screen.sizes[slot] == 0:
                scratch.unscreened[n_unscreened] = slot
                n_unscreened += 1

    n_moved = 0
    for position in range(len(block)):
        node = block[position]
        scratch.piece[0] = node
        source = as_index(labels[node])
        is_alone = sizes[source] == 1
        if is_alone and n_parcels <= prior.fewest:
            continue
        gather(model, scratch.piece, source)

        # Propose a slot. The choice after the last used one is a parcel of the node's own.
        new_parcel = n_used
        n_other_parcels = n_parcels - int(is_alone)
        new_prior_weight = 0.0
        if n_other_parcels < len(sizes):
            new_prior_weight = prior.alpha - prior.offset * n_other_parcels
        new_log_weight = np.log(new_prior_weight) + model.piece_score[0]
        proposal = scratch.proposal[: n_used + 1]
        proposal[new_parcel] = new_log_weight
        unscreened = scratch.unscreened[:n_unscreened]
        best = _propose(
            model, prior, labels, scores[position], unscreened, n_exact, proposal, scratch
        )
        if greedy:
            choice = as_index(np.argmax(proposal))
        else:
            choice = draw_roughly(proposal, best, uniforms[node, 0])
        current = new_parcel if is_alone else source
        if choice == current:
            continue

        # Test it with exact weights.
        if choice == new_parcel:
            gain = new_log_weight
        else:
            gain = _log_weight(model, prior, labels, choice, scratch)
        if is_alone:
            gain -= new_log_weight
        else:
            gain -= _log_weight(model, prior, labels, source, scratch)
        if greedy:
            threshold = _LEAST_GREEDY_GAIN
        else:
            threshold = np.log(uniforms[node, 1] * proposal[choice] / proposal[current])
        if gain <= threshold:
            continue

        # Move the node. A new parcel takes the first empty slot.
        if choice == new_parcel:
            choice = as_index(np.argmin(sizes))
            n_parcels += 1
            n_used = max(n_used, choice + 1)
            if choice not in unscreened:
                scratch.unscreened[n_unscreened] = choice
                n_unscreened += 1
        if is_alone:
            n_parcels -= 1
        _move(model, labels, choice, scratch)
        screen.stale[choice] = True
        n_moved += 1
    return n_moved


@kernel
def _sweep(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    nodes: np.ndarray,
    n_blocks: int,
    uniforms: np.ndarray,
    greedy: bool,
    n_exact: int,
    screen: Screen,
    scratch: _Scratch,
) -> int:
    """Redraw the labels of `nodes`, in `n_blocks` blocks; return how many changed.

    `uniforms` is all nodes × 2: one draw for the proposal, and one for its test.
    """
    n_moved = 0
    for first in range(n_blocks):
        # Far-apart nodes make a block, so that no parcel loses much to it.
        block = nodes[first::n_blocks].copy()
        scores = screened(model, prior.offset, labels, block, screen)
        n_moved += _redraw_block(
            model, prior, labels, block, scores, uniforms, greedy, n_exact, screen, scratch
        )
    return n_moved


def gibbs_sweep(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    rng: np.random.Generator,
    greedy: bool = False,
    n_exact: int = N_SCORED_EXACTLY,
    nodes: np.ndarray | None = None,
    block_size: int | None = None,
) -> int:
    """Redraw labels in place, offering each node every parcel; return how many changed.

    Parameters
    ----------
    model, prior, labels, greedy, n_exact
        See the top of this module.
    rng
        The chain's generator.
    nodes : array of node numbers, optional
        Those to redraw; all by default.
    block_size
        How many nodes are screened together; by default it follows from the number of nodes.
    """
    n_nodes = len(labels)
    if nodes is None:
        nodes = np.arange(n_nodes)
    if not block_size:
        block_size = min(n_nodes // _FEWEST_BLOCKS + 1, _LARGEST_BLOCK)
    n_blocks = (len(nodes) + block_size - 1) // block_size
    uniforms = rng.random((n_nodes, 2))
    screen = Screen.of(model)
    scratch = _Scratch.of(len(model.sizes))
    return _sweep(model, prior, labels, nodes, n_blocks, uniforms, greedy, n_exact, screen, scratch)


@kernel
def _sweep_locally(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    uniforms: np.ndarray,
    greedy: bool,
    scratch: _Scratch,
) -> int:
    """Redraw each node's label among those of its neighbours; return how many changed.

    `uniforms` has one draw per node.
    """
    graph = prior.graph
    n_moved = 0
    candidates = np.empty(len(model.sizes), np.int64)
    log_weights = np.empty(len(model.sizes))
    # For each slot, the last node that had it as a candidate.
    listed_by = np.full(len(model.sizes), -1)
    for node in range(len(labels)):
        source = as_index(labels[node])
        n_candidates = 0
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            slot = labels[other]
            if listed_by[slot] != node:
                listed_by[slot] = node
                candidates[n_candidates] = slot
                n_candidates += 1
        # A move from a label that no neighbour has could not be reversed.
        if n_candidates < 2 or listed_by[source] != node:
            continue
        scratch.piece[0] = node
        gather(model, scratch.piece, source)
        for position in range(n_candidates):
            log_weights[position] = _log_weight(model, prior, labels, candidates[position], scratch)
        if greedy:
            choice = as_index(np.argmax(log_weights[:n_candidates]))
        else:
            choice = draw_index(log_weights[:n_candidates], uniforms[node])[0]
        if candidates[choice] != source:
            _move(model, labels, candidates[choice], scratch)
            n_moved += 1
    return n_moved


def pruned_sweep(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    rng: np.random.Generator,
    greedy: bool = False,
    n_offered: float = N_OFFERED,
) -> int:
    """Sweep at a cost that does not grow with the number of parcels; return how many changed.

    A node that has a neighbour's label is redrawn among its neighbours' labels, which is an exact
    Gibbs step. A random share of the nodes is offered every parcel.

    Parameters
    ----------
    model, prior, labels, greedy
        See the top of this module.
    rng
        The chain's generator.
    n_offered
        That share, times the number of slots.
    """
    n_nodes = len(labels)
    n_slots = len(model.sizes)
    offered_every_parcel = np.flatnonzero(rng.random(n_nodes) * n_slots < n_offered)
    uniforms = rng.random(n_nodes)
    n_moved = _sweep_locally(model, prior, labels, uniforms, greedy, _Scratch.of(n_slots))
    n_moved += gibbs_sweep(model, prior, labels, rng, greedy, nodes=offered_every_parcel)
    return n_moved
