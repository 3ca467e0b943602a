"""The first look at the data: their noise, and about how many parcels they support."""

from dataclasses import dataclass

import numpy as np

from bidsapp.arrays import sketch
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels
from bidsapp.models.calibration.features import Features, Projector
from bidsapp.models.calibration.noise import NoiseModel
from bidsapp.models.calibration.residuals import Probes
from bidsapp.models.calibration.settings import CalibrationSettings
from bidsapp.models.calibration.starts import (
    SKETCH_WIDTH,
    Hierarchy,
    initial_inverse_temperature,
    with_moved_boundaries,
)
from bidsapp.models.calibration.timecourses import TimecoursePrior
from bidsapp.models.problem import Problem

# Chains start from this many times the final number of parcels, so that each merges its own way.
_OVERSEGMENTATION = 4


@dataclass(frozen=True)
class Calibration:
    """What stays fixed while chains run.

    Attributes
    ----------
    fine : (n_nodes,) array
        A few times `n_parcels` parcels, for chains to coarsen.
    inflation
        How many nodes are worth one independent node. If the number of parcels is inferred, it
        multiplies the noise.
    power
        The likelihood's exponent: 1 / `inflation` if the number is given, where more noise would
        shrink the parcels that the evidence cannot justify down to nothing.
    initial_inverse_temperature
        Where annealing starts.
    """

    noise: NoiseModel
    fine: np.ndarray
    n_parcels: int
    inflation: float
    power: float
    initial_inverse_temperature: float


def calibrate(problem: Problem, settings: CalibrationSettings, projector: Projector) -> Calibration:
    """Fit the noise on Ward's parcels, and find the most probable cut under it."""
    timed = problem.runs[0].times is not None
    prior = TimecoursePrior(settings.signal_share, settings.length_scale if timed else None)
    graph, noise = problem.graph, NoiseModel.assumed(problem.runs, prior)
    features = projector.features(noise)
    hierarchy = Hierarchy.of_nodes(features, graph)
    n_parcels = problem.n_parcels or hierarchy.most_probable_count(features, graph)

    # Coarser parcels leave more correlated residuals, which favour coarser parcels still. On
    # smooth data that slides on to a handful, so the noise is measured once, on this first cut.
    labels = hierarchy.cut(n_parcels)
    if settings.fit_residuals:
        fine = with_moved_boundaries(features, graph, hierarchy.cut(_OVERSEGMENTATION * n_parcels))
        labels = with_moved_boundaries(
            features, graph, Hierarchy.of_parcels(features, graph, fine).cut(n_parcels)
        )
    noise = noise.redrawn(labels, problem.rng(0), settings.fit_residuals)
    features = projector.features(noise)
    inflation = _spatial_inflation(features, graph, labels) if settings.fit_residuals else 1.0
    if problem.n_parcels is None:
        noise = projector.inflated(noise, inflation)
        features = projector.features(noise)
        n_parcels = hierarchy.most_probable_count(features, graph)
    if problem.n_parcels is None or not settings.fit_residuals:
        fine = with_moved_boundaries(features, graph, hierarchy.cut(_OVERSEGMENTATION * n_parcels))
    power = noise.inflation / inflation
    hottest = initial_inverse_temperature(features, graph, fine, power)
    return Calibration(noise, fine, n_parcels, inflation, power, hottest)


def supported_count(problem: Problem) -> int:
    """Return the number of parcels asked for, or else the number that the data support."""
    return problem.n_parcels or calibrate(problem, CalibrationSettings(), Projector()).n_parcels


def default_min_size(n_nodes: int, n_parcels: int, inferred: bool = False) -> int:
    """Rule out specks, but not small parcels: three quarters of the root of the mean size.

    Left to itself the model gives each noisy voxel its own parcel, so it gets a floor of 4.
    """
    floor = min(n_nodes // 50, 4) if inferred else 1
    return max(int(0.75 * np.sqrt(n_nodes / n_parcels)), floor, 1)


def _spatial_inflation(features: Features, graph: Graph, labels: np.ndarray) -> float:
    weights = features.weights(graph.n_nodes / count_parcels(labels))
    return Probes(graph).spatial_inflation(sketch(features.values, SKETCH_WIDTH, weights), labels)
