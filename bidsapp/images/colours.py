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
    """Give each parcel the least used colour that no neighbour has.

    Parameters
    ----------
    graph
        The nodes' neighbours.
    labels : (n_nodes,) array
        Each node's parcel, from 0.

    Returns
    -------
    (n_parcels, 3) array
        Red, green and blue, from 0 to 1.
    """
    parcel_graph = contract(graph, labels)
    palette = [_from_hex(code) for code in _PALETTE]
    n_uses = [0] * len(palette)
    chosen = np.full(parcel_graph.n_nodes, -1)
    # Parcels with many neighbours have the fewest choices, so they go first.
    n_neighbours = np.diff(parcel_graph.indptr)
    for parcel in np.argsort(-n_neighbours, kind="stable"):
        start, stop = parcel_graph.indptr[parcel : parcel + 2]
        taken = set(chosen[parcel_graph.indices[start:stop]])
        free = [colour for colour in range(len(palette)) if colour not in taken]
        if not free:
            free = [len(palette)]
            palette.append(_extra_colour(len(palette)))
            n_uses.append(0)
        preferred = [colour for colour in free if colour < len(_PALETTE)]
        chosen[parcel] = min(preferred or free, key=n_uses.__getitem__)
        n_uses[chosen[parcel]] += 1
    return np.array(palette)[chosen]


def _from_hex(code: str) -> list[float]:
    return [channel / 255 for channel in bytes.fromhex(code)]


def _extra_colour(number: int) -> list[float]:
    """Make an RGB colour for a parcel whose neighbours have used up the palette."""
    # The steps are the fractions of the golden ratio, √2 and √3, so that colours do not recur.
    hue = number * 0.618034 % 1
    saturation = 0.4 + number * 0.414 % 0.5
    brightness = 0.55 + number * 0.732 % 0.4
    return list(colorsys.hsv_to_rgb(hue, saturation, brightness))


def as_hex(colours: np.ndarray) -> list[str]:
    """Write (n_colours, 3) RGB `colours`, from 0 to 1, as `#rrggbb`."""
    channels = np.round(255 * colours).astype(int)
    return [f"#{red:02x}{green:02x}{blue:02x}" for red, green, blue in channels]
