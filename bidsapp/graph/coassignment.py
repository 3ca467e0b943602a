"""How often samples keep nodes together: their votes, and stability."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.graph.adjacency import Graph, from_edges
from bidsapp.graph.labels import (
    by_parcel,
)
from bidsapp.jit import inner

# Transposing is quick only within the fastest caches.
_TRANSPOSED_VALUES = 1 << 16


class Votes(NamedTuple):
    """`keys` is nodes × samples: a number under `n_keys`, unique to that sample's parcel."""

    keys: np.ndarray
    n_keys: int

    @classmethod
    def of(cls, samples: np.ndarray) -> "Votes":
        """Take samples × nodes labels. Label -1 marks a node that a sample lacks."""
        keys = np.empty(samples.shape[::-1], np.int32)
        # Key 0 stands for "no vote" and never counts.
        starts = np.cumsum(np.r_[1, samples.max(axis=1) + 1], dtype=np.int32)
        for nodes in row_chunks(len(keys), len(samples), _TRANSPOSED_VALUES):
            block = samples[:, nodes]
            keys[nodes] = ((block + starts[:-1, None]) * (block >= 0)).T
        return cls(keys, int(starts[-1]))


def with_shortcuts(graph: Graph, samples: np.ndarray, n_samples: int = 8) -> Graph:
    """Add edges between nodes that share a label, so that scattered parcels can be found."""
    rng = np.random.default_rng(0)
    edges = [graph.edges()]
    for index in np.linspace(0, len(samples) - 1, n_samples).astype(int):
        labels = samples[index]
        order = np.lexsort((rng.random(len(labels)), labels))
        same = (labels[order[:-1]] == labels[order[1:]]) & (labels[order[1:]] >= 0)
        edges.append((order[:-1][same], order[1:][same]))
    heads, tails = (np.concatenate(ends) for ends in zip(*edges, strict=True))
    return from_edges(heads, tails, graph.n_nodes)


@inner
def _count_mates(
    sample: np.ndarray, order: np.ndarray, bounds: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """Write to `out`, by node, how many nodes of its parcel share its label in `sample`.

    The nodes of parcel k are `order[bounds[k]:bounds[k+1]]`. `table` is scratch: a zero for each
    label of the sample, and one for -1.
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
    """Yield, by node: whether a sample has it, its parcel's size there, and how much is shared."""
    order, bounds = by_parcel(labels)
    for sample in (np.ascontiguousarray(one, np.int32) for one in samples):
        sizes, shared = np.bincount(sample + 1), np.empty(len(labels), np.int32)
        _count_mates(sample, order, bounds, np.zeros_like(sizes), shared)
        yield sample >= 0, sizes[sample + 1], shared


def stability(samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return each node's mean co-assignment with the rest of its parcel (Monti et al. 2003).

    A parcel of one node gets the share of samples in which that node is alone.
    """
    together, possible = np.zeros((2, len(labels)))
    alone = np.bincount(labels)[labels] == 1
    for present, sizes, shared in _overlaps(samples, labels):
        together += present * np.where(alone, sizes == 1, shared - 1)
        possible += present * np.where(alone, 1, np.bincount(labels, present)[labels] - 1)
    return (together / np.maximum(possible, 1)).astype(np.float32)


def containment(samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the mean share of a node's parcel in the samples that lies in its larger one."""
    shares, counts = np.zeros((2, len(labels)))
    for present, sizes, shared in _overlaps(samples, labels):
        shares += present * shared / sizes
        counts += present
    return (shares / np.maximum(counts, 1)).astype(np.float32)
