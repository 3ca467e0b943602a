"""The ddCRP with a Normal-Gamma likelihood, fitted in three steps (Janssen et al. 2015)."""

from functools import partial
from typing import cast

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.average_linkage import coassignment_tree
from bidsapp.graph.labels import count_parcels, parcel_means
from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.runs import concatenate
from bidsapp.models.core.state import samples_of
from bidsapp.models.default.chains import Chains
from bidsapp.models.default.count import parcel_count
from bidsapp.models.default.noise import Noise
from bidsapp.models.default.starts import Starts
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.normal_gamma import NormalGamma, statistics
from bidsapp.models.links.chains import LinkChain, most_probable
from bidsapp.models.links.options import NormalGammaOptions
from bidsapp.runtime import map_chains, map_threads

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


class _FromShortChains(Chains):
    """Each chain starts from the evidence that several short ones accumulate."""

    def initialise(self, calibration: None, chains: range) -> list[LinkChain]:
        return list(map(self._accumulated, chains))

    def _accumulated(self, chain: int) -> LinkChain:
        problem, options = self.problem, cast(NormalGammaOptions, self.options)
        numbers = range(chain * options.short_chains, (chain + 1) * options.short_chains)
        short = self.segment.shortened(options.short_sweeps)
        starts = map_threads(self.start, numbers)
        samples = samples_of(map_chains(short, starts, [problem.rng(2, n) for n in numbers]))
        count = count_parcels(samples[-1]) if problem.n_parcels or short.keeps_count else None
        labels = accumulated(samples, self.graph, count, self.starts.min_size.forbidden)
        if count and count_parcels(labels) != count:
            labels = samples[-1]
        return LinkChain.at(self.graph, labels, problem.rng(3, chain))


def fit(problem: Problem[NormalGammaOptions]) -> Estimate:
    """Take the default's noise, count and starts; return the most probable state."""
    noise = Noise.of(problem)
    starts = Starts.of(problem, noise, parcel_count(problem, noise))
    summed, described = statistics(concatenate(problem.runs)), noise.described()
    likelihood = _likelihood(summed, starts.fine, described["signal_share"], problem.options)
    build = partial(SummedParcels.of, likelihood, summed)
    sampler = _FromShortChains(
        problem, starts, build, 1 / noise.spatial.inflation, _SHARE_OF_SIZE_PRIOR
    )
    chains = sampler.run(None)
    fitted = dict(zip(AUTHORS_PRIOR, likelihood, strict=True)) | described | starts.described()
    return Estimate.of(most_probable(chains), chains, fitted, tolerance=sampler.tolerance(None))
