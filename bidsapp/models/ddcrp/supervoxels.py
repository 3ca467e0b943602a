"""The connectivity model on a whole brain, where every move of a node would touch every other.

Nodes are first merged into supervoxels. The chains run on those, and single nodes then move to the
neighbouring parcel whose connectivity they share.
"""

from dataclasses import replace

import numpy as np

from bidsapp import runtime
from bidsapp.graph.agglomerate import ward_tree
from bidsapp.graph.labels import connected_parts, contract, count_parcels
from bidsapp.models.core.options import ShapeOptions
from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.reshape import node_points, reshaped
from bidsapp.models.core.runs import Run
from bidsapp.models.ddcrp.connectivity import (
    ConnectivityModel,
    most_inferred_parcels,
    profile_features,
)
from bidsapp.models.ddcrp.matrix import Connectivity
from bidsapp.models.default.count import supported_count
from bidsapp.models.default.posterior import Posterior
from bidsapp.models.links.options import ConnectivityOptions

# With fewer supervoxels than this to a parcel, the first merges would decide its shape.
_FEWEST_PER_PARCEL = 8


def fit_connectivity(problem: Problem[ConnectivityOptions]) -> Estimate:
    """Fit the connectivity model to `problem`, on supervoxels if it has too many time series."""
    options = problem.options
    graph = problem.graph
    n_supervoxels = max(options.max_nodes, _FEWEST_PER_PARCEL * (problem.n_parcels or 0))
    if problem.matrix is not None or problem.n_nodes <= n_supervoxels or _resumes_on_nodes(problem):
        return ConnectivityModel(problem).fit()

    if problem.n_parcels is None and options.expected_variance is None:
        # Supervoxels hide how far the noise is shared, so the number is taken from the nodes.
        n_parcels = min(supported_count(problem), most_inferred_parcels(graph))
        n_connected_parts = count_parcels(connected_parts(graph))
        return fit_connectivity(replace(problem, n_parcels=max(n_parcels, n_connected_parts)))

    tree = ward_tree(node_points(problem), graph, n_clusters=n_supervoxels)
    supervoxels = tree.cut(n_supervoxels)
    coarse_problem = _on_supervoxels(problem, supervoxels)
    coarse_estimate = ConnectivityModel(coarse_problem).fit()
    return _on_nodes(problem, coarse_estimate, supervoxels)


def _resumes_on_nodes(problem: Problem) -> bool:
    """Tell whether a checkpoint holds chains over single nodes, as those of release 0.1.0 do."""
    checkpoint = runtime.current().checkpoint
    if not checkpoint:
        return False
    snapshot = checkpoint.load()
    if not snapshot:
        return False
    return len(snapshot.chains[0]["links"]) == problem.n_nodes


def _on_supervoxels(
    problem: Problem[ConnectivityOptions], supervoxels: np.ndarray
) -> Problem[ConnectivityOptions]:
    """Return the problem of the supervoxels' mean series; `supervoxels` has each node's number."""
    sizes = np.bincount(supervoxels)
    runs = []
    for run in problem.runs:
        means = run.parcel_sums(supervoxels) / sizes[:, None]
        runs.append(Run.standardised(means, run.times))
    # A minimum size counts nodes, so it is applied once the labels are back on those.
    options = replace(problem.options, min_parcel_size=None)
    return replace(problem, runs=runs, graph=contract(problem.graph, supervoxels), options=options)


def _on_nodes(
    problem: Problem[ConnectivityOptions], coarse: Estimate, supervoxels: np.ndarray
) -> Estimate:
    """Carry the labels and samples of a `coarse` fit to the nodes, and move their boundaries.

    `supervoxels` has the number of each node's supervoxel.
    """
    matrix = Connectivity.of_runs(problem.runs)
    features = profile_features(matrix, coarse.labels[supervoxels])
    posterior = Posterior.plain(features, problem.graph)
    min_size = problem.options.min_parcel_size or 1

    def refined(coarse_labels: np.ndarray) -> np.ndarray:
        labels = posterior.optimised(coarse_labels[supervoxels], min_size)
        if np.bincount(labels).min() >= min_size:
            return labels
        return reshaped(problem, labels, ShapeOptions(min_parcel_size=min_size, connected=True))

    assert coarse.samples is not None
    labels, *samples = runtime.map_threads(refined, [coarse.labels, *coarse.samples])
    fitted = coarse.fitted | {"n_supervoxels": len(coarse.labels), "min_parcel_size": min_size}
    return Estimate(
        labels=labels,
        samples=np.array(samples),
        traces=coarse.traces,
        fitted=fitted,
        connectivity=matrix.block_means(labels),
    )
