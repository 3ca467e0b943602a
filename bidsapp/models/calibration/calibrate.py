"""The first look at the data: their noise, how many parcels they support, and of what shape."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import ShapePrior
from bidsapp.graph.labels import count_parcels
from bidsapp.models.calibration.features import Features, project
from bidsapp.models.calibration.noise import NoiseModel
from bidsapp.models.calibration.settings import CalibrationSettings
from bidsapp.models.calibration.shape import Scoring, ShapeModel
from bidsapp.models.calibration.slices import remove_slice_noise
from bidsapp.models.calibration.spatial import SpatialNoise, widths
from bidsapp.models.calibration.starts import (
    Hierarchy,
    coarsened,
    cut_to_size,
    with_moved_boundaries,
)
from bidsapp.models.calibration.support import warn_if_unsupported
from bidsapp.models.calibration.timecourses import TimecoursePrior
from bidsapp.models.problem import Problem
from bidsapp.models.runs import Run

# Chains start from this many times the final number of parcels, so that each merges its own way.
_OVERSEGMENTATION = 4
# The prior never rules out all signal, or all noise.
_SIGNAL_SHARES = (0.002, 0.98)
# Passes of boundary moves between merges; later steps finish what these leave.
START_PASSES = 4
# Small parcels average less noise away than their number of nodes suggests, and so the discount
# falls with them. That would feed itself, so it stops at this share of the full discount.
_LEAST_DISCOUNT = 0.45


@dataclass(frozen=True)
class Calibration:
    """What stays fixed while chains run.

    Attributes
    ----------
    features
        The data under `noise`, without slice noise, and discounted for `spatial` correlation.
    scoring
        The likelihood and the prior for `n_parcels` parcels of those features.
    shape, smooth
        The strengths of the prior, and the features that starts are made on. Both are None if the
        noise is taken as white.
    fine : (n_nodes,) array
        A few times `n_parcels` parcels, for chains to coarsen.
    slice_noise
        The share of the slices' own patterns that was removed.
    """

    noise: NoiseModel
    spatial: SpatialNoise
    features: Features
    scoring: Scoring
    fine: np.ndarray
    n_parcels: int
    shape: ShapeModel | None = None
    smooth: Features | None = None
    slice_noise: float = 0.0

    def start(
        self, graph: Graph, inferred: bool, min_size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Coarsen the fine parcels, in a way that differs with `rng`."""
        features, count = self.scoring.features, self.n_parcels
        if self.shape is None or self.smooth is None:
            return coarsened(features, graph, self.fine, count, inferred, min_size, rng)
        halfway = Hierarchy.of_parcels(self.smooth, graph, self.fine, rng).cut(2 * count)
        halfway = self._on_smooth(graph, halfway, 1)
        hierarchy = Hierarchy.of_parcels(self.smooth, graph, halfway, min_size=min_size)
        count = min(count, hierarchy.tree.n_large) if inferred else count
        labels = cut_to_size(hierarchy, self.smooth, graph, count, min_size, rng)
        labels = self._on_smooth(graph, labels, min_size)
        return self.scoring.improved(graph, labels, min_size, START_PASSES)

    def _on_smooth(self, graph: Graph, labels: np.ndarray, min_size: int) -> np.ndarray:
        assert self.shape and self.smooth
        return self.shape.scoring(self.smooth, graph, labels).improved(
            graph, labels, min_size, START_PASSES
        )


def _assumed_noise(problem: Problem, settings: CalibrationSettings, share: float) -> NoiseModel:
    length_scale = None if problem.runs[0].times is None else settings.length_scale
    return NoiseModel.assumed(problem.runs, TimecoursePrior(share, length_scale))


def _with_white_noise(problem: Problem, settings: CalibrationSettings) -> Calibration:
    graph, noise = problem.graph, _assumed_noise(problem, settings, settings.signal_share)
    features = project(noise)
    hierarchy = Hierarchy.of_nodes(features, graph)
    n_parcels = problem.n_parcels or hierarchy.most_probable_count(features, graph)
    noise = noise.redrawn(hierarchy.cut(n_parcels), problem.rng(0))
    features = project(noise, features.values)
    n_parcels = problem.n_parcels or hierarchy.most_probable_count(features, graph)
    fine = with_moved_boundaries(features, graph, hierarchy.cut(_OVERSEGMENTATION * n_parcels))
    spatial = SpatialNoise.white(graph, settings.signal_share)
    return Calibration(
        noise, spatial, features, Scoring(features, ShapePrior.flat(graph)), fine, n_parcels
    )


def _merged_while_probable(features: Features, graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Merge while the posterior gains, moving boundaries on the way.

    On a single tree, spare parcels would earn their place by mending the errors of early merges.
    """
    scoring = Scoring(features, ShapePrior.flat(graph))
    while True:
        labels, count = (
            scoring.improved(graph, labels, n_passes=START_PASSES),
            count_parcels(labels),
        )
        hierarchy = Hierarchy.of_parcels(features, graph, labels)
        best = hierarchy.most_probable_count(features, graph)
        labels = hierarchy.cut(max(best, count // 2))
        if best >= 0.98 * count:
            return labels


def _discount(graph: Graph, labels: np.ndarray, spatial: SpatialNoise) -> float:
    """Return how many nodes of such parcels are worth one independent node."""
    typical = np.average(
        spatial.inflation_within(widths(graph, labels)), weights=np.bincount(labels)
    )
    return max(float(typical), _LEAST_DISCOUNT * spatial.inflation)


def _pilot(
    features: Features, graph: Graph, hierarchy: Hierarchy, spatial: SpatialNoise
) -> np.ndarray:
    """Guess at the parcels from above, each time with the discount for the last guess's sizes."""
    labels = hierarchy.cut(int(graph.n_nodes / spatial.inflation / 4) + 1)
    for _ in range(2):
        discounted = features.inflated(_discount(graph, labels, spatial))
        labels = hierarchy.cut(hierarchy.most_probable_count(discounted, graph))
    return labels


def _without_specks(problem: Problem, features: Features, labels: np.ndarray) -> np.ndarray:
    """Merge parcels under the minimum size: counted, they would make chains split a true one."""
    chosen = getattr(problem.options, "min_parcel_size", None)
    min_size = chosen or default_min_size(problem.n_nodes, count_parcels(labels), inferred=True)
    hierarchy = Hierarchy.of_parcels(features, problem.graph, labels, min_size=min_size)
    return hierarchy.cut(hierarchy.tree.n_large)


def calibrate(problem: Problem, settings: CalibrationSettings) -> Calibration:
    """Fit the noise on Ward's parcels, then the number of parcels, then the priors on them."""
    if not settings.fit_residuals:
        return _with_white_noise(problem, settings)
    graph, spatial = problem.graph, SpatialNoise.of(problem.runs, problem.graph)
    noise = _assumed_noise(problem, settings, float(np.clip(spatial.signal_share, *_SIGNAL_SHARES)))
    features = project(noise)
    hierarchy = Hierarchy.of_nodes(features, graph)
    labels = (
        hierarchy.cut(problem.n_parcels)
        if problem.n_parcels
        else _pilot(features, graph, hierarchy, spatial)
    )
    noise = noise.redrawn(labels, problem.rng(0), fit_residuals=True)
    features = project(noise, features.values)
    slice_noise = remove_slice_noise(features.values, graph, spatial.axes)
    if problem.n_parcels is None:
        finer = hierarchy.cut(_OVERSEGMENTATION * count_parcels(labels) + 20)
        labels = _merged_while_probable(
            features.inflated(_discount(graph, labels, spatial)), graph, finer
        )
        labels = _without_specks(problem, features, labels)
        if not spatial.shows_signal:
            labels = hierarchy.cut(1)
        elif settings.granularity != 1:
            labels = hierarchy.cut(max(round(settings.granularity * count_parcels(labels)), 1))
    features, n_parcels = features.inflated(spatial.inflation), count_parcels(labels)
    shape = ShapeModel.fitted(features, graph, labels, spatial)
    smooth = shape.smoothed(features, graph)
    fine = hierarchy.cut(_OVERSEGMENTATION * n_parcels)
    fine = shape.scoring(smooth, graph, fine).improved(graph, fine, n_passes=START_PASSES)
    scoring = shape.scoring(
        features, graph, Hierarchy.of_parcels(smooth, graph, fine).cut(n_parcels)
    )
    return Calibration(
        noise, spatial, features, scoring, fine, n_parcels, shape, smooth, slice_noise
    )


def supported_count(problem: Problem) -> int:
    """Return the number of parcels asked for, or else the number that the data support."""
    if problem.n_parcels:
        return problem.n_parcels
    calibration = calibrate(problem, CalibrationSettings())
    warn_if_unsupported(problem, calibration.spatial, calibration.n_parcels)
    return calibration.n_parcels


def default_min_size(n_nodes: int, n_parcels: int, inferred: bool = False) -> int:
    """Rule out specks, but not small parcels: three quarters of the root of the mean size.

    Left to itself the model gives each noisy voxel its own parcel, so it gets a floor of 4.
    """
    floor = min(n_nodes // 50, 4) if inferred else 1
    return max(int(0.75 * np.sqrt(n_nodes / n_parcels)), floor, 1)


def scale_path(runs: list[Run], graph: Graph, n_parcels: int) -> Iterator[np.ndarray]:
    """Yield starting parcels from four times `n_parcels` down to a quarter of it."""
    problem = Problem(runs, graph, n_parcels, 0, 0, 0, None)
    calibration = calibrate(problem, CalibrationSettings())
    labels, shape, smooth = calibration.fine, calibration.shape, calibration.smooth
    assert shape and smooth
    for count in sorted({max(round(factor * n_parcels), 2) for factor in (4, 2, 1, 1 / 2, 1 / 4)})[
        ::-1
    ]:
        labels = Hierarchy.of_parcels(smooth, graph, labels).cut(count)
        labels = shape.scoring(smooth, graph, labels).improved(graph, labels, 1, START_PASSES)
        yield shape.scoring(calibration.features, graph, labels).improved(
            graph, labels, 1, START_PASSES
        )
