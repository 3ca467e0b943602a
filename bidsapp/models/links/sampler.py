"""Gibbs sampling of the links of a distance-dependent Chinese restaurant process.

Each node links to itself (weight α) or to a neighbour (weight 1), and linked nodes form a parcel
(Blei and Frazier 2011; Janssen et al. 2016, Eqs. 5 to 7). So every parcel is connected.

The node that another links to is its *parent*. When a node's link is redrawn, it takes its *piece*
with it: itself, and the nodes that link to it, however indirectly.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.graph.adjacency import Graph, edges_of, neighbour_at
from bidsapp.graph.boundary_moves import ShapePrior, boundary_cost, cut_cost
from bidsapp.graph.labels import components
from bidsapp.graph.parcel_model import gather, join_gain, move_piece
from bidsapp.jit import as_index, as_unsigned, inlined, inner, kernel

# A log weight that rules a size out. It is finite, so that such parcels can still merge away.
_FORBIDDEN = -1e10


class LinkPrior(NamedTuple):
    """The ddCRP, times a prior on the parcels' shapes, within bounds on their number.

    Attributes
    ----------
    log_alpha
        The log weight of a node linking to itself.
    shape
        The prior on boundaries and sizes, beyond what the ddCRP charges by itself.
    min_parcels, max_parcels
        No move takes the number of parcels below the one, or above the other.
    """

    log_alpha: float
    shape: ShapePrior
    min_parcels: int
    max_parcels: int

    @classmethod
    def of(
        cls, graph: Graph, alpha: float, shape: ShapePrior, fewest: int, most: int
    ) -> "LinkPrior":
        """Build the prior under which boundaries cost in all about what `shape` says.

        Parameters
        ----------
        graph
            Where nodes may link.
        alpha
            The weight of a node linking to itself.
        shape
            The whole prior on boundaries and sizes. What the ddCRP charges for a cut edge by
            itself is taken out of it.
        fewest, most
            The bounds on the number of parcels.
        """
        pairs = shape.neighbours
        costs = sparse.csr_matrix(
            (shape.edge_costs, pairs.indices, pairs.indptr), (pairs.n_nodes, pairs.n_nodes)
        )
        costs = costs - np.float32(boundary_cost(graph)) * graph.matrix()
        beyond_ddcrp = ShapePrior(
            neighbours=Graph(costs.indptr, costs.indices),
            edge_costs=costs.data,
            log_size_weight=shape.log_size_weight,
        )
        return cls(
            log_alpha=float(np.log(alpha)), shape=beyond_ddcrp, min_parcels=fewest, max_parcels=most
        )

    def log_density(self, links: np.ndarray, labels: np.ndarray) -> float:
        """Return the log prior of `links` and their `labels`, each (n_nodes,), up to a constant."""
        sizes = np.bincount(labels)
        size_weights = self.shape.log_size_weight[sizes[sizes > 0]]
        # A connected part of the graph that is below a hard minimum can never change, so it is
        # part of the constant.
        is_allowed = size_weights > _FORBIDDEN / 2
        n_self_links = np.count_nonzero(links == np.arange(len(links)))
        total = self.log_alpha * n_self_links + size_weights[is_allowed].sum()
        return float(total - cut_cost(self.shape, labels))


def with_minimum_size(shape: ShapePrior, min_size: int, softness: float = 0.0) -> ShapePrior:
    """Return a prior that also charges a parcel of n < d nodes (d - n)² / 2w² nats.

    Parameters
    ----------
    shape
        The prior to add to.
    min_size
        d, in nodes.
    softness
        w, in nodes. With 0, such parcels are forbidden.
    """
    sizes = np.arange(len(shape.log_size_weight))
    shortfall = np.maximum(min_size - sizes, 0)
    if softness:
        log_weights = -0.5 * (shortfall / softness) ** 2
    else:
        log_weights = np.where(shortfall > 0, _FORBIDDEN, 0.0)
    return shape._replace(log_size_weight=shape.log_size_weight + log_weights)


def labels_of(links: np.ndarray) -> np.ndarray:
    """Return each node's parcel, given the node that it `links` to. Both are (n_nodes,)."""
    n_nodes = len(links)
    return components(np.arange(n_nodes), links, n_nodes)


@kernel
def _spanning_links(graph: Graph, labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Do the work of `links_for`, which describes `graph` and `labels`, breadth first.

    A parcel's root is the first of its nodes in `order`, a permutation of all nodes.
    """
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
            for edge in edges_of(graph, node):
                other = neighbour_at(graph, edge)
                if links[other] < 0 and labels[other] == labels[node]:
                    links[other] = node
                    queue[n_queued] = other
                    n_queued += 1
    return links


def links_for(graph: Graph, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return (n_nodes,) links that span each parcel by a tree, whose root links to itself.

    Parameters
    ----------
    graph
        Where nodes may link.
    labels : (n_nodes,) array
        Each node's parcel. One that is not connected gets a tree for each connected part.
    rng
        It draws the roots.
    """
    return _spanning_links(graph, labels, rng.permutation(len(labels)))


class _Forest(NamedTuple):
    """The links, turned round so that a node's subtree can be listed. Each has one entry per node.

    Attributes
    ----------
    first_child, next_sibling
        A linked list of the nodes that link to each node; -1 ends it.
    piece
        The current subtree, its root first.
    in_piece
        The last root whose subtree a node was in.
    """

    first_child: np.ndarray
    next_sibling: np.ndarray
    piece: np.ndarray
    in_piece: np.ndarray


class _Offers(NamedTuple):
    """The parcels that the current piece could join.

    Attributes
    ----------
    targets : (most neighbours,) array
        Their slots.
    offered_to : (n_slots,) array
        The last node that each slot was a target of.
    border : (n_slots,) array
        The edge costs that joining a target saves.
    odds : (n_slots,) array
        The log weight of joining a target, and then the weight.
    """

    targets: np.ndarray
    offered_to: np.ndarray
    border: np.ndarray
    odds: np.ndarray


@inlined
def _unlink(forest: _Forest, node: int, parent: int) -> None:
    """Take `node` out of `parent`'s children in `forest`."""
    if parent == node:
        return
    child = forest.first_child[parent]
    if child == node:
        forest.first_child[parent] = forest.next_sibling[node]
        return
    while forest.next_sibling[child] != node:
        child = forest.next_sibling[child]
    forest.next_sibling[child] = forest.next_sibling[node]


@inlined
def _link(forest: _Forest, node: int, parent: int) -> None:
    """Put `node` among `parent`'s children in `forest`, unless it links to itself."""
    if parent != node:
        forest.next_sibling[node] = forest.first_child[parent]
        forest.first_child[parent] = node


@inlined
def _collect_subtree(forest: _Forest, node: int, most: int) -> int:
    """Fill `forest.piece` with the piece of `node`, and return its number of nodes.

    It gives up once there are more than `most`.
    """
    forest.piece[0] = node
    position = 0
    count = 1
    while position < count <= most:
        member = as_unsigned(forest.piece[position])
        position += 1
        forest.in_piece[member] = node
        child = forest.first_child[member]
        while child >= 0:
            # The links may form a cycle, which `node`'s own link would close.
            if child != node:
                forest.piece[count] = child
                count += 1
            child = forest.next_sibling[as_unsigned(child)]
    return count


@inlined
def _list_targets(
    graph: Graph, labels: np.ndarray, node: int, forest: _Forest, offers: _Offers
) -> int:
    """List in `offers` the parcels that `node` could link to, and return their number.

    They are the (n_nodes,) `labels` of its neighbours in `graph` that are outside its piece, which
    `forest` holds. Their `border` is set to 0.
    """
    n_targets = 0
    for edge in edges_of(graph, node):
        other = neighbour_at(graph, edge)
        slot = as_unsigned(labels[other])
        # Written without a branch, which the processor could not predict.
        is_new = (forest.in_piece[other] != node) & (offers.offered_to[slot] != node)
        offers.targets[n_targets] = slot
        offers.offered_to[slot] = node if is_new else offers.offered_to[slot]
        offers.border[slot] = 0
        n_targets += is_new
    return n_targets


@inlined
def _measure_borders(
    shape: ShapePrior, labels: np.ndarray, piece: np.ndarray, forest: _Forest, offers: _Offers
) -> None:
    """Add to `offers.border` the costs in `shape` of the edges that leave a piece.

    Each goes to the parcel that it reaches, by the (n_nodes,) `labels`. `piece` has the nodes, its
    root first, as `forest` has marked them.
    """
    root = piece[0]
    pairs = shape.neighbours
    for node in piece:
        for edge in edges_of(pairs, node):
            other = neighbour_at(pairs, edge)
            leaves_piece = forest.in_piece[other] != root
            # Multiplying by the flag avoids a branch.
            offers.border[as_unsigned(labels[other])] += shape.edge_costs[edge] * leaves_piece


@inlined
def _draw_parent(
    graph: Graph,
    labels: np.ndarray,
    node: int,
    forest: _Forest,
    offers: _Offers,
    odds_apart: float,
    alpha: float,
    uniform: float,
) -> tuple[int, float]:
    """Draw a node's link, and return its new parent with the probability of that draw.

    Parameters
    ----------
    graph, labels
        As for `sweep_links`.
    node, forest
        The node, and the forest that holds its piece.
    offers
        Its `odds` are the weights of a link into each target.
    odds_apart
        The weight of a link into the node's own piece, which leaves that a parcel by itself.
    alpha
        A link to the node itself has `alpha` times that weight.
    uniform
        A random number from 0 to 1.
    """
    total = alpha * odds_apart
    for edge in edges_of(graph, node):
        other = neighbour_at(graph, edge)
        odds = offers.odds[as_unsigned(labels[other])]
        total += odds_apart if forest.in_piece[other] == node else odds

    parent = node
    weight = alpha * odds_apart
    remaining = uniform * total - weight
    for edge in edges_of(graph, node):
        other = neighbour_at(graph, edge)
        odds = offers.odds[as_unsigned(labels[other])]
        odds = odds_apart if forest.in_piece[other] == node else odds
        is_reached = (remaining >= 0) & (odds > 0)
        parent = as_index(other) if is_reached else parent
        weight = odds if is_reached else weight
        remaining -= odds
    return parent, weight / total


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
    forest: _Forest,
    offers: _Offers,
    free_slots: np.ndarray,
) -> float:
    """Do the work of `sweep_links`, which describes the arguments.

    `uniforms` has a random number for each of `order`. The last three arguments are scratch;
    `free_slots` (n_slots,) becomes a stack of the empty parcels.
    """
    sizes = model.sizes
    size_weight = prior.shape.log_size_weight
    alpha = np.exp(prior.log_alpha)
    n_free = 0
    for slot in range(len(sizes) - 1, -1, -1):
        if sizes[slot] == 0:
            free_slots[n_free] = slot
            n_free += 1
    for node in range(len(links)):
        _link(forest, node, as_index(links[node]))

    log_transition = 0.0
    for position in range(len(order)):
        node = as_index(order[position])
        n_piece = _collect_subtree(forest, node, largest_piece)
        if n_piece > largest_piece:
            continue
        piece = forest.piece[:n_piece]
        source = as_index(labels[node])
        is_whole = n_piece == sizes[source]
        n_if_apart = len(sizes) - n_free + (0 if is_whole else 1)
        may_part = is_whole or n_if_apart <= prior.max_parcels
        may_join = not is_whole or n_if_apart > prior.min_parcels
        n_targets = _list_targets(graph, labels, node, forest, offers)

        # The likelihood matters only when the choices lead to different partitions.
        could_part = may_part and size_weight[n_piece] > _FORBIDDEN / 2
        could_leave = n_targets > 1 or (n_targets == 1 and offers.targets[0] != source)
        is_contested = may_join and (could_part or could_leave)
        if is_contested:
            gather(model, piece, source)
            _measure_borders(prior.shape, labels, piece, forest, offers)

        # Log weights are relative to that of the piece standing apart.
        log_apart = 0.0 if may_part else -np.inf
        highest = log_apart
        for target in offers.targets[:n_targets]:
            n_target = sizes[target] - (n_piece if target == source else 0)
            gain = size_weight[n_target + n_piece] - size_weight[n_target] - size_weight[n_piece]
            if is_contested:
                gain += power * join_gain(model, n_piece, source, target) + offers.border[target]
            offers.odds[target] = gain if may_join else -np.inf
            highest = max(highest, offers.odds[target])
        for target in offers.targets[:n_targets]:
            offers.odds[target] = np.exp(offers.odds[target] - highest)
        odds_apart = np.exp(log_apart - highest) if may_part else 0.0
        parent, probability = _draw_parent(
            graph, labels, node, forest, offers, odds_apart, alpha, uniforms[position]
        )
        log_transition += np.log(probability)

        if parent != links[node]:
            _unlink(forest, node, as_index(links[node]))
            _link(forest, node, parent)
            links[node] = parent
        target = as_index(labels[parent])
        if forest.in_piece[parent] == node and not is_whole:
            n_free -= 1
            target = free_slots[n_free]
        if target != source:
            if not is_contested:
                gather(model, piece, source)
            move_piece(model, labels, piece, source, target)
            if is_whole:
                free_slots[n_free] = source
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
    """Redraw some links once each, in place, and return the log probability of those draws.

    Parameters
    ----------
    model
        A parcel model with at least `prior.max_parcels` slots. It is updated.
    graph, prior
        Where nodes may link, and the prior on that.
    links, labels : (n_nodes,) arrays
        The node that each links to, and its slot in `model`. Both are updated.
    order : array of node numbers
        The nodes to visit, each at most once.
    rng
        The source of the draws.
    power
        The likelihood's exponent: an inverse temperature.
    largest_piece
        Nodes with a larger piece keep their links. That depends only on the other links, so the
        sampler stays exact.
    """
    n_nodes = len(links)
    n_slots = len(model.sizes)
    forest = _Forest(
        first_child=np.full(n_nodes, -1, np.int32),
        next_sibling=np.full(n_nodes, -1, np.int32),
        piece=np.empty(n_nodes, np.int32),
        in_piece=np.full(n_nodes, -1, np.int32),
    )
    offers = _Offers(
        targets=np.empty(np.diff(graph.indptr).max() + 1, np.int64),
        offered_to=np.full(n_slots, -1, np.int32),
        border=np.zeros(n_slots),
        odds=np.zeros(n_slots),
    )
    free_slots = np.empty(n_slots, np.int64)
    uniforms = rng.random(len(order))
    return _sweep(
        model,
        graph,
        prior,
        links,
        labels,
        order,
        uniforms,
        float(power),
        largest_piece or n_nodes,
        forest,
        offers,
        free_slots,
    )
