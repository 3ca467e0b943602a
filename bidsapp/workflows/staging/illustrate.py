"""Staging the figures of one result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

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

# The pictures of a contrast are cut through this many of its highest peaks.
_N_PEAKS_CUT = 3
# `--outputs essential` leaves out the figures whose names begin so.
_DIAGNOSTICS = ("dice", "scales", "sizes", "stability", "traces")


@dataclass(frozen=True, kw_only=True)
class Illustrated:
    """What there is to draw. Figures of what a result lacks are left out.

    Attributes
    ----------
    nodes, parcels
        Those of the result.
    anatomy
        The background of the pictures, if there is one.
    connectome : (n_parcels, n_parcels) array
        Correlations between the parcels.
    traces : dict of (n_chains, n_sweeps) arrays
        The course of the chains, by the name of the quantity.
    maps
        The GLM's maps, by contrast and arm.
    dice, scales
        The overlap of the halves' activation, and the held-out DCBC at other numbers of parcels.
    design
        A design matrix, volumes × regressors.
    variability, agreement : (n_nodes,) arrays
        How often participants differ on each node's parcel, and how well the halves agree on it.
    people : dict of (n_nodes,) arrays
        Some participants' own labels, by the title of their picture.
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
    """Return the nodes to cut through: the leading arm's highest peaks, or else its best node."""
    stat_map = by_arm[leading_arm(by_arm)]
    highest = clusters(stat_map, graph)[:_N_PEAKS_CUT]
    if highest:
        return [peak for peak, _ in highest]
    evidence = stat_map.test.evidence(stat_map.z)
    return [int(np.argmax(evidence))]


def draw_maps(views: list[View], by_contrast: Maps, graph: Graph) -> dict[str, bytes]:
    """Draw the arms of each of the first few contrasts.

    Parameters
    ----------
    views
        As `views_of` returns them for the maps' nodes.
    by_contrast
        The maps, by contrast and arm.
    graph
        The nodes' neighbours, for finding the clusters whose peaks are shown.

    Returns
    -------
    dict
        The content of a PNG file for each contrast, by the figure's name.
    """
    drawn = {}
    for label, by_arm in islice(by_contrast.items(), MOST_CONTRASTS_DRAWN):
        peaks = _peaks(by_arm, graph)
        drawn[f"arms{label}"] = maps.arms(Picture.of(views, peaks), by_arm)
    return drawn


def _viewer(result: Illustrated, views: list[View]) -> bytes:
    """Return the data of the page's interactive viewer."""
    z_maps = {}
    for label, by_arm in islice(result.maps.items(), MOST_CONTRASTS_IN_VIEWER):
        for arm, stat_map in by_arm.items():
            z_maps[f"{label}, {arm}"] = stat_map.z
    shown = Shown(
        labels=result.parcels.labels,
        legend=result.parcels.legend,
        networks=result.parcels.networks,
        positions=result.nodes.geometry.positions,
    )
    return viewer_data(views, shown, result.agreement, z_maps)


def _brains(result: Illustrated) -> dict[str, bytes]:
    """Draw the pictures of the brain, by name."""
    nodes = result.nodes
    parcels = result.parcels
    views = views_of(nodes.grid, nodes.sites, result.anatomy)
    picture = Picture.of(views)
    drawn = {"parcels": maps.parcels(picture, parcels.labels, parcels.legend)}
    node_maps = {
        "stability": parcels.stability,
        "variability": result.variability,
        "agreement": result.agreement,
    }
    for name, values in node_maps.items():
        if values is not None:
            drawn[name] = maps.shares(picture, parcels.labels, values, name)
    if result.people:
        everyone = {"the group": parcels.labels, **result.people}
        drawn["people"] = maps.montage(Picture.small(views), everyone, parcels.legend)
    drawn["viewer"] = _viewer(result, views)
    return drawn | draw_maps(views, result.maps, nodes.graph)


def _charts(result: Illustrated) -> dict[str, Figure]:
    """Draw the figures that show no brain, by name."""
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
        n_parcels = len(np.unique(parcels.labels))
        drawn["scales"] = figures.scales(result.scales, n_parcels)
    contrasts = list(dict.fromkeys(row.contrast for row in result.dice))
    for label in contrasts[:MOST_CONTRASTS_DRAWN]:
        rows = [row for row in result.dice if row.contrast == label]
        drawn[f"dice{label}"] = figures.dice_curves(rows)
    return drawn


def _files_of(drawn: Mapping[str, Drawing], products: StagedOutputs) -> dict[str, dict[str, bytes]]:
    """Return each figure's content by extension. Only one thread at a time may render charts."""
    files = {}
    for name, drawing in drawn.items():
        if isinstance(drawing, Figure):
            files[name] = figures.chart_files(drawing, with_svg=not products.only_essential)
        elif name == "viewer":
            files[name] = {".txt": drawing}
        else:
            files[name] = {".png": drawing}
    return files


def _staged(products: StagedOutputs, files: Mapping[str, Mapping[str, bytes]]) -> dict[str, str]:
    paths = {}
    for name, by_extension in files.items():
        for extension, content in by_extension.items():
            key = f"{name}.svg" if extension == ".svg" else name
            paths[key] = products.figure(name, content, extension)
    return paths


def stage_figures(products: StagedOutputs, drawn: Mapping[str, Drawing]) -> dict[str, str]:
    """Stage the figures `drawn` among the `products`, and return their files by the same names.

    A chart's version for print is under its name and `.svg`.
    """
    return _staged(products, _files_of(drawn, products))


def _without_diagnostics(drawn: Mapping[str, Drawing]) -> dict[str, Drawing]:
    return {name: drawing for name, drawing in drawn.items() if not name.startswith(_DIAGNOSTICS)}


def illustrate(products: StagedOutputs, result: Illustrated) -> dict[str, str]:
    """Draw a `result`, stage its figures among the `products`, and return their files by name.

    The brain's pictures and the charts are drawn side by side, in two threads.
    """

    def rendered(draw: Callable[[Illustrated], Mapping[str, Drawing]]) -> dict[str, dict]:
        drawn = draw(result)
        if products.only_essential:
            drawn = _without_diagnostics(drawn)
        return _files_of(drawn, products)

    brains, charts = runtime.map_threads(rendered, [_brains, _charts])
    return _staged(products, brains | charts)
