"""The connected groups of significant nodes in a map."""

import numpy as np

from bidsapp.glm.maps import StatMap
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import connected_parts


def clusters(one: StatMap, graph: Graph) -> list[tuple[int, np.ndarray]]:
    """Return each cluster's peak node and all its nodes, the highest peak first."""
    active = np.flatnonzero(one.significant)
    cluster = connected_parts(graph, np.sign(one.z) * one.significant)[active]
    strength = np.abs(one.z[active])
    # A parcel's nodes are tied: its peak is then the middle one in node order.
    order = np.lexsort((-strength, cluster))
    peaks = []
    for nodes in np.split(order, np.flatnonzero(np.diff(cluster[order])) + 1) if len(order) else ():
        tied = nodes[strength[nodes] == strength[nodes[0]]]
        peaks.append((int(active[tied[len(tied) // 2]]), active[nodes]))
    return sorted(peaks, key=lambda peak: -abs(one.z[peak[0]]))
