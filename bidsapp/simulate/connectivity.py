"""The synthetic matrices of Baldassano et al. (2015)."""

import numpy as np

from bidsapp.graph.adjacency import Graph, from_edges

# The layouts are squares of this many nodes a side.
SIDE = 18


def layout(name: str) -> np.ndarray:
    """Return the flat labels of the layout `name`: `squares`, `bands` or `face`."""
    rows, columns = np.indices((SIDE, SIDE))
    face = (rows >= SIDE // 2).astype(int)
    # Two eyes, and then a mouth with raised corners.
    face[3:6, 3:6] = 2
    face[3:6, 12:15] = 3
    face[12:15, 3:15] = 4
    face[10:12, 3:6] = 4
    face[10:12, 12:15] = 4
    layouts = {
        "squares": rows // 6 * 3 + columns // 6,
        "bands": np.minimum(rows, columns) // 3,
        "face": face,
    }
    return layouts[name].ravel()


def spirals(length: int = 104) -> tuple[np.ndarray, Graph]:
    """Return the labels and the graph of three interleaved spirals, each of `length` nodes.

    Nodes touch along each spiral, and across to the next.
    """
    nodes = np.arange(3 * length).reshape(3, length)
    # The third spiral touches the first a quarter of its length further on.
    shift = length // 4
    heads = np.concatenate([nodes[:, :-1].ravel(), nodes[0], nodes[1], nodes[2, :-shift]])
    tails = np.concatenate([nodes[:, 1:].ravel(), nodes[1], nodes[2], nodes[0, shift:]])
    labels = np.repeat(np.arange(3), length)
    return labels, from_edges(heads, tails, nodes.size)


def _mirrored(matrix: np.ndarray) -> np.ndarray:
    """Make a square matrix symmetric, from its upper triangle."""
    return np.triu(matrix) + np.triu(matrix, 1).T


def block_matrix(
    labels: np.ndarray, noise: float, rng: np.random.Generator, symmetric: bool = False
) -> np.ndarray:
    """Draw a nodes × nodes matrix with a standard normal mean for each pair of parcels.

    Parameters
    ----------
    labels : (n_nodes,) array
        Each node's parcel, from 0.
    noise
        The SD of the noise that is added to every entry.
    rng
        The source of the draws.
    symmetric
        Whether the lower triangle mirrors the upper.
    """
    n_nodes = len(labels)
    n_parcels = labels.max() + 1
    means = rng.standard_normal((n_parcels, n_parcels))
    errors = noise * rng.standard_normal((n_nodes, n_nodes))
    if symmetric:
        means = _mirrored(means)
        errors = _mirrored(errors)
    return means[np.ix_(labels, labels)] + errors
