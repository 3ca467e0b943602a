"""How the noise is correlated in space, whatever the parcels are, and what follows from that.

The *inflation* is the sum of a node's noise correlations with all nodes, itself included. It tells
how many nodes are worth one independent node.
"""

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
# Nodes on the mask's surface lack neighbours, so a high percentile stands for a node inside it.
_INTERIOR_PERCENTILE = 75
# A parcel that no edge leaves still gets a finite width, of 1,000 steps.
_LEAST_LEAVING_SHARE = 1e-3


@dataclass(frozen=True)
class SpatialNoise:
    """The correlation at d steps, (1 - s) c ρ^(d²) + s exp(-d / L), as `correlogram.py` fits it.

    Attributes
    ----------
    axes : (n_edges,) array
        The axis of each edge; all 0 unless the nodes form a grid.
    lags
        What was measured along each axis.
    cores : (n_axes,) array
        The smooth noise's correlation between neighbours, ρ.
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
        """Assume independent noise at the nodes of `graph`, and the usual share of signal."""
        uncorrelated = Lags(
            squares=np.ones(1),
            correlations=np.zeros(1),
            counts=np.zeros(1),
            mean_squares=np.zeros(1),
        )
        return cls(
            axes=np.zeros(len(graph.indices), np.int8),
            lags=[uncorrelated],
            cores=np.zeros(1),
            signal_share=BOLD_SIGNAL_SHARE,
        )

    @classmethod
    def of(cls, runs: Sequence[Run], graph: Graph) -> "SpatialNoise":
        """Fit it to `runs`, each nodes × volumes; it is white if `graph` is too small to tell."""
        if graph.n_nodes < _FEWEST_NODES or len(graph.indices) < graph.n_nodes:
            return cls.white(graph)
        axes = edge_axes(graph)
        is_line = np.diff(graph.indptr).max() <= 2
        is_grid = bool(axes.any() or is_line)
        axis_graphs = [along(graph, axes == axis) for axis in range(axes.max() + 1)]
        lags = map_threads(lambda axis_graph: measure_lags(runs, axis_graph, is_grid), axis_graphs)
        signal_share, smooth_share, cores = core_and_tail(lags, is_grid)
        n_volumes = sum(run.n_volumes for run in runs)
        return cls(
            axes=axes,
            lags=lags,
            cores=cores,
            signal_share=signal_share,
            smooth_share=smooth_share,
            n_observations=min(graph.n_nodes, N_PROBES) * n_volumes,
        )

    def _correlations_by_lag(self) -> list[np.ndarray]:
        """Return, for each axis, the smooth noise's correlation summed over each lag's nodes."""
        axes = zip(self.lags, self.cores, strict=True)
        return [axis.counts * rho**axis.squares for axis, rho in axes]

    def _smooth_inflation(self, width: np.ndarray | float) -> np.ndarray:
        """Return the inflation of the smooth noise alone, for each `width`, in steps.

        A Gaussian correlation factorises, so its sum is the product of the sums along the axes.
        """
        inflation = np.ones(np.shape(width))
        for axis, correlations in zip(self.lags, self._correlations_by_lag(), strict=True):
            # Of the nodes d steps from a parcel's node, the share 1 - d / width is in the parcel.
            relative_distances = np.sqrt(axis.squares) / np.asarray(width)[..., None]
            shares_inside = np.maximum(1 - relative_distances, 0)
            inflation *= 1 + shares_inside @ correlations
        return inflation

    @property
    def inflation(self) -> float:
        """Return how many nodes are worth one independent node, in a parcel without bounds."""
        return float(self.inflation_within(np.inf))

    def inflation_within(self, width: np.ndarray | float) -> np.ndarray:
        """Return the inflation in parcels `width` steps across, in the shape of `width`."""
        return 1 + self.smooth_share * (self._smooth_inflation(width) - 1)

    def inflation_of(self, variance: float, power: float) -> float:
        """Return the inflation of residuals that hold all the white noise, and smooth noise too.

        Parameters
        ----------
        variance
            The residuals' variance, as a share of the data's.
        power
            The exponent on the inflation of their smooth part.
        """
        white_variance = (1 - self.signal_share) * (1 - self.smooth_share)
        smooth_share = max(1 - white_variance / variance, 0)
        return float(1 + smooth_share * (self._smooth_inflation(np.inf) ** power - 1))

    @property
    def shows_signal(self) -> bool:
        """Tell whether the tail is more than two standard errors from none at all."""
        standard_error = np.sqrt(self.inflation / self.n_observations)
        return self.signal_share > 2 * standard_error

    @property
    def may_be_folds(self) -> bool:
        """Tell whether noise that was smoothed in mm would show such a tail on a cortical mesh."""
        if self.axes.any():
            return False
        return self.signal_share < _TAIL_OF_FOLDS * np.sqrt(self.inflation - 1)

    @property
    def squared_reach(self) -> float:
        """Return the mean squared distance, in steps, over which the noise is shared."""
        total = 0.0
        for axis, correlations in zip(self.lags, self._correlations_by_lag(), strict=True):
            # The 1 is the node's correlation with itself, at distance 0.
            total += (axis.squares @ correlations) / (1 + correlations.sum())
        return float(total)


def widths(graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Return each parcel's width in steps: one over the share of its nodes' edges that leave it.

    `labels` has the parcel of each node of `graph`.
    """
    heads, tails = graph.edges()
    n_parcels = count_parcels(labels)
    head_labels = labels[heads]
    n_leaving = np.bincount(head_labels, weights=head_labels != labels[tails], minlength=n_parcels)
    n_staying = np.bincount(head_labels, minlength=n_parcels) - n_leaving
    # The mask's surface is a boundary too, so the edges that it cuts off count as leaving.
    interior_degree = max(np.percentile(np.diff(graph.indptr), _INTERIOR_PERCENTILE), 1)
    n_edges = np.bincount(labels) * interior_degree
    return 1 / np.maximum(1 - n_staying / n_edges, _LEAST_LEAVING_SHARE)
