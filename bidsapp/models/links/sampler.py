"""Gibbs sampling of the links of a distance-dependent Chinese restaurant process.

Each node links to itself (weight α) or to a neighbour (weight 1), and linked nodes form a parcel
(Blei and Frazier 2011; Janssen et al. 2016, Eqs. 5 to 7). So every parcel is connected.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import ShapePrior, boundary_cost, cut_cost
from bidsapp.graph.labels import components
from bidsapp.graph.parcel_model import draw_index, gather, join_gain, move_piece
from bidsapp.jit import as_index, inner, kernel

# A log weight that rules a size out. It is finite, so that such parcels can still merge away.
_FORBIDDEN = -1e10


class LinkPrior(NamedTuple):
    """The ddCRP, times a prior on the parcels' shapes, within bounds on their number."""

    log_alpha: float
    shape: ShapePrior
    min_parcels: int
    max_parcels: int

    @classmethod
    def of(
        cls, graph: Graph, alpha: float, shape: ShapePrior, fewest: int, most: int
    ) -> "LinkPrior":
        """Take out of `shape` the cost of edges that the ddCRP charges by itself."""
        pairs = shape.neighbours
        costs = sparse.csr_matrix(
            (shape.edge_costs, pairs.indices, pairs.indptr), (pairs.n_nodes,) * 2
        )
        costs = costs - np.float32(boundary_cost(graph)) * graph.matrix()
        rest = ShapePrior(Graph(costs.indptr, costs.indices), costs.data, shape.log_size_weight)
        return cls(float(np.log(alpha)), rest, fewest, most)

    def log_density(self, links: np.ndarray, labels: np.ndarray) -> float:
        """Return the log prior of a state, up to a constant."""
        sizes = np.bincount(labels)
        weights = self.shape.log_size_weight[sizes[sizes > 0]]
        n_self = np.count_nonzero(links == np.arange(len(links)))
        # An island below a hard minimum can never change, so it is part of the constant.
        total = self.log_alpha * n_self + weights[weights > _FORBIDDEN / 2].sum()
        return float(total - cut_cost(self.shape, labels))


def with_minimum_size(shape: ShapePrior, min_size: int, softness: float = 0.0) -> ShapePrior:
    """Charge sizes n below d by (d - n)² / 2w². With w = 0 such parcels are forbidden."""
    shortfall = np.maximum(min_size - np.arange(len(shape.log_size_weight)), 0)
    weights = -0.5 * (shortfall / softness) ** 2 if softness else _FORBIDDEN * (shortfall > 0)
    return shape._replace(log_size_weight=shape.log_size_weight + weights)


def labels_of(links: np.ndarray) -> np.ndarray:
    return components(np.arange(len(links)), links, len(links))


@kernel
def _spanning_links(graph: Graph, labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return a link per node, breadth first from the node of each parcel that `order` has first."""
    links = np.full(len(labels), -1, np.int32)
    queue = np.empty(len(labels), np.int32)
    for root in order:
        if links[root] >= 0:
            continue
        links[root] = queue[0] = root
        position, n_queued = 0, 1
        while position < n_queued:
            node = queue[position]
            position += 1
            for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
                if links[other] < 0 and labels[other] == labels[node]:
                    links[other] = node
                    queue[n_queued] = other
                    n_queued += 1
    return links


def links_for(graph: Graph, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Span each connected parcel by a tree of links from a random root."""
    return _spanning_links(graph, labels, rng.permutation(len(labels)))


class _Scratch(NamedTuple):
    """The working arrays of a sweep.

    By node: `first_child` and `next_sibling` list who links to it; `piece` holds the current
    subtree, and `in_piece` the last root whose subtree it was in. By slot: `free_slots` is a stack
    of empty parcels; `gain` is that of joining it, and `border` the edge costs that this saves,
    valid for the node in `gain_known`. `weights` has one entry per neighbour, and one for the
    self-link.
    """

    first_child: np.ndarray
    next_sibling: np.ndarray
    piece: np.ndarray
    in_piece: np.ndarray
    free_slots: np.ndarray
    gain: np.ndarray
    gain_known: np.ndarray
    border: np.ndarray
    weights: np.ndarray


@inner
def _unlink(scratch: _Scratch, node: int, parent: int) -> None:
    """Take `node` out of `parent`'s children."""
    if parent == node:
        return
    child = scratch.first_child[parent]
    if child == node:
        scratch.first_child[parent] = scratch.next_sibling[node]
        return
    while scratch.next_sibling[child] != node:
        child = scratch.next_sibling[child]
    scratch.next_sibling[child] = scratch.next_sibling[node]


@inner
def _link(scratch: _Scratch, node: int, parent: int) -> None:
    """Put `node` among `parent`'s children."""
    if parent != node:
        scratch.next_sibling[node] = scratch.first_child[parent]
        scratch.first_child[parent] = node


@inner
def _collect_subtree(scratch: _Scratch, node: int, most: int) -> int:
    """Fill `piece` with `node` and all that link to it, however indirectly; return their number.

    It gives up once there are more than `most`.
    """
    scratch.piece[0] = node
    position, count = 0, 1
    while position < count <= most:
        scratch.in_piece[scratch.piece[position]] = node
        child = scratch.first_child[scratch.piece[position]]
        position += 1
        while child >= 0:
            scratch.piece[count] = child
            count += 1
            child = scratch.next_sibling[child]
    return count


@inner
def _measure_borders(
    graph: Graph, shape: ShapePrior, labels: np.ndarray, piece: np.ndarray, scratch: _Scratch
) -> None:
    """Sum the costs of the edges that leave `piece`, for the parcels that its root touches."""
    root = piece[0]
    for other in graph.indices[graph.indptr[root] : graph.indptr[root + 1]]:
        scratch.border[labels[other]] = 0
    for node in piece:
        for edge in range(shape.neighbours.indptr[node], shape.neighbours.indptr[node + 1]):
            other = shape.neighbours.indices[edge]
            if scratch.in_piece[other] != root:
                scratch.border[labels[other]] += shape.edge_costs[edge]


@inner
def _sweep(
    model: Any,
    graph: Graph,
    prior: LinkPrior,
    links: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    uniforms: np.ndarray,
    power: float,
    largest_piece: int,
    scratch: _Scratch,
) -> float:
    """Redraw the link of each node in `order`; return the log probability of the draws.

    `links`, `labels` (slots of `model`) and `uniforms` have one entry per node, and the first two
    are updated. The likelihood is raised to `power`.
    """
    sizes, size_weight = model.sizes, prior.shape.log_size_weight
    n_free = 0
    for slot in range(len(sizes) - 1, -1, -1):
        if sizes[slot] == 0:
            scratch.free_slots[n_free] = slot
            n_free += 1
    for node in range(len(links)):
        _link(scratch, node, as_index(links[node]))

    log_transition = 0.0
    for node in order:
        home = as_index(labels[node])
        _unlink(scratch, node, as_index(links[node]))
        n_piece = _collect_subtree(scratch, node, largest_piece)
        if n_piece > largest_piece:
            _link(scratch, node, as_index(links[node]))
            continue
        piece, whole = scratch.piece[:n_piece], n_piece == sizes[home]
        n_if_apart = len(sizes) - n_free + (0 if whole else 1)
        may_part = whole or n_if_apart <= prior.max_parcels
        may_join = not whole or n_if_apart > prior.min_parcels
        neighbours = graph.indices[graph.indptr[node] : graph.indptr[node + 1]]

        # The likelihood matters only when the choices lead to different partitions.
        contested = may_part and size_weight[n_piece] > _FORBIDDEN / 2
        for other in neighbours:
            contested |= labels[other] != home
        contested &= may_join
        if contested:
            gather(model, piece, home)
            _measure_borders(graph, prior.shape, labels, piece, scratch)

        apart = 0.0 if may_part else -np.inf
        for choice in range(len(neighbours)):
            target = as_index(labels[neighbours[choice]])
            if scratch.in_piece[neighbours[choice]] == node:
                scratch.weights[choice] = apart
                continue
            if scratch.gain_known[target] != node:
                n_target = sizes[target] - (n_piece if target == home else 0)
                gain = size_weight[n_target + n_piece] - size_weight[n_target]
                gain -= size_weight[n_piece]
                if contested:
                    gain += power * join_gain(model, n_piece, home, target) + scratch.border[target]
                scratch.gain[target] = gain if may_join else -np.inf
                scratch.gain_known[target] = node
            scratch.weights[choice] = scratch.gain[target]
        scratch.weights[len(neighbours)] = apart + prior.log_alpha
        choice, chance = draw_index(scratch.weights[: len(neighbours) + 1], uniforms[node])
        log_transition += np.log(chance)

        parent = node if choice == len(neighbours) else as_index(neighbours[choice])
        links[node] = parent
        _link(scratch, node, parent)
        target = as_index(labels[parent])
        if scratch.in_piece[parent] == node and not whole:
            n_free -= 1
            target = scratch.free_slots[n_free]
        if target != home:
            if not contested:
                gather(model, piece, home)
            move_piece(model, labels, piece, home, target)
            if whole:
                scratch.free_slots[n_free] = home
                n_free += 1
    return log_transition


def sweep_links(
    model: Any,
    graph: Graph,
    prior: LinkPrior,
    links: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    rng: np.random.Generator,
    power: float = 1.0,
    largest_piece: int | None = None,
) -> float:
    """Redraw every link once, in place, and return the log probability of those draws.

    `labels` are slots of `model`, which needs `prior.max_parcels` of them. The likelihood is
    raised to `power`. Nodes that would carry more than `largest_piece` nodes with them keep their
    links. That depends only on the other links, so the sampler stays exact.
    """
    n_nodes, n_slots = len(links), len(model.sizes)
    scratch = _Scratch(
        first_child=np.full(n_nodes, -1, np.int32),
        next_sibling=np.full(n_nodes, -1, np.int32),
        piece=np.empty(n_nodes, np.int32),
        in_piece=np.full(n_nodes, -1, np.int32),
        free_slots=np.empty(n_slots, np.int64),
        gain=np.empty(n_slots),
        border=np.zeros(n_slots),
        gain_known=np.full(n_slots, -1, np.int32),
        weights=np.empty(np.diff(graph.indptr).max() + 1),
    )
    uniforms, most = rng.random(n_nodes), largest_piece or n_nodes
    return _sweep(model, graph, prior, links, labels, order, uniforms, float(power), most, scratch)
