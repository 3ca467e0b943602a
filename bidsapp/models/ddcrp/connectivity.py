"""The ddCRP over blocks of a connectivity matrix (Baldassano et al. 2015).

A node's *profile* is its row of the matrix, summed over some parcels. Ward's tree on the profiles
gives the starts, and `cuts.py` fits the prior to that tree. `blocks.py` has the likelihood.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bidsapp.arrays import sample_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import ShapePrior, move_boundaries
from bidsapp.graph.labels import count_parcels, parcel_means, random_parcels
from bidsapp.models.core.base import Model
from bidsapp.models.core.problem import Estimate
from bidsapp.models.core.state import sampled_sweeps
from bidsapp.models.ddcrp.blocks import BlockParcels, BlockPrior
from bidsapp.models.ddcrp.cuts import SMALLEST_VARIANCE, Cuts
from bidsapp.models.ddcrp.matrix import Connectivity
from bidsapp.models.default.count import supported_count
from bidsapp.models.default.hierarchy import Hierarchy
from bidsapp.models.default.posterior import Posterior
from bidsapp.models.default.starts import Starts
from bidsapp.models.likelihoods.features import Features
from bidsapp.models.links.chains import (
    SWEEPS_PER_ROUND,
    ChainSegment,
    LinkChain,
    MinimumSize,
    link_prior,
    most_probable,
    rounds_of,
)
from bidsapp.models.links.options import ConnectivityOptions
from bidsapp.models.noise.residuals import Probes
from bidsapp.runtime import map_chains

# Rows are first summed over this many random cells, which keeps the first Ward tree affordable.
_MOST_PROFILE_COLUMNS = 1000
# The noise of those first profiles is unknown; at this ratio Ward's rule takes them as they are.
_FIRST_NOISE_TO_SIGNAL = 1e-3
# The residuals of tiny parcels keep next to none of the noise; this bounds the correction for it.
_LEAST_RESIDUAL_SHARE = 0.1
# In units of the noise's variance: a floor for columns that vary no more than noise would.
_WEAKEST_SIGNAL = 0.1
# Starts only merge, so there are this many times as many fine parcels as may be needed.
_OVERSEGMENTATION = 1.5
# Single rows are noisy, so a start also moves boundaries before its last merges: at a random
# multiple of the final number of parcels from this range, which makes the chains differ.
_INTERMEDIATE_MULTIPLES = (1.5, 2.2)
# Every slot costs memory at every node. So an inferred number may grow in the chains only to this
# multiple of the start's, and `_SPARE_SLOTS` more.
_MOST_GROWTH = 1.5
_SPARE_SLOTS = 20
# The boundary moves that polish the chains' best state, which is already near an optimum.
_N_FINAL_PASSES = 4


def most_inferred_parcels(graph: Graph) -> int:
    """Return the most parcels that are inferred where entries share their noise: 2√N."""
    return int(2 * np.sqrt(graph.n_nodes))


def profile_features(matrix: Connectivity, labels: np.ndarray) -> Features:
    """Return the nodes' profiles over some parcels, scaled to unit noise within those parcels.

    `labels` has the parcel of each node of `matrix`.
    """
    profiles = matrix.profiles(labels)
    sampled_rows = sample_rows(len(labels))
    residuals = profiles[sampled_rows] - parcel_means(profiles, labels)[labels[sampled_rows]]
    # Each parcel's mean takes up one node's worth of the noise.
    residual_share = max(1 - count_parcels(labels) / len(labels), _LEAST_RESIDUAL_SHARE)
    noise_variance = max(float(np.mean(residuals**2)) / residual_share, SMALLEST_VARIANCE)
    profiles /= np.float32(np.sqrt(noise_variance))
    signal_variances = np.maximum(profiles[sampled_rows].var(axis=0) - 1, _WEAKEST_SIGNAL)
    return Features(profiles, noise_to_signal=1 / signal_variances)


@dataclass(frozen=True)
class BlockCalibration:
    """What stays fixed while the chains run.

    Attributes
    ----------
    matrix
        The data.
    features
        The nodes' profiles.
    fine : (n_nodes,) array
        The parcels that are merged into each chain's start.
    n_parcels
        The number of parcels in a start.
    prior
        The hyperparameters of the blocks.
    """

    matrix: Connectivity
    features: Features
    fine: np.ndarray
    n_parcels: int
    prior: BlockPrior


class ConnectivityModel(Model[ConnectivityOptions, BlockCalibration, LinkChain]):
    """Link sweeps from the most probable cut of Ward's tree."""

    state_type = LinkChain
    sweeps_per_round = SWEEPS_PER_ROUND

    def calibrate(self) -> BlockCalibration:
        problem = self.problem
        options = self.options
        if problem.matrix is None:
            matrix = Connectivity.of_runs(problem.runs)
        else:
            matrix = Connectivity.of_matrix(problem.matrix)
        most_inferred = most_inferred_parcels(self.graph)
        n_fine = int(_OVERSEGMENTATION * max(problem.n_parcels or 0, most_inferred))
        features, fine = self._fine_parcels(matrix, n_fine)
        cuts = Cuts.of(matrix, features, self.graph, fine)

        # The prior and the number of parcels depend on each other, so a coarse cut gives a first
        # prior, and that a first number.
        n_parcels = problem.n_parcels
        if not n_parcels:
            first_prior = cuts.fitted_prior(most_inferred // 4 + 1, options)
            n_parcels = cuts.most_probable_count(first_prior)
        prior = cuts.fitted_prior(n_parcels, options)

        if problem.n_parcels is None and options.expected_variance is None:
            # Entries from one node share its noise. Taken as independent, they justify any split.
            if matrix.factored:
                prior = cuts.raised_prior(prior, min(supported_count(problem), most_inferred))
            elif n_parcels > most_inferred or self._has_smooth_noise(features, fine):
                prior = cuts.raised_prior(prior, most_inferred)
        if not problem.n_parcels:
            n_parcels = cuts.most_probable_count(prior)
        return BlockCalibration(
            matrix=matrix, features=features, fine=fine, n_parcels=n_parcels, prior=prior
        )

    def initialise(self, calibration: BlockCalibration, chains: range) -> list[LinkChain]:
        problem = self.problem
        starts = Starts(
            posterior=Posterior.plain(calibration.features, self.graph),
            fine=calibration.fine,
            n_parcels=calibration.n_parcels,
            min_size=MinimumSize.of(problem, calibration.n_parcels),
            inferred=not problem.n_parcels,
        )
        states = []
        for chain in chains:
            rng = problem.rng(1, chain)
            labels = self._first_labels(starts, rng)
            states.append(LinkChain.at(self.graph, labels, rng))
        return states

    def sweep(
        self, calibration: BlockCalibration, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        problem = self.problem
        most_parcels = int(_MOST_GROWTH * calibration.n_parcels) + _SPARE_SLOTS
        segment = ChainSegment(
            build=partial(BlockParcels.of, calibration.matrix, calibration.prior),
            graph=self.graph,
            prior=link_prior(problem, calibration.n_parcels, most_parcels),
            inverse_temperatures=rounds_of(problem.n_sweeps)[number],
            sampled=sampled_sweeps(problem.n_sweeps),
        )
        return map_chains(segment, states, problem.rngs(2, number, count=len(states)))

    def summarise(self, calibration: BlockCalibration, states: list[LinkChain]) -> Estimate:
        labels = self._final_labels(calibration, states)
        matrix = calibration.matrix
        fitted = {
            "expected_variance": calibration.prior.variance,
            "kappa0": calibration.prior.kappa,
            "nu0": calibration.prior.nu,
            "symmetric": matrix.symmetric,
            "min_parcel_size": MinimumSize.of(self.problem, calibration.n_parcels).penalised,
        }
        return Estimate.of(labels, states, fitted, connectivity=matrix.block_means(labels))

    def _ward_on_rows(self, matrix: Connectivity, n_fine: int) -> tuple[Features, np.ndarray]:
        """Return the profiles over random cells, and each node's label in Ward's cut of them."""
        cells = random_parcels(self.graph, _MOST_PROFILE_COLUMNS, self.problem.rng(0))
        profiles = matrix.profiles(cells)
        noise_to_signal = np.full(profiles.shape[1], _FIRST_NOISE_TO_SIGNAL)
        features = Features(profiles, noise_to_signal)
        return features, Hierarchy.of_nodes(features, self.graph).cut(n_fine)

    def _fine_parcels(self, matrix: Connectivity, n_fine: int) -> tuple[Features, np.ndarray]:
        """Return the nodes' profiles, and each node's label among `n_fine` parcels."""
        first_labels = self._ward_on_rows(matrix, n_fine)[1]
        # Summing a row over parcels averages its noise away, so the second tree is much the better.
        features = profile_features(matrix, first_labels)
        labels = Hierarchy.of_nodes(features, self.graph).cut(count_parcels(first_labels))
        return features, Posterior.plain(features, self.graph).optimised(labels)

    def _has_smooth_noise(self, features: Features, fine: np.ndarray) -> bool:
        """Tell whether neighbours' profiles are alike beyond the means of the `fine` parcels."""
        inflation = Probes(self.graph).spatial_inflation(features.values, fine)
        return inflation > 1

    def _first_labels(self, starts: Starts, rng: np.random.Generator) -> np.ndarray:
        """Merge the fine parcels in two stages, and move the boundaries after each."""
        posterior = starts.posterior
        n_intermediate = int(rng.uniform(*_INTERMEDIATE_MULTIPLES) * starts.n_parcels) + 1
        hierarchy = Hierarchy.of_parcels(posterior.features, self.graph, starts.fine, rng)
        intermediate = posterior.optimised(hierarchy.cut(n_intermediate))
        labels = replace(starts, fine=intermediate).merged(rng, jitter=False)
        return posterior.optimised(labels, starts.min_size.forbidden)

    def _final_labels(self, calibration: BlockCalibration, states: list[LinkChain]) -> np.ndarray:
        """Optimise the boundaries of the most probable links.

        Those need not give the most probable partition, which sums over its spanning trees.
        """
        labels = most_probable(states)
        model = BlockParcels.of(calibration.matrix, calibration.prior, labels, labels.max() + 1)
        min_size = MinimumSize.of(self.problem, calibration.n_parcels).forbidden
        shape_prior = ShapePrior.plain(self.graph)
        move_boundaries(model, self.graph, labels, shape_prior, min_size, _N_FINAL_PASSES)
        return labels
