"""Maximum flow with real capacities, by Dinic's algorithm."""

from typing import NamedTuple

import numpy as np

from bidsapp.jit import inner

# Capacities under this are rounding error.
_EMPTY = 1e-10


class Network(NamedTuple):
    """A flow network, with each node's outgoing arcs in a linked list that ends in -1.

    An edge is two arcs side by side, so the reverse of `arc` is `arc ^ 1`.

    Attributes
    ----------
    excess : (most_nodes,) array
        A node's capacity from the source if positive, and to the sink if negative.
    first_arc : (most_nodes,) array
        The start of each node's list.
    next_arc, head, capacity : (2 * most_edges,) arrays
        Each arc's successor in its list, the node that it points to, and its remaining capacity.
    n_arcs : (1,) array
        The number of arcs in use.
    level : (most_nodes,) array
        Each node's distance from the source, or -1 if it is out of reach.
    current_arc : (most_nodes,) array
        Where the search for a path goes on in each node's list.
    stack : (most_nodes,) array
        Scratch for a queue of nodes, or a path of arcs.
    """

    excess: np.ndarray
    first_arc: np.ndarray
    next_arc: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    n_arcs: np.ndarray
    level: np.ndarray
    current_arc: np.ndarray
    stack: np.ndarray

    @classmethod
    def empty(cls, most_nodes: int, most_edges: int) -> "Network":
        """Return a network without arcs, with room for `most_nodes` and `most_edges`."""
        most_arcs = 2 * most_edges
        return cls(
            excess=np.zeros(most_nodes),
            first_arc=np.full(most_nodes, -1, np.int64),
            next_arc=np.empty(most_arcs, np.int64),
            head=np.empty(most_arcs, np.int64),
            capacity=np.empty(most_arcs),
            n_arcs=np.zeros(1, np.int64),
            level=np.full(most_nodes, -1, np.int64),
            current_arc=np.full(most_nodes, -1, np.int64),
            stack=np.full(most_nodes, -1, np.int64),
        )


@inner
def add_edge(network: Network, tail: int, head: int, forward: float, backward: float) -> None:
    """Join two nodes of `network`, with the capacity `forward` from `tail` to `head`.

    `backward` is the capacity in the other direction.
    """
    arc = network.n_arcs[0]
    network.head[arc] = head
    network.capacity[arc] = forward
    network.next_arc[arc] = network.first_arc[tail]

    reverse = arc + 1
    network.head[reverse] = tail
    network.capacity[reverse] = backward
    network.next_arc[reverse] = network.first_arc[head]

    network.first_arc[tail] = arc
    network.first_arc[head] = reverse
    network.n_arcs[0] += 2


@inner
def _set_levels(network: Network, n_nodes: int) -> bool:
    """Search the first `n_nodes` breadth first from the source; tell whether the sink is reached.

    This sets `network.level`, and rewinds `network.current_arc`.
    """
    level = network.level
    queue = network.stack
    n_queued = 0
    for node in range(n_nodes):
        network.current_arc[node] = network.first_arc[node]
        level[node] = -1
        if network.excess[node] > _EMPTY:
            level[node] = 0
            queue[n_queued] = node
            n_queued += 1

    position = 0
    reaches_sink = False
    while position < n_queued:
        node = queue[position]
        position += 1
        if network.excess[node] < -_EMPTY:
            reaches_sink = True
        arc = network.first_arc[node]
        while arc >= 0:
            head = network.head[arc]
            if network.capacity[arc] > _EMPTY and level[head] < 0:
                level[head] = level[node] + 1
                queue[n_queued] = head
                n_queued += 1
            arc = network.next_arc[arc]
    return reaches_sink


@inner
def _push_excess(network: Network, start: int) -> float:
    """Push the excess of node `start` along rising levels; return how much reached the sink.

    A depth-first search goes on until that excess is gone, or has nowhere to go.
    """
    excess = network.excess
    capacity = network.capacity
    level = network.level
    # The arcs from `start` to `node` are `path[:depth]`.
    path = network.stack
    node = start
    depth = 0
    pushed = 0.0
    while excess[start] > _EMPTY:
        if excess[node] < -_EMPTY:
            # The path leads to the sink: send all that it can carry, and search again.
            amount = min(excess[start], -excess[node])
            for arc in path[:depth]:
                amount = min(amount, capacity[arc])
            for arc in path[:depth]:
                capacity[arc] -= amount
                capacity[arc ^ 1] += amount
            excess[start] -= amount
            excess[node] += amount
            pushed += amount
            node = start
            depth = 0
            continue

        # Skip the arcs that are full, or do not lead one level up.
        arc = network.current_arc[node]
        while arc >= 0 and (capacity[arc] <= _EMPTY or level[network.head[arc]] != level[node] + 1):
            arc = network.next_arc[arc]
        network.current_arc[node] = arc
        if arc >= 0:
            path[depth] = arc
            node = network.head[arc]
            depth += 1
        elif depth == 0:
            break
        else:
            # No path leads on from here: close the node, and step back.
            level[node] = -1
            depth -= 1
            node = network.head[path[depth] ^ 1]
    return pushed


@inner
def maximum_flow(network: Network, n_nodes: int) -> float:
    """Return the maximum flow through the first `n_nodes` of `network`, using up its capacities.

    Afterwards `network.level` is negative on the sink's side of a minimum cut.
    """
    flow = 0.0
    while _set_levels(network, n_nodes):
        for node in range(n_nodes):
            flow += _push_excess(network, node)
    return flow
