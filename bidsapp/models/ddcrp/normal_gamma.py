"""The ddCRP with a Normal-Gamma likelihood, fitted in three steps (Janssen et al. 2015)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.coassignment import coassignment_tree
from bidsapp.graph.labels import parcel_means
from bidsapp.models.calibration.calibrate import Calibration, calibrate
from bidsapp.models.calibration.settings import CalibrationSettings
from bidsapp.models.ddcrp.chains import (
    ChainSegment,
    LinkChain,
    annealing_schedule,
    most_probable,
    resample,
)
from bidsapp.models.ddcrp.options import NormalGammaOptions
from bidsapp.models.ddcrp.timecourse_model import TimecourseModel
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.normal_gamma import NormalGamma, statistics
from bidsapp.models.problem import Estimate
from bidsapp.models.runs import concatenate
from bidsapp.models.state import sampled_sweeps, samples_of, traces_of
from bidsapp.runtime import Snapshot, map_chains

_AUTHORS = {"kappa0": 1.0, "a0": 2.0, "b0": 1.0}


def _likelihood(
    summed: np.ndarray, labels: np.ndarray, share: float, options: NormalGammaOptions
) -> NormalGamma:
    """Fill in hyperparameters from the data: the authors' merge everything when signal is weak."""
    values, sizes = _AUTHORS, np.bincount(labels)
    if options.calibrate and (large := sizes > 2).any():
        means, squares = np.split(parcel_means(summed, labels)[large, 1:], 2, axis=1)
        n = sizes[large, None]
        variances = (squares - means**2) * n / (n - 1)
        noise = max(float(variances.mean()), 1e-3)
        # Variances have a squared coefficient of variation of 1/a₀, on top of sampling error.
        spread = np.mean(variances**2 * (n - 1) / (n + 1)) / noise**2 - 1
        shape = options.a0 or float(np.clip(1 / max(spread, 1e-9), 2, 100))
        values = {"kappa0": noise / share, "a0": shape, "b0": shape * noise}
    return NormalGamma(*(float(getattr(options, name) or value) for name, value in values.items()))


def _accumulated(
    samples: np.ndarray, graph: Graph, n_parcels: int | None, min_size: int
) -> np.ndarray:
    """Cut the samples' average-linkage tree at a distance of one half, or at `n_parcels`."""
    if n_parcels is None:
        costs = coassignment_tree(samples, graph).costs
        n_parcels = graph.n_nodes - int(np.searchsorted(np.maximum.accumulate(costs), 0.5 + 1e-6))
    tree = coassignment_tree(samples, graph, min_size)
    return tree.cut(min(n_parcels, tree.n_large))


@dataclass(frozen=True)
class NormalGammaCalibration(Calibration):
    """`statistics` is nodes × (1, series, squares), discounted for spatial correlation."""

    likelihood: NormalGamma
    statistics: np.ndarray


class NormalGammaModel(TimecourseModel[NormalGammaOptions, NormalGammaCalibration]):
    """Short chains, evidence accumulation over them, and refinement of that consensus."""

    def calibrate(self) -> NormalGammaCalibration:
        settings = CalibrationSettings(fit_residuals=self.options.calibrate)
        common = calibrate(self.problem, settings, self.projector)
        summed = statistics(concatenate(self.problem.runs))
        likelihood = _likelihood(summed, common.fine, common.noise.prior.magnitude, self.options)
        summed /= np.float32(common.noise.inflation)
        return NormalGammaCalibration(**vars(common), likelihood=likelihood, statistics=summed)

    def _segment(
        self, calibration: NormalGammaCalibration, schedule: np.ndarray, sampled: frozenset[int]
    ) -> ChainSegment:
        build = partial(SummedParcels.of, calibration.likelihood, calibration.statistics)
        prior = self.prior(calibration)
        return ChainSegment(build, self.graph, prior, schedule, sampled, calibration.power)

    def initialise(self, calibration: NormalGammaCalibration, chains: range) -> list[LinkChain]:
        return [self._from_short_chains(calibration, chain) for chain in chains]

    def _from_short_chains(self, calibration: NormalGammaCalibration, chain: int) -> LinkChain:
        problem, n_short, n_sweeps = (
            self.problem,
            self.options.short_chains,
            self.options.short_sweeps,
        )
        numbers = range(chain * n_short, (chain + 1) * n_short)
        short = self._segment(calibration, np.ones(n_sweeps), frozenset([n_sweeps - 1]))
        starts = self.coarsened_starts(calibration, numbers)
        samples = samples_of(map_chains(short, starts, [problem.rng(2, n) for n in numbers]))
        labels = _accumulated(
            samples, self.graph, problem.n_parcels, self.min_size(calibration).forbidden
        )
        if problem.n_parcels and labels.max() + 1 != problem.n_parcels:
            labels = samples[-1]
        return LinkChain.at(self.graph, labels, problem.rng(3, chain))

    def sweep(
        self, calibration: NormalGammaCalibration, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        problem, population = self.problem, self.is_population
        if population and number:
            states = resample(states, problem.rng(4, number))
        initial = calibration.initial_inverse_temperature if population else 1.0
        schedule = annealing_schedule(problem.n_sweeps, initial, population)[number]
        segment = self._segment(calibration, schedule, sampled_sweeps(problem.n_sweeps))
        return map_chains(segment, states, problem.rngs(5, number, count=len(states)))

    def summarise(self, calibration: NormalGammaCalibration, states: list[LinkChain]) -> Estimate:
        fitted = {
            **dict(zip(_AUTHORS, calibration.likelihood, strict=True)),
            "noise_inflation": calibration.inflation,
            "min_parcel_size": self.min_size(calibration).penalised,
        }
        return Estimate(most_probable(states), samples_of(states), traces_of(states), fitted)

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        # Version 1 counted each chain's initialisation as a round.
        return replace(snapshot, n_finished=max(snapshot.n_finished - self.n_chains, 0))
