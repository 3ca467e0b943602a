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
# The default minimum size is this times the root of the mean size, which rules out specks but
# not small parcels.
_MIN_SIZE_FACTOR = 0.75
# A model that infers the number would give each noisy voxel its own parcel, so the minimum size
# has this floor.
_INFERRED_FLOOR = 3
# On a small graph the floor is lowered, until it leaves room for so many parcels.
_PARCELS_ABOVE_FLOOR = 50
# Added to a parcel's variance, so that of parcels without any the largest is split first.
_VARIANCE_FLOOR = 1e-9
# Steps towards a parcel's main axis. A rough axis will do, as it only orders the nodes.
_POWER_ITERATIONS = 8


def default_min_size(n_nodes: int, n_parcels: int, inferred: bool = False) -> int:
    """Return the fewest nodes that a parcel may have, if the user set no `min_parcel_size`.

    Parameters
    ----------
    n_nodes, n_parcels
        Their ratio is the mean size of a parcel.
    inferred
        The number of parcels was inferred, and not asked for.
    """
    min_size = int(_MIN_SIZE_FACTOR * np.sqrt(n_nodes / n_parcels))
    if inferred:
        floor = min(n_nodes // _PARCELS_ABOVE_FLOOR, _INFERRED_FLOOR)
        min_size = max(min_size, floor)
    return max(min_size, 1)


def no_room(n_parcels: int, min_size: int) -> UsageError:
    """Return the error for a fit that found fewer than `n_parcels` of `min_size` nodes."""
    return UsageError(
        f"No way was found to make {n_parcels} connected parcels of at least {min_size} nodes: "
        "lower n_parcels or min_parcel_size."
    )


def node_points(problem: Problem) -> np.ndarray:
    """Return nodes × features: the z-scored runs side by side, folded if they are very long."""
    points = concatenate(problem.runs)
    if points.shape[1] > SKETCH_WIDTH:
        return sketch(points, SKETCH_WIDTH)
    return points


def _scatter(points: np.ndarray) -> float:
    """Return the total variance of one parcel's nodes × features, times its nodes less one."""
    variance = float(points.var(axis=0).sum() + _VARIANCE_FLOOR)
    return variance * (len(points) - 1)


def _scatters(points: np.ndarray, labels: np.ndarray) -> list[float]:
    """Return the `_scatter` of every parcel at once, from nodes × features and their labels."""
    sizes = np.bincount(labels)
    means = parcel_means(points, labels)
    squared_norms = np.einsum("ij,ij->i", points, points)
    mean_squares = np.bincount(labels, weights=squared_norms) / sizes
    variances = np.maximum(mean_squares - np.sum(means**2, axis=1), 0)
    scatters = (variances + _VARIANCE_FLOOR) * (sizes - 1)
    return scatters.tolist()


def _lower_half(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the half of some `nodes` that lie lowest along the main axis of their `points`."""
    centred = points[nodes] - points[nodes].mean(axis=0)
    farthest = np.argmax(np.sum(centred**2, axis=1))
    position = centred @ centred[farthest]
    for _ in range(_POWER_ITERATIONS):
        axis = position @ centred
        position = centred @ axis / max(np.linalg.norm(position), 1e-12)
    order = np.argsort(position, kind="stable")
    return nodes[order[: len(nodes) // 2]]


def split_to(points: np.ndarray, labels: np.ndarray, n_parcels: int) -> np.ndarray:
    """Halve the most scattered parcel along its main axis, until there are enough parcels.

    Parameters
    ----------
    points : (n_nodes, n_features) array
    labels : (n_nodes,) array
    n_parcels
        The fewest parcels to return.

    Returns
    -------
    labels : (n_nodes,) array
        Numbered anew, from 0 without gaps. The halves need not be connected.
    """
    labels = renumber(labels)
    if count_parcels(labels) >= n_parcels:
        return labels
    scatters = _scatters(points, labels)
    while len(scatters) < n_parcels:
        parcel = int(np.argmax(scatters))
        new_parcel = len(scatters)
        moved = _lower_half(points, np.flatnonzero(labels == parcel))
        labels[moved] = new_parcel
        scatters[parcel] = _scatter(points[labels == parcel])
        scatters.append(_scatter(points[labels == new_parcel]))
    return labels


def merge_to(
    points: np.ndarray,
    graph: Graph | None,
    labels: np.ndarray,
    n_parcels: int | None,
    min_size: int,
) -> np.ndarray:
    """Merge parcels by Ward's rule, those that are too small first.

    Parameters
    ----------
    points : (n_nodes, n_features) array
    graph
        Only parcels that are neighbours in it merge. With None, any two may.
    labels : (n_nodes,) array
        From 0 without gaps.
    n_parcels
        The number to stop at. With None, merging stops once no parcel is too small.
    min_size
        The fewest nodes of a parcel.

    Returns
    -------
    labels : (n_nodes,) array

    Raises
    ------
    UsageError
        If fewer than `n_parcels` are left once the small ones have merged.
    """
    sizes = np.bincount(labels)
    if graph is None:
        mergeable = from_matrix(np.ones((len(sizes), len(sizes)), bool))
    else:
        mergeable = contract(graph, labels)
    tree = ward_tree(parcel_means(points, labels), mergeable, sizes, min_size=min_size)
    if n_parcels and tree.n_large < n_parcels:
        raise no_room(n_parcels, min_size)
    merged = tree.cut(n_parcels or tree.n_large)
    return merged[labels]


def reshaped(problem: Problem, labels: np.ndarray, shape: ShapeOptions) -> np.ndarray:
    """Split and merge parcels until they are as many, as large and as connected as was asked.

    Parameters
    ----------
    problem
        Gives the data, the graph and `n_parcels`.
    labels : (n_nodes,) array
    shape
        Gives `min_parcel_size` and `connected`.

    Returns
    -------
    labels : (n_nodes,) array
        Numbered anew. Unless `connected` is set, parcels that obey the rest stay as they are.
    """
    labels = renumber(labels)
    n_parcels = problem.n_parcels
    min_size = shape.min_parcel_size
    are_large_enough = np.bincount(labels).min() >= (min_size or 1)
    has_right_count = n_parcels in (None, count_parcels(labels))
    if are_large_enough and has_right_count and not shape.connected:
        return labels

    n_before_merging = n_parcels or 1
    if min_size:
        # Parcels that are too small will merge, so spare ones are needed.
        n_before_merging *= 2
    points = node_points(problem)
    labels = split_to(points, labels, min(n_before_merging, problem.n_nodes))
    if not shape.connected:
        return merge_to(points, None, labels, n_parcels, min_size or 1)

    if not min_size and not n_parcels:
        min_size = default_min_size(problem.n_nodes, count_parcels(labels), inferred=True)
    parts = connected_parts(problem.graph, labels)
    return merge_to(points, problem.graph, parts, n_parcels, min_size or 1)
