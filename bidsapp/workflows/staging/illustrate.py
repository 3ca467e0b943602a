"""Staging the figures of one result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bidsapp import runtime
from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.glm.clusters import clusters
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.graph.adjacency import Graph
from bidsapp.images.anatomy import Anatomy
from bidsapp.reports import figures, maps
from bidsapp.reports.maps import MOST_CONTRASTS_DRAWN
from bidsapp.reports.viewer import MOST_CONTRASTS_IN_VIEWER, Shown, viewer_data
from bidsapp.reports.views import Picture, View, views_of
from bidsapp.results.records.tables import Boundaries, Dice
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import NamedParcels
from bidsapp.workflows.staging.statmaps import leading_arm

# A chart, or the content of a file.
Drawing = Figure | bytes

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
    for label, by_arm in list(result.maps.items())[:MOST_CONTRASTS_IN_VIEWER]:
        z_maps |= {f"{label}, {arm}": one.z for arm, one in by_arm.items()}
    shown = Shown(parcels.labels, parcels.legend, parcels.networks, nodes.geometry.positions)
    drawn["viewer"] = viewer_data(views, shown, result.agreement, z_maps)
    return drawn | draw_maps(views, result.maps, nodes.graph)


def _charts(result: Illustrated) -> dict[str, Figure]:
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


def _files_of(drawn: Mapping[str, Drawing], products: StagedOutputs) -> dict[str, dict[str, bytes]]:
    """Return each figure's content by extension. Only one thread at a time may render charts."""
    files = {}
    for name, one in drawn.items():
        if isinstance(one, Figure):
            files[name] = figures.chart_files(one, with_svg=not products.only_essential)
        else:
            files[name] = {".txt" if name == "viewer" else ".png": one}
    return files


def _staged(products: StagedOutputs, files: Mapping[str, Mapping[str, bytes]]) -> dict[str, str]:
    paths = {}
    for name, by_extension in files.items():
        for extension, content in by_extension.items():
            key = f"{name}.svg" if extension == ".svg" else name
            paths[key] = products.figure(name, content, extension)
    return paths


def stage_figures(products: StagedOutputs, drawn: Mapping[str, Drawing]) -> dict[str, str]:
    """Return the files by name. That of a chart's version for print ends in `.svg`."""
    return _staged(products, _files_of(drawn, products))


def illustrate(products: StagedOutputs, result: Illustrated) -> dict[str, str]:
    """Draw the brain's pictures and the charts side by side, and stage them as `stage_figures`."""

    def rendered(draw: Callable[[Illustrated], Mapping[str, Drawing]]) -> dict[str, dict]:
        drawn = draw(result)
        if products.only_essential:
            drawn = {name: one for name, one in drawn.items() if not name.startswith(_DIAGNOSTICS)}
        return _files_of(drawn, products)

    brains, charts = runtime.map_threads(rendered, [_brains, _charts])
    return _staged(products, brains | charts)
