"""A participant's parcels as the posterior under an atlas."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bidsapp.arrays import unit_rows
from bidsapp.graph.labels import count_parcels, pieces
from bidsapp.models.atlas.coupled_model import CoupledAdaptation, shrunk_precision
from bidsapp.models.atlas.options import AdaptationOptions
from bidsapp.models.atlas.posterior import MeanField
from bidsapp.models.atlas.prior import AtlasPrior, tidied
from bidsapp.models.base import Model
from bidsapp.models.calibration.spatial import SpatialNoise
from bidsapp.models.problem import Estimate, Problem
from bidsapp.models.runs import concatenate
from bidsapp.models.state import (
    SAMPLES_PER_CHAIN,
    Chain,
    empty_history,
    sampled_sweeps,
    samples_of,
    traces_of,
)
from bidsapp.runtime import Snapshot, map_threads

# Steps of EM on each half when confidence is calibrated: most of the overfitting is there by then.
_CALIBRATION_STEPS = 5
# The power of that calibration under which labels are chosen. Halves also differ for good reasons,
# so all of it would hold labels back. Columns without times may be different tasks, whose halves
# differ more: there, an atlas's own probabilities are caution enough.
_CAUTION = 0.75


@dataclass(frozen=True, kw_only=True, eq=False)
class AdaptationChain(Chain):
    """`shares` is nodes × candidates. Without them, a chain goes on from `labels`."""

    labels: np.ndarray
    shares: np.ndarray | None = None


class Adaptation(Model[AdaptationOptions, MeanField, AdaptationChain]):
    """A sweep is a step of EM, and a sample a draw of every label from its posterior."""

    state_type = AdaptationChain

    def __init__(self, problem: Problem[AdaptationOptions]) -> None:
        super().__init__(problem)
        assert problem.atlas is not None
        self.names, rows = np.unique(problem.atlas, return_inverse=True)
        self.atlas = rows.astype(np.int32)

    def calibrate(self) -> MeanField:
        problem, options, coupling = self.problem, self.options, None
        if problem.atlas_probabilities is None:
            prior = AtlasPrior.of_labels(
                self.graph, self.atlas, options.max_shift, options.atlas_weight
            )
        else:
            prior = AtlasPrior.of_probabilities(
                self.graph, problem.atlas_probabilities[:, self.names]
            )
        if problem.atlas_covariance is not None:
            coupling = shrunk_precision(problem.atlas_covariance[np.ix_(self.names, self.names)])
        data = unit_rows(concatenate(problem.runs))
        model = MeanField(
            data,
            self.graph,
            prior,
            SpatialNoise.of(problem.runs, self.graph),
            options.smoothness,
            coupling=coupling,
        )
        model = (
            replace(model, weight=options.data_weight)
            if options.data_weight
            else model.with_learned_weight()
        )
        return model if problem.atlas_probabilities is None else model.with_learned_room()

    def initialise(self, calibration: MeanField, chains: range) -> list[AdaptationChain]:
        """Start the first chain from the prior, and any others from draws of it."""
        prior, history = calibration.prior, empty_history(self.graph.n_nodes)
        return [
            AdaptationChain(
                labels=_drawn(prior, prior.probabilities, self.problem.rng(0, chain)),
                shares=None if chain else prior.probabilities,
                **history,
            )
            for chain in chains
        ]

    def sweep(
        self, calibration: MeanField, number: int, states: list[AdaptationChain]
    ) -> list[AdaptationChain]:
        step = partial(
            _step,
            calibration,
            number in sampled_sweeps(self.problem.n_sweeps) or number >= self.n_rounds,
        )
        return map_threads(step, states, self.problem.rngs(1, number, count=len(states)))

    def summarise(self, calibration: MeanField, states: list[AdaptationChain]) -> Estimate:
        prior, strays = calibration.prior, self.options.stray_pieces
        evidence = np.mean([calibration.evidence(_shares_of(prior, one)) for one in states], axis=0)
        if strays == "auto":
            in_pieces = count_parcels(pieces(self.graph, self.atlas)) > 2 * len(self.names)
            strays = (
                "keep" if in_pieces or self.problem.atlas_probabilities is not None else "remove"
            )
        scale = calibration.confidence_scale(_CALIBRATION_STEPS)
        shares = calibration.shares(np.float32(scale) * evidence)
        of_tasks = (
            self.problem.runs[0].times is None and self.problem.atlas_probabilities is not None
        )
        caution = 0 if of_tasks else _CAUTION
        deciding = calibration.shares(np.float32(scale**caution) * evidence)
        labels = tidied(
            self.graph, prior.chosen(deciding.argmax(axis=1)), self.atlas, strays == "remove"
        )
        confidence = np.sum(shares, axis=1, where=prior.parcels == labels[:, None])
        return Estimate(
            self.names[labels],
            self.names[samples_of(states)],
            traces_of(states),
            fitted={
                "covariance": "not used" if calibration.coupling is None else "the atlas's",
                "data_weight": calibration.weight,
                "noise_inflation": 1 / (calibration.weight * scale),
                "share_relabelled": float(np.mean(labels != self.atlas)),
            },
            node_maps={"confidence": np.clip(confidence, 0, 1)},
        )

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        # Version 1 sampled another model, so its chains go on from their labels with a new history.
        chains = [
            {"labels": one["labels"]} | empty_history(self.graph.n_nodes) for one in snapshot.chains
        ]
        return replace(snapshot, n_finished=0, chains=chains)


def _drawn(prior: AtlasPrior, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cumulative = np.cumsum(shares, axis=1)
    return prior.chosen(
        np.argmax(cumulative > rng.random((len(shares), 1)) * cumulative[:, -1:], axis=1)
    )


def _shares_of(prior: AtlasPrior, chain: AdaptationChain) -> np.ndarray:
    if chain.shares is not None:
        return chain.shares
    return ((prior.parcels == chain.labels[:, None]) & (prior.probabilities > 0)).astype(np.float32)


def _step(
    model: MeanField, sampled: bool, chain: AdaptationChain, rng: np.random.Generator
) -> AdaptationChain:
    evidence = model.evidence(_shares_of(model.prior, chain))
    logs = model.log_prior + evidence
    shares = model.shares(evidence)
    # At a node's likeliest label, the log normaliser is its log weight less its log share.
    score = np.sum(logs.max(axis=1) - np.log(shares.max(axis=1)), dtype=float)
    labels = _drawn(model.prior, shares, rng) if sampled else chain.labels
    return AdaptationChain(
        labels=labels,
        shares=shares,
        trace=np.vstack([chain.trace, [score, model.prior.n_parcels]]),
        samples=np.vstack([chain.samples, labels])[-SAMPLES_PER_CHAIN:]
        if sampled
        else chain.samples,
    )


def fit(problem: Problem[AdaptationOptions]) -> Estimate:
    if not problem.options.adapt:
        assert problem.atlas is not None
        return Estimate(problem.atlas)
    return (CoupledAdaptation if problem.options.preset == "paper" else Adaptation)(problem).fit()
