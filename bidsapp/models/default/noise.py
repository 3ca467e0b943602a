"""Step 1: the data as features with white noise, and how far that noise is shared in space."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bidsapp.arrays import sample_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import random_parcels
from bidsapp.models.core.problem import Problem
from bidsapp.models.core.runs import Run
from bidsapp.models.default.hierarchy import Hierarchy
from bidsapp.models.likelihoods.features import Features, projected
from bidsapp.models.links.options import CaesarOptions
from bidsapp.models.noise.residuals import cosine_basis, smoothed_spectrum
from bidsapp.models.noise.slices import remove_slice_noise
from bidsapp.models.noise.spatial import SpatialNoise
from bidsapp.models.noise.student import StudentNoise
from bidsapp.models.noise.timecourses import LONGEST_WINDOW, TimecoursePrior
from bidsapp.runtime import map_threads


def timecourse_prior(problem: Problem) -> TimecoursePrior:
    """Return the paper's prior, by the options of `caesar` if the problem has those."""
    options = problem.options if isinstance(problem.options, CaesarOptions) else CaesarOptions()
    timed = options.temporal_prior == "gp" and problem.runs[0].times is not None
    return TimecoursePrior(options.signal_share, options.length_scale if timed else None)


def _whitening(
    run: Run, graph: Graph, labels: np.ndarray, inflation: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return volumes × features weights, each feature's noise-to-signal ratio, and the noise.

    The noise is what the means of `labels` leave. Volumes are weighted by its size. Frequencies
    that dominate it in a parcel's mean, where what neighbours share counts `inflation` times, are
    damped. Weak ones are not raised: after a filter they hold only rounding.
    """
    sizes, edges = np.bincount(labels), sample_rows(len(graph.indices))
    means = run.parcel_sums(labels) / sizes[:, None]
    ends = [one[edges] for one in graph.edges()] if len(graph.indices) else [np.arange(1)] * 2
    ours, theirs = (run.rows(nodes) - means[labels[nodes]] for nodes in ends)
    by_volume = np.mean(ours**2, axis=0) + 1e-6
    by_volume = np.maximum(by_volume, np.median(by_volume))
    forward = cosine_basis(run.n_volumes) / np.sqrt(by_volume)[:, None]
    ours, theirs, means = ours @ forward, theirs @ forward, means @ forward
    own = smoothed_spectrum(np.mean(ours**2, axis=0)) + 1e-6
    shared = np.maximum(smoothed_spectrum(np.mean(ours * theirs, axis=0)), 0) + 1e-3 * own
    noise = (own + (inflation - 1) * shared * own.mean() / shared.mean()) / inflation
    seen = smoothed_spectrum(sizes @ means**2 / len(labels)) + 1e-9
    signal = np.maximum(seen - own * len(sizes) / len(labels), seen / 4)
    noise = np.maximum(noise, noise.mean())
    variance = float(by_volume.mean() * own.mean() / run.weight)
    return forward * np.sqrt(run.weight / noise), noise / signal, variance


@dataclass(frozen=True)
class Noise:
    """The data under their noise.

    Attributes
    ----------
    features
        Their noise has variance 1, is white in time, and has no patterns of whole slices.
    spatial
        How that noise is correlated in space; None if the paper's white noise was asked for.
    variance, slices
        The noise's share of a node's variance, and the share of slice patterns that was removed.
    """

    graph: Graph
    features: Features
    spatial: SpatialNoise
    variance: float
    slices: float = 0.0
    timed: bool = False
    is_fitted: bool = True

    @classmethod
    def of(cls, problem: Problem) -> "Noise":
        graph, prior = problem.graph, timecourse_prior(problem)
        # Any compact parcels tell noise from signal well enough for their spectra.
        pilot = random_parcels(graph, round(np.sqrt(graph.n_nodes) / 2), np.random.default_rng(0))
        timed = prior.length_scale is not None
        if not getattr(problem.options, "calibrate", True):
            noise = StudentNoise.assumed(problem.runs, prior).redrawn(pilot, problem.rng(0))
            variance = float(np.mean(1 / noise.precisions))
            return cls(
                graph, noise.features(), SpatialNoise.white(graph), variance, 0, timed, False
            )
        windows = [run.window(part) for run in problem.runs for part in run.windows(LONGEST_WINDOW)]
        spatial = SpatialNoise.of(problem.runs, graph)
        whitening = partial(_whitening, graph=graph, labels=pilot, inflation=spatial.inflation)
        forwards, ratios, variances = zip(*map_threads(whitening, windows), strict=True)
        features = projected(windows, forwards, ratios)
        slices = remove_slice_noise(features.values, graph)
        return cls(graph, features, spatial, float(np.mean(variances)), slices, timed)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """Return Ward's tree of the nodes, which the count and the starts are cut from."""
        return Hierarchy.of_nodes(self.features, self.graph)

    def described(self) -> dict[str, Any]:
        return {
            "temporal_prior": "gp" if self.timed else "independent",
            "signal_share": float(np.clip(1 - self.variance, 0.002, 0.998)),
            "noise_variance": self.variance,
            "noise_inflation": self.spatial.inflation,
            "noise_correlation": sorted(self.spatial.cores.tolist()),
            "slice_noise": self.slices,
        }
