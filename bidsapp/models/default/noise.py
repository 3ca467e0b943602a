"""Step 1: the data as features with white noise, and how far that noise is shared in space.

The *inflation* of the noise is the number of nodes that are worth one independent node; see
`models/noise/spatial.py`.
"""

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

# Added to the variances of noise and signal, so that weights and their ratios are finite.
_NOISE_FLOOR = 1e-6
# Neighbours share at least this much of a node's noise, so that the shared spectrum has a shape
# even if the noise is white in space.
_LEAST_SHARED_NOISE = 1e-3
# At least this share of the power in the parcels' means counts as signal. Subtracting the noise
# could otherwise leave none, or less.
_LEAST_SIGNAL_IN_MEANS = 0.25
# The reported share of signal becomes the variance of a prior, and leaves the rest to the noise.
# These bounds keep both above 0.
_SIGNAL_SHARE_BOUNDS = (0.002, 0.998)


def timecourse_prior(problem: Problem) -> TimecoursePrior:
    """Return the paper's prior on time courses, by the options of `problem` if it is `caesar`'s."""
    options = problem.options
    if not isinstance(options, CaesarOptions):
        options = CaesarOptions()
    length_scale = None
    if options.temporal_prior == "gp" and problem.runs[0].times is not None:
        length_scale = options.length_scale
    return TimecoursePrior(options.signal_share, length_scale)


@dataclass(frozen=True)
class Noise:
    """The data under their noise.

    Attributes
    ----------
    graph
        Which nodes are neighbours.
    features
        The data, in a basis in which the noise has variance 1 and is white in time. If it was
        fitted, patterns that whole slices share are removed.
    spatial
        How that noise is correlated in space.
    variance
        The noise's share of a node's variance.
    slices
        The share of slice patterns that was removed.
    timed
        Whether the prior on time courses uses the volumes' times.
    is_fitted
        False if the paper's white noise was asked for, with `calibrate=false`.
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
        """Fit the noise of the runs in `problem`, or take the paper's if its options say so."""
        prior = timecourse_prior(problem)
        # Noise is measured as what parcels' means leave. Any compact parcels tell it from signal
        # well enough for their spectra, so these are random.
        n_pilot_parcels = round(np.sqrt(problem.n_nodes) / 2)
        pilot_labels = random_parcels(problem.graph, n_pilot_parcels, np.random.default_rng(0))
        if getattr(problem.options, "calibrate", True):
            return cls._fitted(problem, prior, pilot_labels)
        return cls._white(problem, prior, pilot_labels)

    @classmethod
    def _fitted(cls, problem: Problem, prior: TimecoursePrior, labels: np.ndarray) -> "Noise":
        """Fit the noise in space, and in time around the parcels of (n_nodes,) `labels`."""
        graph = problem.graph
        spatial = SpatialNoise.of(problem.runs, graph)
        windows = []
        for run in problem.runs:
            for volumes in run.windows(LONGEST_WINDOW):
                windows.append(run.window(volumes))
        whitening = partial(_whitening, graph=graph, labels=labels, inflation=spatial.inflation)
        forwards, ratios, variances = zip(*map_threads(whitening, windows), strict=True)
        features = projected(windows, forwards, ratios)
        removed_share = remove_slice_noise(features.values, graph)
        return cls(
            graph=graph,
            features=features,
            spatial=spatial,
            variance=float(np.mean(variances)),
            slices=removed_share,
            timed=prior.length_scale is not None,
        )

    @classmethod
    def _white(cls, problem: Problem, prior: TimecoursePrior, labels: np.ndarray) -> "Noise":
        """Draw the paper's white Student-t noise, given the parcels of (n_nodes,) `labels`."""
        student = StudentNoise.assumed(problem.runs, prior).redrawn(labels, problem.rng(0))
        return cls(
            graph=problem.graph,
            features=student.features(),
            spatial=SpatialNoise.white(problem.graph),
            variance=float(np.mean(1 / student.precisions)),
            slices=0,
            timed=prior.length_scale is not None,
            is_fitted=False,
        )

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """Return Ward's tree of the nodes, which the count and the starts are cut from."""
        return Hierarchy.of_nodes(self.features, self.graph)

    def described(self) -> dict[str, Any]:
        """Return what was fitted, by the names that it has in a result."""
        return {
            "temporal_prior": "gp" if self.timed else "independent",
            "signal_share": float(np.clip(1 - self.variance, *_SIGNAL_SHARE_BOUNDS)),
            "noise_variance": self.variance,
            "noise_inflation": self.spatial.inflation,
            "noise_correlation": sorted(self.spatial.cores.tolist()),
            "slice_noise": self.slices,
        }


def _whitening(
    run: Run, graph: Graph, labels: np.ndarray, inflation: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Find the features in which a run's noise is white: cosines of the weighted volumes.

    Parameters
    ----------
    run, graph
        The data, and which nodes are neighbours.
    labels : (n_nodes,) array
        Compact parcels. The noise is what their means leave.
    inflation
        How many nodes are worth one independent node.

    Returns
    -------
    forward : (n_volumes, n_features) array
        It turns volumes into features. There is a feature for each frequency.
    noise_to_signal : (n_features,) array
        Each feature's ratio of variances.
    variance
        The noise's share of a node's variance.
    """
    sizes = np.bincount(labels)
    means = run.parcel_sums(labels) / sizes[:, None]
    heads, tails = _sampled_neighbours(graph)
    residuals = run.rows(heads) - means[labels[heads]]
    neighbour_residuals = run.rows(tails) - means[labels[tails]]

    # Volumes with more noise than the median one count less. The others count alike.
    volume_noise = np.mean(residuals**2, axis=0) + _NOISE_FLOOR
    volume_noise = np.maximum(volume_noise, np.median(volume_noise))
    forward = cosine_basis(run.n_volumes) / np.sqrt(volume_noise)[:, None]

    # From here on, columns are frequencies.
    residuals = residuals @ forward
    neighbour_residuals = neighbour_residuals @ forward
    means = means @ forward
    node_noise = smoothed_spectrum(np.mean(residuals**2, axis=0)) + _NOISE_FLOOR
    shared_noise = smoothed_spectrum(np.mean(residuals * neighbour_residuals, axis=0))
    noise = _pooled_noise_spectrum(node_noise, shared_noise, inflation)
    signal = _signal_spectrum(means, sizes, node_noise)

    variance = float(volume_noise.mean() * node_noise.mean() / run.weight)
    return forward * np.sqrt(run.weight / noise), noise / signal, variance


def _sampled_neighbours(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Return both ends of some evenly spaced edges. Without edges, node 0 stands for both."""
    n_edges = len(graph.indices)
    if n_edges == 0:
        return np.array([0]), np.array([0])
    heads, tails = graph.edges()
    sampled = sample_rows(n_edges)
    return heads[sampled], tails[sampled]


def _pooled_noise_spectrum(
    node_noise: np.ndarray, shared_noise: np.ndarray, inflation: float
) -> np.ndarray:
    """Return the spectrum that the noise has in a parcel's mean, at the level of a node's.

    Parameters
    ----------
    node_noise, shared_noise : (n_frequencies,) arrays
        The variance of a node's noise, and its covariance with a neighbour's.
    inflation
        What neighbours share does not average out, so in a mean its spectrum has `inflation` - 1
        times the weight of a node's own.
    """
    shared_noise = np.maximum(shared_noise, 0) + _LEAST_SHARED_NOISE * node_noise
    from_neighbours = (inflation - 1) * shared_noise * node_noise.mean() / shared_noise.mean()
    noise = (node_noise + from_neighbours) / inflation
    # Strong frequencies are damped, but weak ones are not raised: after a filter they hold only
    # rounding error.
    return np.maximum(noise, noise.mean())


def _signal_spectrum(means: np.ndarray, sizes: np.ndarray, node_noise: np.ndarray) -> np.ndarray:
    """Return the spectrum of the parcels' means, less the noise that is left in them.

    Parameters
    ----------
    means : (n_parcels, n_frequencies) array
        Each parcel's mean.
    sizes : (n_parcels,) array
        Its number of nodes.
    node_noise : (n_frequencies,) array
        The variance of a node's noise.
    """
    n_parcels = len(sizes)
    n_nodes = int(sizes.sum())
    power = smoothed_spectrum(sizes @ means**2 / n_nodes) + _NOISE_FLOOR
    noise_in_means = node_noise * n_parcels / n_nodes
    return np.maximum(power - noise_in_means, _LEAST_SIGNAL_IN_MEANS * power)
