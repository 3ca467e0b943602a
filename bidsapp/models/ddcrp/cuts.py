"""The connectivity model's prior and number of parcels, from the cuts of a Ward tree."""

from dataclasses import dataclass

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import boundary_cost
from bidsapp.graph.labels import count_parcels, indicator
from bidsapp.models.ddcrp.blocks import BlockParcels, BlockPrior, log_likelihood
from bidsapp.models.ddcrp.matrix import SQUARES, SUM, Connectivity, block_sizes
from bidsapp.models.default.hierarchy import Hierarchy, best_count
from bidsapp.models.likelihoods.features import Features
from bidsapp.models.links.options import ConnectivityOptions

# Of z-scored entries: a floor for blocks without noise, and for block means that do not differ.
SMALLEST_VARIANCE = 1e-3
# Blocks with fewer entries than this say too little about their variance.
_FEWEST_ENTRIES = 4
# A prior on block means as tight as the data's lets the ddCRP's preference for small parcels win.
_PRIOR_WEIGHT = 0.1
# The paper's ν₀, which is also the least that is fitted.
_PAPER_NU = 1
# Blocks that all have one variance would give an infinite ν₀.
_HIGHEST_NU = 1000
# σ₀² is raised by this factor at a time, as the number of parcels is a step function of it.
_VARIANCE_FACTOR = 1.5
# A bound on that search, at about 10¹⁴ times the first σ₀².
_MOST_VARIANCE_STEPS = 80
# The fewest parcels stay most probable however high σ₀² is, so the steps into a range are bounded.
_MOST_STEPS_INTO_RANGE = 20


@dataclass(frozen=True)
class Cuts:
    """The blocks of every cut of a Ward tree over fine parcels.

    Attributes
    ----------
    hierarchy
        The tree, whose leaves are the fine parcels.
    blocks : (n_leaves, n_directions, 2, n_leaves) array
        The moments of the blocks between the leaves.
    graph
        The nodes' neighbours.
    """

    hierarchy: Hierarchy
    blocks: np.ndarray
    graph: Graph

    @classmethod
    def of(cls, matrix: Connectivity, features: Features, graph: Graph, fine: np.ndarray) -> "Cuts":
        """Merge the parcels of each node's `fine` label by their `features`, and sum `matrix`."""
        # The blocks' moments do not depend on the prior.
        any_prior = BlockPrior.of(kappa=1, nu=1, variance=1)
        blocks = BlockParcels.of(matrix, any_prior, fine, count_parcels(fine)).blocks
        hierarchy = Hierarchy.of_parcels(features, graph, fine)
        return cls(hierarchy=hierarchy, blocks=blocks, graph=graph)

    def at(self, n_parcels: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the blocks (parcels × directions × 2 × parcels) and the sizes of one cut."""
        # Parcels × leaves.
        membership = indicator(self.hierarchy.tree.cut(n_parcels)).toarray().astype(float)
        merged_columns = self.blocks @ membership.T
        blocks = np.tensordot(membership, merged_columns, axes=1)
        leaf_sizes = np.bincount(self.hierarchy.leaves)
        return blocks, (membership @ leaf_sizes).astype(np.int64)

    def most_probable_count(self, prior: BlockPrior) -> int:
        """Return the number of parcels with the highest likelihood, less its boundaries' cost."""
        heads, tails = self.graph.edges()
        edge_cost = boundary_cost(self.graph)

        def score(n_parcels: int) -> float:
            labels = self.hierarchy.cut(n_parcels)
            # Each edge is listed in both directions.
            n_boundary_edges = np.count_nonzero(labels[heads] != labels[tails]) / 2
            blocks, sizes = self.at(n_parcels)
            return log_likelihood(prior, blocks, sizes) - edge_cost * float(n_boundary_edges)

        tree = self.hierarchy.tree
        fewest_parcels = tree.n_leaves - len(tree.costs)
        return best_count(score, fewest_parcels, tree.n_leaves)

    def fitted_prior(self, n_parcels: int, options: ConnectivityOptions) -> BlockPrior:
        """Fit the hyperparameters that `options` leaves open to the blocks of one cut."""
        blocks, sizes = self.at(n_parcels)
        n_entries = block_sizes(sizes)
        is_large = n_entries >= _FEWEST_ENTRIES
        if not is_large.any():
            return BlockPrior.of(
                kappa=options.kappa0 or 1,
                nu=options.nu0 or _PAPER_NU,
                variance=options.expected_variance or 1,
            )

        # One value for each large block.
        n = n_entries[is_large]
        totals = blocks[:, 0, SUM][is_large]
        squares = blocks[:, 0, SQUARES][is_large]
        means = totals / n
        variances = np.maximum((squares - totals**2 / n) / (n - 1), SMALLEST_VARIANCE)

        within_variance = np.average(variances, weights=n)
        # The means' variance around 0, less their sampling error.
        between_variance = max(np.average(means**2 - variances / n, weights=n), SMALLEST_VARIANCE)
        kappa = _PRIOR_WEIGHT * within_variance / between_variance

        nu = _PAPER_NU
        if not options.expected_variance:
            # Log variances spread by 2/ν₀, on top of their sampling error.
            log_ratios = np.log(variances / within_variance)
            spread = np.average(log_ratios**2 - 4 / n, weights=n)
            nu = np.clip(2 / max(spread, 1e-9), _PAPER_NU, _HIGHEST_NU)
        return BlockPrior.of(
            kappa=options.kappa0 or kappa,
            nu=options.nu0 or nu,
            variance=options.expected_variance or within_variance,
        )

    def raised_prior(self, prior: BlockPrior, most_parcels: int) -> BlockPrior:
        """Raise σ₀², by which the paper sets the scale, until `most_parcels` or fewer are best.

        The raised prior has the paper's ν₀. If no σ₀² is high enough, `prior` is returned.
        """
        # The priors from the first that gives few enough parcels, until that number falls further.
        suitable = []
        first_count = None
        for step in range(_MOST_VARIANCE_STEPS):
            variance = prior.variance * _VARIANCE_FACTOR**step
            candidate = BlockPrior.of(kappa=prior.kappa, nu=_PAPER_NU, variance=variance)
            count = self.most_probable_count(candidate)
            if first_count is not None and count < first_count:
                break
            if count <= most_parcels:
                suitable.append(candidate)
                if first_count is None:
                    first_count = count
        if not suitable:
            return prior
        # A value well inside that range is far from both a split and a merge.
        return suitable[min(len(suitable) * 2 // 3, _MOST_STEPS_INTO_RANGE)]
