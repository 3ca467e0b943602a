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
# Up to this many parcels, the mask is a region, where a cut in two can be the answer.
_FEW_PARCELS = 20
# The refinement's sweeps and chains. An atlas is made once, so they are not spared.
_N_SWEEPS, _N_CHAINS = 10, 4
# With this many times fewer parcels than the participants have, each is a union of theirs.
_MUCH_COARSER = 2.5
# Parcels are built as well from this many cells as from single nodes, and far sooner.
_CELLS_PER_PARCEL = 24


@dataclass(frozen=True)
class Consensus:
    """An atlas, and the evidence for it.

    Attributes
    ----------
    labels, stability : (n_nodes,) arrays
    samples : (n_samples, n_nodes) array
        The participants' parcellations; the median one has `typical` parcels.
    lifetimes
        For each number of parcels that was considered, the range of thresholds that gives it.
    tree
        Average linkage of the nodes, by how often samples keep them together.
    """

    labels: np.ndarray
    stability: np.ndarray
    samples: np.ndarray
    typical: int
    lifetimes: dict[int, float]
    tree: Tree


def thin(ensemble: np.ndarray, n_participants: int) -> np.ndarray:
    """Keep a participant's share of `MOST_SAMPLES`, spread over the chains."""
    return _take(ensemble, min(len(ensemble), max(MOST_SAMPLES // n_participants, 1)))


def _take(ensemble: np.ndarray, n_samples: int) -> np.ndarray:
    return ensemble[(np.arange(1, n_samples + 1) * len(ensemble) - 1) // n_samples]


@kernel
def _large_counts(tree: Tree, min_size: int) -> np.ndarray:
    """Count the clusters of at least `min_size` nodes before any merge, and after each."""
    size = np.ones(tree.n_leaves, np.int64)
    counts = np.full(len(tree.pairs) + 1, tree.n_leaves if min_size <= 1 else 0)
    # Every cluster is named by one leaf, and a merge keeps the first of the two names.
    for merge in range(len(tree.pairs)):
        kept, gone = tree.pairs[merge]
        before = int(size[kept] >= min_size) + int(size[gone] >= min_size)
        size[kept] += size[gone]
        counts[merge + 1] = counts[merge] - before + int(size[kept] >= min_size)
    return counts


def _lifetimes(tree: Tree, counts: np.ndarray, typical: int) -> dict[int, float]:
    heights = np.maximum.accumulate(np.clip(np.r_[0, tree.costs, 1], 0, 1))
    falling = slice(int(np.argmax(counts)), None)
    lifetime = np.bincount(counts[falling], np.diff(heights)[falling])
    # Far-apart regions never share a parcel, so the coarsest cuts (the two hemispheres) always
    # live longest. On anything but a small region, look only near the participants' own scale.
    lowest = min(2, typical) if typical <= _FEW_PARCELS else typical // 2
    reached = np.unique(counts[falling])
    allowed = reached[(reached >= lowest) & (reached <= 2 * typical)]
    if len(allowed) == 0:
        allowed = reached[[np.argmin(np.abs(reached - typical))]]
    return {int(count): float(lifetime[count]) for count in allowed}


def build_consensus(
    ensembles: Sequence[np.ndarray],
    graph: Graph,
    n_parcels: int | None = None,
    connected: bool = True,
    min_size: int | None = None,
) -> Consensus:
    """Combine one samples × nodes array per participant, in which -1 marks an uncovered node.

    Participants weigh equally. Without `n_parcels`, the cut with the longest lifetime is taken.
    """
    require_room(graph.n_nodes, n_parcels)
    thinned = [thin(ensemble, len(ensembles)) for ensemble in ensembles]
    n_each = max(map(len, thinned))
    samples = np.concatenate([_take(one, n_each) for one in thinned], dtype=np.int32)
    del thinned
    filled = samples
    if samples.min() < 0:
        filled = np.array([spread_labels(graph, sample) for sample in samples])
    typical = int(np.median([np.count_nonzero(np.bincount(one[one >= 0])) for one in samples]))
    size = min_size or default_min_size(graph.n_nodes, n_parcels or typical)
    graph = graph if connected else with_shortcuts(graph, filled)

    cell_size = max(graph.n_nodes // max(n_parcels or 0, typical) // _CELLS_PER_PARCEL, 1)
    tree, piece = coassignment_tree(filled, graph, cell_size=cell_size), connected_parts(graph)
    islands = np.bincount(piece) < size
    counts = _large_counts(tree, size) + np.count_nonzero(islands)
    while n_parcels and counts.max() < n_parcels:
        if min_size:
            raise UsageError(
                f"The participants agree on only {counts.max()} parcels of at least {size} nodes, "
                f"not {n_parcels}: lower --n-parcels or --min-parcel-size."
            )
        size //= 2
        islands = np.bincount(piece) < size
        counts = _large_counts(tree, size) + np.count_nonzero(islands)
    lifetimes = {} if n_parcels else _lifetimes(tree, counts, typical)
    wanted = max(n_parcels or max(lifetimes, key=lifetimes.__getitem__), counts[-1])

    labels = tree.cut(tree.n_leaves - int(np.flatnonzero(counts == wanted)[-1]))
    # Average linkage leaves specks on disputed boundaries; they go to the nearest parcel.
    labels = spread_labels(graph, np.where(np.bincount(labels)[labels] < size, -1, labels))
    labels = renumber(np.where(labels < 0, graph.n_nodes + piece, labels))
    return Consensus(labels, stability(samples, labels), samples, typical, lifetimes, tree)


def refined(
    first: Consensus, graph: Graph, data: Sequence[np.ndarray], min_size: int | None, seed: int
) -> Consensus:
    """Go on from the consensus with chains on the group's `Pooled` data (Janssen et al. 2015).

    Votes say where people's boundaries recur, but not which matter most, nor which of their small
    parcels belong together. So the default method starts from a finer cut of the votes' tree.
    """
    n_parcels, rng = count_parcels(first.labels), np.random.default_rng(0)
    # A rotation gives all columns one variance, or the noise model would undo their weights.
    rotated = (
        dct(one * rng.choice(np.array([-1, 1], np.float32), one.shape[1]), norm="ortho")
        for one in data
    )
    runs = [Run.standardised(np.hstack(list(rotated)))]
    options = CaesarOptions(min_parcel_size=min_size)
    problem = Problem(runs, graph, n_parcels, _N_SWEEPS, _N_CHAINS, seed, options, is_group=True)
    n_fine = max(OVERSEGMENTATION * n_parcels, first.typical)
    # Cutting along the first consensus too keeps enough parcels, however few votes differ.
    fine = connected_parts(
        graph, first.tree.cut(n_fine).astype(np.int64) * n_parcels + first.labels
    )
    starts = Starts.of(problem, Noise.of(problem), n_parcels, fine)
    chains = Chains(problem, starts, starts.posterior.features.parcels).run(None)
    labels = renumber(consensus(samples_of(chains), starts, is_atlas=True))
    measure = containment if _MUCH_COARSER * n_parcels <= first.typical else stability
    return replace(first, labels=labels, stability=measure(first.samples, labels))
