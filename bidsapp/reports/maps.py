"""Pictures of the brain, as PNG bytes at the resolution of print."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps

from bidsapp.glm.maps import StatMap
from bidsapp.images.grid import LabelTable
from bidsapp.reports.plates import Scale, plate
from bidsapp.reports.views import Picture

# More would make a page that nobody reads, and a slow one.
MOST_CONTRASTS_DRAWN, MOST_PEOPLE_DRAWN = 8, 11
_SHARES = {
    "stability": "share of samples that agree",
    "variability": "share of pairs of people who differ",
    "agreement": "Dice of the halves' parcels",
}


def parcels(picture: Picture, labels: np.ndarray, legend: LabelTable) -> bytes:
    colours = legend.colours[labels]
    images = {"": picture.paint(colours, labels, 0.65 if picture.has_anatomy else 1.0)}
    if picture.has_anatomy:
        images["outlines"] = picture.paint(colours, labels, 0.0, ink=(0.9, 0.4, 0.0))
    return plate(picture, images, legend)


def shares(picture: Picture, labels: np.ndarray, values: np.ndarray, name: str) -> bytes:
    """Show a value from 0 to 1 for each node."""
    painted = picture.paint(colormaps["viridis"](values), labels)
    return plate(picture, {"": painted}, Scale("viridis", 0, 1, _SHARES[name]))


def counts(picture: Picture, labels: np.ndarray, values: np.ndarray, words: str) -> bytes:
    """Show a number of edges for each node, and leave those with none unpainted."""
    most = max(values.max(), 1)
    painted = picture.paint(colormaps["YlOrRd"](values / most), labels, 1.0 * (values > 0))
    return plate(picture, {words: painted}, Scale("YlOrRd", 0, most, "number of edges"))


def topography(picture: Picture, z: np.ndarray, passes: np.ndarray) -> bytes:
    """Show the nodes whose parcel differs, and more faintly those that do not pass."""
    limit = max(float(np.ceil(z.max())), 4)
    opacity = np.where(passes, 1, 0.7 * (z / limit) ** 2)
    painted = picture.paint(colormaps["YlOrRd"](z / limit), np.where(passes, 0, -1), opacity)
    title = f"outlined: the {passes.sum():,} nodes that pass"
    return plate(picture, {title: painted}, Scale("YlOrRd", 0, limit, "z score"))


def montage(picture: Picture, labels: Mapping[str, np.ndarray], legend: LabelTable) -> bytes:
    """Show several maps of the same parcels under their titles. A label of -1 is unpainted."""
    images = {
        title: picture.paint(legend.colours[own], own, own >= 0) for title, own in labels.items()
    }
    return plate(picture, images, legend)


def arms(picture: Picture, maps: Mapping[str, StatMap]) -> bytes:
    """Show each arm's z on one scale, ever fainter below its threshold."""
    limit = max(
        max(float(np.percentile(np.abs(one.z), 99.9)), min(one.chosen_threshold, 8))
        for one in maps.values()
    )
    images = {}
    for arm, one in maps.items():
        threshold, significant = one.chosen_threshold, one.significant
        opacity = np.where(significant, 1, 0.7 * np.minimum(np.abs(one.z) / threshold, 1) ** 3)
        colours = colormaps["RdYlBu_r"](0.5 + one.z / (2 * limit))
        images[f"{arm}: {significant.sum():,} past z = {threshold:.1f}"] = picture.paint(
            colours, np.where(significant, 0, -1), opacity
        )
    return plate(picture, images, Scale("RdYlBu_r", -limit, limit, "z score"))
