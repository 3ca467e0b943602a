"""A participant's parcels under an atlas.

Two fits share one model. The first is calibrated, and gives `confidence`. Where connectivity also
changes within parcels, as in real brains, labels hold better in new data if the data count for more
than that, and neighbours hold each other back; the second does so.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from bidsapp.arrays import unit_rows, working_share
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import connected_parts, count_parcels, indicator
from bidsapp.models.atlas.coupled_model import CoupledAdaptation, shrunk_precision
from bidsapp.models.atlas.learning import given_weight, learned
from bidsapp.models.atlas.options import AdaptationOptions
from bidsapp.models.atlas.posterior import MeanField, damp_patterns, likest_parcels
from bidsapp.models.atlas.prior import AtlasPrior, tidied
from bidsapp.models.core.base import Model
from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.runs import concatenate
from bidsapp.models.core.state import (
    SAMPLES_PER_CHAIN,
    Chain,
    empty_history,
    sampled_sweeps,
    samples_of,
    traces_of,
)
from bidsapp.models.noise.spatial import SpatialNoise
from bidsapp.runtime import Snapshot, map_threads

# Steps that a parcel may reach by default: two SDs of the widest blur that is learned.
_REACH = 8
# A parcel keeps this share of its size in the atlas, unless its nodes' odds against it pass e⁵.
_LEAST_SHARE, _STRONG_EVIDENCE = 0.25, 5.0
# The power of the posterior for `confidence`, by the nodes' mean correlation with their parcels.
# Where that is high, as in small parcels, labels repeat better than the learned weight says.
_CORRELATIONS, _POWERS = (0.5, 0.75), (1.0, 1.25)
# For labels: the factor on the learned weight of the data, and the smoothness. Networks are many
# steps wide, so their boundaries would wander far more between scans than those of parcels.
_FOR_PARCELS, _FOR_NETWORKS = (8.0, 1.2), (1.8, 1.8)
# The highest weight, by the same correlation. Weak data scatter specks if they count for more than
# independent volumes would.
_WEAK_AND_STRONG, _HIGHEST_WEIGHTS = (0.45, 0.65), (1.0, 2.5)
# Under an atlas of probabilities: the prior odds of each distant parcel that a node is like, and
# the gain for each factor of e in a parcel's size, which keeps small ones from gathering specks.
_DISTANT_ODDS, _SIZE_GAIN = 0.02, 1.3


@dataclass(frozen=True, kw_only=True, eq=False)
class AdaptationChain(Chain):
    """`shares` is nodes × candidates. Without them, a chain goes on from `labels`."""

    labels: np.ndarray
    shares: np.ndarray | None = None


class Learned(NamedTuple):
    """What is learned before the labels are.

    Attributes
    ----------
    model, start
        The model for labels, and its first shares, nodes × candidates.
    posterior : nodes × parcels matrix
        The calibrated probabilities, under the data's `weight`.
    displacement
        How far the boundaries lie from the atlas's, in steps.
    """

    model: MeanField
    start: np.ndarray
    posterior: sparse.csr_matrix
    weight: float
    displacement: float


class Adaptation(Model[AdaptationOptions, Learned, AdaptationChain]):
    """A sweep is a step of EM, and a sample a draw of every label from its posterior."""

    state_type, changed_in = AdaptationChain, 4

    def __init__(self, problem: Problem[AdaptationOptions]) -> None:
        super().__init__(problem)
        assert problem.atlas is not None
        self.names, rows = np.unique(problem.atlas, return_inverse=True)
        self.atlas = rows.astype(np.int32)
        self.are_networks = _are_networks(self.graph, self.atlas)
        self.may_scatter = self.are_networks or problem.atlas_probabilities is not None

    def calibrate(self) -> Learned:
        problem, options, coupling = self.problem, self.options, None
        given, reach = problem.atlas_probabilities, options.max_shift or _REACH
        matrix = indicator(self.atlas).T.tocsr() if given is None else given[:, self.names]
        fixed_prior = given is None and options.atlas_weight is not None
        anywhere = self.may_scatter and options.max_shift is None and not fixed_prior
        if fixed_prior:
            prior = AtlasPrior.of_labels(self.graph, self.atlas, reach, options.atlas_weight or 0)
        else:
            prior = AtlasPrior.around(self.graph, self.atlas, matrix, reach, anywhere)
        if problem.atlas_covariance is not None:
            coupling = shrunk_precision(problem.atlas_covariance[np.ix_(self.names, self.names)])
        share = working_share(problem.n_nodes, sum(run.n_volumes for run in problem.runs))
        runs = [run.binned(round(1 / share)) for run in problem.runs]
        noise, atlas = SpatialNoise.of(runs, self.graph), prior.of_candidates(matrix)
        data = unit_rows(concatenate(runs))
        del runs
        model = MeanField(data, self.graph, prior, noise, 1, coupling)
        weight = options.data_weight or given_weight(model, self.atlas)
        model, halves, displacement = learned(model, atlas, weight, fixed_prior)

        shares = (halves[0] + halves[1]) / 2
        logs = model.log_posterior(shares, model.log_likelihoods(shares))
        correlation = model.mean_length(shares)
        power = np.interp(correlation, _CORRELATIONS, _POWERS)
        posterior = prior.matrix(softmax(np.float32(power) * logs, axis=1))
        labelling = self._for_labels(model, correlation, posterior if anywhere else None)
        start = labelling.prior.of_candidates(matrix if self.are_networks else posterior)
        return Learned(labelling, start, posterior, model.weight, displacement)

    def _for_labels(
        self, model: MeanField, correlation: float, posterior: sparse.csr_matrix | None
    ) -> MeanField:
        """Return the second model, for nodes of this mean `correlation` with their parcels.

        With a `posterior`, parcels may claim distant nodes.
        """
        highest = float(np.interp(correlation, _WEAK_AND_STRONG, _HIGHEST_WEIGHTS))
        factor, smoothness = _FOR_NETWORKS if self.are_networks else _FOR_PARCELS
        weight = self.options.data_weight or min(factor * model.weight, highest)
        smoothness = smoothness if self.options.smoothness is None else self.options.smoothness
        data, prior, size_gain = damp_patterns(model.data), model.prior, 0.0
        if posterior is not None and not self.are_networks:
            prior = prior.with_distant(likest_parcels(data, posterior), _DISTANT_ODDS)
            size_gain = _SIZE_GAIN
        return MeanField(
            data, self.graph, prior, None, weight, model.coupling, smoothness, size_gain
        )

    def initialise(self, calibration: Learned, chains: range) -> list[AdaptationChain]:
        """Start any chains after the first from draws of the prior."""
        prior, history = calibration.model.prior, empty_history(self.graph.n_nodes)
        return [
            AdaptationChain(
                labels=_drawn(prior, prior.probabilities, self.problem.rng(0, chain)),
                shares=None if chain else calibration.start,
                **history,
            )
            for chain in chains
        ]

    def sweep(
        self, calibration: Learned, number: int, states: list[AdaptationChain]
    ) -> list[AdaptationChain]:
        sampled = number in sampled_sweeps(self.problem.n_sweeps) or number >= self.n_rounds
        step = partial(_step, calibration.model, sampled)
        return map_threads(step, states, self.problem.rngs(1, number, count=len(states)))

    def _labels(self, prior: AtlasPrior, logs: np.ndarray) -> np.ndarray:
        """Take the likeliest labels, as far as they leave every parcel its share."""
        at_home = prior.parcels == self.atlas[:, None]
        strays = self.options.stray_pieces
        remove = strays == "remove" or (strays == "auto" and not self.may_scatter)
        fewest = _LEAST_SHARE * np.bincount(self.atlas)
        for _ in range(int(2 * _STRONG_EVIDENCE) + 1):
            labels = tidied(self.graph, prior.chosen(logs.argmax(axis=1)), self.atlas, remove)
            if not (shrunk := np.bincount(labels) < fewest).any():
                break
            logs = logs + np.float32(0.5) * (at_home & shrunk[prior.parcels])
        return labels

    def summarise(self, calibration: Learned, states: list[AdaptationChain]) -> Estimate:
        model, prior = calibration.model, calibration.model.prior
        shares = np.mean([_shares_of(prior, chain) for chain in states], axis=0)
        labels = self._labels(prior, model.log_posterior(shares, model.log_likelihoods(shares)))
        confidence = np.asarray(calibration.posterior[np.arange(len(labels)), labels]).ravel()
        return Estimate(
            self.names[labels],
            self.names[samples_of(states)],
            traces_of(states),
            fitted={
                "covariance": "not used" if model.coupling is None else "the atlas's",
                "data_weight": calibration.weight,
                "noise_inflation": 1 / calibration.weight,
                "label_weight": model.weight,
                "share_relabelled": float(np.mean(labels != self.atlas)),
                "displacement": calibration.displacement,
                # Programs may read this share of the own boundaries in `connectome`.
                "connectome_weight": 0.0,
            },
            cores=indicator(self.names) @ _cores(calibration.posterior, self.atlas),
            node_maps={"confidence": np.clip(confidence, 0, 1)},
        )

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        # Earlier versions had other candidates, so chains go on from their labels.
        chains = [
            {"labels": one["labels"]} | empty_history(self.graph.n_nodes) for one in snapshot.chains
        ]
        return replace(snapshot, n_finished=0, chains=chains)


def _cores(posterior: sparse.csr_matrix, atlas: np.ndarray) -> sparse.csr_matrix:
    """Return parcels × nodes weights: the posterior, squared to keep doubtful nodes out."""
    return posterior.T.power(2) + np.float32(1e-6) * indicator(atlas)


def _are_networks(graph: Graph, labels: np.ndarray) -> bool:
    """Tell whether labels come in more pieces than two hemispheres and some specks would give."""
    piece, largest = connected_parts(graph, labels), np.zeros(count_parcels(labels), int)
    np.maximum.at(largest, labels, np.bincount(piece)[piece])
    return count_parcels(piece) > 2 * len(largest) and largest.sum() < 0.8 * len(labels)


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
    shares = _shares_of(model.prior, chain)
    log_likelihoods = model.log_likelihoods(shares)
    score = np.sum(logsumexp(model.log_posterior(shares, log_likelihoods), axis=1), dtype=float)
    shares = model.stepped(shares, log_likelihoods)
    labels = _drawn(model.prior, shares, rng) if sampled else chain.labels
    samples = np.vstack([chain.samples, labels])[-SAMPLES_PER_CHAIN:] if sampled else chain.samples
    trace = np.vstack([chain.trace, [score, model.prior.n_parcels]])
    return AdaptationChain(labels=labels, shares=shares, trace=trace, samples=samples)


def fit(problem: Problem[AdaptationOptions]) -> Estimate:
    if not problem.options.adapt:
        assert problem.atlas is not None
        return Estimate(problem.atlas)
    return (CoupledAdaptation if problem.options.preset == "paper" else Adaptation)(problem).fit()
