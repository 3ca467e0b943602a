"""Adapting a group atlas to one participant (Janssen et al. 2015, single-subject model)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bidsapp.arrays import row_chunks, sample_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import indicator, parcel_means
from bidsapp.models.atlas.coupled import Candidates, CoupledParcels, sweep_labels
from bidsapp.models.atlas.options import AdaptationOptions
from bidsapp.models.atlas.prior import steps_from, tidied
from bidsapp.models.core.base import Model
from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.runs import Run, concatenate
from bidsapp.models.core.state import Chain, empty_history, sampled_sweeps, samples_of, traces_of
from bidsapp.models.noise.residuals import Probes, whitener
from bidsapp.models.noise.timecourses import LONGEST_WINDOW
from bidsapp.runtime import map_chains

# The authors' Gamma prior on the noise precision τ.
_TAU_SHAPE = 2.0
_TAU_RATE = 1.0
# The least weight of its diagonal in a covariance, which keeps the inverse stable.
_SHRINKAGE = 0.1
# A floor on that diagonal, relative to its mean, so that a constant parcel has a finite precision.
_LEAST_RELATIVE_VARIANCE = 0.01
# A floor on the first estimate of the noise's variance, so that data without noise have a finite τ.
_LEAST_NOISE_VARIANCE = 1e-3


def candidates_near(graph: Graph, atlas: np.ndarray, max_shift: int, weight: float) -> Candidates:
    """Offer the parcels of `atlas` (n_nodes,) within `max_shift` steps, at `weight` nats a step."""
    steps = steps_from(graph, atlas, max_shift)
    log_weights = weight * (1.0 - steps.data)
    return Candidates(indptr=steps.indptr, parcels=steps.indices, log_weights=log_weights)


def _whitened(runs: list[Run], atlas: np.ndarray) -> np.ndarray:
    """Return (n_nodes, n_volumes), whitened in time by the residuals of `atlas` (n_nodes,)."""
    data = concatenate(runs)
    means = parcel_means(data, atlas)
    sampled = sample_rows(len(data))
    run_start = 0
    for run in runs:
        for window in run.windows(LONGEST_WINDOW):
            columns = slice(run_start + window.start, run_start + window.stop)
            residuals = data[sampled, columns] - means[atlas[sampled], columns]
            whitening = whitener(residuals).astype(np.float32)
            for rows in row_chunks(len(data), len(whitening)):
                data[rows, columns] = data[rows, columns] @ whitening
        run_start += run.n_volumes
    return data


def shrunk_precision(covariance: np.ndarray, shrinkage: float = _SHRINKAGE) -> np.ndarray:
    """Invert a `covariance` (n_parcels, n_parcels), scaled to a mean variance of 1.

    It is first mixed with its own diagonal, which has the weight `shrinkage`.
    """
    covariance = covariance / max(np.diag(covariance).mean(), 1e-30)
    variances = np.maximum(np.diag(covariance), _LEAST_RELATIVE_VARIANCE)
    return np.linalg.inv((1 - shrinkage) * covariance + np.diag(shrinkage * variances))


def _prior_precision(means: np.ndarray, group_covariance: np.ndarray | None) -> np.ndarray:
    """Invert the group's covariance or, without one, that of `means` (n_parcels, n_volumes).

    Either way, the scale is that of the participant's `means`.
    """
    n_parcels, n_volumes = means.shape
    covariance = means.astype(float) @ means.T / n_volumes
    if group_covariance is None:
        shrinkage = max(_SHRINKAGE, n_parcels / (n_parcels + n_volumes))
        precision = shrunk_precision(covariance, shrinkage)
    else:
        precision = shrunk_precision(group_covariance)
    return precision / max(np.diag(covariance).mean(), 1e-9)


@dataclass(frozen=True, kw_only=True, eq=False)
class CoupledChain(Chain):
    """The state of one chain.

    Attributes
    ----------
    labels : (n_nodes,) array
    tau
        The precision of the noise, τ.
    chances : (n_entries,) array
        The probability of each of `Candidates.parcels`, summed over the sweeps after the burn-in.
    """

    labels: np.ndarray
    tau: float
    chances: np.ndarray


@dataclass(frozen=True)
class CoupledSampler:
    """One sweep of the labels, then a draw of the time courses and of τ.

    Attributes
    ----------
    atlas : (n_nodes,) array
        The atlas's labels, from 0 without gaps.
    data : (n_nodes, n_volumes) array
        Whitened in time.
    prior_precision : (n_parcels, n_parcels) array
        That of the time courses, Σ⁻¹.
    graph, candidates, smoothness, power
        As for `sweep_labels`.
    n_sweeps
        The length of a chain. Its first half is the burn-in.
    """

    atlas: np.ndarray
    data: np.ndarray
    prior_precision: np.ndarray
    graph: Graph
    candidates: Candidates
    smoothness: float
    power: float
    n_sweeps: int

    def __call__(self, chain: CoupledChain, rng: np.random.Generator) -> CoupledChain:
        number = len(chain.trace)
        labels = chain.labels.copy()
        model = CoupledParcels.of(self.data, self.prior_precision, chain.tau, labels)
        probabilities = sweep_labels(
            model, self.graph, self.candidates, labels, self.smoothness, self.power, rng
        )

        n_values = self.data.size
        n_volumes = self.data.shape[1]
        cholesky = np.linalg.cholesky(model.covariance)
        sums = indicator(labels) @ self.data
        squares = float(np.einsum("ij,ij->i", self.data, self.data).sum(dtype=float))
        # The log likelihood with the time courses integrated out, up to a constant.
        half_log_determinant = np.log(np.diag(cholesky)).sum()
        score = n_volumes * half_log_determinant + n_values / 2 * np.log(chain.tau)
        score += chain.tau / 2 * (np.sum(sums * model.means) - squares)

        timecourses = model.means + cholesky @ rng.standard_normal(model.means.shape)
        # Over a parcel's n nodes, Σ‖x - m‖² = Σ‖x‖² + m·(n m - 2 Σx).
        correction = np.sum(timecourses * (model.sizes[:, None] * timecourses - 2 * sums))
        residual_squares = max(squares + correction, 0)
        tau = rng.gamma(_TAU_SHAPE + n_values / 2, 1 / (_TAU_RATE + residual_squares / 2))

        trace = np.vstack([chain.trace, [self.power * score, len(model.sizes)]])
        samples = chain.samples
        if number in sampled_sweeps(self.n_sweeps):
            samples = np.vstack([samples, labels])
        summed = chain.chances
        if number >= self.n_sweeps // 2:
            summed = summed + probabilities
        return CoupledChain(labels=labels, tau=tau, trace=trace, samples=samples, chances=summed)


class CoupledAdaptation(Model[AdaptationOptions, CoupledSampler, CoupledChain]):
    """Gibbs sampling of labels under coupled time courses; `coupled.py` has the formulas.

    `names` (n_parcels,) are the labels that the atlas was given with, which may have gaps.
    """

    state_type = CoupledChain

    def __init__(self, problem: Problem[AdaptationOptions]) -> None:
        super().__init__(problem)
        assert problem.atlas is not None
        self.names = np.unique(problem.atlas)

    def calibrate(self) -> CoupledSampler:
        problem = self.problem
        atlas = np.searchsorted(self.names, np.asarray(problem.atlas)).astype(np.int32)
        data = _whitened(problem.runs, atlas)
        group_covariance = None
        if problem.atlas_covariance is not None:
            group_covariance = problem.atlas_covariance[np.ix_(self.names, self.names)]
        max_shift = self.options.max_shift or 1
        atlas_weight = self.options.atlas_weight or 0
        return CoupledSampler(
            atlas=atlas,
            data=data,
            prior_precision=_prior_precision(parcel_means(data, atlas), group_covariance),
            graph=self.graph,
            candidates=candidates_near(self.graph, atlas, max_shift, atlas_weight),
            smoothness=self.options.smoothness or 0,
            power=1 / Probes(self.graph).spatial_inflation(data, atlas),
            n_sweeps=problem.n_sweeps,
        )

    def initialise(self, calibration: CoupledSampler, chains: range) -> list[CoupledChain]:
        """Start every chain from the atlas, with the τ of its residuals."""
        data = calibration.data
        atlas = calibration.atlas
        sampled = sample_rows(self.graph.n_nodes)
        residuals = data[sampled] - parcel_means(data, atlas)[atlas[sampled]]
        noise_variance = max(np.mean(residuals**2), _LEAST_NOISE_VARIANCE)
        start = CoupledChain(
            labels=atlas,
            tau=float(1 / noise_variance),
            chances=np.zeros(len(calibration.candidates.parcels)),
            **empty_history(len(atlas)),
        )
        return [start] * len(chains)

    def sweep(
        self, calibration: CoupledSampler, number: int, states: list[CoupledChain]
    ) -> list[CoupledChain]:
        return map_chains(calibration, states, self.problem.rngs(number, count=len(states)))

    def summarise(self, calibration: CoupledSampler, states: list[CoupledChain]) -> Estimate:
        candidates = calibration.candidates
        n_after_burn_in = self.n_rounds - self.n_rounds // 2
        means = np.mean([chain.chances for chain in states], axis=0) / n_after_burn_in
        probabilities = sparse.csr_matrix((means, candidates.parcels, candidates.indptr))
        likeliest = np.asarray(probabilities.argmax(axis=1)).ravel()
        remove_strays = self.options.stray_pieces != "keep"
        labels = tidied(self.graph, likeliest, calibration.atlas, remove_strays)
        confidence = np.asarray(probabilities[np.arange(len(labels)), labels]).ravel()
        if self.problem.atlas_covariance is None:
            covariance_source = "estimated from the data"
        else:
            covariance_source = "the atlas's"
        return Estimate(
            labels=self.names[labels],
            samples=self.names[samples_of(states)],
            traces=traces_of(states),
            fitted={
                "covariance": covariance_source,
                "noise_inflation": 1 / calibration.power,
                "share_relabelled": float(np.mean(labels != calibration.atlas)),
            },
            node_maps={"confidence": np.clip(confidence, 0, 1).astype(np.float32)},
        )
