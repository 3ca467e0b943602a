"""The baselines: methods that take the number of parcels and give one answer.

Each is a function from a `Problem` to an `Estimate`. If no number of parcels was asked for, it
takes the one that the default method infers.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn.cluster import KMeans, MiniBatchKMeans, spectral_clustering

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.agglomerate import ward_tree
from bidsapp.graph.labels import components, random_parcels
from bidsapp.models.baselines.growing import edge_lengths, grow_regions
from bidsapp.models.core.options import ShapeOptions, SizeOptions
from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.reshape import merge_to, no_room, reshaped
from bidsapp.models.core.runs import concatenate
from bidsapp.models.default.count import supported_count
from bidsapp.models.limits import MOST_EIGENVECTOR_VALUES

# Multiplications in one pass; past this, mini-batches are several times quicker.
_MOST_FOR_FULL_KMEANS = 2 * 10**9
# Bounds the time of k-means, which stops earlier if it has converged.
_MOST_KMEANS_PASSES = 100
# A chain's start need not have converged.
_MOST_ROUGH_PASSES = 15
# Mini-batches move the centres many times in each pass, so they need fewer passes.
_MOST_MINI_BATCH_PASSES = 20
# The nodes of one mini-batch.
_MINI_BATCH_SIZE = 4096
# k-means finds a local optimum, so the baseline takes the best of several.
_KMEANS_RESTARTS = 3
# Added to each edge's length: in a sparse matrix, a length of exactly 0 would be no edge at all.
_LENGTH_FLOOR = 1e-6


def _with_count(problem: Problem) -> tuple[Problem, int]:
    """Return the problem with its `n_parcels` filled in, and that number."""
    n_parcels = supported_count(problem)
    return replace(problem, n_parcels=n_parcels), n_parcels


def ward(problem: Problem[SizeOptions]) -> Estimate:
    """Merge neighbours by Ward's rule, starting from single nodes."""
    _, n_parcels = _with_count(problem)
    min_size = problem.options.min_parcel_size or 1
    tree = ward_tree(concatenate(problem.runs), problem.graph, min_size=min_size)
    if problem.n_parcels and tree.n_large < n_parcels:
        raise no_room(n_parcels, min_size)
    return Estimate(tree.cut(min(n_parcels, tree.n_large)))


def random(problem: Problem) -> Estimate:
    """Grow compact parcels from random seeds."""
    _, n_parcels = _with_count(problem)
    return Estimate(random_parcels(problem.graph, n_parcels, problem.rng(0)))


def kmeans_labels(
    points: np.ndarray,
    n_parcels: int,
    rng: np.random.Generator,
    n_restarts: int = 1,
    rough: bool = False,
) -> np.ndarray:
    """Run k-means, in mini-batches where a full pass would be slow.

    Parameters
    ----------
    points : (n_nodes, n_features) array
    n_parcels
        The number of clusters.
    rng
        Gives scikit-learn its seed.
    n_restarts
        The best of so many starts is taken.
    rough
        Make a quick start for another method: from random nodes, and with few passes.

    Returns
    -------
    labels : (n_nodes,) array
        Some labels may be unused, if nodes are duplicates.
    """
    settings = {
        "n_clusters": n_parcels,
        "n_init": n_restarts,
        "init": "random" if rough else "k-means++",
        "random_state": int(rng.integers(2**31)),
    }
    if points.size * n_parcels > _MOST_FOR_FULL_KMEANS:
        model = MiniBatchKMeans(
            batch_size=_MINI_BATCH_SIZE, max_iter=_MOST_MINI_BATCH_PASSES, **settings
        )
    elif rough:
        model = KMeans(max_iter=_MOST_ROUGH_PASSES, **settings)
    else:
        model = KMeans(max_iter=_MOST_KMEANS_PASSES, **settings)
    with warnings.catch_warnings():
        # Duplicate nodes can leave fewer clusters; callers make up the number.
        warnings.simplefilter("ignore")
        return model.fit(points).labels_.astype(np.int32)


def kmeans(problem: Problem[ShapeOptions]) -> Estimate:
    """Cluster the nodes' series wherever they lie, and then apply the options on shape."""
    problem, n_parcels = _with_count(problem)
    labels = kmeans_labels(
        concatenate(problem.runs), n_parcels, problem.rng(0), n_restarts=_KMEANS_RESTARTS
    )
    return Estimate(reshaped(problem, labels, problem.options))


def _length_matrix(problem: Problem) -> sparse.csr_matrix:
    """Return nodes × nodes: the Euclidean distance between the z-scored series of neighbours."""
    graph = problem.graph
    lengths = edge_lengths(concatenate(problem.runs), graph) + _LENGTH_FLOOR
    shape = (graph.n_nodes, graph.n_nodes)
    return sparse.csr_matrix((lengths, graph.indices, graph.indptr), shape)


def ncut(problem: Problem) -> Estimate:
    """Cut the graph of inverse distances between neighbours (Shi and Malik 2000)."""
    problem, n_parcels = _with_count(problem)
    most_parcels = MOST_EIGENVECTOR_VALUES // problem.n_nodes
    if n_parcels > most_parcels:
        warnings.warn(
            f"The data support {n_parcels} parcels, but ncut can make only {most_parcels} of so "
            "many nodes, so it made those. For more, use a mask or ward.",
            stacklevel=3,
        )
        n_parcels = most_parcels
        problem = replace(problem, n_parcels=n_parcels)
    if 1 < n_parcels < problem.n_nodes // 2:
        with warnings.catch_warnings():
            # It warns if the graph has several connected parts, which are kept apart below.
            warnings.simplefilter("ignore")
            labels = spectral_clustering(
                _length_matrix(problem).power(-1),
                n_clusters=n_parcels,
                assign_labels="cluster_qr",
                random_state=int(problem.rng(0).integers(2**31)),
            )
    else:
        # One parcel, or parcels of a node or two, come from merging single nodes.
        labels = np.arange(problem.n_nodes)
    return Estimate(reshaped(problem, labels, ShapeOptions(connected=True)))


def local_similarity(problem: Problem) -> Estimate:
    """Drop the longest edges until the graph falls into enough connected parts."""
    _, n_parcels = _with_count(problem)
    forest = minimum_spanning_tree(_length_matrix(problem)).tocoo()
    # Each edge of a forest joins two parts into one.
    n_kept = problem.n_nodes - n_parcels
    kept = np.argsort(forest.data, kind="stable")[:n_kept]
    return Estimate(components(forest.row[kept], forest.col[kept], problem.n_nodes))


def _growth_seeds(data: np.ndarray, graph: Graph, n_parcels: int) -> np.ndarray:
    """Return the nodes whose mean distance to their neighbours is a local minimum.

    `data` is nodes × volumes. The next smoothest nodes make the number up to `n_parcels`.
    """
    heads, tails = graph.edges()
    total_lengths = np.bincount(heads, weights=edge_lengths(data, graph), minlength=graph.n_nodes)
    n_neighbours = np.diff(graph.indptr)
    roughness = total_lengths / np.maximum(n_neighbours, 1)

    leads_to_smoother = roughness[tails] < roughness[heads]
    has_smoother_neighbour = np.bincount(heads[leads_to_smoother], minlength=graph.n_nodes) > 0
    n_minima = int(np.sum(~has_smoother_neighbour))
    minima_first = np.lexsort((roughness, has_smoother_neighbour))
    return minima_first[: max(n_parcels, n_minima)]


def region_growing(problem: Problem) -> Estimate:
    """Grow regions from the nodes most like their neighbours, then merge them by Ward's rule."""
    _, n_parcels = _with_count(problem)
    graph = problem.graph
    data = concatenate(problem.runs)
    seeds = _growth_seeds(data, graph, n_parcels)
    regions = grow_regions(data, graph, seeds)
    return Estimate(merge_to(data, graph, regions, n_parcels, min_size=1))
