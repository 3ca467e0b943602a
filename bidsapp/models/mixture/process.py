"""The mixture of Gaussian processes with per-node signal and noise (thesis, paper C)."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bidsapp.arrays import row_chunks
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels
from bidsapp.models.core.options import BOLD_LENGTH_SCALE, BOLD_SIGNAL_SHARE
from bidsapp.models.core.runs import Run
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.components import Components, NodeScales
from bidsapp.models.likelihoods.weighted_process import WeightedProcess
from bidsapp.models.mixture.options import ProcessOptions
from bidsapp.models.noise.intervals import posterior_timecourses
from bidsapp.models.noise.spatial import SpatialNoise
from bidsapp.models.noise.timecourses import LONGEST_WINDOW, TimecoursePrior

# A share of the largest; such directions hold no signal worth their cost.
_NEGLIGIBLE_EIGENVALUE = 1e-5
# Weak priors, in units of the median node: scale ~ N(1, 0.5²) cut at 0, precision ~ Gamma(1, 0.1).
_SIGNAL_SD = 0.5
_NOISE_SHAPE, _NOISE_RATE = 1.0, 0.1


def _eigenbasis(run: Run, length_scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Decompose the squared-exponential kernel, dropping the directions that it rules out."""
    if run.times is None:
        return np.ones(run.n_volumes), np.eye(run.n_volumes, dtype=np.float32)
    values, vectors = np.linalg.eigh(
        np.exp(-0.5 * ((run.times[:, None] - run.times) / length_scale) ** 2)
    )
    kept = values > _NEGLIGIBLE_EIGENVALUE * values[-1]
    return values[kept], vectors[:, kept].astype(np.float32)


class ProcessComponents(Components):
    """Nodes keep their amplitudes relative to the run's median one, which the model explains."""

    def __init__(self, runs: list[Run], options: ProcessOptions) -> None:
        super().__init__(runs, options)
        self.centres = {"signal_variance": 0.3}
        self.per_node_signal, self.per_node_noise = options.node_signal, options.node_noise
        spreads = [1 / np.where(run.scale > 0, run.scale, np.inf) for run in runs]
        amplitudes = np.column_stack([one / np.median(one[one > 0]) for one in spreads])
        self.has_data, self.energy = amplitudes > 0, amplitudes.astype(float) ** 2 * self.lengths
        self.runs, self.length_scale = runs, options.length_scale
        projected, eigenvalues = [], [np.zeros(1)]
        for number, run in enumerate(runs):
            windows = [run.window(volumes) for volumes in run.windows(LONGEST_WINDOW)]
            decompositions = [_eigenbasis(window, options.length_scale) for window in windows]
            eigenvalues += [values for values, _ in decompositions]
            parts = [
                window.rows() @ vectors
                for window, (_, vectors) in zip(windows, decompositions, strict=True)
            ]
            projected.append(np.hstack(parts) * amplitudes[:, [number]].astype(np.float32))
        self.projected, self.eigenvalues = projected, np.concatenate(eigenvalues)
        self.bounds = np.cumsum([1] + [part.shape[1] for part in projected])

    def likelihood(self, *hyperparameters: float) -> WeightedProcess:
        return WeightedProcess(self.bounds, hyperparameters[0] * self.eigenvalues)

    def initial_nodes(self) -> NodeScales:
        variance = self.energy / self.lengths
        noise = 0.8 * (variance if self.per_node_noise else variance.mean(axis=0))
        return NodeScales(signal=self.has_data * 1.0, noise=np.where(self.has_data, noise, 1))

    def statistics(self, nodes: NodeScales | None) -> np.ndarray:
        assert nodes
        summed = np.ones((self.n_nodes, self.bounds[-1] + len(self.lengths)), np.float32)
        pull = (nodes.signal / nodes.noise).astype(np.float32)
        for run, values in enumerate(self.projected):
            np.multiply(
                values, pull[:, [run]], out=summed[:, self.bounds[run] : self.bounds[run + 1]]
            )
        summed[:, self.bounds[-1] :] = pull * nodes.signal
        return summed

    def constant(self, nodes: NodeScales | None) -> float:
        assert nodes
        terms = self.lengths * np.log(2 * np.pi * nodes.noise) + self.energy / nodes.noise
        return float(-terms[self.has_data].sum() / 2)

    def _posterior(self, parcels: SummedParcels, run: int) -> tuple[np.ndarray, np.ndarray]:
        columns = slice(self.bounds[run], self.bounds[run + 1])
        prior = parcels.likelihood.variances[columns]
        variance = prior / (1 + np.maximum(parcels.totals[:, [self.bounds[-1] + run]], 0) * prior)
        return parcels.totals[:, columns] * variance, variance

    def redraw_nodes(
        self,
        nodes: NodeScales | None,
        parcels: SummedParcels,
        labels: np.ndarray,
        rng: np.random.Generator,
    ) -> NodeScales:
        """Draw the time courses, then each node's (positive) scale and its noise variance."""
        assert nodes
        overlap, power = np.empty((2, *self.energy.shape))
        for run, values in enumerate(self.projected):
            mean, variance = (one[: count_parcels(labels)] for one in self._posterior(parcels, run))
            courses = (mean + np.sqrt(variance) * rng.standard_normal(mean.shape)).astype(
                np.float32
            )
            power[:, run] = np.sum(courses**2, axis=1)[labels]
            for rows in row_chunks(*values.shape):
                overlap[rows, run] = np.einsum("ij,ij->i", values[rows], courses[labels[rows]])
        signal, noise = nodes.signal, nodes.noise
        if self.per_node_signal:
            width = (power / noise + _SIGNAL_SD**-2) ** -0.5
            centre = (overlap / noise + _SIGNAL_SD**-2) * width**2
            tail = log_ndtr(centre / width) + np.log1p(-rng.random(centre.shape))
            signal = np.maximum(centre - width * ndtri_exp(tail), 0) * self.has_data
        residual = np.maximum(self.energy - 2 * signal * overlap + signal**2 * power, 0)
        counts = self.has_data * self.lengths
        if not self.per_node_noise:
            residual, counts = residual.sum(axis=0), counts.sum(axis=0)
        noise = (_NOISE_RATE + residual / 2) / rng.gamma(_NOISE_SHAPE + counts / 2)
        return NodeScales(signal=signal, noise=np.where(self.has_data, noise, 1))

    def by_products(self, nodes: NodeScales | None, graph: Graph) -> dict[str, Any]:
        assert nodes
        runs, spatial = self.runs, SpatialNoise.of(self.runs, graph)
        # The squared-exponential kernel would leave intervals no room for fast changes.
        length_scale = self.length_scale * BOLD_LENGTH_SCALE / ProcessOptions.length_scale
        prior = TimecoursePrior(BOLD_SIGNAL_SHARE, None if runs[0].times is None else length_scale)
        amplitudes = np.sqrt(self.energy / self.lengths)

        def posterior(run: int, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Weigh nodes as the model does, and scale to the parcel's mean node."""
            signal, pull = nodes.signal[:, run], nodes.signal[:, run] / nodes.noise[:, run]
            mean_signal = np.bincount(labels, signal) / np.bincount(labels)
            scale = mean_signal / np.maximum(np.bincount(labels, pull * signal), 1e-12)
            weights = pull * amplitudes[:, run] * scale[labels]
            return posterior_timecourses(runs[run], graph, labels, prior, spatial, weights)

        n_runs = np.maximum(self.has_data.sum(axis=1), 1)
        maps = {"signal": nodes.signal, "noise": np.sqrt(nodes.noise) * self.has_data}
        return {
            "posterior": posterior,
            "node_maps": {name: one.sum(axis=1) / n_runs for name, one in maps.items()},
        }
