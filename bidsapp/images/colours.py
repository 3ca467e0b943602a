"""Colours for parcels, such that neighbours never share one."""

import colorsys

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import contract

# Paul Tol's muted colours, made for colour-blind readers, and three of Okabe and Ito's.
_PALETTE = (
    "cc6677", "332288", "ddcc77", "117733", "88ccee", "882255", "44aa99", "999933", "aa4499",
    "e69f00", "0072b2", "f0e442",
)  # fmt: skip


def parcel_colours(graph: Graph, labels: np.ndarray) -> np.ndarray:
    """Return RGB (0 to 1) for each parcel: the least used colour that no neighbour has."""
    neighbours = contract(graph, labels)
    palette = [[int(code[i : i + 2], 16) / 255 for i in (0, 2, 4)] for code in _PALETTE]
    uses, chosen = [0] * len(palette), np.full(neighbours.n_nodes, -1)
    for parcel in np.argsort(-np.diff(neighbours.indptr), kind="stable"):
        taken = set(
            chosen[neighbours.indices[neighbours.indptr[parcel] : neighbours.indptr[parcel + 1]]]
        )
        free = [colour for colour in range(len(palette)) if colour not in taken]
        if not free:
            n = len(palette)
            palette.append(
                list(
                    colorsys.hsv_to_rgb(
                        n * 0.618034 % 1, 0.4 + n * 0.414 % 0.5, 0.55 + n * 0.732 % 0.4
                    )
                )
            )
            free, uses = [n], [*uses, 0]
        base = [colour for colour in free if colour < len(_PALETTE)]
        chosen[parcel] = min(base or free, key=uses.__getitem__)
        uses[chosen[parcel]] += 1
    return np.array(palette)[chosen]


def as_hex(colours: np.ndarray) -> list[str]:
    return ["#{:02x}{:02x}{:02x}".format(*rgb) for rgb in np.round(255 * colours).astype(int)]
