"""Running chains of the link sampler, for any parcel model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from bidsapp.core.coassignment import coassignment_tree, refine
from bidsapp.core.graph import Graph, count_parcels, renumber
from bidsapp.core.links import LinkPrior, labels_of, links_for, size_weights, sweep_links
from bidsapp.methods.problem import Problem
from bidsapp.methods.runtime import State, map_threads
from bidsapp.methods.scale import Survey
from bidsapp.methods.start import descend

SWEEPS_PER_ROUND = 5
SAMPLES_PER_CHAIN = 4


def link_prior(problem: Problem, min_size: int, most_parcels: int) -> LinkPrior:
    """Build the prior; `most_parcels` bounds an inferred number, and with it the memory."""
    weights = size_weights(problem.n_nodes, min_size, problem.options["size_softness"])
    fewest, most = problem.n_parcels or 1, problem.n_parcels or min(most_parcels, problem.n_nodes)
    return LinkPrior(float(np.log(problem.options["alpha"])), weights, fewest, most)


def new_chain(graph: Graph, labels: np.ndarray, rng: np.random.Generator) -> State:
    return {
        "links": links_for(graph, labels, rng),
        # A fixed order keeps the sampler exact; going parcel by parcel keeps data in the cache.
        "order": np.argsort(labels, kind="stable"),
        "trace": np.empty((0, 2)),
        "samples": np.empty((0, len(labels)), np.int32),
        "best": labels.astype(np.int32),
        "best_score": np.array(-np.inf),
    }


def start_chains(problem: Problem, found: Survey, numbers: range) -> list[State]:
    """Start each chain from its own coarsening of the survey's fine parcels."""

    def start(chain: int) -> State:
        graph, rng, infer = problem.graph, problem.rng(1, chain), problem.n_parcels is None
        labels = descend(
            found.features, graph, found.fine, found.n_parcels, infer, found.hard_size, rng
        )
        return new_chain(graph, labels, rng)

    return map_threads(start, numbers)


def heat_schedule(n_sweeps: int, lowest: float, population: bool) -> list[np.ndarray]:
    """Return each round's powers: a rise to 1 over the burn-in, or a hot sweep to open each."""
    heat, n_burn_in = np.ones(n_sweeps), n_sweeps // 2
    if population:
        heat[:n_burn_in:SWEEPS_PER_ROUND] = lowest
    else:
        n_hot = n_burn_in * 7 // 10
        heat[:n_hot] = np.geomspace(lowest, 1, n_hot + 1)[:-1]
    return np.split(heat, range(SWEEPS_PER_ROUND, n_sweeps, SWEEPS_PER_ROUND))


def sampled_sweeps(n_sweeps: int, n_samples: int = SAMPLES_PER_CHAIN) -> frozenset[int]:
    """Choose evenly spaced sweeps of the second half, ending on the last."""
    return frozenset(np.linspace(n_sweeps - 1, n_sweeps // 2, n_samples).astype(int).tolist())


@dataclass(frozen=True)
class Leg:
    """Some sweeps of a chain: a function from its state and a generator to its next state.

    `build(labels, n_slots)` makes the parcel model. A sweep whose entry in `heat` is below 1 has
    its likelihood tempered by that power, and keeps the number of parcels, which would collapse.
    """

    build: Callable[[np.ndarray, int], Any]
    graph: Graph
    prior: LinkPrior
    heat: np.ndarray
    sampled: frozenset[int]
    power: float = 1.0

    def __call__(self, state: State, rng: np.random.Generator) -> State:
        state = {**state, "links": state["links"].copy()}
        links, labels = state["links"], labels_of(state["links"])
        model = self.build(labels, max(self.prior.max_parcels, count_parcels(labels)))
        trace, samples, log_transition = list(state["trace"]), list(state["samples"]), 0.0
        for heat in self.heat:
            prior, count = self.prior, int(np.count_nonzero(model.sizes))
            if heat < 1:
                prior = prior._replace(min_parcels=count, max_parcels=count)
            log_transition += sweep_links(
                model, self.graph, prior, links, labels, state["order"], rng, heat * self.power
            )
            score = self.power * model.log_likelihood() + prior.log_density(links, model.sizes)
            if len(trace) in self.sampled:
                samples.append(renumber(labels))
            if score > state["best_score"]:
                state |= {"best": labels.copy(), "best_score": np.array(score)}
            trace.append((score, np.count_nonzero(model.sizes)))
        return state | {
            "trace": np.array(trace),
            "samples": np.array(samples, np.int32).reshape(-1, len(labels)),
            "log_weight": np.array(score - log_transition),
        }


def resample(states: list[State], rng: np.random.Generator) -> list[State]:
    """Restart each chain from one drawn by importance weight (population Monte Carlo)."""
    weights = softmax([float(state["log_weight"]) for state in states])
    parents = rng.choice(len(states), len(states), p=weights)
    return [
        state | {"links": states[parent]["links"]}
        for state, parent in zip(states, parents, strict=True)
    ]


def samples_of(states: list[State]) -> np.ndarray:
    return np.concatenate([state["samples"] for state in states])


def traces_of(states: list[State]) -> dict[str, np.ndarray]:
    trace = np.array([state["trace"] for state in states])
    return {"log_posterior": trace[..., 0], "n_parcels": trace[..., 1].astype(int)}


def most_probable(states: list[State]) -> np.ndarray:
    return renumber(max(states, key=lambda state: float(state["best_score"]))["best"])


def consensus_of(samples: np.ndarray, graph: Graph, min_size: int) -> np.ndarray:
    """Return the connected parcels that samples agree on, as many as the median sample has."""
    n_parcels = int(np.median(samples.max(axis=1))) + 1
    tree = coassignment_tree(samples, graph, min_size)
    if tree.n_large < n_parcels:
        return samples[-1]
    return refine(samples, graph, tree.cut(n_parcels), min_size)
