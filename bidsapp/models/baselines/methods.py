"""The yardsticks: methods that take the number of parcels and give one answer."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn.cluster import KMeans, MiniBatchKMeans, spectral_clustering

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


def _counted(problem: Problem) -> tuple[Problem, int]:
    n_parcels = supported_count(problem)
    return replace(problem, n_parcels=n_parcels), n_parcels


def ward(problem: Problem[SizeOptions]) -> Estimate:
    n_parcels, min_size = _counted(problem)[1], problem.options.min_parcel_size or 1
    tree = ward_tree(concatenate(problem.runs), problem.graph, min_size=min_size)
    if problem.n_parcels and tree.n_large < n_parcels:
        raise no_room(n_parcels, min_size)
    return Estimate(tree.cut(min(n_parcels, tree.n_large)))


def random(problem: Problem) -> Estimate:
    return Estimate(random_parcels(problem.graph, _counted(problem)[1], problem.rng(0)))


def kmeans_labels(
    points: np.ndarray,
    n_parcels: int,
    rng: np.random.Generator,
    n_restarts: int = 1,
    rough: bool = False,
) -> np.ndarray:
    """Run k-means, in mini-batches where a full pass would be slow; `rough` is a quick start."""
    settings = {
        "n_clusters": n_parcels,
        "n_init": n_restarts,
        "init": "random" if rough else "k-means++",
        "random_state": int(rng.integers(2**31)),
    }
    small = points.size * n_parcels <= _MOST_FOR_FULL_KMEANS
    model = (
        KMeans(max_iter=15 if rough else 100, **settings)
        if small
        else MiniBatchKMeans(batch_size=4096, max_iter=20, **settings)
    )
    with warnings.catch_warnings():
        # Duplicate nodes can leave fewer clusters; callers make up the number.
        warnings.simplefilter("ignore")
        return model.fit(points).labels_.astype(np.int32)


def kmeans(problem: Problem[ShapeOptions]) -> Estimate:
    problem, n_parcels = _counted(problem)
    labels = kmeans_labels(concatenate(problem.runs), n_parcels, problem.rng(0), n_restarts=3)
    return Estimate(reshaped(problem, labels, problem.options))


def _length_matrix(problem: Problem, data: np.ndarray) -> sparse.csr_matrix:
    # A length of exactly 0 would be no edge at all.
    graph = problem.graph
    lengths = edge_lengths(data, graph) + 1e-6
    return sparse.csr_matrix((lengths, graph.indices, graph.indptr), (graph.n_nodes,) * 2)


def ncut(problem: Problem) -> Estimate:
    """Cut the graph of inverse distances between neighbours (Shi and Malik 2000)."""
    problem, n_parcels = _counted(problem)
    most = MOST_EIGENVECTOR_VALUES // problem.n_nodes
    if n_parcels > most:
        warnings.warn(
            f"The data support {n_parcels} parcels, but ncut can make only {most} of so many "
            "nodes, so it made those. For more, use a mask or ward.",
            stacklevel=3,
        )
        problem, n_parcels = replace(problem, n_parcels=most), most
    labels = np.arange(problem.n_nodes)
    if 1 < n_parcels < problem.n_nodes // 2:
        with warnings.catch_warnings():
            # It warns of separate pieces, which are kept apart below.
            warnings.simplefilter("ignore")
            labels = spectral_clustering(
                _length_matrix(problem, concatenate(problem.runs)).power(-1),
                n_clusters=n_parcels,
                assign_labels="cluster_qr",
                random_state=int(problem.rng(0).integers(2**31)),
            )
    return Estimate(reshaped(problem, labels, ShapeOptions(connected=True)))


def local_similarity(problem: Problem) -> Estimate:
    """Drop the longest edges until the graph falls into enough pieces."""
    n_kept = problem.n_nodes - _counted(problem)[1]
    forest = minimum_spanning_tree(_length_matrix(problem, concatenate(problem.runs))).tocoo()
    kept = np.argsort(forest.data, kind="stable")[:n_kept]
    return Estimate(components(forest.row[kept], forest.col[kept], problem.n_nodes))


def region_growing(problem: Problem) -> Estimate:
    """Grow regions from the nodes most like their neighbours, then merge them by Ward's rule."""
    n_parcels, graph, data = _counted(problem)[1], problem.graph, concatenate(problem.runs)
    heads, tails = graph.edges()
    roughness = np.bincount(heads, edge_lengths(data, graph), graph.n_nodes) / np.maximum(
        np.diff(graph.indptr), 1
    )
    beaten = np.bincount(heads[roughness[tails] < roughness[heads]], minlength=graph.n_nodes) > 0
    seeds = np.lexsort((roughness, beaten))[: max(n_parcels, int(np.sum(~beaten)))]
    return Estimate(merge_to(data, graph, grow_regions(data, graph, seeds), n_parcels, 1))
