"""α-expansion for data costs, Potts smoothness and label costs (Delong et al. 2012)."""

from typing import NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.jit import as_index, inner
from bidsapp.models.vmf_mrf.maxflow import Network, add_edge, maximum_flow


def energy(
    costs: np.ndarray, graph: Graph, labels: np.ndarray, smoothness: float, label_cost: float
) -> float:
    """Score labels under labels × nodes `costs`; each boundary edge counts once."""
    heads, tails = graph.edges()
    data = costs[labels, np.arange(len(labels))].sum(dtype=float)
    n_cut = np.count_nonzero(labels[heads] != labels[tails]) / 2
    return float(data + smoothness * n_cut + label_cost * len(np.unique(labels)))


class _Scratch(NamedTuple):
    """The working arrays of an expansion.

    By node: `own_cost` under its label, and its `variable` in the network, or -1. By label: its
    `label_variable`, and the `loss` from removing it.
    """

    network: Network
    own_cost: np.ndarray
    variable: np.ndarray
    label_variable: np.ndarray
    loss: np.ndarray


@inner
def _choose_variables(
    costs: np.ndarray,
    graph: Graph,
    labels: np.ndarray,
    alpha: int,
    smoothness: float,
    label_cost: float,
    scratch: _Scratch,
) -> int:
    """Number the nodes that might switch and the labels that might vanish; most cannot.

    `costs` is labels × nodes. Returns the number of variables.
    """
    loss, n_variables = scratch.loss, 0
    # Against a move that takes a whole label: its data cost, less all that it could save.
    loss[:] = np.inf
    for node in range(len(labels) if label_cost > 0 else 0):
        label = labels[node]
        if loss[label] == np.inf:
            loss[label] = -label_cost
        loss[label] += costs[alpha, node] - scratch.own_cost[node]
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            loss[label] -= smoothness * (labels[other] != label)
    for label in range(len(loss)):
        scratch.label_variable[label] = n_variables if loss[label] < 0 and label != alpha else -1
        n_variables += scratch.label_variable[label] >= 0
    for node in range(len(labels)):
        most_saved = smoothness * (graph.indptr[node + 1] - graph.indptr[node])
        might = costs[alpha, node] - scratch.own_cost[node] < most_saved or loss[labels[node]] < 0
        scratch.variable[node] = n_variables if might and labels[node] != alpha else -1
        n_variables += scratch.variable[node] >= 0
    return n_variables


@inner
def _expand(
    costs: np.ndarray,
    graph: Graph,
    labels: np.ndarray,
    alpha: int,
    smoothness: float,
    label_cost: float,
    scratch: _Scratch,
) -> int:
    """Make the best move to label `alpha` in place, and return how many nodes switched.

    `costs` is labels × nodes; `smoothness` is paid per boundary edge, and `label_cost` per label.
    """
    # A variable on the sink's side switches to α, so its excess is what switching costs.
    network, variable = scratch.network, scratch.variable
    n_variables = _choose_variables(costs, graph, labels, alpha, smoothness, label_cost, scratch)
    network.first_arc[:n_variables], network.excess[:n_variables], network.n_arcs[0] = -1, 0, 0
    for vanishing in scratch.label_variable:
        if vanishing >= 0:
            network.excess[vanishing] = -label_cost
    in_use = False
    for node in range(len(labels)):
        ours, in_use = variable[node], in_use or labels[node] == alpha
        if ours < 0:
            continue
        network.excess[ours] += costs[alpha, node] - scratch.own_cost[node]
        if scratch.label_variable[labels[node]] >= 0:
            add_edge(network, ours, scratch.label_variable[labels[node]], label_cost, 0.0)
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            same = labels[other] == labels[node]
            if variable[other] < 0:
                network.excess[ours] += smoothness * (int(same) - int(labels[other] == alpha))
            elif other > node:
                add_edge(network, ours, variable[other], smoothness, smoothness * same)
                network.excess[variable[other]] -= 0.0 if same else smoothness

    gain = 0.0 if in_use else -label_cost
    for number in range(n_variables):
        gain -= min(network.excess[number], 0.0)
    if gain - maximum_flow(network, n_variables) <= 1e-6:
        return 0
    n_switched = 0
    for node in range(len(labels)):
        if variable[node] >= 0 and network.level[variable[node]] < 0:
            labels[node], scratch.own_cost[node] = alpha, costs[alpha, node]
            n_switched += 1
    return n_switched


def expand(
    costs: np.ndarray,
    graph: Graph,
    labels: np.ndarray,
    alphas: np.ndarray,
    smoothness: float,
    label_cost: float,
) -> int:
    """Make the best move to each of `alphas` in turn, in place; return the number of switches."""
    n_labels, n_nodes = costs.shape
    scratch = _Scratch(
        Network.empty(n_nodes + n_labels, len(graph.indices) // 2 + n_nodes),
        costs[labels, np.arange(n_nodes)].astype(float),
        np.empty(n_nodes, np.int64),
        np.empty(n_labels, np.int64),
        np.empty(n_labels),
    )
    weights = float(smoothness), float(label_cost)
    return sum(
        _expand(costs, graph, labels, as_index(alpha), *weights, scratch) for alpha in alphas
    )
