"""Maximum flow with real capacities, by Dinic's algorithm."""

from typing import NamedTuple

import numpy as np

from bidsapp.jit import inner

# Capacities under this are rounding error.
_EMPTY = 1e-10


class Network(NamedTuple):
    """Arcs in linked lists, each next to its reverse; `n_arcs` has one element.

    By arc: `next_arc`, `head` and `capacity`. By node: `first_arc`; the search's `level`, `current`
    arc and `stack`; and `excess`, which is capacity from the source if positive, and to the sink if
    negative.
    """

    excess: np.ndarray
    first_arc: np.ndarray
    next_arc: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    n_arcs: np.ndarray
    level: np.ndarray
    current: np.ndarray
    stack: np.ndarray

    @classmethod
    def empty(cls, most_nodes: int, most_edges: int) -> "Network":
        first_arc, level, current, stack = np.full((4, most_nodes), -1, np.int64)
        next_arc, head = np.empty((2, 2 * most_edges), np.int64)
        capacity, n_arcs = np.empty(2 * most_edges), np.zeros(1, np.int64)
        return cls(
            np.zeros(most_nodes), first_arc, next_arc, head, capacity, n_arcs, level, current, stack
        )


@inner
def add_edge(network: Network, tail: int, head: int, forward: float, backward: float) -> None:
    """Join two nodes, with a capacity in each direction."""
    arc = network.n_arcs[0]
    network.head[arc], network.head[arc + 1] = head, tail
    network.capacity[arc], network.capacity[arc + 1] = forward, backward
    network.next_arc[arc] = network.first_arc[tail]
    network.next_arc[arc + 1] = network.first_arc[head]
    network.first_arc[tail], network.first_arc[head] = arc, arc + 1
    network.n_arcs[0] += 2


@inner
def _layer(network: Network, n_nodes: int) -> bool:
    """Number the nodes by distance from the source; tell whether the sink can be reached."""
    level, queue, n_queued = network.level, network.stack, 0
    for node in range(n_nodes):
        network.current[node], level[node] = network.first_arc[node], -1
        if network.excess[node] > _EMPTY:
            level[node], queue[n_queued] = 0, node
            n_queued += 1
    position, reached = 0, False
    while position < n_queued:
        node = queue[position]
        position += 1
        reached |= network.excess[node] < -_EMPTY
        arc = network.first_arc[node]
        while arc >= 0:
            if network.capacity[arc] > _EMPTY and level[network.head[arc]] < 0:
                level[network.head[arc]], queue[n_queued] = level[node] + 1, network.head[arc]
                n_queued += 1
            arc = network.next_arc[arc]
    return reached


@inner
def _drain(network: Network, start: int) -> float:
    """Push one node's excess along rising levels, until it is gone or has nowhere to go."""
    excess, capacity, path = network.excess, network.capacity, network.stack
    node, depth, pushed = start, 0, 0.0
    while excess[start] > _EMPTY:
        if excess[node] < -_EMPTY:
            amount = min(excess[start], -excess[node])
            for arc in path[:depth]:
                amount = min(amount, capacity[arc])
            for arc in path[:depth]:
                capacity[arc] -= amount
                capacity[arc ^ 1] += amount
            excess[start] -= amount
            excess[node] += amount
            node, depth, pushed = start, 0, pushed + amount
            continue
        arc = network.current[node]
        while arc >= 0 and (
            capacity[arc] <= _EMPTY or network.level[network.head[arc]] != network.level[node] + 1
        ):
            arc = network.next_arc[arc]
        network.current[node] = arc
        if arc >= 0:
            path[depth], node, depth = arc, network.head[arc], depth + 1
        elif depth == 0:
            break
        else:
            network.level[node], depth = -1, depth - 1
            node = network.head[path[depth] ^ 1]
    return pushed


@inner
def maximum_flow(network: Network, n_nodes: int) -> float:
    """Return the flow. Afterwards `level` is negative on the sink's side of a minimum cut."""
    flow = 0.0
    while _layer(network, n_nodes):
        for node in range(n_nodes):
            flow += _drain(network, node)
    return flow
