"""The first look at the data: their noise, and about how many parcels they support."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.core.graph import Graph, count_parcels
from bidsapp.core.residuals import Probes
from bidsapp.core.series import sketch
from bidsapp.core.timecourses import TimecoursePrior
from bidsapp.methods.noise import NoiseModel
from bidsapp.methods.problem import Problem
from bidsapp.methods.start import SKETCH_WIDTH, Features, Hierarchy, polished
from bidsapp.methods.table import resolve_options

_OVERSEGMENTATION = 4


@dataclass
class Survey:
    """`fine` has a few times `n_parcels` parcels, for chains to coarsen.

    `hard_size` is `min_size`, or 1 if the size prior is soft.
    `inflation` nodes are worth one independent node. If the number of parcels is inferred, that
    multiplies the noise. If it is given, the likelihood is raised to `power` instead: more noise
    would shrink the parcels that the evidence cannot justify down to nothing.
    """

    noise: NoiseModel
    features: Features
    fine: np.ndarray
    n_parcels: int
    min_size: int
    hard_size: int
    inflation: float
    power: float


def survey(problem: Problem) -> Survey:
    """Fit CAESAR's noise on Ward's parcels, and find the most probable cut under it."""
    options = resolve_options("caesar", {}) | problem.options
    smooth = options["temporal_prior"] == "gp" and problem.runs[0].times is not None
    prior = TimecoursePrior(options["signal_share"], options["length_scale"] if smooth else None)
    graph, noise = problem.graph, NoiseModel.assumed(problem.runs, prior)
    features = noise.features()
    hierarchy = Hierarchy.of_nodes(features, graph)
    n_parcels = problem.n_parcels or hierarchy.most_probable_count(features, graph)

    # Coarser parcels leave more correlated residuals, which favour coarser parcels still. On
    # smooth data that slides on to a handful, so the noise is measured once, on this first cut.
    labels = hierarchy.cut(n_parcels)
    if options["calibrate"]:
        fine = polished(features, graph, hierarchy.cut(_OVERSEGMENTATION * n_parcels))
        labels = polished(
            features, graph, Hierarchy.of_parcels(features, graph, fine).cut(n_parcels)
        )
    noise = noise.redrawn(labels, problem.rng(0), options["calibrate"])
    features = noise.features(reuse=features)
    inflation = _spatial_inflation(features, graph, labels) if options["calibrate"] else 1.0
    if problem.n_parcels is None:
        noise = replace(noise, inflation=inflation)
        features.values[:] /= np.float32(np.sqrt(inflation))
        features.noise_to_signal[:] *= inflation
        n_parcels = hierarchy.most_probable_count(features, graph)
    if problem.n_parcels is None or not options["calibrate"]:
        fine = polished(features, graph, hierarchy.cut(_OVERSEGMENTATION * n_parcels))
    min_size = options["min_parcel_size"] or default_min_size(
        graph.n_nodes, n_parcels, problem.n_parcels is None
    )
    hard_size = 1 if options["size_softness"] else min_size
    return Survey(
        noise,
        features,
        fine,
        n_parcels,
        min_size,
        hard_size,
        inflation,
        noise.inflation / inflation,
    )


def default_min_size(n_nodes: int, n_parcels: int, inferred: bool = False) -> int:
    """Rule out specks, but not small parcels: three quarters of the root of the mean size.

    Left to itself the model gives each noisy voxel its own parcel, so it gets a floor of 4.
    """
    floor = min(n_nodes // 50, 4) if inferred else 1
    return max(int(0.75 * np.sqrt(n_nodes / n_parcels)), floor, 1)


def _spatial_inflation(features: Features, graph: Graph, labels: np.ndarray) -> float:
    weights = features.weights(graph.n_nodes / count_parcels(labels))
    return Probes(graph).spatial_inflation(sketch(features.values, SKETCH_WIDTH, weights), labels)
