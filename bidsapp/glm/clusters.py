"""The connected groups of significant nodes in a map."""

import numpy as np

from bidsapp.glm.maps import StatMap
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import connected_parts


def clusters(stat_map: StatMap, graph: Graph) -> list[tuple[int, np.ndarray]]:
    """Return each cluster's peak node and all its nodes, the highest peak first.

    A cluster is significant in `stat_map`, of one sign, and connected in `graph`.
    """
    significant = stat_map.significant
    active = np.flatnonzero(significant)
    if len(active) == 0:
        return []
    signs = np.where(significant, np.sign(stat_map.z), 0)
    cluster_of = connected_parts(graph, signs)[active]
    strength = np.abs(stat_map.z[active])
    # By cluster, and within each from the strongest node down.
    order = np.lexsort((-strength, cluster_of))
    starts = np.flatnonzero(np.diff(cluster_of[order])) + 1
    peaks_and_nodes = []
    for members in np.split(order, starts):
        # A parcel's nodes are tied: its peak is then the middle one in node order.
        tied = members[strength[members] == strength[members[0]]]
        peak = int(active[tied[len(tied) // 2]])
        peaks_and_nodes.append((peak, active[members]))
    return sorted(peaks_and_nodes, key=lambda cluster: -abs(stat_map.z[cluster[0]]))
