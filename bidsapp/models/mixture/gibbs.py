"""Collapsed Gibbs sampling for mixtures of any additive likelihood (thesis, section 3.4).

Scoring every parcel exactly for every node is what makes these models slow. Here all are screened
approximately, the few that matter are scored exactly, and a Metropolis-Hastings test corrects for
the rest. So the chain is exact.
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
# A block is left out of the parcels that screen it, so it is a small share of the nodes. And its
# scores should stay in the processor's cache.
_FEWEST_BLOCKS, _LARGEST_BLOCK = 128, 1024


class _Scratch(NamedTuple):
    """The working arrays of a sweep.

    By slot: its score once the current node has joined or left it is `changed`, if `known` is that
    node; `young` lists the slots that only the block's nodes have held. `proposal` has a further
    entry for a new parcel, and `piece` holds one node.
    """

    changed: np.ndarray
    known: np.ndarray
    young: np.ndarray
    proposal: np.ndarray
    piece: np.ndarray

    @classmethod
    def of(cls, n_slots: int) -> "_Scratch":
        return cls(
            changed=np.empty(n_slots),
            known=np.full(n_slots, -1),
            young=np.empty(n_slots, np.int64),
            proposal=np.empty(n_slots + 1, np.float32),
            piece=np.empty(1, np.int32),
        )


@inner
def _exact(
    model: SummedParcels, prior: PartitionPrior, labels: np.ndarray, slot: int, scratch: _Scratch
) -> float:
    """Return the log weight of the current node in a parcel that has other nodes."""
    node, field = scratch.piece[0], 0.0
    for other in prior.graph.indices[prior.graph.indptr[node] : prior.graph.indptr[node + 1]]:
        field += prior.smoothness * (labels[other] == slot)
    sign = -1.0 if slot == labels[node] else 1.0
    if scratch.known[slot] != node:
        scratch.known[slot] = node
        scratch.changed[slot] = score_with(
            model.likelihood, model.totals[slot], model.piece[0], sign, model.piece[1]
        )
    gain = sign * (scratch.changed[slot] - model.scores[slot])
    return field + gain + np.log(model.sizes[slot] - (sign < 0) + prior.offset)


@inner
def _move(model: SummedParcels, labels: np.ndarray, target: int, scratch: _Scratch) -> None:
    """Move the current node, with the scores that `_exact` has found."""
    node = scratch.piece[0]
    home = as_index(labels[node])
    joined = scratch.changed[target] if model.sizes[target] else model.piece_score[0]
    transfer_scored(model, len(scratch.piece), home, target, scratch.changed[home], joined)
    model.sizes[home] -= 1
    model.sizes[target] += 1
    labels[node] = target


@inner
def _propose(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    rough: np.ndarray,
    young: np.ndarray,
    n_exact: int,
    proposal: np.ndarray,
    scratch: _Scratch,
) -> np.float32:
    """Fill in log weights that depend only on the other nodes' labels; return the highest.

    The last of `proposal`, for a new parcel, is already there. The `young` slots, which have no
    `rough` score, are scored exactly, and so are close rivals if there are at most `n_exact`.
    """
    node = scratch.piece[0]
    for slot in range(len(rough)):
        proposal[slot] = rough[slot]
    proposal[len(rough) : -1] = IMPOSSIBLE
    for other in prior.graph.indices[prior.graph.indptr[node] : prior.graph.indptr[node + 1]]:
        proposal[labels[other]] += prior.smoothness
    for slot in young:
        if model.sizes[slot] > (slot == labels[node]):
            proposal[slot] = _exact(model, prior, labels, slot, scratch)
    top, n_close = highest(proposal), np.int32(0)
    for slot in range(len(proposal)):
        n_close = np.int32(n_close + np.int32(proposal[slot] > top - _CLOSE))
    if not 1 < n_close <= n_exact:
        return top
    for slot in range(len(proposal) - 1):
        if proposal[slot] > top - _CLOSE:
            proposal[slot] = _exact(model, prior, labels, slot, scratch)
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
    """Redraw the label of each node of `block`, whose `screened` `scores` these are."""
    sizes, n_used, n_parcels, n_young, n_moved = model.sizes, scores.shape[1], 0, 0, 0
    for slot in range(n_used):
        n_parcels += sizes[slot] > 0
        scratch.young[n_young] = slot
        n_young += sizes[slot] > 0 == screen.sizes[slot]
    for position in range(len(block)):
        node = scratch.piece[0] = block[position]
        home = as_index(labels[node])
        alone = sizes[home] == 1
        if alone and n_parcels <= prior.fewest:
            continue
        gather(model, scratch.piece, home)
        # The choice after the last used slot is a parcel of the node's own.
        n_others, proposal = n_parcels - alone, scratch.proposal[: n_used + 1]
        opening = prior.alpha - prior.offset * n_others if n_others < len(sizes) else 0.0
        proposal[n_used] = apart = np.log(opening) + model.piece_score[0]
        young = scratch.young[:n_young]
        top = _propose(model, prior, labels, scores[position], young, n_exact, proposal, scratch)
        first, second = uniforms[node, 0], uniforms[node, 1]
        choice = as_index(np.argmax(proposal)) if greedy else draw_roughly(proposal, top, first)
        current = n_used if alone else home
        if choice == current:
            continue
        gain = apart if choice == n_used else _exact(model, prior, labels, choice, scratch)
        gain -= apart if alone else _exact(model, prior, labels, home, scratch)
        if gain <= (1e-6 if greedy else np.log(second * proposal[choice] / proposal[current])):
            continue
        if choice == n_used:
            choice = as_index(np.argmin(sizes))
            n_parcels, n_used = n_parcels + 1, max(n_used, choice + 1)
            if choice not in young:
                scratch.young[n_young] = choice
                n_young += 1
        n_parcels, n_moved = n_parcels - alone, n_moved + 1
        _move(model, labels, choice, scratch)
        screen.stale[choice] = True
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
    """Redraw the labels of `nodes` in place; return how many changed.

    `uniforms` is nodes × 2: one draw for the proposal, and one for its test.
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
    """Redraw the labels of `nodes`, or all, in place; return how many changed.

    With `greedy`, each takes its best label. The model's slots bound the number of parcels.
    """
    nodes = np.arange(len(labels)) if nodes is None else nodes
    block_size = block_size or min(len(labels) // _FEWEST_BLOCKS + 1, _LARGEST_BLOCK)
    n_blocks, uniforms = -(-len(nodes) // block_size), rng.random((len(labels), 2))
    work = Screen.of(model), _Scratch.of(len(model.sizes))
    return _sweep(model, prior, labels, nodes, n_blocks, uniforms, greedy, n_exact, *work)


@kernel
def _sweep_locally(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    uniforms: np.ndarray,
    greedy: bool,
    scratch: _Scratch,
) -> int:
    """Redraw `labels` in place, each with its one of `uniforms`; return how many changed."""
    graph, n_moved = prior.graph, 0
    slots, weights = np.empty(len(model.sizes), np.int64), np.empty(len(model.sizes))
    listed_by = np.full(len(model.sizes), -1)
    for node in range(len(labels)):
        home, n_slots = as_index(labels[node]), 0
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            if listed_by[labels[other]] != node:
                listed_by[labels[other]], slots[n_slots] = node, labels[other]
                n_slots += 1
        if n_slots < 2 or listed_by[home] != node:
            continue
        scratch.piece[0] = node
        gather(model, scratch.piece, home)
        for choice in range(n_slots):
            weights[choice] = _exact(model, prior, labels, slots[choice], scratch)
        offered = weights[:n_slots]
        choice = as_index(np.argmax(offered)) if greedy else draw_index(offered, uniforms[node])[0]
        if slots[choice] != home:
            _move(model, labels, slots[choice], scratch)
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
    """
    chosen = np.flatnonzero(rng.random(len(labels)) * len(model.sizes) < n_offered)
    uniforms, scratch = rng.random(len(labels)), _Scratch.of(len(model.sizes))
    n_moved = _sweep_locally(model, prior, labels, uniforms, greedy, scratch)
    return n_moved + gibbs_sweep(model, prior, labels, rng, greedy, nodes=chosen)
