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
from bidsapp.models.ddcrp.normal_gamma import AUTHORS_PRIOR, accumulated, described, with_options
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

# Janssen et al. 2016: the random parcels that chains start from.
_N_FIRST_PARCELS = 20
# Its link sweeps between resamplings.
_CAESAR_SWEEPS_PER_ROUND = 11
# It runs the first of those sweeps at a temperature of 1,000.
_FIRST_INVERSE_TEMPERATURE = 1e-3
# Under a minimum size, a start is merged from this many random cells per parcel, which leaves
# room to merge the small ones away.
_CELLS_PER_PARCEL = 4


def _requested_min_size(problem: Problem) -> int:
    """Return the size under which the options rule parcels out."""
    return MinimumSize.of(problem, 1).forbidden


def _random_start(problem: Problem, rng: np.random.Generator) -> LinkChain:
    """Draw compact parcels, merging any under a minimum size that was asked for."""
    graph = problem.graph
    min_size = _requested_min_size(problem)
    n_parcels = problem.n_parcels or min(_N_FIRST_PARCELS, graph.n_nodes)
    if min_size == 1:
        labels = random_parcels(graph, n_parcels, rng)
    else:
        n_cells = min(_CELLS_PER_PARCEL * n_parcels, graph.n_nodes)
        cells = random_parcels(graph, n_cells, rng)
        # The data must not guide the merges.
        no_data = np.zeros((graph.n_nodes, 1))
        labels = merge_to(no_data, graph, cells, problem.n_parcels, min_size)
    return LinkChain.at(graph, labels, rng)


@dataclass(frozen=True)
class _PopulationRound:
    """One chain's draw of its own noise, and its `n_sweeps` link sweeps under that.

    `noise` is what a chain starts from, until it has drawn its own.
    """

    problem: Problem[CaesarOptions]
    noise: StudentNoise
    n_sweeps: int

    def __call__(self, chain: LinkChain, rng: np.random.Generator) -> LinkChain:
        problem = self.problem
        noise = self.noise
        if chain.tau is not None and chain.phi is not None:
            noise = noise.with_values(chain.tau, chain.phi)
        noise = noise.redrawn(labels_of(chain.links), rng)

        inverse_temperatures = np.ones(self.n_sweeps)
        inverse_temperatures[0] = _FIRST_INVERSE_TEMPERATURE
        segment = ChainSegment(
            build=noise.features().parcels,
            graph=problem.graph,
            prior=link_prior(problem, _N_FIRST_PARCELS, most_parcels=problem.n_nodes),
            inverse_temperatures=inverse_temperatures,
            sampled=frozenset([problem.n_sweeps - 1]),
            keeps_count_when_tempered=False,
            constant=noise.log_density(),
        )
        tau, phi = noise.values()
        return replace(segment(chain, rng), tau=tau, phi=phi)


class PublishedCaesar(Model[CaesarOptions, StudentNoise, LinkChain]):
    """Population Monte Carlo under white noise; the answer is the most probable state."""

    state_type = LinkChain
    sweeps_per_round = _CAESAR_SWEEPS_PER_ROUND

    def calibrate(self) -> StudentNoise:
        return StudentNoise.assumed(self.problem.runs, timecourse_prior(self.problem))

    def initialise(self, calibration: StudentNoise, chains: range) -> list[LinkChain]:
        return [_random_start(self.problem, self.problem.rng(0, chain)) for chain in chains]

    def sweep(
        self, calibration: StudentNoise, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        problem = self.problem
        if number > 0 and self.options.sampler == "population":
            states = resample(states, problem.rng(1, number), with_noise=True)
        n_remaining = problem.n_sweeps - number * _CAESAR_SWEEPS_PER_ROUND
        n_sweeps = min(_CAESAR_SWEEPS_PER_ROUND, n_remaining)
        run_round = _PopulationRound(problem=problem, noise=calibration, n_sweeps=n_sweeps)
        return map_chains(run_round, states, problem.rngs(2, number, count=len(states)))

    def summarise(self, calibration: StudentNoise, states: list[LinkChain]) -> Estimate:
        best_chain = max(states, key=lambda chain: chain.best_score)
        assert best_chain.tau is not None and best_chain.phi is not None
        noise = calibration.with_values(best_chain.tau, best_chain.phi)
        prior = calibration.prior

        def posterior(run: int, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            data = self.problem.runs[run]
            return posterior_timecourses(data, self.graph, labels, prior, spatial=None)

        fitted = {
            "temporal_prior": "gp" if prior.length_scale else "independent",
            "signal_share": prior.magnitude,
            "noise_variance": float(np.mean(1 / noise.precisions)),
            "noise_inflation": 1.0,
        }
        return Estimate.of(renumber(best_chain.best), states, fitted, posterior=posterior)


class PublishedNormalGamma(Model[NormalGammaOptions, ChainSegment, LinkChain]):
    """Short chains from single nodes, evidence accumulation over sets of them, and refinement."""

    state_type = LinkChain
    sweeps_per_round = SWEEPS_PER_ROUND

    @property
    def _likelihood(self) -> NormalGamma:
        return with_options(AUTHORS_PRIOR, self.options)

    def calibrate(self) -> ChainSegment:
        problem = self.problem
        node_statistics = statistics(concatenate(problem.runs))
        return ChainSegment(
            build=partial(SummedParcels.of, self._likelihood, node_statistics),
            graph=self.graph,
            prior=link_prior(problem, n_parcels=1, most_parcels=problem.n_nodes),
            inverse_temperatures=np.ones(SWEEPS_PER_ROUND),
            sampled=sampled_sweeps(problem.n_sweeps),
        )

    def initialise(self, calibration: ChainSegment, chains: range) -> list[LinkChain]:
        problem = self.problem
        graph = self.graph
        options = self.options
        # Short chains start with a parcel for every node, so their prior has no minimum size, and
        # allows that many.
        fewest_parcels = problem.n_parcels or 1
        shape_prior = ShapePrior.plain(graph)
        short_prior = LinkPrior.of(graph, options.alpha, shape_prior, fewest_parcels, graph.n_nodes)
        short_segment = replace(calibration, prior=short_prior).shortened(options.short_sweeps)
        singletons = LinkChain.at(graph, np.arange(graph.n_nodes, dtype=np.int32), problem.rng(0))
        min_size = _requested_min_size(problem)

        def start(chain: int) -> LinkChain:
            rngs = problem.rngs(1, chain, count=options.short_chains)
            samples = samples_of(map_chains(short_segment, [singletons] * len(rngs), rngs))
            labels = accumulated(samples, graph, problem.n_parcels, min_size)
            if problem.n_parcels and count_parcels(labels) < problem.n_parcels:
                raise no_room(problem.n_parcels, min_size)
            return LinkChain.at(graph, labels, problem.rng(2, chain))

        return [start(chain) for chain in chains]

    def sweep(
        self, calibration: ChainSegment, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        inverse_temperatures = rounds_of(self.problem.n_sweeps)[number]
        segment = replace(calibration, inverse_temperatures=inverse_temperatures)
        return map_chains(segment, states, self.problem.rngs(3, number, count=len(states)))

    def summarise(self, calibration: ChainSegment, states: list[LinkChain]) -> Estimate:
        return Estimate.of(most_probable(states), states, described(self._likelihood))


class PublishedConnectivity(ConnectivityModel):
    """Gibbs sampling from the most probable cut of Ward's tree; the answer is the best state.

    Profiles stay those over random cells, and no boundaries are moved before or after the chains.
    """

    def _fine_parcels(self, matrix: Connectivity, n_fine: int) -> tuple[Features, np.ndarray]:
        return self._ward_on_rows(matrix, n_fine)

    def _first_labels(self, starts: Starts, rng: np.random.Generator) -> np.ndarray:
        return starts.merged(rng, jitter=False)

    def _final_labels(self, calibration: BlockCalibration, states: list[LinkChain]) -> np.ndarray:
        return most_probable(states)
