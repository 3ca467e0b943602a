"""Step 3: good starting parcels, by Ward merges from fine to coarse, and annealing.

At a temperature of 1, link sweeps hardly rearrange parcels, so the start decides most.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.boundary_moves import ShapePrior
from bidsapp.graph.labels import connected_parts, count_parcels
from bidsapp.models.core.problem import Problem
from bidsapp.models.core.reshape import no_room
from bidsapp.models.core.runs import Run
from bidsapp.models.default.constants import (
    ANNEALING_SWEEPS,
    COOLEST,
    HOTTEST,
    LARGEST_ANNEALED_PIECE,
    OVERSEGMENTATION,
    START_PASSES,
)
from bidsapp.models.default.hierarchy import Hierarchy
from bidsapp.models.default.noise import Noise
from bidsapp.models.default.posterior import Posterior, gradualness
from bidsapp.models.links.chains import MinimumSize
from bidsapp.models.links.sampler import LinkPrior, links_for, sweep_links, with_minimum_size
from bidsapp.runtime import map_threads

# A bound on the search for parcels of the minimum size; where one exists, it takes tens of sweeps.
_GROWTH_SWEEPS = 300
# In that search the minimum is steep but not hard, so that each node that a small parcel gains
# raises the prior.
_GROWTH_SOFTNESS = 1e-3
# Each of its sweeps multiplies the likelihood's exponent by this, so the data soon stop resisting.
_GROWTH_DECAY = 0.5

# The multiples of a fit's number of parcels at which other scales are tried.
_SCALES = (0.25, 0.5, 1.0, 2.0, 4.0)


@dataclass(frozen=True)
class Starts:
    """What chains start from, and the posterior that they sample.

    There are three kinds of start, each as (n_nodes,) labels. `merged` only merges the fine
    parcels, `drawn` also moves their boundaries greedily, and `annealed`, the default's, anneals
    them.

    Attributes
    ----------
    posterior
        The likelihood, and the priors that were fitted for `n_parcels`.
    fine : (n_nodes,) array
        The labels of a few times `n_parcels` parcels, which every start is merged from.
    n_parcels
        The number of parcels in a start.
    min_size
        The smallest parcels.
    inferred
        That number was not asked for. So a start may have fewer, if too few have the minimum size.
    evenness, compactness
        From 0 to 1, how much of the priors on sizes and on boundaries the data need.
    """

    posterior: Posterior
    fine: np.ndarray
    n_parcels: int
    min_size: MinimumSize
    inferred: bool = False
    evenness: float = 0.0
    compactness: float = 0.0

    @classmethod
    def of(
        cls, problem: Problem, noise: Noise, n_parcels: int, fine: np.ndarray | None = None
    ) -> "Starts":
        """Fit the priors, and prepare the fine parcels.

        Parameters
        ----------
        problem, noise
            The checked input of the fit, and its data under their noise.
        n_parcels
            The number of parcels in a start.
        fine : (n_nodes,) array, optional
            The labels of more parcels than that. By default they are cut from Ward's tree.
        """
        graph = problem.graph
        make_prior = partial(ShapePrior.isotropic if noise.is_fitted else ShapePrior.plain, graph)
        if fine is None:
            # Ward's tree takes only one thread, so the prior is made beside it.
            hierarchy, prior = map_threads(operator.call, [lambda: noise.hierarchy, make_prior])
            fine = hierarchy.cut(OVERSEGMENTATION * n_parcels)
        else:
            prior = make_prior()

        # A first parcellation tells how much of the priors the data need.
        coarse = Hierarchy.of_parcels(noise.features, graph, fine).cut(n_parcels)
        evenness, compactness = _prior_strengths(noise, coarse, problem.is_group)
        features = noise.features.inflated(noise.spatial.inflation)
        unshaped = Posterior(features, graph, prior)

        # The fine parcels are improved under priors for their own size. Merged again, they give
        # the parcels that the final priors are fitted to.
        fine = unshaped.shaped(fine, evenness, compactness).optimised(fine, n_passes=START_PASSES)
        coarse = Hierarchy.of_parcels(features, graph, fine).cut(n_parcels)
        return cls(
            posterior=unshaped.shaped(coarse, evenness, compactness),
            fine=fine,
            n_parcels=n_parcels,
            min_size=MinimumSize.of(problem, n_parcels),
            inferred=not problem.n_parcels,
            evenness=evenness,
            compactness=compactness,
        )

    def merged(self, rng: np.random.Generator, jitter: bool = True) -> np.ndarray:
        """Merge the fine parcels by Ward's rule; with `jitter`, differently for each `rng`."""
        features = self.posterior.features
        graph = self.posterior.graph
        jitter_rng = rng if jitter else None
        hierarchy = Hierarchy.of_parcels(
            features, graph, self.fine, jitter_rng, self.min_size.forbidden
        )
        n_large = hierarchy.tree.n_large
        if self.inferred or n_large >= self.n_parcels:
            return hierarchy.cut(min(self.n_parcels, n_large))
        # Merging the small parcels away leaves fewer than were asked for, so they must grow.
        labels = Hierarchy.of_parcels(features, graph, self.fine).cut(self.n_parcels)
        return self._grown(labels, rng)

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """Return a quick start: parcels `merged` with `rng`, after greedy boundary moves."""
        return self.posterior.optimised(self.merged(rng), self.min_size.forbidden, START_PASSES)

    def annealed(self, rng: np.random.Generator) -> np.ndarray:
        """Return parcels `merged` with `rng`, after link sweeps at a falling temperature.

        The temperature weakens the likelihood and the fitted priors, but not the ddCRP's own
        preference for compact parcels. So it smooths away the dents and protrusions of a boundary
        that only noise supports, and that another scan would not repeat.
        """
        posterior = self.posterior
        graph = posterior.graph
        labels = self.merged(rng).astype(np.int32)
        model = posterior.features.parcels(labels)
        links = links_for(graph, labels, rng)
        order = np.argsort(labels, kind="stable")
        shape = with_minimum_size(posterior.prior, self.min_size.forbidden)
        prior = _fixed_count_prior(graph, shape, count_parcels(labels))

        temperatures = posterior.margin * np.geomspace(HOTTEST, COOLEST, ANNEALING_SWEEPS)
        # Below 1, a sweep would be greedier than the posterior itself.
        temperatures = np.maximum(temperatures, 1)
        for temperature in temperatures:
            power = 1 / temperature
            tempered = _tempered(prior, power)
            sweep_links(
                model, graph, tempered, links, labels, order, rng, power, LARGEST_ANNEALED_PIECE
            )
        return labels

    def _grown(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Grow the small parcels of (n_nodes,) `labels` to the minimum size, in place.

        They take nodes from their neighbours, in link sweeps under a steep prior on sizes.
        """
        graph = self.posterior.graph
        min_size = self.min_size.forbidden
        n_parcels = count_parcels(labels)
        model = self.posterior.features.parcels(labels)
        links = links_for(graph, labels, rng)
        order = np.arange(graph.n_nodes)
        shape = with_minimum_size(ShapePrior.plain(graph), min_size, _GROWTH_SOFTNESS)
        prior = _fixed_count_prior(graph, shape, n_parcels)

        # No parcel can outgrow the connected part of the graph that it lies in.
        parts = connected_parts(graph)
        needed_sizes = np.minimum(np.bincount(parts)[parts], min_size)
        for sweep in range(_GROWTH_SWEEPS):
            sweep_links(model, graph, prior, links, labels, order, rng, power=_GROWTH_DECAY**sweep)
            if np.all(model.sizes[labels] >= needed_sizes):
                return labels
        raise no_room(n_parcels, min_size)

    def described(self) -> dict[str, Any]:
        """Return what was fitted, by the names that it has in a result."""
        return {
            "compactness": self.compactness,
            "evenness": self.evenness,
            "min_parcel_size": self.min_size.penalised,
        }


def _prior_strengths(noise: Noise, labels: np.ndarray, is_atlas: bool) -> tuple[float, float]:
    """Return the `evenness` and `compactness` that parcels like the (n_nodes,) `labels` need."""
    if not noise.is_fitted:
        return 0.0, 0.0
    inflation = noise.spatial.inflation
    gradual = gradualness(noise.features, noise.graph, labels)
    if is_atlas:
        # Many scans average the noise out. So boundaries need no further cost, and what looks like
        # noise as wide as the parcels is taken for a signal that changes within them. That counts
        # from nothing, if it covers half a mean parcel, to fully, if it covers a whole one.
        covered_share = inflation * count_parcels(labels) / len(labels)
        gradual_within = float(np.clip(2 * covered_share - 1, 0, 1))
        return max(gradual, gradual_within), 0.0
    # White noise leaves clean boundaries, unless the signal is gradual.
    raggedness = max(gradual, 1 - 1 / inflation)
    # Smooth noise already holds neighbours together, so the smoother it is, the less is added.
    return gradual, raggedness / inflation**0.5


def _fixed_count_prior(graph: Graph, shape: ShapePrior, n_parcels: int) -> LinkPrior:
    """Return a prior on links that allows exactly `n_parcels`."""
    return LinkPrior.of(graph, alpha=1.0, shape=shape, fewest=n_parcels, most=n_parcels)


def _tempered(prior: LinkPrior, power: float) -> LinkPrior:
    """Raise all that `prior` adds to the ddCRP to a `power`."""
    shape = prior.shape._replace(
        edge_costs=np.float32(power) * prior.shape.edge_costs,
        log_size_weight=power * prior.shape.log_size_weight,
    )
    return prior._replace(shape=shape)


def starts_at_scales(runs: list[Run], graph: Graph, n_parcels: int) -> Iterator[np.ndarray]:
    """Yield quick parcellations from fine to coarse, each merged from the one before.

    Parameters
    ----------
    runs, graph
        The data, and which nodes are neighbours.
    n_parcels
        The numbers of parcels halve from four times this down to a quarter of it.

    Yields
    ------
    (n_nodes,) array
        Each node's parcel.
    """
    problem = Problem(
        runs=runs, graph=graph, n_parcels=None, n_sweeps=0, n_chains=0, seed=0, options=None
    )
    noise = Noise.of(problem)
    counts = set()
    for scale in _SCALES:
        count = round(n_parcels * scale)
        counts.add(int(np.clip(count, 2, graph.n_nodes)))

    any_size = MinimumSize(penalised=1, forbidden=1)
    # The finest is merged from twice its number too.
    labels = noise.hierarchy.cut(2 * max(counts))
    for count in sorted(counts, reverse=True):
        starts = Starts.of(problem, noise, count, fine=labels)
        labels = replace(starts, min_size=any_size).drawn(problem.rng(1, 0))
        yield labels
