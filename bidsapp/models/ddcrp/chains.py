"""Chains of the link sampler, for any parcel model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.average_linkage import coassignment_tree
from bidsapp.graph.boundary_moves import ShapePrior
from bidsapp.graph.coassignment import refine
from bidsapp.graph.labels import count_parcels, renumber
from bidsapp.models.calibration.calibrate import default_min_size
from bidsapp.models.ddcrp.links import (
    LinkPrior,
    labels_of,
    links_for,
    sweep_links,
    with_minimum_size,
)
from bidsapp.models.ddcrp.options import LinkOptions
from bidsapp.models.problem import Problem
from bidsapp.models.state import Chain, empty_history

# Each round rebuilds the parcels' sums, which costs about one sweep and sheds rounding error.
SWEEPS_PER_ROUND = 5
# Most of a sweep's time goes on large pieces, which all but never move while the number of parcels
# is fixed. So they are offered a move only in every tenth sweep.
_LARGEST_PIECE, _SWEEPS_PER_FULL = 8, 10


@dataclass(frozen=True, kw_only=True, eq=False)
class LinkChain(Chain):
    """One entry per node in `links`, `order` (of updates) and `best` (the most probable labels).

    `log_weight` is the last segment's importance weight. `tau` and `phi` are CAESAR's noise; if
    chains share it, the first holds it.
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
        options: LinkOptions = problem.options
        inferred = problem.n_parcels is None
        size = options.min_parcel_size or default_min_size(problem.n_nodes, n_parcels, inferred)
        return cls(size, 1 if options.size_softness else size)


def link_prior(
    problem: Problem[Any], n_parcels: int, most_parcels: int, shape: ShapePrior | None = None
) -> LinkPrior:
    """Build the prior for about `n_parcels`; `most_parcels` bounds an inferred number's memory."""
    options: LinkOptions = problem.options
    min_size = MinimumSize.of(problem, n_parcels).penalised
    weights = with_minimum_size(
        shape or ShapePrior.flat(problem.graph), min_size, options.size_softness
    )
    fewest, most = problem.n_parcels or 1, problem.n_parcels or min(most_parcels, problem.n_nodes)
    return LinkPrior(float(np.log(options.alpha)), weights, fewest, most)


def count_rounds(n_sweeps: int) -> int:
    return -(-n_sweeps // SWEEPS_PER_ROUND)


def annealing_schedule(n_sweeps: int, initial: float, population: bool) -> list[np.ndarray]:
    """Return each round's inverse temperatures.

    They rise from `initial` to 1 over the burn-in or, for a population, open each of its rounds.
    """
    schedule, n_burn_in = np.ones(n_sweeps), n_sweeps // 2
    if population:
        schedule[:n_burn_in:SWEEPS_PER_ROUND] = initial
    else:
        n_tempered = n_burn_in * 7 // 10
        schedule[:n_tempered] = np.geomspace(initial, 1, n_tempered + 1)[:-1]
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

    def __call__(self, chain: LinkChain, rng: np.random.Generator) -> LinkChain:
        links, labels = chain.links.copy(), labels_of(chain.links)
        model = self.build(labels, max(self.prior.max_parcels, count_parcels(labels)))
        trace, samples, log_transition = list(chain.trace), list(chain.samples), 0.0
        for tempering in self.inverse_temperatures:
            prior, count = self.prior, int(np.count_nonzero(model.sizes))
            if self.keeps_count or (tempering < 1 and self.keeps_count_when_tempered):
                prior = prior._replace(min_parcels=count, max_parcels=count)
            quick = self.keeps_count and (len(trace) + 1) % _SWEEPS_PER_FULL
            log_transition += sweep_links(
                model,
                self.graph,
                prior,
                links,
                labels,
                chain.order,
                rng,
                tempering * self.power,
                _LARGEST_PIECE if quick else None,
            )
            score = self.constant + self.power * model.log_likelihood()
            score += prior.log_density(self.graph, links, labels)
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


def consensus_of(samples: np.ndarray, graph: Graph, min_size: int) -> np.ndarray:
    """Return the connected parcels that samples agree on, as many as the median sample has."""
    n_parcels = int(np.median(samples.max(axis=1))) + 1
    tree = coassignment_tree(samples, graph, min_size)
    if tree.n_large < n_parcels:
        return samples[-1]
    return refine(samples, graph, tree.cut(n_parcels), min_size)
