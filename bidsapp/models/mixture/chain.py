"""One sweep of a mixture's chain: labels, splits and merges, then the other parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import SETTLED
from bidsapp.graph.labels import renumber
from bidsapp.models.core.reshape import split_to
from bidsapp.models.core.state import Chain, State, empty_history, sampled_sweeps
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.components import Components, NodeScales
from bidsapp.models.mixture.gibbs import N_OFFERED, gibbs_sweep, pruned_sweep
from bidsapp.models.mixture.options import MixtureOptions
from bidsapp.models.mixture.prior import PartitionPrior, fit_smoothness
from bidsapp.models.mixture.split_merge import merge_greedily, split_merge

# Hyperparameters are log-normal around their centres: a factor of 50 is two SDs.
_HYPERPRIOR_SD = 2.0
# That prior is cut off at this many SDs, so that no likelihood is built from extreme values.
_HYPERPRIOR_CUTOFF = 5
# The SDs of proposals for a log value. Its posterior is wide for few data, and narrow for many.
_PROPOSAL_SDS = (1.0, 0.2, 0.03)
# Updates that bring the hyperparameters from their centres to the first labels.
_N_WARM_UPS = 6
# Parameters fitted to shuffled labels would say that there is no signal to find. So they stay
# fixed for this many sweeps, or for a quarter of a short chain.
_MOST_FIXED_SWEEPS = 3
# On real data, greedy passes after these move under 1% of the nodes.
_MOST_GREEDY_PASSES = 10
# Under a Potts field stronger than this, nearly every node has the label of a neighbour.
_SMOOTH_FIELD = 0.5


def metropolis(
    log_density: Callable[[np.ndarray], float],
    logs: np.ndarray,
    centres: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return log hyperparameters after random-walk Metropolis steps of mixed sizes on each.

    Parameters
    ----------
    log_density
        Their log likelihood, as a function of an array like `logs`.
    logs : (n_values,) array
        Their present values.
    centres : (n_values,) array
        The means of their normal priors.
    rng
        The chain's generator.
    """

    def log_posterior(values: np.ndarray) -> float:
        z_scores = (values - centres) / _HYPERPRIOR_SD
        if np.abs(z_scores).max() < _HYPERPRIOR_CUTOFF:
            return log_density(values) - z_scores @ z_scores / 2
        return -np.inf

    current_score = log_posterior(logs)
    for sd in _PROPOSAL_SDS:
        for direction in np.eye(len(logs)):
            proposal = logs + sd * rng.standard_normal() * direction
            proposed_score = log_posterior(proposal)
            if np.log(rng.random()) < proposed_score - current_score:
                logs = proposal
                current_score = proposed_score
    return logs


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameters(State):
    """All that a mixture's chain samples or fits.

    Attributes
    ----------
    labels : (n_nodes,) int32 array
        Each node's slot.
    hyperparameters : (n_hyperparameters,) array
        The logs of the likelihood's, in the order of `Components.centres`.
    log_alpha : (1,) array
        The log of the partition prior's concentration.
    smoothness
        The strength of the Potts field, in nats per edge.
    nodes
        The per-node parameters, if the likelihood has any.
    """

    labels: np.ndarray
    hyperparameters: np.ndarray
    log_alpha: np.ndarray
    smoothness: float = 0.0
    nodes: NodeScales | None = None

    def parcels(self, components: Components, n_slots: int) -> SummedParcels:
        """Sum and score the data in `components` under these values, in `n_slots` slots."""
        likelihood = components.likelihood(*np.exp(self.hyperparameters))
        statistics = components.statistics(self.nodes)
        return SummedParcels.of(likelihood, statistics, self.labels, n_slots)


@dataclass(frozen=True, kw_only=True, eq=False)
class MixtureChain(Chain):
    """The present parameters, and those of the highest log posterior so far."""

    current: Parameters
    best: Parameters
    best_score: float = -np.inf


@dataclass(frozen=True)
class MixtureSampler:
    """One sweep, as a function from a chain's state and a generator to its next state.

    Attributes
    ----------
    components
        The data, and their likelihood.
    graph
        The nodes' neighbours, for the Potts field.
    n_parcels
        The number of components of a finite mixture, or None if it is inferred.
    n_slots
        The most parcels that there may be.
    n_sweeps
        The length of a chain, which decides the sweeps that are kept as samples.
    options
        The method's options.
    """

    components: Components
    graph: Graph
    n_parcels: int | None
    n_slots: int
    n_sweeps: int
    options: MixtureOptions

    def prior(self, parameters: Parameters) -> PartitionPrior:
        """Return the prior on partitions at these `parameters`."""
        alpha = float(np.exp(parameters.log_alpha[0]))
        offset = 0.0
        if self.n_parcels:
            offset = alpha / self.n_parcels
        return PartitionPrior(
            graph=self.graph, alpha=alpha, offset=offset, smoothness=float(parameters.smoothness)
        )

    def start(self, labels: np.ndarray, shuffle: bool, rng: np.random.Generator) -> MixtureChain:
        """Return a chain whose parameters are fitted to the first labels.

        Parameters
        ----------
        labels : (n_nodes,) array
            Each node's first parcel.
        shuffle
            Whether to permute the labels once the parameters are fitted.
        rng
            The chain's generator.
        """
        alpha = self.options.alpha or self.n_parcels or 1.0
        parameters = Parameters(
            labels=labels.astype(np.int32),
            hyperparameters=self._log_centres(),
            log_alpha=np.log([alpha]),
            nodes=self.components.initial_nodes(),
        )
        for _ in range(_N_WARM_UPS):
            parameters = self._redrawn(parameters, self._parcels(parameters), rng)
        if shuffle:
            parameters = replace(parameters, labels=rng.permutation(parameters.labels))
        elif self.options.spatial_prior:
            smoothness, _gain = fit_smoothness(self.graph, labels)
            parameters = replace(parameters, smoothness=smoothness)
        return MixtureChain(current=parameters, best=parameters, **empty_history(len(labels)))

    def __call__(self, chain: MixtureChain, rng: np.random.Generator) -> MixtureChain:
        sweep_number = len(chain.trace)
        # A copy, which the moves change in place.
        labels = renumber(chain.current.labels)
        parameters = replace(chain.current, labels=labels)
        parcels = self._parcels(parameters)
        prior = self.prior(parameters)

        sweep_labels = self._label_sweep(parameters)
        sweep_labels(parcels, prior, labels, rng)
        n_proposals = int(np.ceil(np.sqrt(len(labels)) / 2))
        if self.options.split_merge in ("both", "sequential"):
            split_merge(parcels, prior, labels, n_proposals, sequential=True, rng=rng)
        if self.options.split_merge in ("both", "restricted"):
            split_merge(parcels, prior, labels, n_proposals, sequential=False, rng=rng)

        parameters, score = self._scored(parameters, parcels)
        n_parcels = np.count_nonzero(parcels.sizes)
        chain = replace(chain, trace=np.vstack([chain.trace, [score, n_parcels]]))
        if sweep_number in sampled_sweeps(self.n_sweeps):
            chain = replace(chain, samples=np.vstack([chain.samples, renumber(labels)]))
        if score > chain.best_score:
            chain = replace(chain, best=parameters, best_score=score)

        if sweep_number >= min(_MOST_FIXED_SWEEPS, self.n_sweeps // 4):
            parameters = self._redrawn(parameters, parcels, rng)
        return replace(chain, current=parameters)

    def local_optimum(
        self, parameters: Parameters, points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return each node's label after greedy moves and merges, with every requested parcel.

        Parameters
        ----------
        parameters
            The state to start from.
        points : (n_nodes, n_features) array
            The data by which parcels are split, if there are too few.
        rng
            The source of the sweeps' draws.
        """
        fewest_parcels = self.n_parcels or 1
        labels = split_to(points, parameters.labels, fewest_parcels)
        parameters = replace(parameters, labels=labels)
        parcels = self._parcels(parameters)
        prior = self.prior(parameters)._replace(fewest=fewest_parcels)
        sweep_labels = self._label_sweep(parameters)

        best_labels = labels.copy()
        best_score = self._scored(parameters, parcels)[1]
        for _ in range(_MOST_GREEDY_PASSES):
            n_moved = sweep_labels(parcels, prior, labels, rng, greedy=True)
            has_converged = False
            if n_moved <= len(labels) // SETTLED:
                n_merged = merge_greedily(parcels, prior, labels)
                has_converged = n_merged == 0
            # Under a field, moves ignore its normaliser, and could go on to a single parcel.
            score = self._scored(parameters, parcels)[1]
            if score > best_score:
                best_labels = labels.copy()
                best_score = score
            if has_converged:
                break
        return best_labels

    def _log_centres(self) -> np.ndarray:
        return np.log(list(self.components.centres.values()))

    def _parcels(self, parameters: Parameters) -> SummedParcels:
        return parameters.parcels(self.components, self.n_slots)

    def _label_sweep(self, parameters: Parameters) -> Callable[..., int]:
        """Choose the function that redraws the labels."""
        has_many_parcels = self.n_parcels is not None and self.n_parcels > N_OFFERED
        if has_many_parcels and parameters.smoothness > _SMOOTH_FIELD:
            return pruned_sweep
        return gibbs_sweep

    def _redrawn(
        self, parameters: Parameters, parcels: SummedParcels, rng: np.random.Generator
    ) -> Parameters:
        """Draw the hyperparameters, α if it is not fixed, and the per-node parameters."""
        components = self.components

        def log_likelihood(logs: np.ndarray) -> float:
            likelihood = components.likelihood(*np.exp(logs))
            return parcels.under(likelihood).log_likelihood()

        def log_prior(log_alpha: np.ndarray) -> float:
            prior = self.prior(replace(parameters, log_alpha=log_alpha))
            return prior.log_density(parcels.sizes)

        logs = metropolis(log_likelihood, parameters.hyperparameters, self._log_centres(), rng)
        log_alpha = parameters.log_alpha
        if not self.options.alpha and not self.n_parcels:
            log_alpha = metropolis(log_prior, log_alpha, np.zeros(1), rng)
        # The per-node parameters need the new likelihood, but not the scores under it.
        unscored = parcels._replace(likelihood=components.likelihood(*np.exp(logs)))
        nodes = components.redraw_nodes(parameters.nodes, unscored, parameters.labels, rng)
        return replace(parameters, hyperparameters=logs, log_alpha=log_alpha, nodes=nodes)

    def _scored(self, parameters: Parameters, parcels: SummedParcels) -> tuple[Parameters, float]:
        """Refit the field's strength, if there is a field, and return the log posterior too."""
        score = parcels.log_likelihood() + self.components.constant(parameters.nodes)
        score += self.prior(parameters).log_density(parcels.sizes)
        if not self.options.spatial_prior:
            return parameters, score
        # The field's normaliser is out of reach, so its pseudo-likelihood stands in.
        smoothness, gain = fit_smoothness(self.graph, parameters.labels)
        return replace(parameters, smoothness=smoothness), score + gain
