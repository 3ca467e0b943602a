"""Step 2: the number of parcels, and whether it is more than the work of noise."""

import warnings
from collections.abc import Sequence

import numpy as np

from bidsapp.graph.adjacency import Graph, subgraph
from bidsapp.graph.labels import connected_parts, count_parcels, random_parcels
from bidsapp.models.core.problem import Problem
from bidsapp.models.core.reshape import default_min_size
from bidsapp.models.core.runs import Run
from bidsapp.models.default.constants import DISCOUNT_POWER
from bidsapp.models.default.hierarchy import Hierarchy
from bidsapp.models.default.noise import Noise
from bidsapp.models.default.posterior import Posterior
from bidsapp.models.likelihoods.features import Features
from bidsapp.models.noise.boundaries import marks_boundaries
from bidsapp.runtime import map_threads

# The held-out test needs no more than a region of this many nodes and parcels, and these volumes.
_N_NODES, _N_PARCELS, _MOST_VOLUMES = 5000, 30, 800
# From this many parcels, a run's connectivity table takes some 40 MB.
_VERY_MANY = 2000
# Trees whose counts are averaged, the two extremes aside.
_N_TREES = 6
# They merge this many times a first count of parcels, which leaves the count room to rise.
_HEADROOM = 4


def _most_probable(noise: Noise, min_size: int | None) -> int:
    """Find the most probable cut of Ward's tree, and count the parcels that are no specks.

    On real brains the peak is flat, so the count is averaged over several ways to merge.
    """
    features = noise.features.inflated(noise.spatial.inflation_of(noise.variance, DISCOUNT_POWER))
    graph, first = noise.graph, noise.hierarchy.most_probable_count(features, noise.graph)
    min_size = min_size or default_min_size(graph.n_nodes, first, inferred=True)
    fine = noise.hierarchy.cut(_HEADROOM * first)

    def count(rng: np.random.Generator) -> int:
        hierarchy = Hierarchy.of_parcels(features, graph, fine, rng)
        labels = hierarchy.cut(hierarchy.most_probable_count(features, graph))
        return Hierarchy.of_parcels(features, graph, labels, min_size=min_size).tree.n_large

    counts = sorted(map_threads(count, np.random.default_rng(0).spawn(_N_TREES)))
    return round(np.mean(counts[1:-1]))


def holds_in_new_data(runs: Sequence[Run], graph: Graph, n_parcels: int) -> bool:
    """Test on the later volumes whether parcels of the earlier ones mark any boundaries."""
    n_regions = max(min(graph.n_nodes // _N_NODES, n_parcels // _N_PARCELS), 1)
    regions = random_parcels(graph, n_regions, np.random.default_rng(0))
    nodes = np.flatnonzero(regions == np.bincount(regions).argmax())
    length = -(-_MOST_VOLUMES // len(runs))
    data = np.hstack([run.window(slice(length)).rows(nodes) for run in runs])
    earlier, later = (Run.standardised(half).rows() for half in np.array_split(data, 2, axis=1))
    region, count = subgraph(graph, nodes), max(n_parcels * len(nodes) // graph.n_nodes, 2)
    features = Features.assumed(earlier)
    labels = Posterior.plain(features, region).optimised(
        Hierarchy.of_nodes(features, region).cut(count)
    )
    return marks_boundaries(later, region, labels)


def parcel_count(problem: Problem, noise: Noise) -> int:
    """Return the number that was asked for, or else the most probable one times `granularity`."""
    granularity, graph = getattr(problem.options, "granularity", 1), problem.graph
    if problem.n_parcels:
        return problem.n_parcels
    count = _most_probable(noise, getattr(problem.options, "min_parcel_size", None))
    n_pieces, holds = (
        count_parcels(connected_parts(graph)),
        holds_in_new_data(problem.runs, graph, count),
    )
    if count == n_pieces or not (holds or noise.spatial.shows_signal):
        _warn(
            "The data show no parcels beyond what smooth noise would, so each piece of the mask "
            "is one parcel. Set n_parcels to divide it all the same."
        )
        return n_pieces
    # Noise can have a tail too: from a filter that is not Gaussian, or across folds.
    if noise.spatial.may_be_folds or not holds:
        _warn(
            f"The data show little structure beyond what smooth noise would, so the {count} "
            "parcels may hold nothing. Trust them only if their held-out DCBC, which the command "
            "reports, is well above 0."
        )
    elif count > _VERY_MANY and granularity == 1:
        _warn(
            f"The data support {count:,} parcels, whose connectivity tables will be very large. "
            "For fewer, set n_parcels, or --parcel-size on the command line."
        )
    return int(np.clip(round(granularity * count), n_pieces, graph.n_nodes))


def supported_count(problem: Problem) -> int:
    """Return the same for another method, which has no use for the noise."""
    return problem.n_parcels or parcel_count(problem, Noise.of(problem))


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)
