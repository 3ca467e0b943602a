"""The synthetic matrices of Baldassano et al. (2015)."""

import numpy as np

from bidsapp.graph.adjacency import Graph, from_edges

SIDE = 18


def layout(name: str) -> np.ndarray:
    """Return the labels of `squares`, `bands` or `face` on the 18 × 18 grid."""
    rows, columns = np.indices((SIDE, SIDE))
    face = (rows >= SIDE // 2).astype(int)
    face[3:6, 3:6], face[3:6, 12:15] = 2, 3
    face[12:15, 3:15] = face[10:12, 3:6] = face[10:12, 12:15] = 4
    layouts = {
        "squares": rows // 6 * 3 + columns // 6,
        "bands": np.minimum(rows, columns) // 3,
        "face": face,
    }
    return layouts[name].ravel()


def spirals(length: int = 104) -> tuple[np.ndarray, Graph]:
    """Return three interleaved arms, whose nodes touch along each arm and across to the next."""
    nodes = np.arange(3 * length).reshape(3, length)
    shift = length // 4
    across = [nodes[0], nodes[1], nodes[2, :-shift]], [nodes[1], nodes[2], nodes[0, shift:]]
    heads = np.concatenate([nodes[:, :-1].ravel(), *across[0]])
    tails = np.concatenate([nodes[:, 1:].ravel(), *across[1]])
    return np.repeat(np.arange(3), length), from_edges(heads, tails, nodes.size)


def block_matrix(
    labels: np.ndarray, noise: float, rng: np.random.Generator, symmetric: bool = False
) -> np.ndarray:
    """Draw standard normal block means, and add noise of SD `noise` to every entry."""
    means = rng.standard_normal((labels.max() + 1,) * 2)
    errors = noise * rng.standard_normal((len(labels),) * 2)
    if symmetric:
        means, errors = (np.triu(one) + np.triu(one, 1).T for one in (means, errors))
    return means[np.ix_(labels, labels)] + errors
