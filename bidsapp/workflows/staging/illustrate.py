"""Staging the figures of one result."""

from dataclasses import dataclass
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bidsapp import runtime
from bidsapp.bids.outputs.products import Products
from bidsapp.glm.clusters import clusters
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.graph.adjacency import Graph
from bidsapp.images.anatomy import Anatomy
from bidsapp.images.grid import LabelTable
from bidsapp.reports import figures, maps
from bidsapp.reports.viewer import viewer_data
from bidsapp.reports.views import Picture, View, views_of
from bidsapp.workflows.staging.statmaps import leading_arm

# More would make a page that nobody reads, and a slow one.
MOST_CONTRASTS_DRAWN = 8
_N_PEAKS_CUT = 3
_DIAGNOSTICS = ("dice", "scales", "sizes", "stability", "traces")


@dataclass(frozen=True)
class Illustrated:
    """What there is to draw. `networks` has one for each parcel, if they are known."""

    labels: np.ndarray
    stability: np.ndarray
    legend: LabelTable
    graph: Graph
    anatomy: Anatomy | None
    connectome: np.ndarray | None
    networks: list[str | None] | None
    traces: dict[str, np.ndarray]
    maps: Maps
    design: pd.DataFrame | None = None
    variability: np.ndarray | None = None
    agreement: np.ndarray | None = None


def _peaks(by_arm: dict[str, StatMap], graph: Graph) -> list[int]:
    one = by_arm[leading_arm(by_arm)]
    peaks = [peak for peak, _ in clusters(one, graph)[:_N_PEAKS_CUT]]
    return peaks or [int(np.argmax(one.test.evidence(one.z)))]


def draw_maps(views: list[View], by_contrast: Maps, graph: Graph) -> dict[str, bytes]:
    return {
        f"arms{label}": maps.arms(Picture.of(views, _peaks(by_arm, graph)), by_arm)
        for label, by_arm in list(by_contrast.items())[:MOST_CONTRASTS_DRAWN]
    }


def _brains(products: Products, result: Illustrated) -> dict[str, bytes]:
    views, labels = views_of(products.grid, products.sites, result.anatomy), result.labels
    picture, shown = Picture.of(views), result.maps
    drawn = {"parcels": maps.parcels(picture, labels, result.legend.colours)}
    for name in ("stability", "variability", "agreement"):
        if (values := getattr(result, name)) is not None:
            drawn[name] = maps.shares(picture, labels, values, name)
    first_maps = {
        f"{label}, {arm}": one.z for label in list(shown)[:2] for arm, one in shown[label].items()
    }
    drawn["viewer"] = viewer_data(views, labels, result.agreement, result.legend, first_maps)
    return drawn | draw_maps(views, shown, result.graph)


def _charts(result: Illustrated, summary: dict[str, Any]) -> dict[str, bytes]:
    drawn, dice = {"sizes": figures.sizes(result.labels)}, summary.get("dice", [])
    if result.traces:
        drawn["traces"] = figures.traces(result.traces)
    if result.connectome is not None and len(result.connectome) > 1:
        order = figures.Order.of(result.connectome, result.legend.names, result.networks)
        drawn["connectivity"] = figures.connectivity(result.connectome, order)
    if result.design is not None:
        drawn["design"] = figures.design(result.design)
    if "scales" in summary:
        drawn["scales"] = figures.scales(summary["scales"], summary["n_parcels"])
    for label in list(dict.fromkeys(row["contrast"] for row in dice))[:MOST_CONTRASTS_DRAWN]:
        drawn[f"dice{label}"] = figures.dice_curves(
            [row for row in dice if row["contrast"] == label]
        )
    return drawn


def illustrate(products: Products, result: Illustrated, summary: dict[str, Any]) -> dict[str, Path]:
    """Draw what there is to draw, and return the files by name."""
    # Only the charts are matplotlib's figures, which one thread must draw.
    painters = partial(_brains, products, result), partial(_charts, result, summary)
    brains, charts = runtime.map_threads(call, painters)
    return {
        name: products.figure(name, content, ".txt" if name == "viewer" else ".png")
        for name, content in (brains | charts).items()
        if not (products.only_essential and name.startswith(_DIAGNOSTICS))
    }
