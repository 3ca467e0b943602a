"""Collapsed Gibbs sampling for mixtures of any additive likelihood (thesis, section 3.4).

Scoring every parcel exactly for every node is what makes these models slow. Here one matrix-vector
product scores them all approximately, the few that matter are scored exactly, and a
Metropolis-Hastings test corrects for the rest. So the chain is exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import indicator
from bidsapp.graph.parcel_model import draw_index, gather, move_piece
from bidsapp.jit import as_index, inner, kernel
from bidsapp.models.likelihoods.additive import SummedParcels, plug_in, score_with

# Parcels within this many nats of the best are rivals; the approximation errs by less.
_CLOSE = 25.0
# Labels without stray nodes have no finite estimate, and a field this strong already freezes them.
_MOST_SMOOTHNESS = 3.0
# With more rivals than this, exact scores cost more than the rejections that they save.
N_SCORED_EXACTLY = 6
# The parcels that a pruned sweep offers a node on average, beside those around it.
N_OFFERED = 40


class PartitionPrior(NamedTuple):
    """A node joins n others with weight n + `offset`; a new parcel after K weighs α - K `offset`.

    An offset of 0 is the Chinese restaurant process, and α / K the Pólya prior over K parcels.
    Each edge of `graph` inside a parcel adds `smoothness` to the log prior (a Potts field). No move
    takes the number of parcels under `fewest`.
    """

    graph: Graph
    alpha: float
    offset: float = 0.0
    smoothness: float = 0.0
    fewest: int = 1

    def log_density(self, sizes: np.ndarray) -> float:
        """Return the log prior of a partition with these sizes, without the Potts field."""
        sizes = sizes[sizes > 0]
        openings = np.log(self.alpha - self.offset * np.arange(len(sizes))).sum()
        growth = np.sum(gammaln(sizes + self.offset) - gammaln(1 + self.offset))
        return float(openings + growth + gammaln(self.alpha) - gammaln(self.alpha + sizes.sum()))


@inner
def _refresh(
    model: SummedParcels, prior: PartitionPrior, slot: int, weights: np.ndarray, column: np.ndarray
) -> None:
    """Recompute column `slot` of `weights` (statistics × slots), using `column` as scratch."""
    if model.sizes[slot] == 0:
        column[:] = 0
        column[0] = -np.inf
    else:
        plug_in(model.likelihood, model.totals[slot], column)
        column[0] += np.log(model.sizes[slot] + prior.offset)
    for j in range(len(column)):
        weights[j, slot] = column[j]


@inner
def _screen(statistics: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` (one entry per slot) the product of a node's `statistics` and `weights`."""
    # Statistic 0 is a node's count, 1.
    for k in range(len(out)):
        out[k] = weights[0, k]
    n_grouped = 1 + (len(statistics) - 1) // 4 * 4
    for j in range(1, n_grouped, 4):
        a, b, c, d = statistics[j], statistics[j + 1], statistics[j + 2], statistics[j + 3]
        first, second, third, fourth = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for k in range(len(out)):
            out[k] += a * first[k] + b * second[k] + c * third[k] + d * fourth[k]
    for j in range(n_grouped, len(statistics)):
        for k in range(len(out)):
            out[k] += statistics[j] * weights[j, k]


@inner
def _exact(
    model: SummedParcels, prior: PartitionPrior, labels: np.ndarray, node: int, slot: int
) -> float:
    """Return the log weight of the current one-node piece in a parcel that has other nodes."""
    home, field = labels[node], 0.0
    for other in prior.graph.indices[prior.graph.indptr[node] : prior.graph.indptr[node + 1]]:
        field += prior.smoothness * (labels[other] == slot)
    sign = -1.0 if slot == home else 1.0
    changed = score_with(model.likelihood, model.totals[slot], model.piece[0], sign, model.piece[1])
    return (
        field
        + sign * (changed - model.scores[slot])
        + np.log(model.sizes[slot] - (slot == home) + prior.offset)
    )


class _Scratch(NamedTuple):
    """The working arrays of a sweep.

    `weights` is statistics × slots, and `column` one column of it. `screened` has one approximate
    score per slot; `proposal` and `drawn` have a further one for a new parcel. `piece` holds one
    node.
    """

    weights: np.ndarray
    column: np.ndarray
    screened: np.ndarray
    proposal: np.ndarray
    drawn: np.ndarray
    piece: np.ndarray


@inner
def _propose(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    node: int,
    n_used: int,
    n_exact: int,
    scratch: _Scratch,
) -> None:
    """Fill `scratch.proposal` with log weights that depend only on the other nodes' labels.

    Slots from `n_used` on are empty. Close rivals are scored exactly, if there are at most
    `n_exact`.
    """
    home = labels[node]
    row, proposal, column = model.statistics[node], scratch.proposal, scratch.column
    _screen(row, scratch.weights, scratch.screened[:n_used])
    for slot in range(n_used):
        proposal[slot] = scratch.screened[slot]
    proposal[home] = -np.inf
    if model.sizes[home] > 1:
        for j in range(len(row)):
            model.piece[1, j] = model.totals[home, j] - row[j]
        plug_in(model.likelihood, model.piece[1], column)
        staying = np.log(model.sizes[home] - 1 + prior.offset)
        for j in range(len(row)):
            staying += column[j] * row[j]
        proposal[home] = staying
    for other in prior.graph.indices[prior.graph.indptr[node] : prior.graph.indptr[node + 1]]:
        proposal[labels[other]] += prior.smoothness
    top, n_close = -np.inf, 0
    for slot in range(n_used):
        top = max(top, proposal[slot])
    for slot in range(n_used):
        n_close += proposal[slot] > top - _CLOSE
    if n_close <= n_exact:
        for slot in range(n_used):
            if proposal[slot] > top - _CLOSE:
                proposal[slot] = _exact(model, prior, labels, node, slot)


@inner
def _sweep(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    order: np.ndarray,
    uniforms: np.ndarray,
    greedy: bool,
    n_exact: int,
    scratch: _Scratch,
) -> int:
    """Redraw the label of each node in `order`, in place; return how many changed.

    `uniforms` is nodes × 2: one draw for the proposal, and one for its test.
    """
    sizes, proposal, n_parcels, n_used, n_moved = model.sizes, scratch.proposal, 0, 0, 0
    for slot in range(len(sizes)):
        _refresh(model, prior, slot, scratch.weights, scratch.column)
        if sizes[slot] > 0:
            n_parcels, n_used = n_parcels + 1, slot + 1
    for node in order:
        home = as_index(labels[node])
        alone = sizes[home] == 1
        if alone and n_parcels <= prior.fewest:
            continue
        scratch.piece[0] = node
        gather(model, scratch.piece, home)
        _propose(model, prior, labels, node, n_used, n_exact, scratch)
        # The choice after the last used slot is a parcel of the node's own.
        n_others = n_parcels - alone
        opening = prior.alpha - prior.offset * n_others if n_others < len(sizes) else 0.0
        proposal[n_used] = np.log(opening) + model.piece_score[0]
        current, choice = n_used if alone else home, 0
        if greedy:
            for slot in range(n_used + 1):
                choice = slot if proposal[slot] > proposal[choice] else choice
        else:
            for slot in range(n_used + 1):
                scratch.drawn[slot] = proposal[slot]
            choice = draw_index(scratch.drawn[: n_used + 1], uniforms[node, 0])[0]
        if choice == current:
            continue
        gain = proposal[n_used] if choice == n_used else _exact(model, prior, labels, node, choice)
        gain -= proposal[n_used] if alone else _exact(model, prior, labels, node, home)
        if gain <= (
            1e-6 if greedy else proposal[choice] - proposal[current] + np.log(uniforms[node, 1])
        ):
            continue
        if choice == n_used:
            choice = 0
            while sizes[choice] > 0:
                choice += 1
            n_parcels, n_used = n_parcels + 1, max(n_used, choice + 1)
        n_parcels, n_moved = n_parcels - alone, n_moved + 1
        move_piece(model, labels, scratch.piece, home, choice)
        _refresh(model, prior, home, scratch.weights, scratch.column)
        _refresh(model, prior, choice, scratch.weights, scratch.column)
    return n_moved


def gibbs_sweep(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    rng: np.random.Generator,
    greedy: bool = False,
    n_exact: int = N_SCORED_EXACTLY,
    nodes: np.ndarray | None = None,
) -> int:
    """Redraw the labels of `nodes`, or all, in place; return how many changed.

    With `greedy`, each takes its best label.

    The model's slots bound the number of parcels.
    """
    n_slots, n_statistics = model.totals.shape
    scratch = _Scratch(
        weights=np.empty((n_statistics, n_slots), np.float32),
        column=np.empty(n_statistics),
        screened=np.empty(n_slots, np.float32),
        proposal=np.empty(n_slots + 1),
        drawn=np.empty(n_slots + 1),
        piece=np.empty(1, np.int32),
    )
    uniforms, order = (
        rng.random((len(labels), 2)),
        np.arange(len(labels)) if nodes is None else nodes,
    )
    return _sweep(model, prior, labels, order, uniforms, greedy, n_exact, scratch)


@kernel
def _sweep_locally(
    model: SummedParcels,
    prior: PartitionPrior,
    labels: np.ndarray,
    uniforms: np.ndarray,
    greedy: bool,
) -> int:
    """Redraw `labels` in place, each with its one of `uniforms`; return how many changed."""
    graph, piece, n_moved = prior.graph, np.empty(1, np.int32), 0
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
        piece[0] = node
        gather(model, piece, home)
        for choice in range(n_slots):
            weights[choice] = _exact(model, prior, labels, node, slots[choice])
        choice = (
            as_index(np.argmax(weights[:n_slots]))
            if greedy
            else draw_index(weights[:n_slots], uniforms[node])[0]
        )
        if slots[choice] != home:
            move_piece(model, labels, piece, home, slots[choice])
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
    n_moved = _sweep_locally(model, prior, labels, rng.random(len(labels)), greedy)
    return n_moved + gibbs_sweep(model, prior, labels, rng, greedy, nodes=chosen)


def fit_smoothness(graph: Graph, labels: np.ndarray) -> tuple[float, float]:
    """Return the smoothness of highest pseudo-likelihood, and its gain in log pseudo-likelihood."""
    membership = indicator(labels)
    shares = np.diff(membership.indptr) / len(labels)
    around = (graph.matrix() @ membership.T).tocoo()
    n_agreeing = around.data[labels[around.row] == around.col].sum(dtype=float)

    def loss(smoothness: float) -> float:
        extra = shares[around.col] * np.expm1(
            smoothness * np.minimum(around.data, 100.0, dtype=float)
        )
        return np.log1p(np.bincount(around.row, extra)).sum() - smoothness * n_agreeing

    optimum = minimize_scalar(
        loss, bounds=(0, _MOST_SMOOTHNESS), method="bounded", options={"xatol": 0.01}
    )
    return (float(optimum.x), -float(optimum.fun)) if optimum.fun < 0 else (0.0, 0.0)
