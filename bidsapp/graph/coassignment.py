"""How often samples keep nodes together: their votes, and stability."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.graph.adjacency import Graph, from_edges
from bidsapp.graph.labels import by_parcel
from bidsapp.jit import inner

# The values that are transposed at a time. Transposing is quick only within the fastest caches.
_TRANSPOSED_VALUES = 1 << 16


class Votes(NamedTuple):
    """The samples' labels by node, numbered so that no two samples share a number.

    Attributes
    ----------
    keys : (n_nodes, n_samples) array
        The number of the node's parcel in each sample, or 0 if the sample lacks the node.
    n_keys
        All keys are below this.
    """

    keys: np.ndarray
    n_keys: int

    @classmethod
    def of(cls, samples: np.ndarray) -> "Votes":
        """Take the samples × nodes labels in `samples`, with -1 for a node that a sample lacks."""
        n_samples, n_nodes = samples.shape
        parcel_counts = samples.max(axis=1) + 1
        bounds = np.cumsum(np.r_[1, parcel_counts], dtype=np.int32)
        first_keys = bounds[:-1, None]
        keys = np.empty((n_nodes, n_samples), np.int32)
        for nodes in row_chunks(n_nodes, n_samples, _TRANSPOSED_VALUES):
            labels = samples[:, nodes]
            is_present = labels >= 0
            keys[nodes] = ((labels + first_keys) * is_present).T
        return cls(keys=keys, n_keys=int(bounds[-1]))


def with_shortcuts(graph: Graph, samples: np.ndarray, n_samples: int = 8) -> Graph:
    """Add edges between nodes that share a label, so that scattered parcels can be found.

    Parameters
    ----------
    graph
        The edges to add to.
    samples : (any number, n_nodes) array
        Labels, with -1 for a node that a sample lacks.
    n_samples
        So many samples, evenly spaced, each add a random path through each of their parcels.
    """
    rng = np.random.default_rng(0)
    heads, tails = graph.edges()
    all_heads = [heads]
    all_tails = [tails]
    for index in np.linspace(0, len(samples) - 1, n_samples).astype(int):
        labels = samples[index]
        # Parcel by parcel, and at random within each.
        order = np.lexsort((rng.random(len(labels)), labels))
        earlier = order[:-1]
        later = order[1:]
        in_one_parcel = (labels[earlier] == labels[later]) & (labels[later] >= 0)
        all_heads.append(earlier[in_one_parcel])
        all_tails.append(later[in_one_parcel])
    return from_edges(np.concatenate(all_heads), np.concatenate(all_tails), graph.n_nodes)


@inner
def _count_shared(
    sample: np.ndarray, order: np.ndarray, bounds: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """Count, for each node, the nodes of its parcel that share its label in a sample.

    Parameters
    ----------
    sample : (n_nodes,) array
        The sample's labels, from -1.
    order, bounds
        The nodes of parcel k are `order[bounds[k] : bounds[k + 1]]`.
    table : (n_labels + 1,) array
        Scratch: a zero for -1, and one for each label of the sample.
    out : (n_nodes,) array
        The output. A node counts itself.
    """
    for parcel in range(len(bounds) - 1):
        nodes = order[bounds[parcel] : bounds[parcel + 1]]
        for node in nodes:
            table[sample[node] + 1] += 1
        for node in nodes:
            out[node] = table[sample[node] + 1]
        for node in nodes:
            table[sample[node] + 1] = 0


def _overlaps(samples: np.ndarray, labels: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Compare each of the samples × nodes `samples` with the (n_nodes,) `labels`.

    Yields
    ------
    is_present, sizes, n_shared : (n_nodes,) arrays
        Whether the sample has the node, the size of the node's parcel in the sample, and how many
        nodes of that are also in its parcel in `labels`.
    """
    order, bounds = by_parcel(labels)
    for row in samples:
        sample = np.ascontiguousarray(row, np.int32)
        # Labels are shifted by one, to make room for -1.
        sizes = np.bincount(sample + 1)
        n_shared = np.empty(len(labels), np.int32)
        _count_shared(sample, order, bounds, np.zeros_like(sizes), n_shared)
        yield sample >= 0, sizes[sample + 1], n_shared


def stability(samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return each node's mean co-assignment with the rest of its parcel (Monti et al. 2003).

    Parameters
    ----------
    samples : (n_samples, n_nodes) array
        Labels, with -1 for a node that a sample lacks.
    labels : (n_nodes,) array
        The parcels to rate.

    Returns
    -------
    (n_nodes,) float32 array
        From 0 to 1. A parcel of one node gets the share of samples in which that node is alone.
    """
    n_together = np.zeros(len(labels))
    n_possible = np.zeros(len(labels))
    is_alone = np.bincount(labels)[labels] == 1
    for is_present, sizes, n_shared in _overlaps(samples, labels):
        n_others_present = np.bincount(labels, weights=is_present)[labels] - 1
        n_together += is_present * np.where(is_alone, sizes == 1, n_shared - 1)
        n_possible += is_present * np.where(is_alone, 1, n_others_present)
    return (n_together / np.maximum(n_possible, 1)).astype(np.float32)


def containment(samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the mean share of a node's parcel in `samples` that lies in its parcel in `labels`.

    It serves in place of `stability`, and has the same shapes, if `labels` are much the coarser.
    """
    total_share = np.zeros(len(labels))
    n_present = np.zeros(len(labels))
    for is_present, sizes, n_shared in _overlaps(samples, labels):
        total_share += is_present * n_shared / sizes
        n_present += is_present
    return (total_share / np.maximum(n_present, 1)).astype(np.float32)
