"""The ddCRP with a Normal-Gamma likelihood, fitted in three steps (Janssen et al. 2015).

Short chains are run, their consensus is taken (evidence accumulation), and a chain refines that.
"""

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

# The paper's κ₀, a₀ and b₀. They merge everything when the signal is weak.
AUTHORS_PRIOR = NormalGamma(kappa=1.0, shape=2.0, rate=1.0)
# Most of the size prior offsets the pull of caesar's shrunk means towards huge parcels, which this
# likelihood lacks. All of it would hold parcels to one size, and lower their held-out DCBC.
_SHARE_OF_SIZE_PRIOR = 0.1
# Smaller parcels say too little about their variance.
_FEWEST_NODES = 3
# Of z-scored data: a floor for parcels without noise.
_SMALLEST_VARIANCE = 1e-3
# Parcels and volumes that all have one variance would give an infinite a₀.
_HIGHEST_SHAPE = 100
# Clusters merge while their nodes are apart in at most half the samples, allowing for rounding.
_CONSENSUS_DISTANCE = 0.5 + 1e-6


def with_options(prior: NormalGamma, options: NormalGammaOptions) -> NormalGamma:
    """Return `prior` with those hyperparameters replaced that `options` sets."""
    return NormalGamma(
        kappa=float(options.kappa0 or prior.kappa),
        shape=float(options.a0 or prior.shape),
        rate=float(options.b0 or prior.rate),
    )


def described(prior: NormalGamma) -> dict[str, float]:
    """Return the hyperparameters of `prior` by the names of their options."""
    return {"kappa0": prior.kappa, "a0": prior.shape, "b0": prior.rate}


def _moment_prior(
    node_statistics: np.ndarray, labels: np.ndarray, signal_share: float, shape: float | None
) -> NormalGamma:
    """Fit the hyperparameters to the variances within parcels; the authors' if all are tiny.

    Parameters
    ----------
    node_statistics : (n_nodes, 1 + 2 * n_volumes) array
        Each node's count, series and squares.
    labels : (n_nodes,) array
        Each node's parcel.
    signal_share
        The variance of a parcel's mean, where a node has variance 1.
    shape
        a₀, or None if it is to be fitted.
    """
    sizes = np.bincount(labels)
    is_large = sizes >= _FEWEST_NODES
    if not is_large.any():
        return AUTHORS_PRIOR

    moments = parcel_means(node_statistics, labels)[is_large, 1:]
    # These are large parcels × volumes.
    means, mean_squares = np.split(moments, 2, axis=1)
    n = sizes[is_large, None]
    variances = (mean_squares - means**2) * n / (n - 1)
    noise_variance = max(float(variances.mean()), _SMALLEST_VARIANCE)
    if not shape:
        # Variances have a squared coefficient of variation of 1/a₀, on top of sampling error.
        mean_squared_variance = np.mean(variances**2 * (n - 1) / (n + 1))
        squared_variation = mean_squared_variance / noise_variance**2 - 1
        unbounded = 1 / max(squared_variation, 1e-9)
        shape = float(np.clip(unbounded, AUTHORS_PRIOR.shape, _HIGHEST_SHAPE))
    kappa = noise_variance / signal_share
    return NormalGamma(kappa=kappa, shape=shape, rate=shape * noise_variance)


def accumulated(
    samples: np.ndarray, graph: Graph, n_parcels: int | None, min_size: int
) -> np.ndarray:
    """Return each node's label in the samples' consensus, by average linkage.

    Parameters
    ----------
    samples : (n_samples, n_nodes) array
        The labels of each sample.
    graph
        Only neighbours merge.
    n_parcels
        Where to cut the tree; with None, at a distance of one half.
    min_size
        Smaller parcels are merged, which can leave fewer than `n_parcels`.
    """
    if n_parcels is None:
        # Merges that are limited to neighbours need not come in order of their distance.
        distances = np.maximum.accumulate(coassignment_tree(samples, graph).costs)
        n_merges = int(np.searchsorted(distances, _CONSENSUS_DISTANCE))
        n_parcels = graph.n_nodes - n_merges
    tree = coassignment_tree(samples, graph, min_size)
    return tree.cut(min(n_parcels, tree.n_large))


class _FromShortChains(Chains):
    """Each chain starts from the evidence that several short ones accumulate."""

    def initialise(self, calibration: None, chains: range) -> list[LinkChain]:
        return [self._accumulated_start(chain) for chain in chains]

    def _accumulated_start(self, chain: int) -> LinkChain:
        problem = self.problem
        options = cast(NormalGammaOptions, self.options)
        numbers = range(chain * options.short_chains, (chain + 1) * options.short_chains)
        segment = self.segment.shortened(options.short_sweeps)
        starts = map_threads(self.start, numbers)
        rngs = [problem.rng(2, number) for number in numbers]
        samples = samples_of(map_chains(segment, starts, rngs))

        n_parcels = None
        if problem.n_parcels or segment.keeps_count:
            n_parcels = count_parcels(samples[-1])
        labels = accumulated(samples, self.graph, n_parcels, self.starts.min_size.forbidden)
        # The chain could not regain parcels that the consensus lacks.
        if n_parcels and count_parcels(labels) != n_parcels:
            labels = samples[-1]
        return LinkChain.at(self.graph, labels, problem.rng(3, chain))


def fit(problem: Problem[NormalGammaOptions]) -> Estimate:
    """Fit `problem` with the default's noise, count and starts; return the most probable state."""
    options = problem.options
    noise = Noise.of(problem)
    starts = Starts.of(problem, noise, parcel_count(problem, noise))
    node_statistics = statistics(concatenate(problem.runs))
    fitted_noise = noise.described()

    prior = AUTHORS_PRIOR
    if options.calibrate:
        signal_share = fitted_noise["signal_share"]
        prior = _moment_prior(node_statistics, starts.fine, signal_share, options.a0)
    prior = with_options(prior, options)

    sampler = _FromShortChains(
        problem,
        starts,
        build=partial(SummedParcels.of, prior, node_statistics),
        power=1 / noise.spatial.inflation,
        size_power=_SHARE_OF_SIZE_PRIOR,
    )
    chains = sampler.run(None)
    fitted = described(prior) | fitted_noise | starts.described()
    return Estimate.of(most_probable(chains), chains, fitted, tolerance=sampler.tolerance(None))
