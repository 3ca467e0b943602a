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
# is fixed. So they are offered a move only in every tenth sweep.
LARGEST_PIECE = 8
_SWEEPS_PER_FULL = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class LinkChain(Chain):
    """One entry per node in `links`, `order` (of updates) and `best` (the most probable labels).

    `log_weight` is the last segment's importance weight. `tau` and `phi` are the noise of the
    published CAESAR.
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
        # A fixed order keeps the sampler exact; going parcel by parcel keeps data in the cache.
        return cls(
            links=links_for(graph, labels, rng),
            order=np.argsort(labels, kind="stable"),
            best=labels.astype(np.int32),
            **empty_history(len(labels)),
        )


class MinimumSize(NamedTuple):
    """The size under which parcels are penalised, and that under which they are ruled out."""

    penalised: int
    forbidden: int

    @classmethod
    def of(cls, problem: Problem[Any], n_parcels: int) -> "MinimumSize":
        options = problem.options if isinstance(problem.options, LinkOptions) else LinkOptions()
        inferred = problem.n_parcels is None
        size = options.min_parcel_size or default_min_size(problem.n_nodes, n_parcels, inferred)
        return cls(size, 1 if options.size_softness else size)


def link_prior(
    problem: Problem[Any], n_parcels: int, most_parcels: int, shape: ShapePrior | None = None
) -> LinkPrior:
    """Build the prior for about `n_parcels`; `most_parcels` bounds an inferred number's memory."""
    options: LinkOptions = problem.options
    min_size = MinimumSize.of(problem, n_parcels).penalised
    shape = shape or ShapePrior.plain(problem.graph)
    weights = with_minimum_size(shape, min_size, options.size_softness)
    fewest, most = problem.n_parcels or 1, problem.n_parcels or min(most_parcels, problem.n_nodes)
    return LinkPrior.of(problem.graph, options.alpha, weights, fewest, most)


def rounds_of(n_sweeps: int, opening: float = 1.0) -> list[np.ndarray]:
    """Return each round's inverse temperatures: 1, but `opening` first in those of the burn-in."""
    schedule = np.ones(n_sweeps)
    schedule[: n_sweeps // 2 : SWEEPS_PER_ROUND] = opening
    return np.split(schedule, range(SWEEPS_PER_ROUND, n_sweeps, SWEEPS_PER_ROUND))


@dataclass(frozen=True)
class ChainSegment:
    """Some sweeps of a chain: a function from its state and a generator to its next state.

    `build(labels, n_slots)` makes the parcel model. A sweep at an inverse temperature below 1 has
    its likelihood tempered, and keeps the number of parcels, which would collapse; with
    `keeps_count`, all do. The chain keeps as many of its last samples as there are `sampled`
    sweeps. `constant` is added to every score.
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
        """Return a whole chain of `n` sweeps, whose last is its sample."""
        return replace(self, inverse_temperatures=np.ones(n), sampled=frozenset([n - 1]))

    def __call__(self, chain: LinkChain, rng: np.random.Generator) -> LinkChain:
        links, labels = chain.links.copy(), labels_of(chain.links)
        model = self.build(labels, max(self.prior.max_parcels, count_parcels(labels)))
        trace, samples, log_transition = list(chain.trace), list(chain.samples), 0.0
        for tempering in self.inverse_temperatures:
            prior, count = self.prior, int(np.count_nonzero(model.sizes))
            if self.keeps_count or (tempering < 1 and self.keeps_count_when_tempered):
                prior = prior._replace(min_parcels=count, max_parcels=count)
            quick = self.keeps_count and (len(trace) + 1) % _SWEEPS_PER_FULL
            power, largest = tempering * self.power, LARGEST_PIECE if quick else None
            log_transition += sweep_links(
                model, self.graph, prior, links, labels, chain.order, rng, power, largest
            )
            score = self.constant + self.power * model.log_likelihood()
            score += prior.log_density(links, labels)
            if len(trace) in self.sampled:
                samples.append(renumber(labels))
            if score > chain.best_score:
                chain = replace(chain, best=labels.copy(), best_score=score)
            trace.append((score, np.count_nonzero(model.sizes)))
        return replace(
            chain,
            links=links,
            trace=np.array(trace),
            samples=np.array(samples[-len(self.sampled) :], np.int32).reshape(-1, len(labels)),
            log_weight=score - log_transition,
        )


def resample(
    chains: list[LinkChain], rng: np.random.Generator, with_noise: bool = False
) -> list[LinkChain]:
    """Restart each chain from one drawn by importance weight (population Monte Carlo)."""
    weights = softmax([chain.log_weight for chain in chains])
    parents = [chains[parent] for parent in rng.choice(len(chains), len(chains), p=weights)]
    inherited = ("links", "tau", "phi") if with_noise else ("links",)
    return [
        replace(chain, **{name: getattr(parent, name) for name in inherited})
        for chain, parent in zip(chains, parents, strict=True)
    ]


def most_probable(chains: list[LinkChain]) -> np.ndarray:
    return renumber(max(chains, key=lambda chain: chain.best_score).best)
