"""The ddCRP with a Normal-Gamma likelihood, fitted in three steps (Janssen et al. 2015)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.average_linkage import coassignment_tree
from bidsapp.graph.labels import count_parcels, parcel_means
from bidsapp.models.calibration.calibrate import Calibration
from bidsapp.models.calibration.settings import CalibrationSettings
from bidsapp.models.ddcrp.chains import (
    ChainSegment,
    LinkChain,
    most_probable,
    resample,
)
from bidsapp.models.ddcrp.options import NormalGammaOptions
from bidsapp.models.ddcrp.timecourse_model import TimecourseModel
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.normal_gamma import NormalGamma, statistics
from bidsapp.models.problem import Estimate
from bidsapp.models.runs import concatenate
from bidsapp.models.state import samples_of, traces_of
from bidsapp.runtime import Snapshot, map_chains

AUTHORS_PRIOR = {"kappa0": 1.0, "a0": 2.0, "b0": 1.0}
# Most of the size prior offsets the pull of caesar's shrunk means towards giants, which this
# likelihood lacks. All of it would hold parcels to one size, and lower their held-out DCBC.
_SHARE_OF_SIZE_PRIOR = 0.1


def _likelihood(
    summed: np.ndarray, labels: np.ndarray, share: float, options: NormalGammaOptions
) -> NormalGamma:
    """Fill in hyperparameters from the data: the authors' merge everything when signal is weak."""
    values, sizes = AUTHORS_PRIOR, np.bincount(labels)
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


def accumulated(
    samples: np.ndarray, graph: Graph, n_parcels: int | None, min_size: int
) -> np.ndarray:
    """Cut the samples' average-linkage tree at a distance of one half, or at `n_parcels`."""
    if n_parcels is None:
        costs = coassignment_tree(samples, graph).costs
        n_parcels = graph.n_nodes - int(np.searchsorted(np.maximum.accumulate(costs), 0.5 + 1e-6))
    tree = coassignment_tree(samples, graph, min_size)
    return tree.cut(min(n_parcels, tree.n_large))


@dataclass(frozen=True, kw_only=True)
class NormalGammaCalibration(Calibration):
    """`statistics` is nodes × (1, series, squares)."""

    likelihood: NormalGamma
    statistics: np.ndarray


class NormalGammaModel(TimecourseModel[NormalGammaOptions, NormalGammaCalibration]):
    """Short chains, evidence accumulation over them, and refinement of that consensus."""

    def calibrate(self) -> NormalGammaCalibration:
        common = self.calibrated(CalibrationSettings())
        summed = statistics(concatenate(self.problem.runs))
        likelihood = _likelihood(summed, common.fine, common.noise.prior.magnitude, self.options)
        prior = common.scoring.prior
        prior = prior._replace(log_size_weight=_SHARE_OF_SIZE_PRIOR * prior.log_size_weight)
        common = replace(common, scoring=common.scoring._replace(prior=prior))
        return NormalGammaCalibration(**vars(common), likelihood=likelihood, statistics=summed)

    def _segment(self, calibration: NormalGammaCalibration, number: int) -> ChainSegment:
        build = partial(SummedParcels.of, calibration.likelihood, calibration.statistics)
        segment = self.segment(calibration, build, number, self.is_population)
        return replace(segment, power=1 / calibration.spatial.inflation)

    def initialise(self, calibration: NormalGammaCalibration, chains: range) -> list[LinkChain]:
        return [self._from_short_chains(calibration, chain) for chain in chains]

    def _from_short_chains(self, calibration: NormalGammaCalibration, chain: int) -> LinkChain:
        problem = self.problem
        n_short = self.options.short_chains
        n_sweeps = self.options.short_sweeps
        numbers = range(chain * n_short, (chain + 1) * n_short)
        short = replace(
            self._segment(calibration, 0),
            inverse_temperatures=np.ones(n_sweeps),
            sampled=frozenset([n_sweeps - 1]),
        )
        starts = self.starts(calibration, numbers)
        samples = samples_of(map_chains(short, starts, [problem.rng(2, n) for n in numbers]))
        count = count_parcels(samples[-1]) if problem.n_parcels or short.keeps_count else None
        labels = accumulated(samples, self.graph, count, self.min_size(calibration).forbidden)
        if count and count_parcels(labels) != count:
            labels = samples[-1]
        return LinkChain.at(self.graph, labels, problem.rng(3, chain))

    def sweep(
        self, calibration: NormalGammaCalibration, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        if self.is_population and 0 < number < self.n_rounds:
            states = resample(states, self.problem.rng(4, number))
        rngs = self.problem.rngs(5, number, count=len(states))
        return map_chains(self._segment(calibration, number), states, rngs)

    def summarise(self, calibration: NormalGammaCalibration, states: list[LinkChain]) -> Estimate:
        fitted = dict(zip(AUTHORS_PRIOR, calibration.likelihood, strict=True)) | self.fitted(
            calibration
        )
        return Estimate(most_probable(states), samples_of(states), traces_of(states), fitted)

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        # Version 1 counted each chain's initialisation as a round.
        n_finished = max(snapshot.n_finished - self.n_chains, 0)
        return super().migrate(replace(snapshot, n_finished=n_finished))
