"""The mixture of Gaussian processes with per-node signal and noise (thesis, paper C).

In each run, node i has the series xᵢ = wᵢμ + N(0, σᵢ²), where μ is its parcel's time course. wᵢ is
`NodeScales.signal`, and σᵢ² is `NodeScales.noise`. `likelihoods/weighted_process.py` has the score.
"""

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
# A weak prior on w: N(1, 0.5²), cut at 0.
_SIGNAL_SD = 0.5
# A weak prior on 1 / σ², in units of the median node: Gamma(1, 0.1).
_NOISE_SHAPE = 1.0
_NOISE_RATE = 0.1


def _relative_amplitudes(run: Run) -> np.ndarray:
    """Return each node's SD as a multiple of the median one; 0 for a constant node."""
    sds = 1 / np.where(run.scale > 0, run.scale, np.inf)
    return sds / np.median(sds[sds > 0])


def _eigenbasis(run: Run, length_scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Decompose the squared-exponential kernel, dropping the directions that it rules out.

    Returns the eigenvalues, and volumes × eigenvectors. Untimed volumes are independent.
    """
    if run.times is None:
        return np.ones(run.n_volumes), np.eye(run.n_volumes, dtype=np.float32)
    scaled_lags = (run.times[:, None] - run.times) / length_scale
    eigenvalues, vectors = np.linalg.eigh(np.exp(-0.5 * scaled_lags**2))
    is_kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues[-1]
    return eigenvalues[is_kept], vectors[:, is_kept].astype(np.float32)


def _in_eigenbasis(
    run: Run, amplitudes: np.ndarray, length_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a run as nodes × features, window after window, and each feature's eigenvalue.

    The z-scored nodes are multiplied by their `amplitudes`.
    """
    features = []
    eigenvalues = []
    for volumes in run.windows(LONGEST_WINDOW):
        window = run.window(volumes)
        window_eigenvalues, vectors = _eigenbasis(window, length_scale)
        features.append(window.rows() @ vectors)
        eigenvalues.append(window_eigenvalues)
    scaled = np.hstack(features) * amplitudes[:, None].astype(np.float32)
    return scaled, np.concatenate(eigenvalues)


def _draw_positive_normal(mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from normal distributions that are cut at 0, for `mean` and `sd` of one shape.

    The distribution function is inverted in logs, which also works far out in its tail.
    """
    log_share_above = log_ndtr(mean / sd) + np.log1p(-rng.random(mean.shape))
    return np.maximum(mean - sd * ndtri_exp(log_share_above), 0)


class ProcessComponents(Components):
    """Nodes keep their amplitudes relative to the run's median one, which the model explains.

    Attributes
    ----------
    has_data : (n_nodes, n_runs) bool array
        False where a node is constant in a run.
    squares : (n_nodes, n_runs) array
        Each series' sum of squares, ‖xᵢ‖².
    projected : list of (n_nodes, n_features) float32 arrays
        Each run in the eigenbasis of its kernel.
    bounds : (n_runs + 1,) array
        Run r has its features among the statistics from `bounds[r]` up to `bounds[r + 1]`.
    eigenvalues : (bounds[-1],) array
        Each feature's eigenvalue at that position, after a 0 for the count.
    """

    def __init__(self, runs: list[Run], options: ProcessOptions) -> None:
        super().__init__(runs, options)
        self.centres = {"signal_variance": 0.3}
        self.runs = runs
        self.length_scale = options.length_scale
        self.per_node_signal = options.node_signal
        self.per_node_noise = options.node_noise

        amplitudes = np.column_stack([_relative_amplitudes(run) for run in runs])
        self.has_data = amplitudes > 0
        self.squares = amplitudes.astype(float) ** 2 * self.lengths

        self.projected = []
        eigenvalues = [np.zeros(1)]
        for number, run in enumerate(runs):
            features, run_eigenvalues = _in_eigenbasis(
                run, amplitudes[:, number], options.length_scale
            )
            self.projected.append(features)
            eigenvalues.append(run_eigenvalues)
        self.eigenvalues = np.concatenate(eigenvalues)
        n_features = [features.shape[1] for features in self.projected]
        self.bounds = np.cumsum([1, *n_features])

    def _columns(self, run: int) -> slice:
        """Return where a run's features lie among the statistics."""
        return slice(self.bounds[run], self.bounds[run + 1])

    def likelihood(self, *hyperparameters: float) -> WeightedProcess:
        """Take the prior variance of the time courses."""
        signal_variance = hyperparameters[0]
        return WeightedProcess(bounds=self.bounds, variances=signal_variance * self.eigenvalues)

    def initial_nodes(self) -> NodeScales:
        variances = self.squares / self.lengths
        if not self.per_node_noise:
            variances = variances.mean(axis=0)
        # Chains start with all of a node's variance as noise. Warm-up draws replace this guess.
        return NodeScales(
            signal=self.has_data.astype(float), noise=np.where(self.has_data, variances, 1)
        )

    def statistics(self, nodes: NodeScales | None) -> np.ndarray:
        """Return, for each node: 1, every run's wᵢxᵢ/σᵢ², and every run's wᵢ²/σᵢ²."""
        assert nodes
        statistics = np.ones((self.n_nodes, self.bounds[-1] + len(self.lengths)), np.float32)
        weights = (nodes.signal / nodes.noise).astype(np.float32)
        for run, features in enumerate(self.projected):
            np.multiply(features, weights[:, [run]], out=statistics[:, self._columns(run)])
        statistics[:, self.bounds[-1] :] = weights * nodes.signal
        return statistics

    def constant(self, nodes: NodeScales | None) -> float:
        """Return the log density of the data as pure noise."""
        assert nodes
        deviances = self.lengths * np.log(2 * np.pi * nodes.noise) + self.squares / nodes.noise
        return float(-deviances[self.has_data].sum() / 2)

    def redraw_nodes(
        self,
        nodes: NodeScales | None,
        parcels: SummedParcels,
        labels: np.ndarray,
        rng: np.random.Generator,
    ) -> NodeScales:
        """Draw the time courses, then each node's (positive) scale and its noise variance."""
        assert nodes
        # Nodes × runs: xᵢᵀμ and ‖μ‖², for the time course μ of the node's parcel.
        products = np.empty(self.squares.shape)
        timecourse_squares = np.empty(self.squares.shape)
        for run, features in enumerate(self.projected):
            timecourses = self._draw_timecourses(parcels, run, count_parcels(labels), rng)
            timecourse_squares[:, run] = np.sum(timecourses**2, axis=1)[labels]
            for rows in row_chunks(*features.shape):
                products[rows, run] = np.einsum(
                    "ij,ij->i", features[rows], timecourses[labels[rows]]
                )

        signal = nodes.signal
        if self.per_node_signal:
            # A regression of xᵢ on μ, under the prior on w, whose mean is 1.
            prior_precision = _SIGNAL_SD**-2
            sd = (timecourse_squares / nodes.noise + prior_precision) ** -0.5
            mean = (products / nodes.noise + prior_precision) * sd**2
            signal = _draw_positive_normal(mean, sd, rng) * self.has_data

        # ‖xᵢ - wᵢμ‖²
        residual_squares = self.squares - 2 * signal * products + signal**2 * timecourse_squares
        noise = self._draw_noise(np.maximum(residual_squares, 0), rng)
        return NodeScales(signal=signal, noise=noise)

    def _draw_timecourses(
        self, parcels: SummedParcels, run: int, n_parcels: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw one run's time courses in the first `n_parcels` slots, as parcels × features."""
        columns = self._columns(run)
        totals = parcels.totals[:n_parcels]
        prior_variances = parcels.likelihood.variances[columns]
        data_precisions = np.maximum(totals[:, [self.bounds[-1] + run]], 0)
        variances = prior_variances / (1 + data_precisions * prior_variances)
        means = totals[:, columns] * variances
        timecourses = means + np.sqrt(variances) * rng.standard_normal(means.shape)
        return timecourses.astype(np.float32)

    def _draw_noise(self, residual_squares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw σ² given the residuals' sums of squares; both are nodes × runs."""
        n_values = np.where(self.has_data, self.lengths, 0)
        if not self.per_node_noise:
            residual_squares = residual_squares.sum(axis=0)
            n_values = n_values.sum(axis=0)
        # An inverse-Gamma draw.
        rate = _NOISE_RATE + residual_squares / 2
        noise = rate / rng.gamma(_NOISE_SHAPE + n_values / 2)
        return np.where(self.has_data, noise, 1)

    def by_products(self, nodes: NodeScales | None, graph: Graph) -> dict[str, Any]:
        """Return the time courses' posterior, and maps of w and σ, averaged over runs."""
        assert nodes
        runs = self.runs
        spatial = SpatialNoise.of(runs, graph)
        # The squared-exponential kernel would leave intervals no room for fast changes. So they
        # use the default's Matérn prior, stretched as far as the option stretches this kernel.
        length_scale = None
        if runs[0].times is not None:
            length_scale = self.length_scale * BOLD_LENGTH_SCALE / ProcessOptions.length_scale
        prior = TimecoursePrior(BOLD_SIGNAL_SHARE, length_scale)
        amplitudes = np.sqrt(self.squares / self.lengths)

        def posterior(run: int, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Weigh nodes as the model does, and scale to the parcel's mean node."""
            signal = nodes.signal[:, run]
            model_weights = signal / nodes.noise[:, run]
            mean_signal = np.bincount(labels, signal) / np.bincount(labels)
            data_precisions = np.maximum(np.bincount(labels, model_weights * signal), 1e-12)
            parcel_scales = mean_signal / data_precisions
            weights = model_weights * amplitudes[:, run] * parcel_scales[labels]
            return posterior_timecourses(runs[run], graph, labels, prior, spatial, weights)

        n_runs_with_data = np.maximum(self.has_data.sum(axis=1), 1)
        noise_sds = np.sqrt(nodes.noise) * self.has_data
        node_maps = {
            "signal": nodes.signal.sum(axis=1) / n_runs_with_data,
            "noise": noise_sds.sum(axis=1) / n_runs_with_data,
        }
        return {"posterior": posterior, "node_maps": node_maps}
