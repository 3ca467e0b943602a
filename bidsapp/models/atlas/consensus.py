"""A group atlas by evidence accumulation over participants' ensembles (Ryali et al. 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct

from bidsapp.errors import UsageError
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.agglomerate import Tree
from bidsapp.graph.average_linkage import coassignment_tree
from bidsapp.graph.coassignment import containment, stability, with_shortcuts
from bidsapp.graph.labels import connected_parts, count_parcels, renumber, spread_labels
from bidsapp.jit import kernel
from bidsapp.models.core.problem import Problem
from bidsapp.models.core.reshape import default_min_size
from bidsapp.models.core.runs import Run
from bidsapp.models.core.state import samples_of
from bidsapp.models.default.chains import Chains
from bidsapp.models.default.consensus import consensus
from bidsapp.models.default.constants import OVERSEGMENTATION
from bidsapp.models.default.noise import Noise
from bidsapp.models.default.starts import Starts
from bidsapp.models.limits import require_room
from bidsapp.models.links.options import CaesarOptions

# Samples from all participants together: they pin a co-assignment to 0.025, in 1.6 kB per node.
MOST_SAMPLES = 400
# Far-apart regions never share a parcel, so the coarsest cuts (the two hemispheres) always have the
# longest lifetimes. So the number of parcels is sought within this factor of the participants' own.
_SEARCH_FACTOR = 2
# Up to this many parcels, the mask is a region, where a cut in two can be the answer.
_FEW_PARCELS = 20
# The refinement's sweeps and chains. An atlas is made once, so they are not spared.
_N_SWEEPS = 10
_N_CHAINS = 4
# With this many times fewer parcels than the participants have, each is a union of theirs.
_MUCH_COARSER = 2.5
# Parcels are built as well from this many cells as from single nodes, and far sooner.
_CELLS_PER_PARCEL = 24


@dataclass(frozen=True)
class Consensus:
    """An atlas, and the evidence for it.

    Attributes
    ----------
    labels : (n_nodes,) array
    stability : (n_nodes,) array
        How well the samples keep each node with its parcel, from 0 to 1.
    samples : (n_samples, n_nodes) array
        The participants' parcellations, with -1 where one has no data.
    typical_count
        The median number of parcels in a sample.
    lifetimes
        For each number of parcels that was considered, the range of thresholds that gives it.
    tree
        Average linkage of the nodes, by how often samples keep them together.
    """

    labels: np.ndarray
    stability: np.ndarray
    samples: np.ndarray
    typical_count: int
    lifetimes: dict[int, float]
    tree: Tree


def thin(ensemble: np.ndarray, n_participants: int) -> np.ndarray:
    """Cut an `ensemble` (n_samples, n_nodes) to the share of `MOST_SAMPLES` of one participant.

    That is at least one sample, however many `n_participants` there are.
    """
    allowance = max(MOST_SAMPLES // n_participants, 1)
    return _evenly_spaced(ensemble, min(len(ensemble), allowance))


def _evenly_spaced(ensemble: np.ndarray, n_samples: int) -> np.ndarray:
    """Take rows from all chains of an `ensemble`, ending on the last. Too few are repeated."""
    rows = (np.arange(1, n_samples + 1) * len(ensemble) - 1) // n_samples
    return ensemble[rows]


def _balanced_samples(ensembles: Sequence[np.ndarray]) -> np.ndarray:
    """Return (n_samples, n_nodes), with equally many rows from each participant's ensemble."""
    thinned = [thin(ensemble, len(ensembles)) for ensemble in ensembles]
    n_each = max(len(ensemble) for ensemble in thinned)
    balanced = [_evenly_spaced(ensemble, n_each) for ensemble in thinned]
    return np.concatenate(balanced, dtype=np.int32)


def _median_count(samples: np.ndarray) -> int:
    """Return the median number of parcels in a row of `samples` (n_samples, n_nodes)."""
    counts = [np.count_nonzero(np.bincount(labels[labels >= 0])) for labels in samples]
    return int(np.median(counts))


@kernel
def _large_counts(tree: Tree, min_size: int) -> np.ndarray:
    """Count the clusters of `tree` that have at least `min_size` nodes.

    Returns (n_merges + 1,): the count before any merge, and after each.
    """
    sizes = np.ones(tree.n_leaves, np.int64)
    counts = np.full(len(tree.pairs) + 1, tree.n_leaves if min_size <= 1 else 0)
    # Every cluster is named by one leaf, and a merge keeps the first of the two names.
    for merge in range(len(tree.pairs)):
        kept, absorbed = tree.pairs[merge]
        n_large_before = int(sizes[kept] >= min_size) + int(sizes[absorbed] >= min_size)
        sizes[kept] += sizes[absorbed]
        counts[merge + 1] = counts[merge] - n_large_before + int(sizes[kept] >= min_size)
    return counts


def _parcel_counts(tree: Tree, parts: np.ndarray, min_size: int) -> np.ndarray:
    """Return (n_merges + 1,): the number of parcels that each cut of the tree gives.

    `parts` (n_nodes,) labels the graph's connected parts. Even one under `min_size` is a parcel.
    """
    n_small_parts = np.count_nonzero(np.bincount(parts) < min_size)
    return _large_counts(tree, min_size) + n_small_parts


def _lifetimes(tree: Tree, counts: np.ndarray, typical_count: int) -> dict[int, float]:
    """Measure, by the number of parcels, the range of thresholds on the tree's costs that gives it.

    `counts` (n_merges + 1,) are those of `_parcel_counts`.
    """
    heights = np.maximum.accumulate(np.clip(np.r_[0, tree.costs, 1], 0, 1))
    ranges = np.diff(heights)
    # The count first rises, while clusters grow to the minimum size. Those cuts are passed over.
    peak = int(np.argmax(counts))
    lifetimes = np.bincount(counts[peak:], weights=ranges[peak:])

    fewest = typical_count // _SEARCH_FACTOR
    if typical_count <= _FEW_PARCELS:
        fewest = min(2, typical_count)
    reached = np.unique(counts[peak:])
    allowed = reached[(reached >= fewest) & (reached <= _SEARCH_FACTOR * typical_count)]
    if len(allowed) == 0:
        nearest = np.argmin(np.abs(reached - typical_count))
        allowed = reached[[nearest]]
    return {int(count): float(lifetimes[count]) for count in allowed}


def _without_specks(
    graph: Graph, labels: np.ndarray, parts: np.ndarray, min_size: int
) -> np.ndarray:
    """Give the nodes of clusters under `min_size` to the nearest parcel, and renumber the labels.

    `labels` and `parts`, the graph's connected parts, are (n_nodes,). A part without any parcel
    becomes one.
    """
    is_in_speck = np.bincount(labels)[labels] < min_size
    labels = spread_labels(graph, np.where(is_in_speck, -1, labels))
    return renumber(np.where(labels < 0, graph.n_nodes + parts, labels))


def build_consensus(
    ensembles: Sequence[np.ndarray],
    graph: Graph,
    n_parcels: int | None = None,
    connected: bool = True,
    min_size: int | None = None,
) -> Consensus:
    """Merge nodes by how often the participants' samples keep them together.

    Parameters
    ----------
    ensembles : list of (n_samples, n_nodes) arrays
        Each participant's parcellations, with -1 where they have no data. Participants weigh
        equally, however many samples they have.
    graph
        The nodes' neighbours.
    n_parcels
        Without it, the cut with the longest lifetime is taken. The graph's connected parts can make
        more parcels than were asked for.
    connected
        Whether each parcel must be connected in `graph`.
    min_size
        The fewest nodes in a parcel. By default it follows the mean size, and is lowered as far as
        `n_parcels` needs.
    """
    require_room(graph.n_nodes, n_parcels)
    samples = _balanced_samples(ensembles)
    filled = samples
    if samples.min() < 0:
        filled = np.array([spread_labels(graph, sample) for sample in samples])
    typical_count = _median_count(samples)
    least_size = min_size or default_min_size(graph.n_nodes, n_parcels or typical_count)
    if not connected:
        graph = with_shortcuts(graph, filled)

    mean_size = graph.n_nodes // max(n_parcels or 0, typical_count)
    cell_size = max(mean_size // _CELLS_PER_PARCEL, 1)
    tree = coassignment_tree(filled, graph, cell_size=cell_size)
    parts = connected_parts(graph)
    counts = _parcel_counts(tree, parts, least_size)

    if n_parcels:
        lifetimes = {}
        while counts.max() < n_parcels:
            if min_size:
                raise UsageError(
                    f"The participants agree on only {counts.max()} parcels of at least "
                    f"{least_size} nodes, not {n_parcels}: lower --n-parcels or --min-parcel-size."
                )
            least_size //= 2
            counts = _parcel_counts(tree, parts, least_size)
    else:
        lifetimes = _lifetimes(tree, counts, typical_count)
        n_parcels = max(lifetimes, key=lifetimes.__getitem__)

    # No cut gives fewer parcels than the last.
    n_parcels = max(n_parcels, counts[-1])
    n_merges = int(np.flatnonzero(counts == n_parcels)[-1])
    labels = tree.cut(tree.n_leaves - n_merges)
    # Average linkage leaves specks on disputed boundaries.
    labels = _without_specks(graph, labels, parts, least_size)
    return Consensus(
        labels=labels,
        stability=stability(samples, labels),
        samples=samples,
        typical_count=typical_count,
        lifetimes=lifetimes,
        tree=tree,
    )


def _rotated(data: Sequence[np.ndarray]) -> np.ndarray:
    """Rotate each (n_nodes, n_columns) array by random signs and a DCT, and join them.

    That gives all columns one variance. Otherwise the noise model would undo their weights.
    """
    rng = np.random.default_rng(0)
    rotated = []
    for components in data:
        signs = rng.choice(np.array([-1, 1], np.float32), components.shape[1])
        rotated.append(dct(components * signs, norm="ortho"))
    return np.hstack(rotated)


def refined(
    first: Consensus, graph: Graph, data: Sequence[np.ndarray], min_size: int | None, seed: int
) -> Consensus:
    """Go on from a consensus with chains on the group's data (Janssen et al. 2015).

    Votes say where people's boundaries recur, but not which matter most, nor which of their small
    parcels belong together. So the default method starts from a finer cut of the votes' tree.

    Parameters
    ----------
    first
        The consensus of the votes, whose number of parcels is asked for again.
    graph
        The nodes' neighbours.
    data : list of (n_nodes, n_columns) arrays
        The `components` of one or more `Pooled`.
    min_size
        The fewest nodes in a parcel, or None for the default.
    seed
        That of the starts and the chains.
    """
    n_parcels = count_parcels(first.labels)
    problem = Problem(
        runs=[Run.standardised(_rotated(data))],
        graph=graph,
        n_parcels=n_parcels,
        n_sweeps=_N_SWEEPS,
        n_chains=_N_CHAINS,
        seed=seed,
        options=CaesarOptions(min_parcel_size=min_size),
        is_group=True,
    )
    n_fine = max(OVERSEGMENTATION * n_parcels, first.typical_count)
    # Cutting along the first consensus too keeps enough parcels, however few votes differ.
    crossed = first.tree.cut(n_fine).astype(np.int64) * n_parcels + first.labels
    fine_labels = connected_parts(graph, crossed)
    starts = Starts.of(problem, Noise.of(problem), n_parcels, fine_labels)
    chains = Chains(problem, starts, starts.posterior.features.parcels).run(None)
    labels = renumber(consensus(samples_of(chains), starts, is_atlas=True))
    if _MUCH_COARSER * n_parcels <= first.typical_count:
        agreement = containment(first.samples, labels)
    else:
        agreement = stability(first.samples, labels)
    return replace(first, labels=labels, stability=agreement)
