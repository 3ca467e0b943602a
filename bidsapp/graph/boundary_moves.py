"""Greedy moves of boundary nodes that keep parcels connected and their number fixed."""

from typing import Any, NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.axes import edge_axes, with_diagonals
from bidsapp.graph.labels import can_leave
from bidsapp.graph.parcel_model import gather, join_gain, move_piece
from bidsapp.jit import as_index, inlined, inner

# Greedy passes stop once fewer than one node in this many moves: the rest changes no score.
SETTLED = 2000


def boundary_cost(graph: Graph) -> float:
    """Approximate what the ddCRP prior charges for each edge on a boundary.

    The prior counts spanning trees, and on a lattice of degree d a cut edge costs about 2.3 / d
    of their log number.
    """
    return 2.3 / max(len(graph.indices) / graph.n_nodes, 2.0)


class ShapePrior(NamedTuple):
    """A log prior on partitions: a cost for each cut pair, and a weight for each parcel's size.

    Attributes
    ----------
    neighbours, edge_costs
        The pairs that cost something if they are cut, and a cost for each of `neighbours.indices`.
    log_size_weight : (n_nodes + 1,) array
        Entry n is for a parcel of n nodes.
    """

    neighbours: Graph
    edge_costs: np.ndarray
    log_size_weight: np.ndarray

    @classmethod
    def plain(cls, graph: Graph) -> "ShapePrior":
        """Return the ddCRP's own prior, as far as a cost for each edge can express it."""
        costs = np.full(len(graph.indices), boundary_cost(graph), np.float32)
        return cls(graph, costs, np.zeros(graph.n_nodes + 1))

    @classmethod
    def isotropic(cls, graph: Graph) -> "ShapePrior":
        """Return the same cost on average, but whatever the direction of a boundary.

        On a grid, a slanted boundary cuts up to 1.7 times as many faces as an upright one, which
        makes boxes. Counting diagonal neighbours too leaves 9% either way.
        """
        n_axes = int(edge_axes(graph).max(initial=0)) + 1
        if n_axes == 1:
            return cls.plain(graph)
        wider = with_diagonals(graph)
        # A plane cuts pairs by their length: 2 n faces of 1, and 2 n (n - 1) diagonals of √2.
        cost = boundary_cost(graph) / (1 + np.sqrt(2) * (n_axes - 1))
        return cls(
            wider, np.full(len(wider.indices), cost, np.float32), np.zeros(graph.n_nodes + 1)
        )


@inner
def cut_cost(prior: ShapePrior, labels: np.ndarray) -> float:
    """Sum the costs of the pairs that `labels` (one for each node) put in different parcels."""
    total, graph = 0.0, prior.neighbours
    for node in range(len(labels)):
        for edge in range(graph.indptr[node], graph.indptr[node + 1]):
            total += prior.edge_costs[edge] * (labels[graph.indices[edge]] != labels[node])
    return total / 2


@inlined
def _prior_gain(prior: ShapePrior, labels: np.ndarray, node: int, target: int, size: int) -> float:
    """Return the log prior of a node in parcel `target`, which has `size` nodes without it."""
    gain, graph = prior.log_size_weight[size + 1] - prior.log_size_weight[size], prior.neighbours
    for edge in range(graph.indptr[node], graph.indptr[node + 1]):
        gain += prior.edge_costs[edge] * (labels[graph.indices[edge]] == target)
    return gain


@inner
def _move_once(
    model: Any,
    graph: Graph,
    labels: np.ndarray,
    prior: ShapePrior,
    min_size: int,
    pending: np.ndarray,
    seen: np.ndarray,
    queue: np.ndarray,
    piece: np.ndarray,
) -> int:
    """Offer each pending node its neighbours' parcels, and return how many moved.

    `labels` and `pending` (whether to look at a node) have one entry per node, and are updated.
    `seen` and `queue` are scratch for `can_leave`, and `piece` holds one node.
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
        best_gain += _prior_gain(prior, labels, node, home, model.sizes[home] - 1)
        for position in range(len(neighbours)):
            target = as_index(labels[neighbours[position]])
            first = target != home
            for earlier in range(position):
                first &= labels[neighbours[earlier]] != target
            if first:
                gain = join_gain(model, len(piece), home, target)
                gain += _prior_gain(prior, labels, node, target, model.sizes[target])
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
    """Move nodes in place to raise the likelihood times `prior`."""
    n_nodes = len(labels)
    pending = np.ones(n_nodes, bool)
    scratch = np.zeros(n_nodes, np.int8), np.empty(n_nodes, np.int32), np.empty(1, np.int32)
    for number in range(n_passes):
        # Between full passes, look only where something has just moved.
        full = number % 3 == 0
        pending |= full
        n_moved = _move_once(model, graph, labels, prior, int(min_size), pending, *scratch)
        if full and n_moved <= n_nodes // SETTLED:
            break
