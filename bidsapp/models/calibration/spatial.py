"""How the noise is correlated in space, whatever the parcels are.

Correlation falls with distance in two ways. Acquisition, resampling and smoothing give a Gaussian
core. A mosaic of parcels gives a tail that is about exponential. So the correlation at d steps is
fitted as (1 - s) ρ^(d²) + s exp(-d / L), with a ρ and an L for each axis of a grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from bidsapp.arrays import N_PROBES
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.axes import along, edge_axes
from bidsapp.graph.labels import count_parcels
from bidsapp.models.calibration.residuals import N_CENTRES, Probes
from bidsapp.models.calibration.settings import BOLD_SIGNAL_SHARE
from bidsapp.models.calibration.timecourses import LONGEST_WINDOW
from bidsapp.models.runs import Run

# Steps at which the correlation is measured: past the core of data smoothed by four voxels.
_N_LAGS = 8
# On a mesh of triangles, nodes k > 1 steps apart have a mean squared distance of about 0.85 k².
_SQUARED_STEP = 0.85
# Fewer nodes than this are all within a few steps of each other: no tail can be told from a core.
_FEWEST_NODES = 30
# Uneven edges and folds give noise a tail of its own: on fsaverage5 and fsLR, smoothing by 2 to
# 12 mm gave shares of 0.01 to 0.035 times the root of (inflation - 1). Real brains show 0.1 to 0.4.
_TAIL_OF_FOLDS = 0.04


class Lags(NamedTuple):
    """For 1, 2, ... steps: the squared distance, the mean correlation and the nodes that far."""

    squares: np.ndarray
    correlations: np.ndarray
    counts: np.ndarray


def _lags(runs: Sequence[Run], graph: Graph, on_a_line: bool) -> Lags:
    probes = Probes(graph, N_PROBES if on_a_line else N_CENTRES, _N_LAGS)
    shells = [shell for shell in probes.shells if shell.nnz]
    nodes = np.unique(np.concatenate([probes.nodes, *(shell.indices for shell in shells)]))
    shells, products = [shell[:, nodes] for shell in shells], np.zeros(len(shells))
    for window in (run.window(volumes) for run in runs for volumes in run.windows(LONGEST_WINDOW)):
        rows, centres = window.rows(nodes), window.rows(probes.nodes)
        products += [np.sum(centres * (shell @ rows), dtype=float) for shell in shells]
    n_pairs, steps = np.array([shell.nnz for shell in shells]), np.arange(1, len(shells) + 1)
    squares = steps**2 * np.where(on_a_line | (steps == 1), 1, _SQUARED_STEP)
    n_volumes = sum(run.n_volumes for run in runs)
    counts = np.full(len(shells), 2.0) if on_a_line else n_pairs / len(probes.nodes)
    return Lags(squares, products / (n_pairs * n_volumes), counts)


def _core_and_tail(lags: list[Lags], is_grid: bool) -> tuple[float, np.ndarray]:
    """Return the tail's share s, and the core's ρ for each axis."""

    def misfit(values: np.ndarray) -> np.ndarray:
        share, (cores, slowness) = values[0], values[1:].reshape(2, -1)
        errors = []
        for axis, core, slow in zip(lags, cores, slowness, strict=True):
            # A tail as short as the core could stand in for it, so it is at least twice as long. On
            # a mesh, where uneven steps blur the core, it is four times.
            decay = slow * min(np.sqrt(-np.log(core)) / (2 if is_grid else 4), 1.0)
            tail = share * np.exp(-decay * np.sqrt(axis.squares))
            errors.append((1 - share) * core**axis.squares + tail - axis.correlations)
        return np.concatenate(errors)

    first = np.clip([axis.correlations[0] for axis in lags], 0.01, 0.98)
    fits = [
        least_squares(misfit, np.r_[share, first, np.full(len(lags), 0.5)], bounds=(1e-4, 0.999))
        for share in (0.05, 0.5)
    ]
    values = min(fits, key=lambda fit: fit.cost).x
    return float(values[0]), values[1 : len(lags) + 1]


@dataclass(frozen=True)
class SpatialNoise:
    """The fitted correlation.

    Attributes
    ----------
    axes : (n_edges,) array
        The axis of each edge; all 0 unless the nodes form a grid.
    lags, cores
        For each axis: what was measured, and the noise's correlation between neighbours, ρ.
    signal_share
        The share of the variance in the tail, s.
    n_observations
        The nodes that were measured, times the volumes.
    """

    axes: np.ndarray
    lags: list[Lags]
    cores: np.ndarray
    signal_share: float
    n_observations: float = np.inf

    @classmethod
    def white(cls, graph: Graph, signal_share: float) -> "SpatialNoise":
        none = Lags(np.ones(1), np.zeros(1), np.zeros(1))
        return cls(np.zeros(len(graph.indices), np.int8), [none], np.zeros(1), signal_share)

    @classmethod
    def of(cls, runs: Sequence[Run], graph: Graph) -> "SpatialNoise":
        if graph.n_nodes < _FEWEST_NODES or len(graph.indices) < graph.n_nodes:
            return cls.white(graph, BOLD_SIGNAL_SHARE)
        axes = edge_axes(graph)
        is_grid = bool(axes.any()) or np.diff(graph.indptr).max() <= 2
        lags = [_lags(runs, along(graph, axes == a), is_grid) for a in range(axes.max() + 1)]
        share, cores = _core_and_tail(lags, is_grid)
        n_volumes = sum(run.n_volumes for run in runs)
        return cls(axes, lags, cores, share, min(graph.n_nodes, N_PROBES) * n_volumes)

    def inflation_within(self, width: np.ndarray | float) -> np.ndarray:
        """Return how many nodes are worth one independent node, in parcels `width` steps across."""
        inflation = np.ones(np.shape(width))
        for axis, core in zip(self.lags, self.cores, strict=True):
            inside = np.maximum(1 - np.sqrt(axis.squares) / np.asarray(width)[..., None], 0)
            inflation *= 1 + inside @ (axis.counts * core**axis.squares)
        return inflation

    @property
    def shows_signal(self) -> bool:
        """Tell whether the tail is more than two standard errors from none at all."""
        return self.signal_share > 2 * np.sqrt(self.inflation / self.n_observations)

    @property
    def may_be_folds(self) -> bool:
        """Tell whether noise that was smoothed in mm would show such a tail on a cortical mesh."""
        is_mesh = not self.axes.any()
        return is_mesh and self.signal_share < _TAIL_OF_FOLDS * np.sqrt(self.inflation - 1)

    @property
    def squared_reach(self) -> float:
        """Return the mean squared distance, in steps, over which the noise is shared."""
        cores = [
            (axis, axis.counts * core**axis.squares)
            for axis, core in zip(self.lags, self.cores, strict=True)
        ]
        return float(sum(axis.squares @ core / (1 + core.sum()) for axis, core in cores))

    @property
    def inflation(self) -> float:
        return float(self.inflation_within(np.inf))


def widths(graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Return each parcel's width in steps: one over the share of its nodes' edges that leave it."""
    heads, tails = graph.edges()
    n_parcels, own = count_parcels(labels), labels[heads]
    leaving = np.bincount(own, own != labels[tails], n_parcels)
    # The mask's surface is a boundary too.
    n_edges = np.bincount(labels) * max(np.percentile(np.diff(graph.indptr), 75), 1)
    staying = np.bincount(own, minlength=n_parcels) - leaving
    return 1 / np.maximum(1 - staying / n_edges, 1e-3)
