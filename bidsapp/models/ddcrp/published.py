"""The three ddCRP models by their papers' own procedures: no calibration, and no guided starts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bidsapp.errors import UsageError
from bidsapp.graph.boundary_moves import ShapePrior
from bidsapp.graph.labels import count_parcels, random_parcels, renumber
from bidsapp.models.base import Model
from bidsapp.models.calibration.features import Features, project
from bidsapp.models.calibration.intervals import posterior_timecourses
from bidsapp.models.calibration.noise import NoiseModel
from bidsapp.models.calibration.starts import Hierarchy, cut_to_size, no_room
from bidsapp.models.calibration.timecourses import TimecoursePrior
from bidsapp.models.ddcrp.chains import (
    SWEEPS_PER_ROUND,
    ChainSegment,
    LinkChain,
    MinimumSize,
    annealing_schedule,
    count_rounds,
    link_prior,
    most_probable,
    resample,
)
from bidsapp.models.ddcrp.connectivity import BlockCalibration, ConnectivityModel
from bidsapp.models.ddcrp.links import LinkPrior, labels_of
from bidsapp.models.ddcrp.matrix import Connectivity
from bidsapp.models.ddcrp.normal_gamma import AUTHORS_PRIOR, accumulated
from bidsapp.models.ddcrp.options import CaesarOptions, NormalGammaOptions, TimecourseOptions
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.normal_gamma import NormalGamma, statistics
from bidsapp.models.problem import Estimate, Problem
from bidsapp.models.reshape import merge_to
from bidsapp.models.runs import concatenate
from bidsapp.models.state import sampled_sweeps, samples_of, traces_of
from bidsapp.runtime import map_chains

# Janssen et al. 2016: the random parcels that chains start from, the link sweeps between
# resamplings, and the inverse temperature of the first of those.
_FIRST_PARCELS, _SWEEPS_PER_ROUND, _OPENING_HEAT = 20, 11, 1e-3


def _require_preset(options: TimecourseOptions, **published: Any) -> None:
    for name, value in {"calibrate": False, "granularity": 1, **published}.items():
        if getattr(options, name) != value:
            raise UsageError(
                f"The paper preset has {name}={value}: drop that option, or the preset."
            )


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
    noise: NoiseModel
    n_sweeps: int

    def __call__(self, chain: LinkChain, rng: np.random.Generator) -> LinkChain:
        problem, noise = self.problem, self.noise
        if chain.tau is not None and chain.phi is not None:
            noise = noise.with_values(chain.tau, chain.phi)
        noise = noise.redrawn(labels_of(chain.links), rng)
        segment = ChainSegment(
            project(noise).parcels,
            problem.graph,
            link_prior(problem, _FIRST_PARCELS, problem.n_nodes),
            np.r_[_OPENING_HEAT, np.ones(self.n_sweeps)][: self.n_sweeps],
            frozenset([problem.n_sweeps - 1]),
            keeps_count_when_tempered=False,
            constant=noise.log_density(),
        )
        tau, phi = noise.values()
        return replace(segment(chain, rng), tau=tau, phi=phi)


class PublishedCaesar(Model[CaesarOptions, NoiseModel, LinkChain]):
    """Population Monte Carlo under white noise; the answer is the most probable state."""

    state_type = LinkChain

    @property
    def n_rounds(self) -> int:
        return -(-self.problem.n_sweeps // _SWEEPS_PER_ROUND)

    def calibrate(self) -> NoiseModel:
        options, runs = self.options, self.problem.runs
        _require_preset(options)
        timed = options.temporal_prior == "gp" and runs[0].times is not None
        return NoiseModel.assumed(
            runs, TimecoursePrior(options.signal_share, options.length_scale if timed else None)
        )

    def initialise(self, calibration: NoiseModel, chains: range) -> list[LinkChain]:
        return [_random_start(self.problem, self.problem.rng(0, chain)) for chain in chains]

    def sweep(
        self, calibration: NoiseModel, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        problem = self.problem
        if number and self.options.sampler == "population":
            states = resample(states, problem.rng(1, number), with_noise=True)
        n_sweeps = min(_SWEEPS_PER_ROUND, problem.n_sweeps - number * _SWEEPS_PER_ROUND)
        return map_chains(
            _PopulationRound(problem, calibration, n_sweeps),
            states,
            problem.rngs(2, number, count=len(states)),
        )

    def summarise(self, calibration: NoiseModel, states: list[LinkChain]) -> Estimate:
        best, prior = max(states, key=lambda chain: chain.best_score), calibration.prior
        assert best.tau is not None and best.phi is not None

        def posterior(run: int, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return posterior_timecourses(self.problem.runs[run], self.graph, labels, prior, None)

        fitted = {
            "temporal_prior": "gp" if prior.length_scale else "independent",
            "signal_share": prior.magnitude,
            "noise_variance": float(
                np.mean(1 / calibration.with_values(best.tau, best.phi).precisions)
            ),
            "noise_inflation": 1.0,
        }
        return Estimate(
            renumber(best.best), samples_of(states), traces_of(states), fitted, posterior=posterior
        )


class PublishedNormalGamma(Model[NormalGammaOptions, ChainSegment, LinkChain]):
    """Short chains from single nodes, evidence accumulation over sets of them, and refinement."""

    state_type = LinkChain

    @property
    def n_rounds(self) -> int:
        return count_rounds(self.problem.n_sweeps)

    @property
    def _hyperparameters(self) -> dict[str, float]:
        return {
            name: float(getattr(self.options, name) or value)
            for name, value in AUTHORS_PRIOR.items()
        }

    def calibrate(self) -> ChainSegment:
        problem = self.problem
        _require_preset(self.options, sampler="independent")
        likelihood = NormalGamma(*self._hyperparameters.values())
        build = partial(SummedParcels.of, likelihood, statistics(concatenate(problem.runs)))
        prior = link_prior(problem, 1, problem.n_nodes)
        return ChainSegment(
            build, self.graph, prior, np.ones(SWEEPS_PER_ROUND), sampled_sweeps(problem.n_sweeps)
        )

    def initialise(self, calibration: ChainSegment, chains: range) -> list[LinkChain]:
        problem, graph, n_sweeps = self.problem, self.graph, self.options.short_sweeps
        unbounded = LinkPrior(
            calibration.prior.log_alpha,
            ShapePrior.flat(graph),
            problem.n_parcels or 1,
            graph.n_nodes,
        )
        short = replace(
            calibration,
            prior=unbounded,
            inverse_temperatures=np.ones(n_sweeps),
            sampled=frozenset([n_sweeps - 1]),
        )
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
        schedule = annealing_schedule(self.problem.n_sweeps, 1.0, population=False)[number]
        segment = replace(calibration, inverse_temperatures=schedule)
        return map_chains(segment, states, self.problem.rngs(3, number, count=len(states)))

    def summarise(self, calibration: ChainSegment, states: list[LinkChain]) -> Estimate:
        return Estimate(
            most_probable(states), samples_of(states), traces_of(states), self._hyperparameters
        )


class PublishedConnectivity(ConnectivityModel):
    """Gibbs sampling from the most probable cut of Ward's tree; the answer is the best state."""

    def _fine_parcels(self, matrix: Connectivity, count: int) -> tuple[Features, np.ndarray]:
        return self._ward_on_rows(matrix, count)

    def _start(
        self, calibration: BlockCalibration, count: int, min_size: int, rng: np.random.Generator
    ) -> np.ndarray:
        hierarchy = Hierarchy.of_parcels(
            calibration.features, self.graph, calibration.fine, min_size=min_size
        )
        return cut_to_size(hierarchy, calibration.features, self.graph, count, min_size, rng)

    def _answer(self, calibration: BlockCalibration, states: list[LinkChain]) -> np.ndarray:
        return most_probable(states)
