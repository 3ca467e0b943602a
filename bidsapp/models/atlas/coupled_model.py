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
_SHAPE, _RATE = 2.0, 1.0
# The least weight of its diagonal in a covariance, which keeps the inverse stable.
_SHRINKAGE = 0.1


def candidates_near(graph: Graph, atlas: np.ndarray, max_shift: int, weight: float) -> Candidates:
    """Offer each node the parcels within `max_shift` steps, at a cost of `weight` a step."""
    steps = steps_from(graph, atlas, max_shift)
    return Candidates(steps.indptr, steps.indices, weight * (1.0 - steps.data))


def _whitened(runs: list[Run], atlas: np.ndarray) -> np.ndarray:
    data, start = concatenate(runs), 0
    means, probes = parcel_means(data, atlas), sample_rows(len(data))
    for run in runs:
        for volumes in run.windows(LONGEST_WINDOW):
            columns = slice(start + volumes.start, start + volumes.stop)
            colour = whitener(data[probes, columns] - means[atlas[probes], columns]).astype("f4")
            for rows in row_chunks(len(data), len(colour)):
                data[rows, columns] = data[rows, columns] @ colour
        start += run.n_volumes
    return data


def shrunk_precision(covariance: np.ndarray, shrinkage: float = _SHRINKAGE) -> np.ndarray:
    """Invert a covariance at unit mean variance, after shrinking it towards its diagonal."""
    covariance = covariance / max(np.diag(covariance).mean(), 1e-30)
    variances = np.maximum(np.diag(covariance), 0.01)
    return np.linalg.inv((1 - shrinkage) * covariance + np.diag(shrinkage * variances))


def _prior_precision(means: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """Invert the group's covariance at this participant's scale, or else their own."""
    own = means.astype(float) @ means.T / means.shape[1]
    shrinkage = max(_SHRINKAGE, len(own) / (len(own) + means.shape[1]))
    precision = shrunk_precision(own, shrinkage) if group is None else shrunk_precision(group)
    return precision / max(np.diag(own).mean(), 1e-9)


@dataclass(frozen=True, kw_only=True, eq=False)
class CoupledChain(Chain):
    """`chances` sums each candidate's probability over the sweeps after the burn-in."""

    labels: np.ndarray
    tau: float
    chances: np.ndarray


@dataclass(frozen=True)
class CoupledSampler:
    """One sweep of the labels, then a draw of the time courses and of τ."""

    atlas: np.ndarray
    data: np.ndarray
    prior_precision: np.ndarray
    graph: Graph
    candidates: Candidates
    smoothness: float
    power: float
    n_sweeps: int

    def __call__(self, chain: CoupledChain, rng: np.random.Generator) -> CoupledChain:
        labels, tau, number = chain.labels.copy(), chain.tau, len(chain.trace)
        model = CoupledParcels.of(self.data, self.prior_precision, tau, labels)
        chances = sweep_labels(
            model, self.graph, self.candidates, labels, self.smoothness, self.power, rng
        )
        root, sums = np.linalg.cholesky(model.covariance), indicator(labels) @ self.data
        squares = float(np.einsum("ij,ij->i", self.data, self.data).sum(dtype=float))
        score = self.data.shape[1] * np.log(np.diag(root)).sum() + self.data.size / 2 * np.log(tau)
        score += tau / 2 * (np.sum(sums * model.means) - squares)
        courses = model.means + root @ rng.standard_normal(model.means.shape)
        residual = max(squares + np.sum(courses * (model.sizes[:, None] * courses - 2 * sums)), 0)
        kept = number in sampled_sweeps(self.n_sweeps)
        return CoupledChain(
            labels=labels,
            tau=rng.gamma(_SHAPE + self.data.size / 2, 1 / (_RATE + residual / 2)),
            trace=np.vstack([chain.trace, [self.power * score, len(model.sizes)]]),
            samples=np.vstack([chain.samples, labels]) if kept else chain.samples,
            chances=chain.chances + chances * (number >= self.n_sweeps // 2),
        )


class CoupledAdaptation(Model[AdaptationOptions, CoupledSampler, CoupledChain]):
    """Gibbs sampling of labels under coupled time courses; `coupled.py` has the formulas."""

    state_type = CoupledChain

    def __init__(self, problem: Problem[AdaptationOptions]) -> None:
        super().__init__(problem)
        assert problem.atlas is not None
        self.names = np.unique(problem.atlas)

    def calibrate(self) -> CoupledSampler:
        problem, options, group = self.problem, self.options, self.problem.atlas_covariance
        atlas = np.searchsorted(self.names, np.asarray(problem.atlas)).astype(np.int32)
        data = _whitened(problem.runs, atlas)
        group = None if group is None else group[np.ix_(self.names, self.names)]
        return CoupledSampler(
            atlas,
            data,
            _prior_precision(parcel_means(data, atlas), group),
            self.graph,
            candidates_near(self.graph, atlas, options.max_shift or 1, options.atlas_weight or 0),
            options.smoothness or 0,
            1 / Probes(self.graph).spatial_inflation(data, atlas),
            problem.n_sweeps,
        )

    def initialise(self, calibration: CoupledSampler, chains: range) -> list[CoupledChain]:
        data, atlas, probes = calibration.data, calibration.atlas, sample_rows(self.graph.n_nodes)
        noise = np.mean((data[probes] - parcel_means(data, atlas)[atlas[probes]]) ** 2)
        start = CoupledChain(
            labels=atlas,
            tau=float(1 / max(noise, 1e-3)),
            chances=np.zeros(len(calibration.candidates.parcels)),
            **empty_history(len(atlas)),
        )
        return [start] * len(chains)

    def sweep(
        self, calibration: CoupledSampler, number: int, states: list[CoupledChain]
    ) -> list[CoupledChain]:
        return map_chains(calibration, states, self.problem.rngs(number, count=len(states)))

    def summarise(self, calibration: CoupledSampler, states: list[CoupledChain]) -> Estimate:
        candidates, atlas, n_sweeps = calibration.candidates, calibration.atlas, self.n_rounds
        totals = np.mean([chain.chances for chain in states], axis=0) / (n_sweeps - n_sweeps // 2)
        chances = sparse.csr_matrix((totals, candidates.parcels, candidates.indptr))
        likeliest = np.asarray(chances.argmax(axis=1)).ravel()
        labels = tidied(self.graph, likeliest, atlas, self.options.stray_pieces != "keep")
        confidence = np.asarray(chances[np.arange(len(labels)), labels]).ravel()
        stored = self.problem.atlas_covariance is not None
        return Estimate(
            self.names[labels],
            self.names[samples_of(states)],
            traces_of(states),
            fitted={
                "covariance": "the atlas's" if stored else "estimated from the data",
                "noise_inflation": 1 / calibration.power,
                "share_relabelled": float(np.mean(labels != atlas)),
            },
            node_maps={"confidence": np.clip(confidence, 0, 1).astype(np.float32)},
        )
