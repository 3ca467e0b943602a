"""Chains of the link sampler, for any parcel model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import ShapePrior
from bidsapp.graph.labels import count_parcels, renumber
from bidsapp.models.core.problem import Problem
from bidsapp.models.core.reshape import default_min_size
from bidsapp.models.core.state import Chain, empty_history
from bidsapp.models.links.options import LinkOptions
from bidsapp.models.links.sampler import (
    LinkPrior,
    labels_of,
    links_for,
    sweep_links,
    with_minimum_size,
)

# Each round rebuilds the parcels' sums, which costs about one sweep and sheds rounding error.
SWEEPS_PER_ROUND = 5
# Most of a sweep's time goes on large pieces, which all but never move while the number of parcels
# is fixed. So most sweeps then pass over pieces of more nodes than this.
LARGEST_PIECE = 8
# One sweep in this many offers a move to pieces of any size all the same.
_SWEEPS_PER_FULL = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class LinkChain(Chain):
    """The state of one chain.

    Attributes
    ----------
    links : (n_nodes,) array
        The node that each links to.
    order : (n_nodes,) array
        The order in which a sweep visits the nodes.
    best : (n_nodes,) array
        The most probable labels so far.
    best_score
        Their log posterior, up to a constant.
    log_weight
        The log importance weight of the last segment, by which chains are resampled.
    tau, phi
        The noise of the published CAESAR, as `StudentNoise.values` gives it; else None.
    """

    links: np.ndarray
    order: np.ndarray
    best: np.ndarray
    best_score: float = -np.inf
    log_weight: float = 0.0
    tau: np.ndarray | None = None
    phi: np.ndarray | None = None

    @classmethod
    def at(cls, graph: Graph, labels: np.ndarray, rng: np.random.Generator) -> "LinkChain":
        """Start a chain on `graph` at the (n_nodes,) `labels`, with links that `rng` draws."""
        # A fixed order keeps the sampler exact; going parcel by parcel keeps data in the cache.
        return cls(
            links=links_for(graph, labels, rng),
            order=np.argsort(labels, kind="stable"),
            best=labels.astype(np.int32),
            **empty_history(len(labels)),
        )


class MinimumSize(NamedTuple):
    """The smallest parcels, in nodes.

    Attributes
    ----------
    penalised
        The prior charges for parcels under this size.
    forbidden
        Parcels under this size are ruled out. It is 1 if the minimum is soft, and else the same.
    """

    penalised: int
    forbidden: int

    @classmethod
    def of(cls, problem: Problem[Any], n_parcels: int) -> "MinimumSize":
        """Take the size from the options of `problem`, or else the default for `n_parcels`."""
        options = problem.options
        if not isinstance(options, LinkOptions):
            options = LinkOptions()
        inferred = problem.n_parcels is None
        size = options.min_parcel_size or default_min_size(problem.n_nodes, n_parcels, inferred)
        if options.size_softness:
            return cls(penalised=size, forbidden=1)
        return cls(penalised=size, forbidden=size)


def link_prior(
    problem: Problem[Any], n_parcels: int, most_parcels: int, shape: ShapePrior | None = None
) -> LinkPrior:
    """Build the prior that a problem's options ask for.

    Parameters
    ----------
    problem
        Its options are `LinkOptions`. If it has a number of parcels, the prior allows no other.
    n_parcels
        About how many parcels there will be, which sets the default minimum size.
    most_parcels
        A bound on a number that is inferred, and so on the memory of the parcel model.
    shape
        The prior on boundaries and sizes, before the minimum size. By default the ddCRP's own.
    """
    options: LinkOptions = problem.options
    if shape is None:
        shape = ShapePrior.plain(problem.graph)
    min_size = MinimumSize.of(problem, n_parcels).penalised
    shape = with_minimum_size(shape, min_size, options.size_softness)
    if problem.n_parcels:
        fewest = problem.n_parcels
        most = problem.n_parcels
    else:
        fewest = 1
        most = min(most_parcels, problem.n_nodes)
    return LinkPrior.of(problem.graph, options.alpha, shape, fewest, most)


def rounds_of(n_sweeps: int, opening: float = 1.0) -> list[np.ndarray]:
    """Split `n_sweeps` into rounds, and return the inverse temperatures of each one's sweeps.

    They are 1, except that rounds which begin in the first half of the sweeps begin at `opening`.
    """
    inverse_temperatures = np.ones(n_sweeps)
    n_burn_in = n_sweeps // 2
    inverse_temperatures[:n_burn_in:SWEEPS_PER_ROUND] = opening
    later_round_starts = range(SWEEPS_PER_ROUND, n_sweeps, SWEEPS_PER_ROUND)
    return np.split(inverse_temperatures, later_round_starts)


@dataclass(frozen=True)
class ChainSegment:
    """Some sweeps of a chain: a function from its state and a generator to its next state.

    Attributes
    ----------
    build
        `build(labels, n_slots)` makes the parcel model.
    graph, prior
        Where nodes may link, and the prior on that.
    inverse_temperatures : (n_sweeps,) array
        For each sweep, a factor on the log likelihood. A sweep is *tempered* if it is below 1.
    sampled
        The sweeps whose labels become samples, counted from 0 at the chain's start. The chain
        keeps as many of its last samples as there are numbers here.
    power
        A factor on the log likelihood in all sweeps, and in the score.
    keeps_count
        No sweep changes the number of parcels.
    keeps_count_when_tempered
        Tempered sweeps do not change it. With little likelihood, it would collapse.
    constant
        Nats that are added to every score.
    """

    build: Callable[[np.ndarray, int], Any]
    graph: Graph
    prior: LinkPrior
    inverse_temperatures: np.ndarray
    sampled: frozenset[int]
    power: float = 1.0
    keeps_count: bool = False
    keeps_count_when_tempered: bool = True
    constant: float = 0.0

    def shortened(self, n: int) -> "ChainSegment":
        """Return a whole chain of `n` untempered sweeps, whose last is its sample."""
        return replace(self, inverse_temperatures=np.ones(n), sampled=frozenset([n - 1]))

    def _prior_at(self, inverse_temperature: float, n_parcels: int) -> LinkPrior:
        """Return the prior of a sweep, which may hold the chain to its current `n_parcels`."""
        is_tempered = inverse_temperature < 1
        if self.keeps_count or (is_tempered and self.keeps_count_when_tempered):
            return self.prior._replace(min_parcels=n_parcels, max_parcels=n_parcels)
        return self.prior

    def _largest_piece(self, sweep: int) -> int | None:
        """Return the most nodes that may move together in the chain's `sweep`; None for any."""
        is_full = (sweep + 1) % _SWEEPS_PER_FULL == 0
        if self.keeps_count and not is_full:
            return LARGEST_PIECE
        return None

    def __call__(self, chain: LinkChain, rng: np.random.Generator) -> LinkChain:
        """Return the state of `chain` after these sweeps, which draw from `rng`."""
        links = chain.links.copy()
        labels = labels_of(links)
        n_slots = max(self.prior.max_parcels, count_parcels(labels))
        model = self.build(labels, n_slots)
        trace = list(chain.trace)
        samples = list(chain.samples)
        log_transition = 0.0
        for sweep, inverse_temperature in enumerate(self.inverse_temperatures, start=len(trace)):
            prior = self._prior_at(inverse_temperature, int(np.count_nonzero(model.sizes)))
            log_transition += sweep_links(
                model=model,
                graph=self.graph,
                prior=prior,
                links=links,
                labels=labels,
                order=chain.order,
                rng=rng,
                power=inverse_temperature * self.power,
                largest_piece=self._largest_piece(sweep),
            )
            score = self.constant + self.power * model.log_likelihood()
            score += prior.log_density(links, labels)
            if sweep in self.sampled:
                samples.append(renumber(labels))
            if score > chain.best_score:
                chain = replace(chain, best=labels.copy(), best_score=score)
            trace.append((score, np.count_nonzero(model.sizes)))

        kept_samples = np.array(samples[-len(self.sampled) :], np.int32)
        return replace(
            chain,
            links=links,
            trace=np.array(trace),
            # Without samples, the array still needs a column for each node.
            samples=kept_samples.reshape(-1, len(labels)),
            # The posterior of the last state, over the probability of the draws that led to it.
            log_weight=score - log_transition,
        )


def resample(
    chains: list[LinkChain], rng: np.random.Generator, with_noise: bool = False
) -> list[LinkChain]:
    """Give each chain the links of one drawn by importance weight (population Monte Carlo).

    Parameters
    ----------
    chains
        Each keeps its own trace, samples and best labels.
    rng
        The source of the draws.
    with_noise
        Pass `tau` and `phi` on with the links.
    """
    weights = softmax([chain.log_weight for chain in chains])
    drawn = rng.choice(len(chains), len(chains), p=weights)
    resampled = []
    for chain, index in zip(chains, drawn, strict=True):
        parent = chains[index]
        child = replace(chain, links=parent.links)
        if with_noise:
            child = replace(child, tau=parent.tau, phi=parent.phi)
        resampled.append(child)
    return resampled


def most_probable(chains: list[LinkChain]) -> np.ndarray:
    """Return the (n_nodes,) labels with the highest score that any of the `chains` reached."""
    best_chain = max(chains, key=lambda chain: chain.best_score)
    return renumber(best_chain.best)
