"""The ddCRP over blocks of a connectivity matrix (Baldassano et al. 2015)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bidsapp.arrays import sample_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import ShapePrior, boundary_cost, move_boundaries
from bidsapp.graph.labels import count_parcels, indicator, parcel_means, random_parcels
from bidsapp.models.core.base import Model
from bidsapp.models.core.problem import Estimate
from bidsapp.models.core.state import sampled_sweeps
from bidsapp.models.ddcrp.blocks import BlockParcels, BlockPrior, log_likelihood
from bidsapp.models.ddcrp.matrix import Connectivity
from bidsapp.models.default.count import supported_count
from bidsapp.models.default.hierarchy import Hierarchy, best_count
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
# Of z-scored entries: a floor for blocks without noise.
_SMALLEST_VARIANCE = 1e-3
# A prior on block means as tight as the data's lets the ddCRP's taste for small parcels win.
_PRIOR_WEIGHT = 0.1
# Neighbouring rows of a matrix count as sharing their noise above this spatial inflation.
_SMOOTH_INFLATION = 1.5
# The range of multiples of the final number of parcels at which a start pauses.
_HALFWAY = 1.5, 2.2


def usual_count(graph: Graph) -> int:
    """Return the most parcels that are inferred where entries share their noise."""
    return int(2 * np.sqrt(graph.n_nodes))


def profile_features(matrix: Connectivity, columns: np.ndarray, labels: np.ndarray) -> Features:
    """Describe nodes by their connectivity to `columns`, at unit noise within `labels`."""
    profiles = matrix.profiles(columns)
    probes = sample_rows(len(labels))
    residuals = profiles[probes] - parcel_means(profiles, labels)[labels[probes]]
    spare = max(1 - count_parcels(labels) / len(labels), 0.1)
    noise = max(float(np.mean(residuals**2)) / spare, _SMALLEST_VARIANCE)
    profiles /= np.float32(np.sqrt(noise))
    return Features(profiles, 1 / np.maximum(profiles[probes].var(axis=0) - 1, 0.1))


@dataclass(frozen=True)
class _Cuts:
    """The block statistics of every cut of a Ward tree over parcels."""

    hierarchy: Hierarchy
    blocks: np.ndarray
    graph: Graph

    @classmethod
    def of(
        cls, matrix: Connectivity, features: Features, graph: Graph, fine: np.ndarray
    ) -> "_Cuts":
        model = BlockParcels.of(matrix, BlockPrior.of(1, 1, 1), fine, count_parcels(fine))
        return cls(Hierarchy.of_parcels(features, graph, fine), model.blocks, graph)

    def at(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        membership = indicator(self.hierarchy.tree.cut(count)).toarray().astype(float)
        blocks = np.tensordot(membership, self.blocks @ membership.T, 1)
        return blocks, (membership @ np.bincount(self.hierarchy.leaves)).astype(np.int64)

    def most_probable(self, prior: BlockPrior) -> int:
        heads, tails = self.graph.edges()

        def score(count: int) -> float:
            labels = self.hierarchy.cut(count)
            n_cut = np.count_nonzero(labels[heads] != labels[tails]) / 2
            return log_likelihood(prior, *self.at(count)) - boundary_cost(self.graph) * float(n_cut)

        tree = self.hierarchy.tree
        return best_count(score, tree.n_leaves - len(tree.costs), tree.n_leaves)

    def fitted_prior(self, count: int, options: ConnectivityOptions) -> BlockPrior:
        """Fill in the hyperparameters that were not given from the blocks' moments."""
        blocks, sizes = self.at(count)
        n_entries = np.outer(sizes, sizes) - np.diag(sizes)
        large = n_entries >= 4
        if not large.any():
            return BlockPrior.of(
                options.kappa0 or 1, options.nu0 or 1, options.expected_variance or 1
            )
        n, total, squares = n_entries[large], blocks[:, 0, 0][large], blocks[:, 0, 1][large]
        variances = np.maximum((squares - total**2 / n) / (n - 1), _SMALLEST_VARIANCE)
        within = np.average(variances, weights=n)
        between = max(np.average((total / n) ** 2 - variances / n, weights=n), 1e-3)
        # Log variances spread by 2/ν₀, on top of their sampling error.
        spread = np.average(np.log(variances / within) ** 2 - 4 / n, weights=n)
        nu = 1 if options.expected_variance else np.clip(2 / max(spread, 1e-9), 1, 1000)
        return BlockPrior.of(
            options.kappa0 or _PRIOR_WEIGHT * within / between,
            options.nu0 or nu,
            options.expected_variance or within,
        )


def _raised(cuts: _Cuts, prior: BlockPrior, n_parcels: int) -> BlockPrior:
    """Raise σ₀², the paper's handle on scale, until at most `n_parcels` are most probable."""
    ladder = (BlockPrior.of(prior.kappa, 1, prior.variance * 1.5**step) for step in range(80))
    plateau: list[tuple[int, BlockPrior]] = []
    for candidate in ladder:
        count = cuts.most_probable(candidate)
        if plateau and count < plateau[0][0]:
            break
        if count <= n_parcels:
            plateau.append((count, candidate))
    # The middle of the range that gives this number is the farthest from a split or a merge.
    return plateau[min(len(plateau) * 2 // 3, 20)][1] if plateau else prior


@dataclass(frozen=True)
class BlockCalibration:
    """`features` are the nodes' connectivity profiles; chains merge `fine` to `n_parcels`."""

    matrix: Connectivity
    features: Features
    fine: np.ndarray
    n_parcels: int
    prior: BlockPrior


class ConnectivityModel(Model[ConnectivityOptions, BlockCalibration, LinkChain]):
    """Link sweeps from the most probable cut of Ward's tree; `blocks.py` has the likelihood."""

    state_type, sweeps_per_round = LinkChain, SWEEPS_PER_ROUND

    def _ward_on_rows(self, matrix: Connectivity, count: int) -> tuple[Features, np.ndarray]:
        graph = self.graph
        rows = matrix.profiles(random_parcels(graph, _MOST_PROFILE_COLUMNS, self.problem.rng(0)))
        features = Features(rows, np.full(rows.shape[1], 1e-3))
        return features, Hierarchy.of_nodes(features, graph).cut(count)

    def _fine_parcels(self, matrix: Connectivity, count: int) -> tuple[Features, np.ndarray]:
        fine = self._ward_on_rows(matrix, count)[1]
        # Summing a row over parcels averages its noise away, so the second tree is much the better.
        features = profile_features(matrix, fine, fine)
        fine = Hierarchy.of_nodes(features, self.graph).cut(count_parcels(fine))
        return features, Posterior.plain(features, self.graph).optimised(fine)

    def _start(self, starts: Starts, rng: np.random.Generator) -> np.ndarray:
        """Move boundaries halfway too, as single rows are noisy. Chains differ in that stage."""
        count, posterior = int(rng.uniform(*_HALFWAY) * starts.n_parcels) + 1, starts.posterior
        halfway = Hierarchy.of_parcels(posterior.features, self.graph, starts.fine, rng).cut(count)
        labels = replace(starts, fine=posterior.optimised(halfway)).merged(rng, jitter=False)
        return posterior.optimised(labels, starts.min_size.forbidden)

    def _answer(self, calibration: BlockCalibration, states: list[LinkChain]) -> np.ndarray:
        """Climb from the best links, since the best partition sums over its spanning trees."""
        labels = most_probable(states)
        model = BlockParcels.of(calibration.matrix, calibration.prior, labels, labels.max() + 1)
        min_size = MinimumSize.of(self.problem, calibration.n_parcels).forbidden
        move_boundaries(model, self.graph, labels, ShapePrior.plain(self.graph), min_size, 4)
        return labels

    def calibrate(self) -> BlockCalibration:
        problem, graph, options, runs = self.problem, self.graph, self.options, self.problem.runs
        given = problem.matrix
        matrix = Connectivity.of_runs(runs) if given is None else Connectivity.of_matrix(given)
        n_parcels, usual = problem.n_parcels, usual_count(graph)
        features, fine = self._fine_parcels(matrix, int(1.5 * max(n_parcels or 0, usual)))
        cuts = _Cuts.of(matrix, features, graph, fine)
        count = n_parcels or cuts.most_probable(cuts.fitted_prior(usual // 4 + 1, options))
        prior = cuts.fitted_prior(count, options)
        if n_parcels is None and options.expected_variance is None:
            # Entries from one node share its noise. Taken as independent, they justify any split.
            if matrix.factored:
                prior = _raised(cuts, prior, min(supported_count(problem), usual))
            elif (
                count > usual
                or Probes(graph).spatial_inflation(features.values, fine) > _SMOOTH_INFLATION
            ):
                prior = _raised(cuts, prior, usual)
        count = n_parcels or cuts.most_probable(prior)
        return BlockCalibration(matrix, features, fine, count, prior)

    def initialise(self, calibration: BlockCalibration, chains: range) -> list[LinkChain]:
        problem, graph, count = self.problem, self.graph, calibration.n_parcels
        posterior = Posterior.plain(calibration.features, graph)
        min_size, inferred = MinimumSize.of(problem, count), not problem.n_parcels
        starts = Starts(posterior, calibration.fine, count, min_size, inferred)
        rngs = (problem.rng(1, chain) for chain in chains)
        return [LinkChain.at(graph, self._start(starts, rng), rng) for rng in rngs]

    def sweep(
        self, calibration: BlockCalibration, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        problem, count = self.problem, calibration.n_parcels
        segment = ChainSegment(
            partial(BlockParcels.of, calibration.matrix, calibration.prior),
            self.graph,
            link_prior(problem, count, int(1.5 * count) + 20),
            rounds_of(problem.n_sweeps)[number],
            sampled_sweeps(problem.n_sweeps),
        )
        return map_chains(segment, states, problem.rngs(2, number, count=len(states)))

    def summarise(self, calibration: BlockCalibration, states: list[LinkChain]) -> Estimate:
        labels = self._answer(calibration, states)
        min_size = MinimumSize.of(self.problem, calibration.n_parcels)
        matrix, prior = calibration.matrix, calibration.prior
        fitted = {
            "expected_variance": prior.variance,
            "kappa0": prior.kappa,
            "nu0": prior.nu,
            "symmetric": matrix.symmetric,
            "min_parcel_size": min_size.penalised,
        }
        return Estimate.of(labels, states, fitted, connectivity=matrix.block_means(labels))
