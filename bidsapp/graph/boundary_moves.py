"""Greedy moves of boundary nodes that keep parcels connected and their number fixed."""

from typing import Any, NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph, edges_of, neighbour_at
from bidsapp.graph.axes import edge_axes, with_diagonals
from bidsapp.graph.labels import can_leave
from bidsapp.graph.parcel_model import gather, join_gain, move_piece
from bidsapp.jit import as_index, as_unsigned, inlined, inner

# Greedy passes stop once fewer than one node in this many moves: the rest changes no score.
SETTLED = 2000
# The default bound on their number, which limits the time if they do not settle.
MOST_PASSES = 12
# One pass in this many looks at all nodes. The others save time by looking only next to moves.
_PASSES_PER_FULL = 3
# A move must gain this many nats, so that rounding does not pass a node back and forth.
_LEAST_GAIN = 1e-4

# The ddCRP prior counts spanning trees. On a lattice of degree d, a cut edge lowers the log of
# their number by about this over d.
_CUT_COST_TIMES_DEGREE = 2.3
# The degree of a line, the sparsest lattice. It bounds the cost in graphs with few edges or none.
_LOWEST_DEGREE = 2.0


def boundary_cost(graph: Graph) -> float:
    """Return about how many nats the ddCRP prior on `graph` charges for each edge that is cut."""
    mean_degree = len(graph.indices) / graph.n_nodes
    return _CUT_COST_TIMES_DEGREE / max(mean_degree, _LOWEST_DEGREE)


class ShapePrior(NamedTuple):
    """A log prior on partitions: a cost for each cut pair, and a weight for each parcel's size.

    Attributes
    ----------
    neighbours
        The pairs of nodes that cost something if they lie in different parcels.
    edge_costs : (len(neighbours.indices),) float32 array
        That cost, in nats.
    log_size_weight : (n_nodes + 1,) array
        Entry n is what a parcel of n nodes adds to the log prior.
    """

    neighbours: Graph
    edge_costs: np.ndarray
    log_size_weight: np.ndarray

    @classmethod
    def _uniform(cls, neighbours: Graph, cost: float) -> "ShapePrior":
        """Charge one `cost` for every pair of `neighbours`, and prefer no size."""
        return cls(
            neighbours=neighbours,
            edge_costs=np.full(len(neighbours.indices), cost, np.float32),
            log_size_weight=np.zeros(neighbours.n_nodes + 1),
        )

    @classmethod
    def plain(cls, graph: Graph) -> "ShapePrior":
        """Return the ddCRP's own prior on `graph`, as far as a cost per edge can express it."""
        return cls._uniform(graph, boundary_cost(graph))

    @classmethod
    def isotropic(cls, graph: Graph) -> "ShapePrior":
        """Return the cost of `plain` on average, but whatever a boundary's direction in `graph`.

        On a grid, a slanted boundary cuts up to 1.7 times as many faces as an upright one, which
        makes boxes. Counting diagonal neighbours too leaves 9% either way.
        """
        n_axes = int(edge_axes(graph).max(initial=0)) + 1
        if n_axes == 1:
            return cls.plain(graph)
        # A plane cuts pairs by their length. With n axes, a node has 2 n neighbours at a distance
        # of 1, and 2 n (n - 1) diagonal ones at √2.
        cut_pairs_per_face = 1 + np.sqrt(2) * (n_axes - 1)
        return cls._uniform(with_diagonals(graph), boundary_cost(graph) / cut_pairs_per_face)


@inner
def cut_cost(prior: ShapePrior, labels: np.ndarray) -> float:
    """Sum the `prior`'s costs of the pairs that (n_nodes,) `labels` put in different parcels."""
    total = 0.0
    graph = prior.neighbours
    for node in range(len(labels)):
        for edge in edges_of(graph, node):
            other = neighbour_at(graph, edge)
            # Multiplying by the comparison avoids a branch.
            total += prior.edge_costs[edge] * (labels[other] != labels[node])
    # Each pair was met from both ends.
    return total / 2


@inlined
def _prior_gain(prior: ShapePrior, labels: np.ndarray, node: int, target: int, size: int) -> float:
    """Return what the log `prior` gains if `node` joins parcel `target` of (n_nodes,) `labels`.

    `size` is the number of nodes that the parcel has without it.
    """
    gain = prior.log_size_weight[size + 1] - prior.log_size_weight[size]
    graph = prior.neighbours
    for edge in edges_of(graph, node):
        other = neighbour_at(graph, edge)
        # Multiplying by the comparison avoids a branch.
        gain += prior.edge_costs[edge] * (labels[other] == target)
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
    """Move each pending node to the best of its neighbours' parcels, and return how many moved.

    Parameters
    ----------
    model, graph, labels, prior, min_size
        As for `move_boundaries`.
    pending : (n_nodes,) array of bool
        Which nodes to look at. It is cleared for those, and set next to any that move.
    seen, queue : (n_nodes,) arrays
        Scratch for `can_leave`.
    piece : (1,) array
        Scratch for the node that may move.
    """
    n_moved = 0
    for node in range(len(labels)):
        source = as_index(labels[node])
        if not pending[node] or model.sizes[source] <= min_size:
            continue
        pending[node] = False
        neighbours = graph.indices[graph.indptr[node] : graph.indptr[node + 1]]
        n_in_source = 0
        for other in neighbours:
            # Adding the comparison avoids a branch.
            n_in_source += labels[as_unsigned(other)] == source
        if n_in_source == len(neighbours):
            continue

        piece[0] = node
        gather(model, piece, source)
        best = source
        best_gain = join_gain(model, len(piece), source, source)
        best_gain += _prior_gain(prior, labels, node, source, model.sizes[source] - 1)
        for position in range(len(neighbours)):
            target = as_index(labels[as_unsigned(neighbours[position])])
            # Each parcel is scored once, however many neighbours lie in it.
            is_new = target != source
            for earlier in range(position):
                is_new &= labels[as_unsigned(neighbours[earlier])] != target
            if is_new:
                gain = join_gain(model, len(piece), source, target)
                gain += _prior_gain(prior, labels, node, target, model.sizes[target])
                if gain > best_gain + _LEAST_GAIN:
                    best = target
                    best_gain = gain

        if best != source and can_leave(graph, labels, node, seen, queue):
            move_piece(model, labels, piece, source, best)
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
    n_passes: int = MOST_PASSES,
) -> None:
    """Move single nodes to neighbouring parcels, wherever that raises the posterior.

    Parameters
    ----------
    model
        A parcel model of `labels`, which gives the likelihood. It is updated.
    graph
        Which nodes are neighbours. Parcels stay connected in it.
    labels : (n_nodes,) array
        Each node's slot in `model`. It is updated.
    prior
        The prior on boundaries and sizes.
    min_size
        A parcel of this many nodes, or fewer, loses none.
    n_passes
        The most passes over the nodes.
    """
    n_nodes = len(labels)
    pending = np.ones(n_nodes, bool)
    seen = np.zeros(n_nodes, np.int8)
    queue = np.empty(n_nodes, np.int32)
    piece = np.empty(1, np.int32)
    for number in range(n_passes):
        is_full = number % _PASSES_PER_FULL == 0
        if is_full:
            pending[:] = True
        n_moved = _move_once(
            model, graph, labels, prior, int(min_size), pending, seen, queue, piece
        )
        if is_full and n_moved <= n_nodes // SETTLED:
            break
