"""α-expansion for data costs, Potts smoothness and label costs (Delong et al. 2012)."""

from typing import NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.jit import inner
from bidsapp.models.vmf_mrf.maxflow import Network, add_edge, maximum_flow


class Costs(NamedTuple):
    """The data cost of each label at the nodes that may take it, which include those that have it.

    Label k may go to `nodes[indptr[k]:indptr[k + 1]]`, at the same stretch of `values`.
    """

    indptr: np.ndarray
    nodes: np.ndarray
    values: np.ndarray

    @classmethod
    def everywhere(cls, values: np.ndarray) -> "Costs":
        """Take labels × nodes."""
        n_labels, n_nodes = values.shape
        nodes = np.tile(np.arange(n_nodes, dtype=np.int32), n_labels)
        return cls(np.arange(n_labels + 1) * n_nodes, nodes, values.ravel())

    def of(self, labels: np.ndarray) -> np.ndarray:
        """Return each node's cost under its label."""
        owners = np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))
        entries, costs = np.flatnonzero(owners == labels[self.nodes]), np.empty(len(labels))
        costs[self.nodes[entries]] = self.values[entries]
        return costs


def energy(
    costs: Costs, graph: Graph, labels: np.ndarray, smoothness: float, label_cost: float
) -> float:
    """Score labels; each boundary edge counts once."""
    heads, tails = graph.edges()
    n_cut = np.count_nonzero(labels[heads] != labels[tails]) / 2
    n_labels = np.count_nonzero(np.bincount(labels))
    return float(costs.of(labels).sum() + smoothness * n_cut + label_cost * n_labels)


class _Scratch(NamedTuple):
    """The working arrays of an expansion.

    By node: `own_cost` under its label, and its `variable` in the network, or -1. By label: its
    `sizes`, its `label_variable`, the `loss` from removing it, and its nodes that are `offered` α.
    """

    network: Network
    own_cost: np.ndarray
    variable: np.ndarray
    sizes: np.ndarray
    label_variable: np.ndarray
    loss: np.ndarray
    offered: np.ndarray


@inner
def _choose_variables(
    nodes: np.ndarray,
    costs: np.ndarray,
    graph: Graph,
    labels: np.ndarray,
    alpha: int,
    smoothness: float,
    label_cost: float,
    scratch: _Scratch,
) -> int:
    """Number the `nodes` that might switch and the labels that might vanish; most cannot.

    `costs` are those of α at `nodes`. Returns the number of variables.
    """
    loss, offered, n_variables = scratch.loss, scratch.offered, 0
    # Against a move that takes a whole label: its data cost, less all that it could save.
    loss[:], offered[:] = -label_cost, 0
    for position in range(len(nodes) if label_cost > 0 else 0):
        node = nodes[position]
        label = labels[node]
        offered[label] += 1
        loss[label] += costs[position] - scratch.own_cost[node]
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            loss[label] -= smoothness * (labels[other] != label)
    for label in range(len(loss)):
        might = loss[label] < 0 < offered[label] == scratch.sizes[label] and label != alpha
        scratch.label_variable[label] = n_variables if might else -1
        n_variables += might
    for position in range(len(nodes)):
        node = nodes[position]
        most_saved = smoothness * (graph.indptr[node + 1] - graph.indptr[node])
        might = costs[position] - scratch.own_cost[node] < most_saved
        if (might or scratch.label_variable[labels[node]] >= 0) and labels[node] != alpha:
            scratch.variable[node] = n_variables
            n_variables += 1
    return n_variables


@inner
def _expand(
    nodes: np.ndarray,
    costs: np.ndarray,
    graph: Graph,
    labels: np.ndarray,
    alpha: int,
    smoothness: float,
    label_cost: float,
    scratch: _Scratch,
) -> int:
    """Make the best move of `nodes` to label `alpha` in place, and return how many switched.

    `costs` are those of α at `nodes`; `smoothness` is paid per boundary edge, and `label_cost` per
    label.
    """
    # A variable on the sink's side switches to α, so its excess is what switching costs.
    network, variable = scratch.network, scratch.variable
    n_variables = _choose_variables(
        nodes, costs, graph, labels, alpha, smoothness, label_cost, scratch
    )
    network.first_arc[:n_variables], network.excess[:n_variables], network.n_arcs[0] = -1, 0, 0
    for vanishing in scratch.label_variable:
        if vanishing >= 0:
            network.excess[vanishing] = -label_cost
    for position in range(len(nodes)):
        node = nodes[position]
        ours = variable[node]
        if ours < 0:
            continue
        network.excess[ours] += costs[position] - scratch.own_cost[node]
        if scratch.label_variable[labels[node]] >= 0:
            add_edge(network, ours, scratch.label_variable[labels[node]], label_cost, 0.0)
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            same = labels[other] == labels[node]
            if variable[other] < 0:
                network.excess[ours] += smoothness * (int(same) - int(labels[other] == alpha))
            elif other > node:
                add_edge(network, ours, variable[other], smoothness, smoothness * same)
                network.excess[variable[other]] -= 0.0 if same else smoothness
    gain = 0.0 if scratch.sizes[alpha] else -label_cost
    for number in range(n_variables):
        gain -= min(network.excess[number], 0.0)
    pays, n_switched = gain - maximum_flow(network, n_variables) > 1e-6, 0
    for position in range(len(nodes)):
        node = nodes[position]
        if pays and variable[node] >= 0 and network.level[variable[node]] < 0:
            scratch.sizes[labels[node]] -= 1
            labels[node], scratch.own_cost[node] = alpha, costs[position]
            n_switched += 1
        variable[node] = -1
    scratch.sizes[alpha] += n_switched
    return n_switched


@inner
def _expand_each(
    costs: Costs,
    graph: Graph,
    labels: np.ndarray,
    alphas: np.ndarray,
    smoothness: float,
    label_cost: float,
    scratch: _Scratch,
) -> int:
    """Make the move to each of `alphas` in turn; `labels` has one entry per node."""
    n_switched = 0
    for alpha in alphas:
        first, last = costs.indptr[alpha], costs.indptr[alpha + 1]
        nodes, values = costs.nodes[first:last], costs.values[first:last]
        n_switched += _expand(nodes, values, graph, labels, alpha, smoothness, label_cost, scratch)
    return n_switched


def expand(
    costs: Costs,
    graph: Graph,
    labels: np.ndarray,
    alphas: np.ndarray,
    smoothness: float,
    label_cost: float,
) -> int:
    """Make the best move to each of `alphas` in turn, in place; return the number of switches."""
    n_labels, n_nodes = len(costs.indptr) - 1, len(labels)
    scratch = _Scratch(
        network=Network.empty(n_nodes + n_labels, len(graph.indices) // 2 + n_nodes),
        own_cost=costs.of(labels),
        variable=np.full(n_nodes, -1),
        sizes=np.bincount(labels, minlength=n_labels),
        label_variable=np.empty(n_labels, np.int64),
        loss=np.empty(n_labels),
        offered=np.empty(n_labels, np.int64),
    )
    return _expand_each(costs, graph, labels, alphas, float(smoothness), float(label_cost), scratch)
