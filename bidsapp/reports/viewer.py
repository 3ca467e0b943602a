"""The data behind the interactive viewer (`templates/viewer.js`)."""

import base64
import gzip
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bidsapp.images.colours import as_hex
from bidsapp.images.grid import LabelTable
from bidsapp.reports.views import ANATOMY_ZOOM, FlatView, View

MOST_CONTRASTS_IN_VIEWER = 2


class Shown(NamedTuple):
    """Each node's row of the `legend` and its position in mm, and each parcel's network."""

    labels: np.ndarray
    legend: LabelTable
    networks: list[str | None] | None
    positions: np.ndarray


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(gzip.compress(values.astype(dtype).tobytes(), 4, mtime=0)).decode()


def _describe(view: View) -> dict[str, Any]:
    # Neighbouring cells have near node numbers, so their differences compress well.
    nodes: dict[str, Any] = {
        "shape": view.nodes.shape,
        "steps": _packed(np.diff(view.nodes.ravel(), prepend=0), "<i4"),
    }
    if isinstance(view, FlatView):
        return nodes | {"title": view.title, "light": _packed(255 * view.light, "u1")}
    if view.anatomy is not None:
        # Sixty-four grey levels look the same as 256, and compress to half the size.
        nodes |= {"anatomy": _packed(4 * np.round(63 * view.anatomy), "u1"), "zoom": ANATOMY_ZOOM}
    return nodes | {
        "axes": view.axes(),
        "size": view.voxel_size.tolist(),
        "corner": view.corner.tolist(),
    }


def viewer_data(
    views: list[View], shown: Shown, agreement: np.ndarray | None, z_maps: Mapping[str, np.ndarray]
) -> bytes:
    labels, legend = shown.labels, shown.legend
    millimetres = np.round(np.nan_to_num(shown.positions)).T
    content = {
        "views": [_describe(view) for view in views],
        "labels": _packed(labels, "<i4"),
        "positions": _packed(millimetres, "<i2"),
        "agreement": None if agreement is None else _packed(np.round(100 * agreement), "u1"),
        "names": legend.names,
        "networks": shown.networks,
        "colours": as_hex(legend.colours),
        "sizes": np.bincount(labels, minlength=len(legend.names)).tolist(),
        "maps": {name: _packed(np.round(10 * z), "<i2") for name, z in z_maps.items()},
    }
    return json.dumps(content).encode()
