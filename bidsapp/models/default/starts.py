"""Step 3: good starting parcels, by Ward merges from fine to coarse, and annealing.

At a temperature of 1, link sweeps hardly rearrange parcels, so the start decides most.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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
    OVERSEGMENTATION,
    START_PASSES,
)
from bidsapp.models.default.hierarchy import Hierarchy
from bidsapp.models.default.noise import Noise
from bidsapp.models.default.posterior import Posterior, gradualness
from bidsapp.models.links.chains import LARGEST_PIECE, MinimumSize
from bidsapp.models.links.sampler import LinkPrior, links_for, sweep_links, with_minimum_size

# A bound on the search for parcels of the minimum size; where one exists, it takes tens of sweeps.
_GROWTH_SWEEPS = 300


def _strengths(noise: Noise, labels: np.ndarray, is_atlas: bool) -> tuple[float, float]:
    """Return how much of the priors on sizes and on boundaries parcels like `labels` need."""
    if not noise.is_fitted:
        return 0.0, 0.0
    inflation, gradual = noise.spatial.inflation, gradualness(noise.features, noise.graph, labels)
    if is_atlas:
        # Many scans average the noise out. So boundaries need no further cost, and what looks like
        # noise as wide as the parcels is taken for a signal that changes within them.
        width = inflation * count_parcels(labels) / len(labels)
        return max(gradual, float(np.clip(2 * width - 1, 0, 1))), 0.0
    # Smooth noise already holds neighbours together, and white noise leaves clean boundaries.
    return gradual, max(gradual, 1 - 1 / inflation) / inflation**0.5


@dataclass(frozen=True)
class Starts:
    """What chains start from, and the posterior that they sample.

    Attributes
    ----------
    fine : (n_nodes,) array
        A few times `n_parcels` parcels.
    inferred
        Whether there may be fewer parcels, if too few have the minimum size.
    evenness, compactness
        How much of the priors on sizes and on boundaries the data need.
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
        """Fit the priors for `n_parcels`. The `fine` parcels are Ward's unless they are given."""
        graph, inflation = problem.graph, noise.spatial.inflation
        fine = noise.hierarchy.cut(OVERSEGMENTATION * n_parcels) if fine is None else fine
        coarse = Hierarchy.of_parcels(noise.features, graph, fine).cut(n_parcels)
        evenness, compactness = _strengths(noise, coarse, problem.is_group)
        prior = ShapePrior.isotropic(graph) if noise.is_fitted else ShapePrior.plain(graph)
        plain = Posterior(noise.features.inflated(inflation), graph, prior)
        fine = plain.shaped(fine, evenness, compactness).optimised(fine, n_passes=START_PASSES)
        coarse = Hierarchy.of_parcels(plain.features, graph, fine).cut(n_parcels)
        posterior, inferred = plain.shaped(coarse, evenness, compactness), not problem.n_parcels
        min_size = MinimumSize.of(problem, n_parcels)
        return cls(posterior, fine, n_parcels, min_size, inferred, evenness, compactness)

    def merged(self, rng: np.random.Generator, jitter: bool = True) -> np.ndarray:
        """Merge the fine parcels by Ward's rule; with `jitter`, differently for each `rng`."""
        features, graph = self.posterior.features, self.posterior.graph
        min_size, count = self.min_size.forbidden, self.n_parcels
        shaken = rng if jitter else None
        hierarchy = Hierarchy.of_parcels(features, graph, self.fine, shaken, min_size)
        if self.inferred or hierarchy.tree.n_large >= count:
            return hierarchy.cut(min(count, hierarchy.tree.n_large))
        return self._grown(Hierarchy.of_parcels(features, graph, self.fine).cut(count), rng)

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """Merge the fine parcels, and move their boundaries greedily: a quick start."""
        return self.posterior.optimised(self.merged(rng), self.min_size.forbidden, START_PASSES)

    def annealed(self, rng: np.random.Generator) -> np.ndarray:
        """Merge the fine parcels, and sweep their links while the posterior cools.

        The ddCRP's own taste for compact parcels is not tempered. So the heat removes the bays and
        spits that only noise supports, and that another scan would not repeat.
        """
        posterior, graph = self.posterior, self.posterior.graph
        labels = self.merged(rng).astype(np.int32)
        count = count_parcels(labels)
        model = posterior.features.parcels(labels)
        links = links_for(graph, labels, rng)
        order = np.argsort(labels, kind="stable")
        shape = with_minimum_size(posterior.prior, self.min_size.forbidden)
        cold = LinkPrior.of(graph, 1.0, shape, count, count)
        temperatures = posterior.margin * np.geomspace(HOTTEST, COOLEST, ANNEALING_SWEEPS)
        for power in 1 / np.maximum(temperatures, 1):
            shape = cold.shape._replace(
                edge_costs=np.float32(power) * cold.shape.edge_costs,
                log_size_weight=power * cold.shape.log_size_weight,
            )
            prior = cold._replace(shape=shape)
            sweep_links(model, graph, prior, links, labels, order, rng, power, LARGEST_PIECE)
        return labels

    def _grown(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Grow small parcels at their neighbours' cost, by link sweeps under a steep size prior."""
        graph, min_size = self.posterior.graph, self.min_size.forbidden
        count = count_parcels(labels)
        model, links = self.posterior.features.parcels(labels), links_for(graph, labels, rng)
        shape = with_minimum_size(ShapePrior.plain(graph), min_size, 1e-3)
        prior, piece = LinkPrior.of(graph, 1.0, shape, count, count), connected_parts(graph)
        needed, order = np.minimum(np.bincount(piece)[piece], min_size), np.arange(graph.n_nodes)
        for sweep in range(_GROWTH_SWEEPS):
            sweep_links(model, graph, prior, links, labels, order, rng, power=0.5**sweep)
            if np.all(model.sizes[labels] >= needed):
                return labels
        raise no_room(count, min_size)

    def described(self) -> dict[str, Any]:
        return {
            "compactness": self.compactness,
            "evenness": self.evenness,
            "min_parcel_size": self.min_size.penalised,
        }


def starts_at_scales(runs: list[Run], graph: Graph, n_parcels: int) -> Iterator[np.ndarray]:
    """Yield a start for each number from four times `n_parcels` down to a quarter of it."""
    problem = Problem(runs, graph, None, 0, 0, 0, None)
    noise = Noise.of(problem)
    counts = {int(np.clip(round(n_parcels * 2.0**n), 2, graph.n_nodes)) for n in range(-2, 3)}
    fine = noise.hierarchy.cut(2 * max(counts))
    for count in sorted(counts, reverse=True):
        starts = replace(Starts.of(problem, noise, count, fine), min_size=MinimumSize(1, 1))
        fine = starts.drawn(problem.rng(1, 0))
        yield fine
