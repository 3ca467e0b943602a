"""Step 2: the number of parcels, and whether noise alone could have given them."""

import math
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

# From this many parcels, a run's connectivity table takes some 40 MB.
_VERY_MANY = 2000

# On real brains many numbers are almost equally probable. So the count is the mean over this many
# trees, without the highest and the lowest.
_N_TREES = 6
# Their leaves are this many times a first count of parcels, which leaves the count room to rise.
_HEADROOM = 4

# The held-out test saves time by taking one region. It needs no more than about this many nodes,
_REGION_NODES = 5000
# as long as they hold this many parcels,
_REGION_PARCELS = 30
# and this many volumes from all runs together.
_MOST_VOLUMES = 800

# The frames from `_warn` up to the user's code: `parcel_count`, `fit` and `parcellate` lie between.
_USER_STACKLEVEL = 5


def parcel_count(problem: Problem, noise: Noise) -> int:
    """Return the number of parcels that `problem` asks for, or else infer one under its `noise`.

    The inferred number is the most probable one, times the option `granularity`. If the data show
    nothing beyond noise, each connected part of the graph is one parcel, and there is a warning.
    """
    if problem.n_parcels:
        return problem.n_parcels
    graph = problem.graph
    # Other methods call this too, and may lack these options.
    granularity = getattr(problem.options, "granularity", 1)
    min_size = getattr(problem.options, "min_parcel_size", None)

    count = _most_probable(noise, min_size)
    n_parts = count_parcels(connected_parts(graph))
    parcels_hold = holds_in_new_data(problem.runs, graph, count)
    has_structure = parcels_hold or noise.spatial.shows_signal
    if count == n_parts or not has_structure:
        _warn(
            "The data show no parcels beyond what smooth noise would, so each piece of the mask "
            "is one parcel. Set n_parcels to divide it all the same."
        )
        return n_parts

    # Noise can correlate at long range as signal does: after a filter that is not Gaussian, or
    # across the folds of the cortex.
    if noise.spatial.may_be_folds or not parcels_hold:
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
    return int(np.clip(round(granularity * count), n_parts, graph.n_nodes))


def supported_count(problem: Problem) -> int:
    """Return the `parcel_count` of `problem`, for a method that has no other use for the noise."""
    if problem.n_parcels:
        return problem.n_parcels
    return parcel_count(problem, Noise.of(problem))


def _most_probable(noise: Noise, min_size: int | None) -> int:
    """Count the parcels in the most probable cut of Ward's tree, once its specks are merged.

    Specks have fewer nodes than `min_size`, or with None than the default minimum.
    """
    graph = noise.graph
    inflation = noise.spatial.inflation_of(noise.variance, DISCOUNT_POWER)
    features = noise.features.inflated(inflation)
    first_count = noise.hierarchy.most_probable_count(features, graph)
    min_size = min_size or default_min_size(graph.n_nodes, first_count, inferred=True)
    fine = noise.hierarchy.cut(_HEADROOM * first_count)

    def count_in_random_tree(rng: np.random.Generator) -> int:
        hierarchy = Hierarchy.of_parcels(features, graph, fine, rng)
        labels = hierarchy.cut(hierarchy.most_probable_count(features, graph))
        specks_first = Hierarchy.of_parcels(features, graph, labels, min_size=min_size)
        return specks_first.tree.n_large

    rngs = np.random.default_rng(0).spawn(_N_TREES)
    counts = sorted(map_threads(count_in_random_tree, rngs))
    return round(np.mean(counts[1:-1]))


def holds_in_new_data(runs: Sequence[Run], graph: Graph, n_parcels: int) -> bool:
    """Tell whether parcels from one half of the volumes mark any boundaries in the other.

    Parameters
    ----------
    runs
        The data. The first volumes of each are put side by side, and that series is halved.
    graph
        Which nodes are neighbours.
    n_parcels
        The number of parcels in the whole graph. The region that is tested gets its share.
    """
    nodes = _test_region(graph, n_parcels)
    region = subgraph(graph, nodes)
    n_region_parcels = max(n_parcels * len(nodes) // graph.n_nodes, 2)

    first_volumes = slice(math.ceil(_MOST_VOLUMES / len(runs)))
    series = np.hstack([run.window(first_volumes).rows(nodes) for run in runs])
    earlier, later = np.array_split(series, 2, axis=1)
    earlier = Run.standardised(earlier).rows()
    later = Run.standardised(later).rows()

    features = Features.assumed(earlier)
    labels = Hierarchy.of_nodes(features, region).cut(n_region_parcels)
    labels = Posterior.plain(features, region).optimised(labels)
    return marks_boundaries(later, region, labels)


def _test_region(graph: Graph, n_parcels: int) -> np.ndarray:
    """Return the nodes of a compact region that is large enough for the held-out test."""
    n_regions = min(graph.n_nodes // _REGION_NODES, n_parcels // _REGION_PARCELS)
    regions = random_parcels(graph, max(n_regions, 1), np.random.default_rng(0))
    largest = np.bincount(regions).argmax()
    return np.flatnonzero(regions == largest)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=_USER_STACKLEVEL)
