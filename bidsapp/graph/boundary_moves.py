"""Greedy moves of boundary nodes that keep parcels connected and their number fixed."""

from typing import Any, NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import can_leave
from bidsapp.graph.parcel_model import gather, join_gain, move_piece
from bidsapp.jit import as_index, inner, kernel

# Greedy passes stop once fewer than one node in this many moves: the rest changes no score.
SETTLED = 2000


def boundary_cost(graph: Graph) -> float:
    """Approximate what the ddCRP prior charges for each edge on a boundary.

    The prior counts spanning trees, and on a lattice of degree d a cut edge costs about 2.3 / d
    of their log number.
    """
    return 2.3 / max(len(graph.indices) / graph.n_nodes, 2.0)


class ShapePrior(NamedTuple):
    """A log prior on partitions: a cost for each cut edge, and a weight for each parcel's size.

    `edge_costs` is aligned with `graph.indices`; `log_size_weight[n]` is for a parcel of n nodes.
    """

    edge_costs: np.ndarray
    log_size_weight: np.ndarray

    @classmethod
    def flat(cls, graph: Graph) -> "ShapePrior":
        return cls(np.zeros(len(graph.indices), np.float32), np.zeros(graph.n_nodes + 1))


@kernel
def cut_cost(graph: Graph, edge_costs: np.ndarray, labels: np.ndarray) -> float:
    """Sum `edge_costs` (aligned with `graph.indices`) over the edges between parcels."""
    total = 0.0
    for node in range(len(labels)):
        for edge in range(graph.indptr[node], graph.indptr[node + 1]):
            total += edge_costs[edge] * (labels[graph.indices[edge]] != labels[node])
    return total / 2


@inner
def _prior_gain(
    graph: Graph,
    prior: ShapePrior,
    tree_cost: float,
    labels: np.ndarray,
    node: int,
    target: int,
    size: int,
) -> float:
    """Return the log prior of a node in parcel `target`, which has `size` nodes without it."""
    gain = prior.log_size_weight[size + 1] - prior.log_size_weight[size]
    for edge in range(graph.indptr[node], graph.indptr[node + 1]):
        if labels[graph.indices[edge]] == target:
            gain += tree_cost + prior.edge_costs[edge]
    return gain


@inner
def _move_once(
    model: Any,
    graph: Graph,
    labels: np.ndarray,
    prior: ShapePrior,
    tree_cost: float,
    min_size: int,
    pending: np.ndarray,
    seen: np.ndarray,
    queue: np.ndarray,
    piece: np.ndarray,
) -> int:
    """Offer each pending node its neighbours' parcels, and return how many moved.

    `tree_cost` is added to every edge cost. `labels` and `pending` (whether to look at a node) have
    one entry per node, and are updated. `seen` and `queue` are scratch for `can_leave`, and `piece`
    holds one node.
    """
    n_moved = 0
    for node in range(len(labels)):
        home = as_index(labels[node])
        if not pending[node] or model.sizes[home] <= min_size:
            continue
        pending[node] = False
        neighbours = graph.indices[graph.indptr[node] : graph.indptr[node + 1]]
        n_home = 0
        for other in neighbours:
            n_home += labels[other] == home
        if n_home == len(neighbours):
            continue
        piece[0] = node
        gather(model, piece, home)
        best, best_gain = home, join_gain(model, len(piece), home, home)
        best_gain += _prior_gain(graph, prior, tree_cost, labels, node, home, model.sizes[home] - 1)
        for position in range(len(neighbours)):
            target = as_index(labels[neighbours[position]])
            first = target != home
            for earlier in range(position):
                first &= labels[neighbours[earlier]] != target
            if first:
                gain = join_gain(model, len(piece), home, target)
                gain += _prior_gain(
                    graph, prior, tree_cost, labels, node, target, model.sizes[target]
                )
                if gain > best_gain + 1e-4:
                    best, best_gain = target, gain
        if best != home and can_leave(graph, labels, node, seen, queue):
            move_piece(model, labels, piece, home, best)
            n_moved += 1
            for other in neighbours:
                pending[other] = True
    return n_moved


def move_boundaries(
    model: Any,
    graph: Graph,
    labels: np.ndarray,
    prior: ShapePrior,
    min_size: int = 1,
    n_passes: int = 12,
) -> None:
    """Move nodes in place to raise the likelihood, `prior`, and the ddCRP's own `boundary_cost`."""
    n_nodes = len(labels)
    pending = np.ones(n_nodes, bool)
    scratch = np.zeros(n_nodes, np.int8), np.empty(n_nodes, np.int32), np.empty(1, np.int32)
    for number in range(n_passes):
        # Between full passes, look only where something has just moved.
        full = number % 3 == 0
        pending |= full
        n_moved = _move_once(
            model, graph, labels, prior, boundary_cost(graph), int(min_size), pending, *scratch
        )
        if full and n_moved <= n_nodes // SETTLED:
            break
