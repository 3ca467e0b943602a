"""How the noise is correlated in space, whatever the parcels are.

Correlation falls with distance in three ways. White noise drops it at once. Acquisition, resampling
and smoothing give a Gaussian core. A mosaic of parcels gives a tail that is about exponential. So
the correlation at d steps is fitted as

    (1 - s) c ρ^(d²) + s exp(-d / L),

with a ρ and an L for each axis of a grid. The share 1 - c of the noise is white. A few large
parcels can pass for a core. The most alike pairs of nodes tell them apart: those lie within
parcels, and differ more with distance only as far as the noise is smooth.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from bidsapp.arrays import N_PROBES
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.axes import along, edge_axes
from bidsapp.graph.labels import count_parcels
from bidsapp.models.core.options import BOLD_SIGNAL_SHARE
from bidsapp.models.core.runs import Run
from bidsapp.models.noise.residuals import N_CENTRES, Probes
from bidsapp.models.noise.timecourses import LONGEST_WINDOW
from bidsapp.runtime import map_threads

# Steps at which the correlation is measured: past the core of data smoothed by four voxels.
_N_LAGS = 8
# On a mesh of triangles, nodes k > 1 steps apart have a mean squared distance of about 0.85 k².
_SQUARED_STEP = 0.85
# Fewer nodes than this are all within a few steps of each other: no tail can be told from a core.
_FEWEST_NODES = 30
# Uneven edges and folds give noise a tail of its own: on fsaverage5 and fsLR, smoothing by 2 to
# 12 mm gave shares of 0.01 to 0.035 times the root of (inflation - 1). Real brains show 0.1 to 0.4.
_TAIL_OF_FOLDS = 0.04
# A wide core that would part the most alike pairs twice as fast as they do part is no noise.
_WIDE_CORE, _MOST_OVERSTATED = 0.5, 2.0
# A share of the variance. White noise of SD 1 leaves a smooth brain's core twice as much.
_FAINT_CORE = 0.12


class Lags(NamedTuple):
    """For 1, 2, ... steps: the squared distance, the mean correlation and the nodes that far.

    `alike` is the upper quartile of the correlations, at one and at two steps.
    """

    squares: np.ndarray
    correlations: np.ndarray
    counts: np.ndarray
    alike: np.ndarray

    def growth(self, core: Any, smooth: float = 1.0) -> Any:
        """Return by what share 1 - correlation would grow from one step to two, for noise alone."""
        return (1 - smooth * core ** self.squares[:2][-1]) / (1 - smooth * core) - 1

    @property
    def seen_growth(self) -> float:
        return (self.alike[0] - self.alike[-1]) / max(1 - self.alike[0], 1e-6)


def _lags(runs: Sequence[Run], graph: Graph, on_a_line: bool) -> Lags:
    probes = Probes(graph, N_PROBES if on_a_line else N_CENTRES, _N_LAGS)
    shells = [shell for shell in probes.shells if shell.nnz]
    nodes = np.unique(np.concatenate([probes.nodes, *(shell.indices for shell in shells)]))
    shells, products = [shell[:, nodes] for shell in shells], np.zeros(len(shells))
    nearest = [(shell.tocoo(), np.zeros(shell.nnz)) for shell in shells[:2]]
    for window in (run.window(volumes) for run in runs for volumes in run.windows(LONGEST_WINDOW)):
        rows, centres = window.rows(nodes), window.rows(probes.nodes)
        products += [np.sum(centres * (shell @ rows), dtype=float) for shell in shells]
        for pairs, total in nearest:
            total += np.einsum("ij,ij->i", centres[pairs.row], rows[pairs.col])
    n_pairs, steps = np.array([shell.nnz for shell in shells]), np.arange(1, len(shells) + 1)
    squares = steps**2 * np.where(on_a_line | (steps == 1), 1, _SQUARED_STEP)
    n_volumes = sum(run.weight * run.n_volumes for run in runs)
    counts = np.full(len(shells), 2.0) if on_a_line else n_pairs / len(probes.nodes)
    alike = np.array([np.percentile(total, 75) for _, total in nearest]) / n_volumes
    return Lags(squares, products / (n_pairs * n_volumes), counts, alike)


def _core_and_tail(lags: list[Lags], is_grid: bool) -> tuple[float, float, np.ndarray]:
    """Return the tail's share s, the core's share c of the rest, and its ρ for each axis."""
    first = np.clip([axis.correlations[0] for axis in lags], 0.01, 0.98)
    axis = np.repeat(np.arange(len(lags)), [len(one.squares) for one in lags])
    squares, seen = np.hstack([(one.squares, one.correlations) for one in lags])

    def misfit(values: np.ndarray, with_white: bool) -> np.ndarray:
        """The last axis of `values` has s, c, and then by axis ρ and the tail's pace."""
        share, smooth = values[..., :1], values[..., 1:2] if with_white else 1
        core, slow = values[..., 2 + axis], values[..., 2 + len(lags) + axis]
        # A tail as short as the core could stand in for it, so it is at least twice as long. On a
        # mesh, where uneven steps blur the core, it is four times.
        decay = slow * np.minimum(np.sqrt(-np.log(core)) / (2 if is_grid else 4), 1)
        tail = share * np.exp(-decay * np.sqrt(squares))
        return ((1 - share) * smooth * core**squares + tail - seen) / first.mean()

    def slopes(values: np.ndarray, with_white: bool) -> np.ndarray:
        nudged = misfit(values + 1e-8 * np.eye(len(values)), with_white)
        return (nudged - misfit(values, with_white)).T / 1e-8

    def best(with_white: bool, cores: np.ndarray) -> Any:
        starts = (
            np.r_[share * first.mean(), first.mean(), cores, np.full(len(lags), 0.5)]
            for share in (0.1, 0.6)
        )
        fits = (
            least_squares(misfit, one, slopes, (1e-4, 0.999), ftol=1e-3, args=(with_white,))
            for one in starts
        )
        return min(fits, key=lambda fit: fit.cost)

    plain, white = best(False, first), best(True, np.full(len(lags), 0.8))
    share, smooth = white.x[:2]
    # Parcels in white noise look like a core too: a faint one, or one with no tail beside it.
    if white.cost < plain.cost / 2 and _FAINT_CORE < (1 - share) * smooth < 10 * share:
        return float(share), float(smooth), white.x[2 : len(lags) + 2]
    return float(plain.x[0]), 1.0, plain.x[2 : len(lags) + 2]


def _within_parcels(lags: list[Lags]) -> tuple[float, float, np.ndarray]:
    """Return the same from the most alike pairs, whose correlation is s + (1 - s) ρ^(d²)."""
    grid = np.linspace(0, 0.98, 50)
    cores = np.array([np.interp(axis.seen_growth, axis.growth(grid), grid) for axis in lags])
    shares = ([axis.alike[0] for axis in lags] - cores) / (1 - cores)
    return float(np.clip(shares.mean(), 1e-4, 0.999)), 1.0, cores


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
        lags = map_threads(lambda line: _lags(runs, line, is_grid), lines)
        share, smooth, cores = _core_and_tail(lags, is_grid)
        fitted = sum(axis.growth(core, smooth) for axis, core in zip(lags, cores, strict=True))
        seen = sum(axis.seen_growth for axis in lags)
        if cores.max() > _WIDE_CORE and fitted > _MOST_OVERSTATED * seen:
            share, smooth, cores = _within_parcels(lags)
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
