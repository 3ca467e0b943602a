"""The ddCRP over blocks of a connectivity matrix (Baldassano et al. 2015)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bidsapp.core.climb import boundary_cost, climb
from bidsapp.core.connectivity import Connectivity
from bidsapp.core.graph import (
    Graph,
    count_parcels,
    indicator,
    parcel_means,
    random_parcels,
)
from bidsapp.core.likelihoods.blocks import BlockParcels, BlockPrior, log_likelihood
from bidsapp.core.residuals import Probes
from bidsapp.methods import link_chains
from bidsapp.methods.link_chains import Leg
from bidsapp.methods.problem import Estimate, Problem
from bidsapp.methods.runtime import State, map_chains, run_rounds
from bidsapp.methods.scale import default_min_size, survey
from bidsapp.methods.start import Features, Hierarchy, best_count, descend, polished

_MOST_PROFILE_COLUMNS = 1000
_SMALLEST_VARIANCE = 1e-3
# A prior on block means as tight as the data's lets the ddCRP's taste for small parcels win.
_PRIOR_WEIGHT = 0.1


def _features(matrix: Connectivity, columns: np.ndarray, labels: np.ndarray) -> Features:
    """Describe nodes by their connectivity to `columns`, at unit noise within `labels`."""
    profiles = matrix.profiles(columns)
    probes = slice(None, None, len(labels) // 2000 + 1)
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
        members = indicator(self.hierarchy.tree.cut(count)).toarray().astype(float)
        blocks = np.tensordot(members, self.blocks @ members.T, 1)
        return blocks, (members @ np.bincount(self.hierarchy.leaves)).astype(np.int64)

    def most_probable(self, prior: BlockPrior) -> int:
        heads, tails = self.graph.edges()

        def score(count: int) -> float:
            labels = self.hierarchy.cut(count)
            n_cut = np.count_nonzero(labels[heads] != labels[tails]) / 2
            return log_likelihood(prior, *self.at(count)) - boundary_cost(self.graph) * float(n_cut)

        tree = self.hierarchy.tree
        return best_count(score, tree.n_leaves - len(tree.costs), tree.n_leaves)

    def fitted_prior(self, count: int, options: dict) -> BlockPrior:
        """Fill in the hyperparameters that were not given from the blocks' moments."""
        blocks, sizes = self.at(count)
        n_entries = np.outer(sizes, sizes) - np.diag(sizes)
        large = n_entries >= 4
        if not large.any():
            return BlockPrior.of(
                options["kappa0"] or 1, options["nu0"] or 1, options["expected_variance"] or 1
            )
        n, total, squares = n_entries[large], blocks[:, 0, 0][large], blocks[:, 0, 1][large]
        variances = np.maximum((squares - total**2 / n) / (n - 1), _SMALLEST_VARIANCE)
        within = np.average(variances, weights=n)
        between = max(np.average((total / n) ** 2 - variances / n, weights=n), 1e-3)
        # Log variances spread by 2/ν₀, on top of their sampling error.
        spread = np.average(np.log(variances / within) ** 2 - 4 / n, weights=n)
        nu = 1 if options["expected_variance"] else np.clip(2 / max(spread, 1e-9), 1, 1000)
        return BlockPrior.of(
            options["kappa0"] or _PRIOR_WEIGHT * within / between,
            options["nu0"] or nu,
            options["expected_variance"] or within,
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


def _start(problem: Problem, matrix: Connectivity) -> tuple[Features, np.ndarray, int, BlockPrior]:
    """Return node features, fine parcels, the number to merge them to, and the prior."""
    graph, options, n_parcels = problem.graph, problem.options, problem.n_parcels
    usual = int(2 * np.sqrt(graph.n_nodes))
    cells = random_parcels(graph, min(graph.n_nodes, _MOST_PROFILE_COLUMNS), problem.rng(0))
    raw = matrix.profiles(cells)
    hierarchy = Hierarchy.of_nodes(Features(raw, np.full(raw.shape[1], 1e-3)), graph)
    del raw
    fine = hierarchy.cut(int(1.5 * max(n_parcels or 0, usual)))
    # Summing a row over parcels averages its noise away, so the second tree is much the better.
    features = _features(matrix, fine, fine)
    fine = polished(features, graph, Hierarchy.of_nodes(features, graph).cut(count_parcels(fine)))
    cuts = _Cuts.of(matrix, features, graph, fine)
    count = n_parcels or cuts.most_probable(cuts.fitted_prior(usual // 4 + 1, options))
    prior = cuts.fitted_prior(count, options)
    if n_parcels is None and options["expected_variance"] is None:
        # Entries from one node share its noise. Taken as independent, they justify any split.
        if matrix.factored:
            prior = _raised(cuts, prior, min(survey(problem).n_parcels, usual))
        elif count > usual or Probes(graph).spatial_inflation(features.values, fine) > 1.5:
            prior = _raised(cuts, prior, usual)
    return features, fine, n_parcels or cuts.most_probable(prior), prior


def fit(problem: Problem) -> Estimate:
    graph, options = problem.graph, problem.options
    matrix = (
        Connectivity.of_runs(problem.runs)
        if problem.matrix is None
        else Connectivity.of_matrix(problem.matrix)
    )
    features, fine, count, block_prior = _start(problem, matrix)
    min_size = options["min_parcel_size"] or default_min_size(
        graph.n_nodes, count, not problem.n_parcels
    )
    hard_size = 1 if options["size_softness"] else min_size
    prior = link_chains.link_prior(problem, min_size, int(1.5 * count) + 20)
    schedule = link_chains.heat_schedule(problem.n_sweeps, 1.0, population=False)
    build, sampled = (
        partial(BlockParcels.of, matrix, block_prior),
        link_chains.sampled_sweeps(problem.n_sweeps),
    )

    def start(chain: int) -> State:
        rng = problem.rng(1, chain)
        wanted = (
            count if problem.n_parcels else max(min(count, graph.n_nodes // (2 * hard_size - 1)), 1)
        )
        return link_chains.new_chain(
            graph, descend(features, graph, fine, wanted, False, hard_size, rng), rng
        )

    def step(number: int, states: list[State]) -> list[State]:
        states = states or list(map(start, range(problem.n_chains)))
        leg = Leg(build, graph, prior, schedule[number], sampled)
        return map_chains(leg, states, [problem.rng(2, number, c) for c in range(len(states))])

    states = run_rounds(step, len(schedule))
    labels = link_chains.most_probable(states)
    # The best state of the links is not the best partition, which sums over its spanning trees.
    climb(build(labels, count_parcels(labels)), graph, labels, boundary_cost(graph), hard_size, 4)
    return Estimate(
        labels,
        link_chains.samples_of(states),
        link_chains.traces_of(states),
        fitted={
            "expected_variance": block_prior.variance,
            "kappa0": block_prior.kappa,
            "nu0": block_prior.nu,
            "symmetric": matrix.symmetric,
            "min_parcel_size": min_size,
        },
        connectivity=matrix.block_means(labels),
    )
