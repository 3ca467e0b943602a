"""Adapting a group atlas to one participant (Janssen et al. 2015, single-subject model)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bidsapp.core.coupled import Candidates, CoupledParcels, sweep_labels
from bidsapp.core.graph import Graph, indicator, parcel_means, pieces, spread_labels
from bidsapp.core.residuals import Probes, whitener
from bidsapp.core.series import Run, concatenate, row_chunks
from bidsapp.core.timecourses import LONGEST_WINDOW
from bidsapp.methods import link_chains
from bidsapp.methods.problem import Estimate, Problem
from bidsapp.methods.runtime import State, map_chains, run_rounds

_SHAPE, _RATE = 2.0, 1.0
_SHRINKAGE = 0.1


def candidates_near(graph: Graph, atlas: np.ndarray, max_shift: int, weight: float) -> Candidates:
    """Offer each node the parcels within `max_shift` steps, at a cost of `weight` a step."""
    reached = closeness = indicator(atlas).T.tocsr()
    for _ in range(max_shift):
        reached = (reached + graph.matrix() @ reached).sign()
        closeness = closeness + reached
    return Candidates(
        closeness.indptr, closeness.indices, weight * (closeness.data - max_shift - 1.0)
    )


def _whitened(runs: list[Run], atlas: np.ndarray) -> np.ndarray:
    data, start = concatenate(runs), 0
    means, probes = parcel_means(data, atlas), slice(None, None, len(data) // 2000 + 1)
    for run in runs:
        for volumes in run.windows(LONGEST_WINDOW):
            columns = slice(start + volumes.start, start + volumes.stop)
            colour = whitener(data[probes, columns] - means[atlas[probes], columns]).astype(
                np.float32
            )
            for rows in row_chunks(len(data), len(colour)):
                data[rows, columns] = data[rows, columns] @ colour
        start += run.n_volumes
    return data


def _prior_precision(means: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """Invert the group's covariance at this participant's scale, or else their own."""
    own = means.astype(float) @ means.T / means.shape[1]
    covariance, shrinkage = own, max(_SHRINKAGE, len(own) / (len(own) + means.shape[1]))
    if group is not None:
        covariance, shrinkage = group * np.trace(own) / np.trace(group), _SHRINKAGE
    variances = np.maximum(np.diag(covariance), 0.01 * np.diag(covariance).mean() + 1e-9)
    return np.linalg.inv((1 - shrinkage) * covariance + np.diag(shrinkage * variances))


@dataclass(frozen=True)
class _Sweep:
    """One sweep of the labels, then a draw of the time courses and of τ."""

    data: np.ndarray
    prior_precision: np.ndarray
    graph: Graph
    candidates: Candidates
    smoothness: float
    power: float
    n_sweeps: int

    def __call__(self, state: State, rng: np.random.Generator) -> State:
        labels, tau, number = state["labels"].copy(), float(state["tau"]), len(state["trace"])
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
        kept = number in link_chains.sampled_sweeps(self.n_sweeps)
        return {
            "labels": labels,
            "tau": np.array(rng.gamma(_SHAPE + self.data.size / 2, 1 / (_RATE + residual / 2))),
            "trace": np.vstack([state["trace"], [self.power * score, len(model.sizes)]]),
            "samples": np.vstack([state["samples"], labels]) if kept else state["samples"],
            "chances": state["chances"] + chances * (number >= self.n_sweeps // 2),
        }


def _without_strays(graph: Graph, labels: np.ndarray, atlas: np.ndarray) -> np.ndarray:
    """Keep, for each piece of the atlas, the one piece with its label that overlaps it most."""
    ours, theirs = pieces(graph, labels), pieces(graph, atlas)
    overlap = (
        indicator(np.where(labels == atlas, theirs, -1), theirs.max() + 1) @ indicator(ours).T
    ).tocsr()
    best = np.asarray(overlap.argmax(axis=1)).ravel()[np.diff(overlap.indptr) > 0]
    kept = np.isin(ours, best)
    labels = spread_labels(graph, np.where(kept, labels, -1).astype(np.int32))
    # A parcel that lost all its ground keeps it after all: every label stays in use.
    lost = ~np.isin(atlas, labels)
    return np.where(lost | (labels < 0), atlas, labels)


def fit(problem: Problem) -> Estimate:
    assert problem.atlas is not None
    graph, options = problem.graph, problem.options
    names, atlas = np.unique(problem.atlas, return_inverse=True)
    atlas, group = atlas.astype(np.int32), problem.atlas_covariance
    data = _whitened(problem.runs, atlas)
    means, inflation = parcel_means(data, atlas), Probes(graph).spatial_inflation(data, atlas)
    precision = _prior_precision(means, None if group is None else group[np.ix_(names, names)])
    candidates = candidates_near(graph, atlas, options["max_shift"], options["atlas_weight"])
    sweep = _Sweep(
        data, precision, graph, candidates, options["smoothness"], 1 / inflation, problem.n_sweeps
    )
    probes = slice(None, None, len(data) // 2000 + 1)
    start = {
        "labels": atlas,
        "tau": np.array(1 / max(np.mean((data[probes] - means[atlas[probes]]) ** 2), 1e-3)),
        "trace": np.empty((0, 2)),
        "samples": np.empty((0, len(atlas)), np.int32),
        "chances": np.zeros(len(candidates.parcels)),
    }

    def step(number: int, states: list[State]) -> list[State]:
        rngs = [problem.rng(number, chain) for chain in range(problem.n_chains)]
        return map_chains(sweep, states or [start] * problem.n_chains, rngs)

    states = run_rounds(step, problem.n_sweeps)
    totals = np.mean([state["chances"] for state in states], axis=0) / (
        problem.n_sweeps - problem.n_sweeps // 2
    )
    chances = sparse.csr_matrix((totals, candidates.parcels, candidates.indptr))
    labels = _without_strays(graph, np.asarray(chances.argmax(axis=1)).ravel(), atlas)
    confidence = np.asarray(chances[np.arange(len(labels)), labels]).ravel()
    return Estimate(
        names[labels],
        names[link_chains.samples_of(states)],
        link_chains.traces_of(states),
        fitted={
            "covariance": "estimated from the data" if group is None else "the atlas's",
            "noise_inflation": inflation,
            "share_relabelled": float(np.mean(labels != atlas)),
        },
        node_maps={"confidence": np.clip(confidence, 0, 1).astype(np.float32)},
    )
