"""Bringing any method's parcels to the count, size and connectedness that were asked for."""

import numpy as np

from bidsapp.arrays import sketch
from bidsapp.errors import UsageError
from bidsapp.graph.adjacency import Graph, from_matrix
from bidsapp.graph.agglomerate import ward_tree
from bidsapp.graph.labels import connected_parts, contract, count_parcels, parcel_means, renumber
from bidsapp.models.core.options import ShapeOptions
from bidsapp.models.core.problem import Problem
from bidsapp.models.core.runs import concatenate

# Folding longer series into this many columns changes distances by about 4%.
SKETCH_WIDTH = 1024


def default_min_size(n_nodes: int, n_parcels: int, inferred: bool = False) -> int:
    """Rule out specks, but not small parcels: three quarters of the root of the mean size.

    Left to itself the model gives each noisy voxel its own parcel, so it gets a floor of 3.
    """
    floor = min(n_nodes // 50, 3) if inferred else 1
    return max(int(0.75 * np.sqrt(n_nodes / n_parcels)), floor, 1)


def no_room(n_parcels: int, min_size: int) -> UsageError:
    return UsageError(
        f"No way was found to make {n_parcels} connected parcels of at least {min_size} nodes: "
        "lower n_parcels or min_parcel_size."
    )


def node_points(problem: Problem) -> np.ndarray:
    """Return the z-scored runs side by side, folded if they are very long."""
    points = concatenate(problem.runs)
    return points if points.shape[1] <= SKETCH_WIDTH else sketch(points, SKETCH_WIDTH)


def split_to(points: np.ndarray, labels: np.ndarray, n_parcels: int) -> np.ndarray:
    """Halve the most scattered parcel along its main axis, until there are `n_parcels`."""

    def scatter(parcel: int) -> float:
        nodes = points[labels == parcel]
        return float(nodes.var(axis=0).sum() + 1e-9) * (len(nodes) - 1)

    labels = renumber(labels)
    if count_parcels(labels) >= n_parcels:
        return labels
    sizes, means = np.bincount(labels), parcel_means(points, labels)
    squares = np.bincount(labels, np.einsum("ij,ij->i", points, points)) / sizes
    scatters = ((np.maximum(squares - np.sum(means**2, axis=1), 0) + 1e-9) * (sizes - 1)).tolist()
    while len(scatters) < n_parcels:
        parcel = int(np.argmax(scatters))
        nodes = np.flatnonzero(labels == parcel)
        centred = points[nodes] - points[nodes].mean(axis=0)
        position = centred @ centred[np.argmax(np.sum(centred**2, axis=1))]
        for _ in range(8):
            position = centred @ (position @ centred) / max(np.linalg.norm(position), 1e-12)
        labels[nodes[np.argsort(position, kind="stable")[: len(nodes) // 2]]] = len(scatters)
        scatters[parcel] = scatter(parcel)
        scatters.append(scatter(len(scatters)))
    return labels


def merge_to(
    points: np.ndarray,
    graph: Graph | None,
    labels: np.ndarray,
    n_parcels: int | None,
    min_size: int,
) -> np.ndarray:
    """Merge by Ward's rule, small parcels first; only neighbours, if there is a graph."""
    sizes = np.bincount(labels)
    allowed = contract(graph, labels) if graph else from_matrix(np.ones((len(sizes),) * 2, bool))
    tree = ward_tree(parcel_means(points, labels), allowed, sizes, min_size=min_size)
    if n_parcels and tree.n_large < n_parcels:
        raise no_room(n_parcels, min_size)
    return tree.cut(n_parcels or tree.n_large)[labels]


def reshaped(problem: Problem, labels: np.ndarray, shape: ShapeOptions) -> np.ndarray:
    """Apply `n_parcels`, `min_parcel_size` and `connected`; labels that obey them are unchanged."""
    labels, n_parcels = renumber(labels), problem.n_parcels
    min_size, connected = shape.min_parcel_size, shape.connected
    large = np.bincount(labels).min() >= (min_size or 1)
    if large and not connected and n_parcels in (None, count_parcels(labels)):
        return labels
    points, fewest = node_points(problem), (2 if min_size else 1) * (n_parcels or 1)
    labels = split_to(points, labels, min(fewest, problem.n_nodes))
    if connected and not (min_size or n_parcels):
        min_size = default_min_size(problem.n_nodes, count_parcels(labels), inferred=True)
    graph = problem.graph if connected else None
    return merge_to(
        points, graph, connected_parts(graph, labels) if graph else labels, n_parcels, min_size or 1
    )
