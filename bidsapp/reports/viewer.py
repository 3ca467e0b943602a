"""The data behind the interactive viewer (`templates/viewer.js`), which undoes each packing."""

import base64
import gzip
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bidsapp.images.colours import as_hex
from bidsapp.images.grid import LabelTable
from bidsapp.reports.views import ANATOMY_ZOOM, FlatView, View

# Each contrast adds a map for every arm to the size of the page.
MOST_CONTRASTS_IN_VIEWER = 2


class Shown(NamedTuple):
    """The parcels that the viewer shows.

    Attributes
    ----------
    labels : (n_nodes,)
        Each node's row of the `legend`.
    legend
        The parcels' names and colours.
    networks
        Each parcel's network, where there are any.
    positions : (n_nodes, 3)
        In mm.
    """

    labels: np.ndarray
    legend: LabelTable
    networks: list[str | None] | None
    positions: np.ndarray


def _packed(values: np.ndarray, dtype: str) -> str:
    """Return an array of any shape as text: cast to `dtype`, in C order, gzipped, in base 64."""
    content = values.astype(dtype).tobytes()
    # Without a time stamp, the same values always give the same bytes.
    compressed = gzip.compress(content, compresslevel=4, mtime=0)
    return base64.b64encode(compressed).decode()


def _describe(view: View) -> dict[str, Any]:
    # Neighbouring cells have near node numbers, so their differences compress well.
    steps = np.diff(view.nodes.ravel(), prepend=0)
    fields: dict[str, Any] = {"shape": view.nodes.shape, "steps": _packed(steps, "<i4")}
    if isinstance(view, FlatView):
        fields["title"] = view.title
        fields["light"] = _packed(255 * view.light, "u1")
        return fields
    if view.anatomy is not None:
        # Sixty-four grey levels look the same as 256, and compress to half the size.
        fields["anatomy"] = _packed(4 * np.round(63 * view.anatomy), "u1")
        fields["zoom"] = ANATOMY_ZOOM
    fields["axes"] = view.axes()
    fields["size"] = view.voxel_size.tolist()
    fields["corner"] = view.corner.tolist()
    return fields


def viewer_data(
    views: list[View], shown: Shown, agreement: np.ndarray | None, z_maps: Mapping[str, np.ndarray]
) -> bytes:
    """Return the viewer's JSON.

    Parameters
    ----------
    views
        What `views_of` returns.
    shown
        The parcels.
    agreement : (n_nodes,) or None
        The Dice of each node's parcels in the two halves. It is stored in whole per cent.
    z_maps
        Arrays of shape (n_nodes,), by their names in the menu. They are stored in tenths.
    """
    legend = shown.legend
    millimetres = np.round(np.nan_to_num(shown.positions))
    packed_agreement = None
    if agreement is not None:
        packed_agreement = _packed(np.round(100 * agreement), "u1")
    content = {
        "views": [_describe(view) for view in views],
        "labels": _packed(shown.labels, "<i4"),
        "positions": _packed(millimetres.T, "<i2"),
        "agreement": packed_agreement,
        "names": legend.names,
        "networks": shown.networks,
        "colours": as_hex(legend.colours),
        "sizes": np.bincount(shown.labels, minlength=len(legend.names)).tolist(),
        "maps": {name: _packed(np.round(10 * z), "<i2") for name, z in z_maps.items()},
    }
    return json.dumps(content).encode()
