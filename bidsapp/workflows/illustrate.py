"""Staging the figures of one result."""

from pathlib import Path

import numpy as np

from bidsapp.bids.outputs.products import Products
from bidsapp.images.grid import LabelTable
from bidsapp.reports import figures
from bidsapp.reports.viewer import viewer_data
from bidsapp.reports.views import Picture, views_of
from bidsapp.workflows.participant.activation import Maps

MOST_CONTRASTS_DRAWN = 8


def illustrate(
    products: Products,
    labels: np.ndarray,
    stability: np.ndarray,
    legend: LabelTable,
    timecourses: np.ndarray | None,
    traces: dict[str, np.ndarray],
    maps: Maps,
    dice: list[dict],
) -> dict[str, Path]:
    """Draw what there is to draw, and return the files by name."""
    views = views_of(products.grid, products.sites)
    picture = Picture.of(views)
    drawn = {
        "parcels": figures.parcels(picture, labels, legend.colours),
        "stability": figures.stability_map(picture, labels, stability),
    }
    if traces:
        drawn["traces"] = figures.traces(traces)
    if timecourses is not None and len(timecourses) > 1:
        drawn["connectivity"] = figures.connectivity(timecourses)
    shown = dict(list(maps.items())[:MOST_CONTRASTS_DRAWN])
    for label, by_arm in shown.items():
        drawn[f"arms{label}"] = figures.arms(picture, by_arm)
    for label in list(dict.fromkeys(row["contrast"] for row in dice))[:MOST_CONTRASTS_DRAWN]:
        drawn[f"dice{label}"] = figures.dice_curves(
            [row for row in dice if row["contrast"] == label]
        )
    paths = {name: products.figure(name, content) for name, content in drawn.items()}
    first_maps = {
        f"{label}, {arm}": one.z for label in list(shown)[:2] for arm, one in shown[label].items()
    }
    content = viewer_data(views, labels, stability, legend, first_maps)
    return paths | {"viewer": products.figure("viewer", content, ".txt")}
