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
# Updates that bring the hyperparameters from their centres to the first labels.
_N_WARM_UPS = 6
# On real data, greedy passes after these move under 1% of the nodes.
_MOST_GREEDY_PASSES = 10
# Under a Potts field stronger than this, nearly every node has the label of a neighbour.
_SMOOTH_FIELD = 0.5
_SEQUENTIAL = {"both": (True, False), "sequential": (True,), "restricted": (False,), "none": ()}


def metropolis(
    log_density: Callable[[np.ndarray], float],
    logs: np.ndarray,
    centres: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Update each log value, under a normal prior around `centres`, with steps of mixed sizes."""

    def posterior(values: np.ndarray) -> float:
        offsets = (values - centres) / _HYPERPRIOR_SD
        return log_density(values) - offsets @ offsets / 2 if np.abs(offsets).max() < 5 else -np.inf

    current = posterior(logs)
    for step in (1.0, 0.2, 0.03):
        for direction in np.eye(len(logs)):
            proposal = logs + step * rng.standard_normal() * direction
            proposed = posterior(proposal)
            if np.log(rng.random()) < proposed - current:
                logs, current = proposal, proposed
    return logs


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameters(State):
    """`hyperparameters` and `log_alpha` (one element) are logs; `smoothness` is per edge."""

    labels: np.ndarray
    hyperparameters: np.ndarray
    log_alpha: np.ndarray
    smoothness: float = 0.0
    nodes: NodeScales | None = None

    def parcels(self, components: Components, n_slots: int) -> SummedParcels:
        likelihood = components.likelihood(*np.exp(self.hyperparameters))
        return SummedParcels.of(likelihood, components.statistics(self.nodes), self.labels, n_slots)


@dataclass(frozen=True, kw_only=True, eq=False)
class MixtureChain(Chain):
    """The present parameters, and those of the highest log posterior so far."""

    current: Parameters
    best: Parameters
    best_score: float = -np.inf


@dataclass(frozen=True)
class MixtureSampler:
    """`n_slots` bounds the number of parcels; with `n_parcels` the model is finite."""

    components: Components
    graph: Graph
    n_parcels: int | None
    n_slots: int
    n_sweeps: int
    options: MixtureOptions

    def prior(self, values: Parameters) -> PartitionPrior:
        alpha = float(np.exp(values.log_alpha[0]))
        offset = alpha / self.n_parcels if self.n_parcels else 0.0
        return PartitionPrior(self.graph, alpha, offset, float(values.smoothness))

    def _sweep_for(self, values: Parameters) -> Callable[..., int]:
        many = (self.n_parcels or 0) > N_OFFERED
        return pruned_sweep if many and values.smoothness > _SMOOTH_FIELD else gibbs_sweep

    def _redrawn(
        self, values: Parameters, parcels: SummedParcels, rng: np.random.Generator
    ) -> Parameters:
        """Draw everything but the labels."""
        components = self.components

        def likelihood(logs: np.ndarray) -> float:
            return parcels.under(components.likelihood(*np.exp(logs))).log_likelihood()

        def prior(logs: np.ndarray) -> float:
            return self.prior(replace(values, log_alpha=logs)).log_density(parcels.sizes)

        centres, log_alpha = np.log(list(components.centres.values())), values.log_alpha
        logs = metropolis(likelihood, values.hyperparameters, centres, rng)
        if not (self.options.alpha or self.n_parcels):
            log_alpha = metropolis(prior, log_alpha, np.zeros(1), rng)
        parcels = parcels._replace(likelihood=components.likelihood(*np.exp(logs)))
        nodes = components.redraw_nodes(values.nodes, parcels, values.labels, rng)
        return replace(values, hyperparameters=logs, log_alpha=log_alpha, nodes=nodes)

    def _scored(self, values: Parameters, parcels: SummedParcels) -> tuple[Parameters, float]:
        """Refit the field's strength, if there is a field, and return the log posterior too."""
        score = parcels.log_likelihood() + self.components.constant(values.nodes)
        score += self.prior(values).log_density(parcels.sizes)
        if not self.options.spatial_prior:
            return values, score
        # The field's normaliser is out of reach, so its pseudo-likelihood stands in.
        smoothness, gain = fit_smoothness(self.graph, values.labels)
        return replace(values, smoothness=smoothness), score + gain

    def start(self, labels: np.ndarray, shuffle: bool, rng: np.random.Generator) -> MixtureChain:
        """Fit the parameters to the first labels; `shuffle` then forgets those labels."""
        values = Parameters(
            labels=labels.astype(np.int32),
            hyperparameters=np.log(list(self.components.centres.values())),
            log_alpha=np.log([self.options.alpha or self.n_parcels or 1.0]),
            nodes=self.components.initial_nodes(),
        )
        for _ in range(_N_WARM_UPS):
            values = self._redrawn(values, values.parcels(self.components, self.n_slots), rng)
        if shuffle:
            values = replace(values, labels=rng.permutation(values.labels))
        elif self.options.spatial_prior:
            values = replace(values, smoothness=fit_smoothness(self.graph, labels)[0])
        return MixtureChain(current=values, best=values, **empty_history(len(labels)))

    def __call__(self, chain: MixtureChain, rng: np.random.Generator) -> MixtureChain:
        values = replace(chain.current, labels=renumber(chain.current.labels))
        number = len(chain.trace)
        parcels, prior = values.parcels(self.components, self.n_slots), self.prior(values)
        labels = values.labels
        self._sweep_for(values)(parcels, prior, labels, rng)
        n_proposals = int(np.sqrt(len(labels)) / 2) + 4
        for sequential in _SEQUENTIAL[self.options.split_merge]:
            split_merge(parcels, prior, labels, n_proposals, sequential, rng)
        values, score = self._scored(values, parcels)
        chain = replace(
            chain, trace=np.vstack([chain.trace, [score, np.count_nonzero(parcels.sizes)]])
        )
        if number in sampled_sweeps(self.n_sweeps):
            chain = replace(chain, samples=np.vstack([chain.samples, renumber(labels)]))
        if score > chain.best_score:
            chain = replace(chain, best=values, best_score=score)
        # Parameters fitted to shuffled labels would say that there is no signal to find.
        if number >= min(3, self.n_sweeps // 4):
            values = self._redrawn(values, parcels, rng)
        return replace(chain, current=values)

    def local_optimum(
        self, values: Parameters, points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Move and merge greedily, with every requested parcel in use."""
        labels = split_to(points, values.labels, self.n_parcels or 1)
        values = replace(values, labels=labels)
        parcels = values.parcels(self.components, self.n_slots)
        prior = self.prior(values)._replace(fewest=self.n_parcels or 1)
        best, best_score = labels.copy(), self._scored(values, parcels)[1]
        for _ in range(_MOST_GREEDY_PASSES):
            n_moved = self._sweep_for(values)(parcels, prior, labels, rng, greedy=True)
            settled = n_moved <= len(labels) // SETTLED
            done = settled and not merge_greedily(parcels, prior, labels)
            # Under a field, moves ignore its normaliser, and could climb on to a single parcel.
            if (score := self._scored(values, parcels)[1]) > best_score:
                best, best_score = labels.copy(), score
            if done:
                break
        return best
