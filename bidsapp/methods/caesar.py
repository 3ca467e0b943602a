"""CAESAR (Janssen et al. 2016): ddCRP links over Gaussian-process time courses."""

import numpy as np

from bidsapp.core.graph import Graph, contract, parcel_means
from bidsapp.core.links import labels_of
from bidsapp.methods import link_chains
from bidsapp.methods.link_chains import SWEEPS_PER_ROUND, Leg
from bidsapp.methods.problem import Estimate, Problem
from bidsapp.methods.runtime import State, map_chains, map_threads, run_rounds
from bidsapp.methods.scale import Survey, survey
from bidsapp.methods.start import descend, polished


def melting_power(found: Survey, graph: Graph) -> float:
    """Return the power at which a typical node prefers its parcel to the next by one nat."""
    features, labels = found.features, found.fine
    heads, tails = contract(graph, labels).edges()
    if len(heads) == 0:
        return 1.0
    chosen = slice(None, None, len(heads) // 500 + 1)
    means = parcel_means(features.values, labels) * features.weights(len(labels) / labels.max())
    margins = np.sum((means[heads[chosen]] - means[tails[chosen]]) ** 2, axis=1) / 2
    return 1 / max(found.power * float(np.median(margins)), 1)


def heat_schedule(n_sweeps: int, lowest: float, population: bool) -> list[np.ndarray]:
    """Return each round's powers: a rise to 1 over the burn-in, or a hot sweep to open each."""
    heat, n_burn_in = np.ones(n_sweeps), n_sweeps // 2
    if population:
        heat[:n_burn_in:SWEEPS_PER_ROUND] = lowest
    else:
        n_hot = n_burn_in * 7 // 10
        heat[:n_hot] = np.geomspace(lowest, 1, n_hot + 1)[:-1]
    return np.split(heat, range(SWEEPS_PER_ROUND, n_sweeps, SWEEPS_PER_ROUND))


def start_chains(problem: Problem, found: Survey, n_chains: int) -> list[State]:
    hard_size = 1 if problem.options["size_softness"] else found.min_size

    def start(chain: int) -> State:
        rng, infer = problem.rng(1, chain), problem.n_parcels is None
        labels = descend(
            found.features, problem.graph, found.fine, found.n_parcels, infer, hard_size, rng
        )
        return link_chains.new_chain(problem.graph, labels, rng)

    return map_threads(start, range(n_chains))


def fit(problem: Problem) -> Estimate:
    found, graph = survey(problem), problem.graph
    prior = link_chains.link_prior(problem, found.min_size, 4 * found.n_parcels + 50)
    population = problem.options["sampler"] == "population"
    lowest = melting_power(found, graph)
    schedule = heat_schedule(problem.n_sweeps, lowest, population)
    sampled = link_chains.sampled_sweeps(problem.n_sweeps)

    def adopt_noise(state: State) -> None:
        if "tau" in state and not np.array_equal(state["tau"], found.noise.values()[0]):
            found.noise = found.noise.with_values(state["tau"], state["phi"])
            found.features = found.noise.features(reuse=found.features)

    def step(number: int, states: list[State]) -> list[State]:
        states = states or start_chains(problem, found, problem.n_chains)
        adopt_noise(states[0])
        if 0 < number * SWEEPS_PER_ROUND <= problem.n_sweeps // 2:
            # Chains share the noise, which many nodes pin down, and with it one copy of the data.
            labels = labels_of(states[number % len(states)]["links"])
            tau, phi = found.noise.redrawn(labels, problem.rng(2, number)).values()
            before = found.features.parcels(labels).log_likelihood()
            states[0] = states[0] | {"tau": tau, "phi": phi}
            adopt_noise(states[0])
            # Scores leave out a term that depends on the noise: keep the traces on one scale.
            shift = found.power * (found.features.parcels(labels).log_likelihood() - before)
            states = [state | {"trace": state["trace"] + [shift, 0]} for state in states]
        if population and number:
            states = link_chains.resample(states, problem.rng(3, number))
        leg = Leg(found.features.parcels, graph, prior, schedule[number], sampled, found.power)
        return map_chains(leg, states, [problem.rng(4, number, c) for c in range(len(states))])

    states = run_rounds(step, len(schedule))
    adopt_noise(states[0])
    samples = link_chains.samples_of(states)
    hard_size = 1 if problem.options["size_softness"] else found.min_size
    labels = polished(
        found.features, graph, link_chains.consensus_of(samples, graph, hard_size), hard_size
    )
    noise, lengths = found.noise, [run.n_volumes for run in problem.runs]
    return Estimate(
        labels,
        samples,
        link_chains.traces_of(states),
        fitted={
            "temporal_prior": "gp" if noise.prior.length_scale else "independent",
            "signal_share": noise.prior.magnitude,
            "noise_variance": float(np.mean(1 / noise.precisions) / noise.inflation),
            "noise_inflation": found.inflation,
            "min_parcel_size": found.min_size,
        },
        timecourse_prior=noise.prior,
        volume_precisions=np.split(noise.precisions * found.power, np.cumsum(lengths)[:-1]),
    )
