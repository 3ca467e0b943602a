"""How the noise is correlated in space, whatever the parcels are, and what follows from that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.arrays import N_PROBES
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.axes import along, edge_axes
from bidsapp.graph.labels import count_parcels
from bidsapp.models.core.options import BOLD_SIGNAL_SHARE
from bidsapp.models.core.runs import Run
from bidsapp.models.noise.correlogram import core_and_tail
from bidsapp.models.noise.lags import Lags, measure_lags
from bidsapp.runtime import map_threads

# Fewer nodes than this are all within a few steps of each other: no tail can be told from a core.
_FEWEST_NODES = 30
# Uneven edges and folds give noise a tail of its own: on fsaverage5 and fsLR, smoothing by 2 to
# 12 mm gave shares of 0.01 to 0.035 times the root of (inflation - 1). Real brains show 0.1 to 0.4.
_TAIL_OF_FOLDS = 0.04


@dataclass(frozen=True)
class SpatialNoise:
    """The correlation at d steps, (1 - s) c ρ^(d²) + s exp(-d / L), as `correlogram.py` fits it.

    Attributes
    ----------
    axes : (n_edges,) array
        The axis of each edge; all 0 unless the nodes form a grid.
    lags, cores
        For each axis: what was measured, and the noise's correlation between neighbours, ρ.
    signal_share
        The share of the variance in the tail, s.
    smooth_share
        The share of the noise that is not white, c.
    n_observations
        The nodes that were measured, times the volumes.
    """

    axes: np.ndarray
    lags: list[Lags]
    cores: np.ndarray
    signal_share: float
    smooth_share: float = 1.0
    n_observations: float = np.inf

    @classmethod
    def white(cls, graph: Graph) -> "SpatialNoise":
        none = Lags(np.ones(1), np.zeros(1), np.zeros(1), np.zeros(1))
        return cls(np.zeros(len(graph.indices), np.int8), [none], np.zeros(1), BOLD_SIGNAL_SHARE)

    @classmethod
    def of(cls, runs: Sequence[Run], graph: Graph) -> "SpatialNoise":
        if graph.n_nodes < _FEWEST_NODES or len(graph.indices) < graph.n_nodes:
            return cls.white(graph)
        axes = edge_axes(graph)
        is_grid = bool(axes.any()) or np.diff(graph.indptr).max() <= 2
        lines = [along(graph, axes == axis) for axis in range(axes.max() + 1)]
        lags = map_threads(lambda line: measure_lags(runs, line, is_grid), lines)
        share, smooth, cores = core_and_tail(lags, is_grid)
        n_volumes = sum(run.n_volumes for run in runs)
        return cls(axes, lags, cores, share, smooth, min(graph.n_nodes, N_PROBES) * n_volumes)

    def _core_sum(self, width: np.ndarray | float) -> np.ndarray:
        inflation = np.ones(np.shape(width))
        for axis, core in zip(self.lags, self.cores, strict=True):
            inside = np.maximum(1 - np.sqrt(axis.squares) / np.asarray(width)[..., None], 0)
            inflation *= 1 + inside @ (axis.counts * core**axis.squares)
        return inflation

    def inflation_within(self, width: np.ndarray | float) -> np.ndarray:
        """Return how many nodes are worth one independent node, in parcels `width` steps across."""
        return 1 + self.smooth_share * (self._core_sum(width) - 1)

    def inflation_of(self, variance: float, power: float) -> float:
        """Return it for residuals of this `variance`, with their smooth part's to a `power`."""
        smooth = max(1 - (1 - self.signal_share) * (1 - self.smooth_share) / variance, 0)
        return float(1 + smooth * (self._core_sum(np.inf) ** power - 1))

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
