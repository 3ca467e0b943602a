"""The ddCRP with a Normal-Gamma likelihood, fitted in three steps (Janssen et al. 2015)."""

from dataclasses import replace
from functools import partial

import numpy as np

from bidsapp.core.additive import SummedParcels
from bidsapp.core.coassignment import coassignment_tree
from bidsapp.core.graph import Graph, parcel_means
from bidsapp.core.likelihoods.normal_gamma import NormalGamma, statistics
from bidsapp.core.series import concatenate
from bidsapp.methods import link_chains
from bidsapp.methods.link_chains import Leg
from bidsapp.methods.problem import Estimate, Problem
from bidsapp.methods.runtime import State, map_chains, run_rounds
from bidsapp.methods.scale import survey
from bidsapp.methods.start import melting_power

_AUTHORS = {"kappa0": 1.0, "a0": 2.0, "b0": 1.0}


def _likelihood(summed: np.ndarray, labels: np.ndarray, share: float, options: dict) -> NormalGamma:
    """Fill in hyperparameters from the data: the authors' merge everything when signal is weak."""
    values, sizes = _AUTHORS, np.bincount(labels)
    if options["calibrate"] and (large := sizes > 2).any():
        means, squares = np.split(parcel_means(summed, labels)[large, 1:], 2, axis=1)
        n = sizes[large, None]
        variances = (squares - means**2) * n / (n - 1)
        noise = max(float(variances.mean()), 1e-3)
        # Variances have a squared coefficient of variation of 1/a₀, on top of sampling error.
        spread = np.mean(variances**2 * (n - 1) / (n + 1)) / noise**2 - 1
        shape = options["a0"] or float(np.clip(1 / max(spread, 1e-9), 2, 100))
        values = {"kappa0": noise / share, "a0": shape, "b0": shape * noise}
    return NormalGamma(*(float(options[name] or value) for name, value in values.items()))


def _accumulated(
    samples: np.ndarray, graph: Graph, n_parcels: int | None, min_size: int
) -> np.ndarray:
    """Cut the samples' average-linkage tree at a distance of one half, or at `n_parcels`."""
    if n_parcels is None:
        costs = coassignment_tree(samples, graph).costs
        n_parcels = graph.n_nodes - int(np.searchsorted(np.maximum.accumulate(costs), 0.5 + 1e-6))
    tree = coassignment_tree(samples, graph, min_size)
    return tree.cut(min(n_parcels, tree.n_large))


def fit(problem: Problem) -> Estimate:
    found, graph, options = survey(problem), problem.graph, problem.options
    summed = statistics(concatenate(problem.runs))
    likelihood = _likelihood(summed, found.fine, found.noise.prior.magnitude, options)
    summed /= np.float32(found.noise.inflation)
    prior = link_chains.link_prior(problem, found.min_size, 4 * found.n_parcels + 50)
    population = options["sampler"] == "population"
    lowest = melting_power(found.features, graph, found.fine, found.power) if population else 1.0
    schedule = link_chains.heat_schedule(problem.n_sweeps, lowest, population)
    build, n_short = partial(SummedParcels.of, likelihood, summed), options["short_sweeps"]
    short = Leg(build, graph, prior, np.ones(n_short), frozenset([n_short - 1]), found.power)

    def first_two_steps(chain: int) -> State:
        numbers = range(chain * options["short_chains"], (chain + 1) * options["short_chains"])
        starts = link_chains.start_chains(problem, found, numbers)
        samples = link_chains.samples_of(
            map_chains(short, starts, [problem.rng(2, n) for n in numbers])
        )
        labels = _accumulated(samples, graph, problem.n_parcels, found.hard_size)
        if problem.n_parcels and labels.max() + 1 != problem.n_parcels:
            labels = samples[-1]
        return link_chains.new_chain(graph, labels, problem.rng(3, chain))

    def step(number: int, states: list[State]) -> list[State]:
        number -= problem.n_chains
        if number < 0:
            return [*states, first_two_steps(len(states))]
        if population and number:
            states = link_chains.resample(states, problem.rng(4, number))
        leg = replace(
            short, heat=schedule[number], sampled=link_chains.sampled_sweeps(problem.n_sweeps)
        )
        return map_chains(leg, states, [problem.rng(5, number, c) for c in range(len(states))])

    states = run_rounds(step, problem.n_chains + len(schedule))
    return Estimate(
        link_chains.most_probable(states),
        link_chains.samples_of(states),
        link_chains.traces_of(states),
        fitted={
            **dict(zip(_AUTHORS, likelihood, strict=True)),
            "noise_inflation": found.inflation,
            "min_parcel_size": found.min_size,
        },
    )
