"""CAESAR (Janssen et al. 2016): ddCRP links over Gaussian-process time courses."""

import numpy as np

from bidsapp.core.links import labels_of
from bidsapp.core.timecourses import posterior_timecourses
from bidsapp.methods import link_chains
from bidsapp.methods.link_chains import SWEEPS_PER_ROUND, Leg
from bidsapp.methods.problem import Estimate, Problem
from bidsapp.methods.runtime import State, map_chains, run_rounds
from bidsapp.methods.scale import survey
from bidsapp.methods.start import melting_power, polished


def fit(problem: Problem) -> Estimate:
    found, graph = survey(problem), problem.graph
    prior = link_chains.link_prior(problem, found.min_size, 4 * found.n_parcels + 50)
    population = problem.options["sampler"] == "population"
    lowest = melting_power(found.features, graph, found.fine, found.power)
    schedule = link_chains.heat_schedule(problem.n_sweeps, lowest, population)
    sampled = link_chains.sampled_sweeps(problem.n_sweeps)

    def adopt_noise(state: State) -> None:
        if "tau" in state and not np.array_equal(state["tau"], found.noise.values()[0]):
            found.noise = found.noise.with_values(state["tau"], state["phi"])
            found.features = found.noise.features(reuse=found.features)

    def step(number: int, states: list[State]) -> list[State]:
        states = states or link_chains.start_chains(problem, found, range(problem.n_chains))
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
    hard_size = found.hard_size
    labels = polished(
        found.features, graph, link_chains.consensus_of(samples, graph, hard_size), hard_size
    )
    noise, lengths = found.noise, [run.n_volumes for run in problem.runs]
    precisions = np.split(noise.precisions * found.power, np.cumsum(lengths)[:-1])

    def posterior(run: int, sums: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return posterior_timecourses(problem.runs[run], sums, sizes, noise.prior, precisions[run])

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
        posterior=posterior,
    )
