"""The three ddCRP models by their papers' own procedures: no calibration, and no guided starts."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bidsapp.graph.boundary_moves import ShapePrior
from bidsapp.graph.labels import count_parcels, random_parcels, renumber
from bidsapp.models.core.base import Model
from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.reshape import merge_to, no_room
from bidsapp.models.core.runs import concatenate
from bidsapp.models.core.state import sampled_sweeps, samples_of
from bidsapp.models.ddcrp.connectivity import BlockCalibration, ConnectivityModel
from bidsapp.models.ddcrp.matrix import Connectivity
from bidsapp.models.ddcrp.normal_gamma import AUTHORS_PRIOR, accumulated
from bidsapp.models.default.noise import timecourse_prior
from bidsapp.models.default.starts import Starts
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.features import Features
from bidsapp.models.likelihoods.normal_gamma import NormalGamma, statistics
from bidsapp.models.links.chains import (
    SWEEPS_PER_ROUND,
    ChainSegment,
    LinkChain,
    MinimumSize,
    link_prior,
    most_probable,
    resample,
    rounds_of,
)
from bidsapp.models.links.options import CaesarOptions, NormalGammaOptions
from bidsapp.models.links.sampler import LinkPrior, labels_of
from bidsapp.models.noise.intervals import posterior_timecourses
from bidsapp.models.noise.student import StudentNoise
from bidsapp.runtime import map_chains

# Janssen et al. 2016: the random parcels that chains start from, the link sweeps between
# resamplings, and the inverse temperature of the first of those.
_FIRST_PARCELS, _SWEEPS_PER_ROUND, _OPENING_HEAT = 20, 11, 1e-3


def _random_start(problem: Problem, rng: np.random.Generator) -> LinkChain:
    """Draw compact parcels, merging any under a minimum size that was asked for."""
    graph, min_size = problem.graph, MinimumSize.of(problem, 1).forbidden
    count = problem.n_parcels or min(_FIRST_PARCELS, graph.n_nodes)
    if min_size == 1:
        return LinkChain.at(graph, random_parcels(graph, count, rng), rng)
    fine = random_parcels(graph, min(4 * count, graph.n_nodes), rng)
    labels = merge_to(np.zeros((graph.n_nodes, 1)), graph, fine, problem.n_parcels, min_size)
    return LinkChain.at(graph, labels, rng)


@dataclass(frozen=True)
class _PopulationRound:
    """One chain's draw of its own noise, and its link sweeps under that."""

    problem: Problem[CaesarOptions]
    noise: StudentNoise
    n_sweeps: int

    def __call__(self, chain: LinkChain, rng: np.random.Generator) -> LinkChain:
        problem, noise = self.problem, self.noise
        if chain.tau is not None and chain.phi is not None:
            noise = noise.with_values(chain.tau, chain.phi)
        noise = noise.redrawn(labels_of(chain.links), rng)
        segment = ChainSegment(
            noise.features().parcels,
            problem.graph,
            link_prior(problem, _FIRST_PARCELS, problem.n_nodes),
            np.r_[_OPENING_HEAT, np.ones(self.n_sweeps)][: self.n_sweeps],
            frozenset([problem.n_sweeps - 1]),
            keeps_count_when_tempered=False,
            constant=noise.log_density(),
        )
        tau, phi = noise.values()
        return replace(segment(chain, rng), tau=tau, phi=phi)


class PublishedCaesar(Model[CaesarOptions, StudentNoise, LinkChain]):
    """Population Monte Carlo under white noise; the answer is the most probable state."""

    state_type, sweeps_per_round = LinkChain, _SWEEPS_PER_ROUND

    def calibrate(self) -> StudentNoise:
        return StudentNoise.assumed(self.problem.runs, timecourse_prior(self.problem))

    def initialise(self, calibration: StudentNoise, chains: range) -> list[LinkChain]:
        return [_random_start(self.problem, self.problem.rng(0, chain)) for chain in chains]

    def sweep(
        self, calibration: StudentNoise, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        problem = self.problem
        if number and self.options.sampler == "population":
            states = resample(states, problem.rng(1, number), with_noise=True)
        n_sweeps = min(_SWEEPS_PER_ROUND, problem.n_sweeps - number * _SWEEPS_PER_ROUND)
        step = _PopulationRound(problem, calibration, n_sweeps)
        return map_chains(step, states, problem.rngs(2, number, count=len(states)))

    def summarise(self, calibration: StudentNoise, states: list[LinkChain]) -> Estimate:
        best, prior = max(states, key=lambda chain: chain.best_score), calibration.prior
        assert best.tau is not None and best.phi is not None
        noise = calibration.with_values(best.tau, best.phi)

        def posterior(run: int, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return posterior_timecourses(self.problem.runs[run], self.graph, labels, prior, None)

        fitted = {
            "temporal_prior": "gp" if prior.length_scale else "independent",
            "signal_share": prior.magnitude,
            "noise_variance": float(np.mean(1 / noise.precisions)),
            "noise_inflation": 1.0,
        }
        return Estimate.of(renumber(best.best), states, fitted, posterior=posterior)


class PublishedNormalGamma(Model[NormalGammaOptions, ChainSegment, LinkChain]):
    """Short chains from single nodes, evidence accumulation over sets of them, and refinement."""

    state_type, sweeps_per_round = LinkChain, SWEEPS_PER_ROUND

    @property
    def _hyperparameters(self) -> dict[str, float]:
        return {key: float(getattr(self.options, key) or v) for key, v in AUTHORS_PRIOR.items()}

    def calibrate(self) -> ChainSegment:
        problem = self.problem
        likelihood = NormalGamma(*self._hyperparameters.values())
        build = partial(SummedParcels.of, likelihood, statistics(concatenate(problem.runs)))
        prior = link_prior(problem, 1, problem.n_nodes)
        return ChainSegment(
            build, self.graph, prior, np.ones(SWEEPS_PER_ROUND), sampled_sweeps(problem.n_sweeps)
        )

    def initialise(self, calibration: ChainSegment, chains: range) -> list[LinkChain]:
        problem, graph, n_sweeps = self.problem, self.graph, self.options.short_sweeps
        bounds = problem.n_parcels or 1, graph.n_nodes
        unbounded = LinkPrior.of(graph, self.options.alpha, ShapePrior.plain(graph), *bounds)
        short = replace(calibration, prior=unbounded).shortened(n_sweeps)
        alone = LinkChain.at(graph, np.arange(graph.n_nodes, dtype=np.int32), problem.rng(0))

        def start(chain: int) -> LinkChain:
            rngs = problem.rngs(1, chain, count=self.options.short_chains)
            samples = samples_of(map_chains(short, [alone] * len(rngs), rngs))
            min_size = MinimumSize.of(problem, 1).forbidden
            labels = accumulated(samples, graph, problem.n_parcels, min_size)
            if problem.n_parcels and count_parcels(labels) < problem.n_parcels:
                raise no_room(problem.n_parcels, min_size)
            return LinkChain.at(graph, labels, problem.rng(2, chain))

        return list(map(start, chains))

    def sweep(
        self, calibration: ChainSegment, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        schedule = rounds_of(self.problem.n_sweeps)[number]
        segment = replace(calibration, inverse_temperatures=schedule)
        return map_chains(segment, states, self.problem.rngs(3, number, count=len(states)))

    def summarise(self, calibration: ChainSegment, states: list[LinkChain]) -> Estimate:
        return Estimate.of(most_probable(states), states, self._hyperparameters)


class PublishedConnectivity(ConnectivityModel):
    """Gibbs sampling from the most probable cut of Ward's tree; the answer is the best state."""

    def _fine_parcels(self, matrix: Connectivity, count: int) -> tuple[Features, np.ndarray]:
        return self._ward_on_rows(matrix, count)

    def _start(self, starts: Starts, rng: np.random.Generator) -> np.ndarray:
        return starts.merged(rng, jitter=False)

    def _answer(self, calibration: BlockCalibration, states: list[LinkChain]) -> np.ndarray:
        return most_probable(states)
