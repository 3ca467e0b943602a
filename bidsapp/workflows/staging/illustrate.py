"""Staging the figures of one result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import call

import numpy as np
import pandas as pd

from bidsapp import runtime
from bidsapp.bids.outputs.products import Products
from bidsapp.glm.clusters import clusters
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.graph.adjacency import Graph
from bidsapp.images.anatomy import Anatomy
from bidsapp.reports import figures, maps
from bidsapp.reports.viewer import viewer_data
from bidsapp.reports.views import Picture, View, views_of
from bidsapp.results.records.tables import Boundaries, Dice
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import NamedParcels
from bidsapp.workflows.staging.statmaps import leading_arm

# More would make a page that nobody reads, and a slow one.
MOST_CONTRASTS_DRAWN = 8
_MOST_CONTRASTS_IN_VIEWER = 2
_N_PEAKS_CUT = 3
_DIAGNOSTICS = ("dice", "scales", "sizes", "stability", "traces")


@dataclass(frozen=True, kw_only=True)
class Illustrated:
    """What there is to draw.

    `variability` and `agreement` have a value for each node, and `people` each one's labels.
    """

    nodes: Nodes
    parcels: NamedParcels
    anatomy: Anatomy | None
    connectome: np.ndarray | None
    traces: Mapping[str, np.ndarray]
    maps: Maps
    dice: Sequence[Dice]
    scales: Sequence[Boundaries] = ()
    design: pd.DataFrame | None = None
    variability: np.ndarray | None = None
    agreement: np.ndarray | None = None
    people: Mapping[str, np.ndarray] = field(default_factory=dict)


def _peaks(by_arm: dict[str, StatMap], graph: Graph) -> list[int]:
    one = by_arm[leading_arm(by_arm)]
    peaks = [peak for peak, _ in clusters(one, graph)[:_N_PEAKS_CUT]]
    return peaks or [int(np.argmax(one.test.evidence(one.z)))]


def draw_maps(views: list[View], by_contrast: Maps, graph: Graph) -> dict[str, bytes]:
    return {
        f"arms{label}": maps.arms(Picture.of(views, _peaks(by_arm, graph)), by_arm)
        for label, by_arm in list(by_contrast.items())[:MOST_CONTRASTS_DRAWN]
    }


def _brains(result: Illustrated) -> dict[str, bytes]:
    nodes, parcels = result.nodes, result.parcels
    views = views_of(nodes.grid, nodes.sites, result.anatomy)
    picture = Picture.of(views)
    drawn = {"parcels": maps.parcels(picture, parcels.labels, parcels.legend)}
    for name, values in (
        ("stability", parcels.stability),
        ("variability", result.variability),
        ("agreement", result.agreement),
    ):
        if values is not None:
            drawn[name] = maps.shares(picture, parcels.labels, values, name)
    if result.people:
        everyone = {"the group": parcels.labels, **result.people}
        drawn["people"] = maps.montage(Picture.small(views), everyone, parcels.legend)
    z_maps: dict[str, np.ndarray] = {}
    for label, by_arm in list(result.maps.items())[:_MOST_CONTRASTS_IN_VIEWER]:
        z_maps |= {f"{label}, {arm}": one.z for arm, one in by_arm.items()}
    drawn["viewer"] = viewer_data(views, parcels.labels, result.agreement, parcels.legend, z_maps)
    return drawn | draw_maps(views, result.maps, nodes.graph)


def _charts(result: Illustrated) -> dict[str, bytes]:
    parcels = result.parcels
    drawn = {"sizes": figures.sizes(parcels.labels)}
    if result.traces:
        drawn["traces"] = figures.traces(result.traces)
    if result.connectome is not None and len(result.connectome) > 1:
        order = figures.Order.of(result.connectome, parcels.names, parcels.networks)
        drawn["connectivity"] = figures.connectivity(result.connectome, order)
    if result.design is not None:
        drawn["design"] = figures.design(result.design)
    if result.scales:
        drawn["scales"] = figures.scales(result.scales, len(np.unique(parcels.labels)))
    contrasts = list(dict.fromkeys(row.contrast for row in result.dice))
    for label in contrasts[:MOST_CONTRASTS_DRAWN]:
        rows = [row for row in result.dice if row.contrast == label]
        drawn[f"dice{label}"] = figures.dice_curves(rows)
    return drawn


def illustrate(products: Products, result: Illustrated) -> dict[str, str]:
    """Draw what there is to draw, and return the files by name."""
    # Only the charts are matplotlib's figures, which one thread must draw.
    brains, charts = runtime.map_threads(call, [partial(_brains, result), partial(_charts, result)])
    return {
        name: products.figure(name, content, ".txt" if name == "viewer" else ".png")
        for name, content in (brains | charts).items()
        if not (products.only_essential and name.startswith(_DIAGNOSTICS))
    }
