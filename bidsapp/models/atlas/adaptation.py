"""A participant's parcels under an atlas.

Two fits share the model of `posterior.py`. The first, in `learning.py`, is calibrated and gives
`confidence`. The second, whose settings are in `labelling.py`, gives the labels.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from bidsapp.arrays import unit_rows, working_share
from bidsapp.graph.labels import indicator
from bidsapp.models.atlas.coupled_model import CoupledAdaptation, shrunk_precision
from bidsapp.models.atlas.labelling import are_networks, final_labels, model_for_labels
from bidsapp.models.atlas.learning import learn_weight_and_prior, weight_if_noise
from bidsapp.models.atlas.options import AdaptationOptions
from bidsapp.models.atlas.posterior import MeanField
from bidsapp.models.atlas.prior import AtlasPrior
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
# A low, a middling and a high mean correlation of the nodes with their parcels.
_CORRELATIONS = (0.25, 0.5, 0.75)
# The power of the posterior for `confidence` at each, interpolated between. In strong data, as in
# small parcels, labels repeat better than the learned weight says.
_POWERS = (1.0, 1.0, 1.25)
# Weak data leave the labels to the prior, which is only a guess if the atlas has no probabilities.
_POWERS_UNDER_LABELS = (0.9, 1.0, 1.25)
# Added to the weights of a parcel's nodes in the atlas, so that no parcel's weights are all 0.
_LEAST_CORE_WEIGHT = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class AdaptationChain(Chain):
    """The state of the second fit.

    Attributes
    ----------
    labels : (n_nodes,) array
        The last labels that were drawn.
    shares : (n_nodes, n_candidates) array, optional
        Without them, a chain goes on from `labels`.
    """

    labels: np.ndarray
    shares: np.ndarray | None = None


class Learned(NamedTuple):
    """What the first fit learned.

    Attributes
    ----------
    model
        The model for the second fit.
    start : (n_nodes, n_candidates) array
        The shares that the second fit starts from.
    posterior : (n_nodes, n_parcels) sparse matrix
        The calibrated probabilities.
    weight
        The weight of the data in those.
    displacement
        How far the boundaries lie from the atlas's, in steps.
    """

    model: MeanField
    start: np.ndarray
    posterior: sparse.csr_matrix
    weight: float
    displacement: float


class Adaptation(Model[AdaptationOptions, Learned, AdaptationChain]):
    """A sweep is a step of EM, and a sample a draw of every label from its posterior.

    Attributes
    ----------
    names : (n_parcels,) array
        The labels that the atlas was given with, which may have gaps.
    atlas : (n_nodes,) array
        Each node's position in `names`. The fit works on these.
    has_networks
        Whether the atlas's parcels are networks.
    may_scatter
        Whether, by default, a parcel may have connected parts that the atlas lacks.
    """

    state_type = AdaptationChain
    changed_in = 4

    def __init__(self, problem: Problem[AdaptationOptions]) -> None:
        super().__init__(problem)
        assert problem.atlas is not None
        self.names, positions = np.unique(problem.atlas, return_inverse=True)
        self.atlas = positions.astype(np.int32)
        self.has_networks = are_networks(self.graph, self.atlas)
        self.may_scatter = self.has_networks or problem.atlas_probabilities is not None

    @property
    def _has_fixed_prior(self) -> bool:
        """Tell whether a given cost for each step takes the place of the learned blur."""
        return self.problem.atlas_probabilities is None and self.options.atlas_weight is not None

    @property
    def _reaches_anywhere(self) -> bool:
        """Tell whether a parcel may claim nodes however far they are from it."""
        return self.may_scatter and self.options.max_shift is None and not self._has_fixed_prior

    def _atlas_probabilities(self) -> sparse.csr_matrix:
        """Return (n_nodes, n_parcels); for an atlas of plain labels, they are 0 or 1."""
        if self.problem.atlas_probabilities is None:
            return indicator(self.atlas).T.tocsr()
        return self.problem.atlas_probabilities[:, self.names]

    def _first_prior(self, probabilities: sparse.csr_matrix) -> AtlasPrior:
        """Choose each node's candidates, from the atlas's `probabilities` (n_nodes, n_parcels)."""
        reach = self.options.max_shift or _REACH
        if self._has_fixed_prior:
            cost = self.options.atlas_weight or 0
            return AtlasPrior.of_labels(self.graph, self.atlas, reach, cost)
        anywhere = self._reaches_anywhere
        return AtlasPrior.around(self.graph, self.atlas, probabilities, reach, anywhere)

    def _first_model(self, prior: AtlasPrior) -> MeanField:
        problem = self.problem
        coupling = None
        if problem.atlas_covariance is not None:
            coupling = shrunk_precision(problem.atlas_covariance[np.ix_(self.names, self.names)])
        # Where a working copy would be too large, neighbouring volumes are averaged.
        n_volumes = sum(run.n_volumes for run in problem.runs)
        volumes_per_bin = round(1 / working_share(problem.n_nodes, n_volumes))
        runs = [run.binned(volumes_per_bin) for run in problem.runs]
        noise = SpatialNoise.of(runs, self.graph)
        data = unit_rows(concatenate(runs))
        return MeanField(
            data=data, graph=self.graph, prior=prior, noise=noise, weight=1, coupling=coupling
        )

    def calibrate(self) -> Learned:
        """Make the first fit, and set up the second."""
        probabilities = self._atlas_probabilities()
        prior = self._first_prior(probabilities)
        atlas_shares = prior.by_candidate(probabilities)
        model = self._first_model(prior)
        weight = self.options.data_weight or weight_if_noise(model, self.atlas)
        model, half_shares, displacement = learn_weight_and_prior(
            model, atlas_shares, weight, self._has_fixed_prior
        )

        shares = (half_shares[0] + half_shares[1]) / 2
        log_posterior = model.log_posterior(shares, model.log_likelihoods(shares))
        correlation = model.mean_correlation(shares)
        has_probabilities = self.problem.atlas_probabilities is not None
        powers = _POWERS if has_probabilities else _POWERS_UNDER_LABELS
        power = np.interp(correlation, _CORRELATIONS, powers)
        posterior = prior.by_parcel(softmax(np.float32(power) * log_posterior, axis=1))

        offers_distant = self._reaches_anywhere and not self.has_networks
        second_model = model_for_labels(
            calibrated=model,
            options=self.options,
            correlation=correlation,
            has_networks=self.has_networks,
            posterior=posterior if offers_distant else None,
        )
        if self.has_networks:
            start = second_model.prior.by_candidate(probabilities)
        else:
            start = second_model.prior.by_candidate(posterior)
        return Learned(
            model=second_model,
            start=start,
            posterior=posterior,
            weight=model.weight,
            displacement=displacement,
        )

    def initialise(self, calibration: Learned, chains: range) -> list[AdaptationChain]:
        """Start the first chain from the calibration, and any others from draws of the prior."""
        prior = calibration.model.prior
        history = empty_history(self.graph.n_nodes)
        states = []
        for chain in chains:
            labels = _draw_labels(prior, prior.probabilities, self.problem.rng(0, chain))
            shares = calibration.start if chain == 0 else None
            states.append(AdaptationChain(labels=labels, shares=shares, **history))
        return states

    def sweep(
        self, calibration: Learned, number: int, states: list[AdaptationChain]
    ) -> list[AdaptationChain]:
        is_sampled = number in sampled_sweeps(self.problem.n_sweeps) or number >= self.n_rounds
        step = partial(_step, calibration.model, is_sampled)
        return map_threads(step, states, self.problem.rngs(1, number, count=len(states)))

    def summarise(self, calibration: Learned, states: list[AdaptationChain]) -> Estimate:
        model = calibration.model
        shares = np.mean([_shares_of(model.prior, chain) for chain in states], axis=0)
        if self.options.stray_pieces == "auto":
            remove_strays = not self.may_scatter
        else:
            remove_strays = self.options.stray_pieces == "remove"
        labels = final_labels(
            graph=self.graph,
            prior=model.prior,
            log_posterior=model.log_posterior(shares, model.log_likelihoods(shares)),
            atlas=self.atlas,
            remove_strays=remove_strays,
        )
        nodes = np.arange(len(labels))
        confidence = np.asarray(calibration.posterior[nodes, labels]).ravel()
        return Estimate(
            labels=self.names[labels],
            samples=self.names[samples_of(states)],
            traces=traces_of(states),
            fitted={
                "covariance": "not used" if model.coupling is None else "the atlas's",
                "data_weight": calibration.weight,
                "noise_inflation": 1 / calibration.weight,
                "label_weight": model.weight,
                "share_relabelled": float(np.mean(labels != self.atlas)),
                "displacement": calibration.displacement,
                # Programs may read this: the share of the adapted boundaries in `connectome`.
                "connectome_weight": 0.0,
            },
            # The product moves each parcel's row to the label that it was given with.
            cores=indicator(self.names) @ _cores(calibration.posterior, self.atlas),
            node_maps={"confidence": np.clip(confidence, 0, 1)},
        )

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        # Earlier versions had other candidates, so chains go on from their labels.
        history = empty_history(self.graph.n_nodes)
        chains = [{"labels": arrays["labels"]} | history for arrays in snapshot.chains]
        return replace(snapshot, n_finished=0, chains=chains)


def _cores(posterior: sparse.csr_matrix, atlas: np.ndarray) -> sparse.csr_matrix:
    """Return (n_parcels, n_nodes) weights: the posterior, squared to keep doubtful nodes out."""
    return posterior.T.power(2) + np.float32(_LEAST_CORE_WEIGHT) * indicator(atlas)


def _draw_labels(prior: AtlasPrior, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw each node's label in proportion to its `shares` (n_nodes, n_candidates)."""
    cumulative = np.cumsum(shares, axis=1)
    thresholds = rng.random((len(shares), 1)) * cumulative[:, -1:]
    first_above = np.argmax(cumulative > thresholds, axis=1)
    return prior.labels_at(first_above)


def _shares_of(prior: AtlasPrior, chain: AdaptationChain) -> np.ndarray:
    if chain.shares is not None:
        return chain.shares
    return prior.one_hot(chain.labels).astype(np.float32)


def _step(
    model: MeanField, is_sampled: bool, chain: AdaptationChain, rng: np.random.Generator
) -> AdaptationChain:
    """Take one step of EM and, if this sweep `is_sampled`, draw labels."""
    shares = _shares_of(model.prior, chain)
    log_likelihoods = model.log_likelihoods(shares)
    node_scores = logsumexp(model.log_posterior(shares, log_likelihoods), axis=1)
    score = np.sum(node_scores, dtype=float)
    trace = np.vstack([chain.trace, [score, model.prior.n_parcels]])
    shares = model.stepped(shares, log_likelihoods)
    labels = chain.labels
    samples = chain.samples
    if is_sampled:
        labels = _draw_labels(model.prior, shares, rng)
        samples = np.vstack([samples, labels])[-SAMPLES_PER_CHAIN:]
    return AdaptationChain(labels=labels, shares=shares, trace=trace, samples=samples)


def fit(problem: Problem[AdaptationOptions]) -> Estimate:
    """Adapt `problem.atlas` to the runs of `problem`, or with `adapt=False` return it unchanged."""
    if not problem.options.adapt:
        assert problem.atlas is not None
        return Estimate(problem.atlas)
    if problem.options.preset == "paper":
        return CoupledAdaptation(problem).fit()
    return Adaptation(problem).fit()
