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
from bidsapp.models.ddcrp.connectivity import ConnectivityModel, profile_features, usual_count
from bidsapp.models.ddcrp.matrix import Connectivity
from bidsapp.models.default.count import supported_count
from bidsapp.models.default.posterior import Posterior
from bidsapp.models.links.options import ConnectivityOptions

# With fewer supervoxels than this to a parcel, the first merges would decide its shape.
_FEWEST_PER_PARCEL = 8


def _resumes_on_nodes(problem: Problem) -> bool:
    """Tell whether a checkpoint holds chains over single nodes, as those of release 0.1.0 do."""
    checkpoint = runtime.current().checkpoint
    saved = checkpoint and checkpoint.load()
    return bool(saved and len(saved.chains[0]["links"]) == problem.n_nodes)


def fit_connectivity(problem: Problem[ConnectivityOptions]) -> Estimate:
    options, graph = problem.options, problem.graph
    n_units = max(options.max_nodes, _FEWEST_PER_PARCEL * (problem.n_parcels or 0))
    if problem.matrix is not None or problem.n_nodes <= n_units or _resumes_on_nodes(problem):
        return ConnectivityModel(problem).fit()
    if problem.n_parcels is None and options.expected_variance is None:
        # Supervoxels hide how far the noise is shared, so the number is taken from the nodes.
        count = min(supported_count(problem), usual_count(graph))
        return fit_connectivity(
            replace(problem, n_parcels=max(count, count_parcels(connected_parts(graph))))
        )
    units = ward_tree(node_points(problem), graph, n_clusters=n_units).cut(n_units)
    sizes = np.bincount(units)[:, None]
    coarse = replace(
        problem,
        runs=[Run.standardised(run.parcel_sums(units) / sizes, run.times) for run in problem.runs],
        graph=contract(graph, units),
        options=replace(options, min_parcel_size=None),
    )
    estimate, matrix = ConnectivityModel(coarse).fit(), Connectivity.of_runs(problem.runs)
    labels = estimate.labels[units]
    posterior = Posterior.plain(profile_features(matrix, labels, labels), graph)
    min_size = options.min_parcel_size or 1

    def on_nodes(coarse_labels: np.ndarray) -> np.ndarray:
        moved = posterior.optimised(coarse_labels[units], min_size)
        if np.bincount(moved).min() >= min_size:
            return moved
        return reshaped(problem, moved, ShapeOptions(min_size, connected=True))

    assert estimate.samples is not None
    labels, *samples = runtime.map_threads(on_nodes, [estimate.labels, *estimate.samples])
    fitted = estimate.fitted | {"n_supervoxels": coarse.n_nodes, "min_parcel_size": min_size}
    return Estimate(
        labels, np.array(samples), estimate.traces, fitted, connectivity=matrix.block_means(labels)
    )
