"""α-expansion for data costs, Potts smoothness and label costs (Delong et al. 2012).

An *expansion* lets any nodes switch to one label, α. The one that lowers the energy most is a
minimum cut of a flow network. The functions here share these arguments:

graph
    The nodes' neighbours.
labels : (n_nodes,) array
    Each node's label, which expansions change in place.
smoothness
    The cost of each edge between two labels, β_s.
label_cost
    The cost of each label in use, β_l.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.jit import inner
from bidsapp.models.vmf_mrf.maxflow import Network, add_edge, maximum_flow

# A move must lower the energy by more than rounding error could.
_LEAST_GAIN = 1e-6


class Costs(NamedTuple):
    """The data cost of each label at the nodes that may take it, which include those that have it.

    Attributes
    ----------
    indptr : (n_labels + 1,) array
        Label k has the entries from `indptr[k]` up to `indptr[k + 1]`.
    nodes, values : (n_entries,) arrays
        Each entry's node, and its cost there.
    """

    indptr: np.ndarray
    nodes: np.ndarray
    values: np.ndarray

    @classmethod
    def everywhere(cls, values: np.ndarray) -> "Costs":
        """Offer every label to every node, at these labels × nodes `values`."""
        n_labels, n_nodes = values.shape
        return cls(
            indptr=np.arange(n_labels + 1) * n_nodes,
            nodes=np.tile(np.arange(n_nodes, dtype=np.int32), n_labels),
            values=values.ravel(),
        )

    @property
    def n_labels(self) -> int:
        return len(self.indptr) - 1

    def of(self, labels: np.ndarray) -> np.ndarray:
        """Return each node's cost under its label in `labels`."""
        entry_labels = np.repeat(np.arange(self.n_labels, dtype=np.int32), np.diff(self.indptr))
        entries = np.flatnonzero(entry_labels == labels[self.nodes])
        costs = np.empty(len(labels))
        costs[self.nodes[entries]] = self.values[entries]
        return costs


def energy(
    costs: Costs, graph: Graph, labels: np.ndarray, smoothness: float, label_cost: float
) -> float:
    """Return the labels' data `costs`, plus β_s per boundary edge, plus β_l per label in use."""
    heads, tails = graph.edges()
    # Each edge is listed in both directions.
    n_boundary_edges = np.count_nonzero(labels[heads] != labels[tails]) / 2
    n_labels = np.count_nonzero(np.bincount(labels))
    return float(costs.of(labels).sum() + smoothness * n_boundary_edges + label_cost * n_labels)


class _Scratch(NamedTuple):
    """The working arrays of an expansion.

    Attributes
    ----------
    network
        Its nodes are the *variables*: the nodes that might switch, and labels that might vanish.
    current_cost : (n_nodes,) array
        Each node's data cost under its label.
    node_variable, label_variable : (n_nodes,) and (n_labels,) arrays
        The number of each one's variable, or -1 if it has none.
    sizes : (n_labels,) array
        The nodes that have each label.
    n_offered : (n_labels,) array
        Those of them that may take α.
    least_loss : (n_labels,) array
        A lower bound on the rise in energy if they all do.
    """

    network: Network
    current_cost: np.ndarray
    node_variable: np.ndarray
    label_variable: np.ndarray
    sizes: np.ndarray
    n_offered: np.ndarray
    least_loss: np.ndarray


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
    """Number the nodes that might switch and the labels that might vanish; most cannot.

    The arguments are those of `_expand`. Returns the number of variables.
    """
    least_loss = scratch.least_loss
    n_offered = scratch.n_offered
    # Against a move that takes a whole label: its data cost, less all that it could save.
    least_loss[:] = -label_cost
    n_offered[:] = 0
    if label_cost > 0:
        for position in range(len(nodes)):
            node = nodes[position]
            label = labels[node]
            n_offered[label] += 1
            least_loss[label] += costs[position] - scratch.current_cost[node]
            for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
                is_boundary = labels[other] != label
                least_loss[label] -= smoothness * is_boundary

    n_variables = 0
    for label in range(len(least_loss)):
        all_may_switch = n_offered[label] > 0 and n_offered[label] == scratch.sizes[label]
        if label != alpha and all_may_switch and least_loss[label] < 0:
            scratch.label_variable[label] = n_variables
            n_variables += 1
        else:
            scratch.label_variable[label] = -1

    for position in range(len(nodes)):
        node = nodes[position]
        # By itself, a node can at best save the cost of all its edges.
        most_saved = smoothness * (graph.indptr[node + 1] - graph.indptr[node])
        might_gain = costs[position] - scratch.current_cost[node] < most_saved
        if (might_gain or scratch.label_variable[labels[node]] >= 0) and labels[node] != alpha:
            scratch.node_variable[node] = n_variables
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
    """Make the best expansion of one label, and return how many nodes switched.

    Parameters
    ----------
    nodes, costs : (n_entries,) arrays
        The nodes that may take that label, and its data cost at each.
    alpha
        The label.
    scratch
        Its `sizes` and `current_cost` are kept up to date.
    """
    network = scratch.network
    node_variable = scratch.node_variable
    n_variables = _choose_variables(
        nodes, costs, graph, labels, alpha, smoothness, label_cost, scratch
    )

    # Build the network. A variable on the sink's side switches to α, so its excess is what
    # switching costs. An arc's capacity is paid if its head switches and its tail does not.
    network.first_arc[:n_variables] = -1
    network.excess[:n_variables] = 0
    network.n_arcs[0] = 0
    for vanishing in scratch.label_variable:
        if vanishing >= 0:
            network.excess[vanishing] = -label_cost
    for position in range(len(nodes)):
        node = nodes[position]
        variable = node_variable[node]
        if variable < 0:
            continue
        network.excess[variable] += costs[position] - scratch.current_cost[node]
        label_variable = scratch.label_variable[labels[node]]
        if label_variable >= 0:
            # A label's cost is saved only if none of its nodes stays.
            add_edge(network, variable, label_variable, label_cost, 0.0)
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            agrees = labels[other] == labels[node]
            other_variable = node_variable[other]
            if other_variable < 0:
                # The neighbour stays, so a switch opens a boundary, closes one, or does neither.
                n_new_boundaries = int(agrees) - int(labels[other] == alpha)
                network.excess[variable] += smoothness * n_new_boundaries
            elif other > node and agrees:
                # A boundary opens if just one of the two switches.
                add_edge(network, variable, other_variable, smoothness, smoothness)
            elif other > node:
                # Their boundary closes only if both switch.
                add_edge(network, variable, other_variable, smoothness, 0.0)
                network.excess[other_variable] -= smoothness

    # The best move gains all that the variables could save, less the minimum cut.
    most_gain = 0.0
    if scratch.sizes[alpha] == 0:
        most_gain = -label_cost
    for number in range(n_variables):
        most_gain -= min(network.excess[number], 0.0)
    lowers_energy = most_gain - maximum_flow(network, n_variables) > _LEAST_GAIN

    n_switched = 0
    for position in range(len(nodes)):
        node = nodes[position]
        variable = node_variable[node]
        if lowers_energy and variable >= 0 and network.level[variable] < 0:
            scratch.sizes[labels[node]] -= 1
            labels[node] = alpha
            scratch.current_cost[node] = costs[position]
            n_switched += 1
        node_variable[node] = -1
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
    """Do the work of `expand`, with its arguments, in the arrays of `scratch`."""
    n_switched = 0
    for alpha in alphas:
        start = costs.indptr[alpha]
        stop = costs.indptr[alpha + 1]
        nodes = costs.nodes[start:stop]
        values = costs.values[start:stop]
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
    """Make the best expansion of some labels in turn, in place; return the number of switches.

    Parameters
    ----------
    costs
        The data costs.
    alphas : array of labels
        Those to expand, in order.
    graph, labels, smoothness, label_cost
        See the top of this module.
    """
    n_labels = costs.n_labels
    n_nodes = len(labels)
    # Each node may also have an edge to the variable of its label.
    most_edges = len(graph.indices) // 2 + n_nodes
    scratch = _Scratch(
        network=Network.empty(n_nodes + n_labels, most_edges),
        current_cost=costs.of(labels),
        node_variable=np.full(n_nodes, -1),
        label_variable=np.empty(n_labels, np.int64),
        sizes=np.bincount(labels, minlength=n_labels),
        n_offered=np.empty(n_labels, np.int64),
        least_loss=np.empty(n_labels),
    )
    return _expand_each(costs, graph, labels, alphas, float(smoothness), float(label_cost), scratch)
