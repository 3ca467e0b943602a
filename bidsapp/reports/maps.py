"""Maps painted on a `Picture` of the brain, as PNG bytes at the resolution of print."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps

from bidsapp.glm.maps import StatMap
from bidsapp.images.grid import LabelTable
from bidsapp.reports.plates import Scale, plate
from bidsapp.reports.views import Picture

# More of either would make a page that nobody reads, and a slow one.
MOST_CONTRASTS_DRAWN = 8
MOST_PEOPLE_DRAWN = 11

# The opacity of parcels that lets an anatomy show through.
_OPACITY_OVER_ANATOMY = 0.65
# Orange, which stands out on any grey of an anatomy.
_OUTLINE_COLOUR = (0.9, 0.4, 0.0)
# The most opacity of a node that does not pass, so that those that pass stand out.
_OPACITY_BELOW_THRESHOLD = 0.7
# The scale of a topography reaches at least this z, so that noise is not painted in full colour.
_LEAST_TOPOGRAPHY_LIMIT = 4
# The arms' scale reaches this percentile of |z|, so that a few peaks do not wash out the rest.
_SCALE_PERCENTILE = 99.9
# It also reaches each arm's threshold, but for the same reason only up to this z.
_HIGHEST_THRESHOLD_ON_SCALE = 8
_SHARE_UNITS = {
    "stability": "share of samples that agree",
    "variability": "share of pairs of people who differ",
    "agreement": "Dice of the halves' parcels",
}


def _outline_of(passes: np.ndarray) -> np.ndarray:
    """Return labels (n_nodes,) whose only borders are those of the flagged nodes."""
    return np.where(passes, 0, -1)


def parcels(picture: Picture, labels: np.ndarray, legend: LabelTable) -> bytes:
    """Show parcels in colour and, over an anatomy, also as outlines.

    `labels` (n_nodes,) has each node's row of the `legend`.
    """
    colours = legend.colours[labels]
    if picture.has_anatomy:
        images = {
            "": picture.paint(colours, labels, opacity=_OPACITY_OVER_ANATOMY),
            "outlines": picture.paint(colours, labels, opacity=0.0, ink=_OUTLINE_COLOUR),
        }
    else:
        images = {"": picture.paint(colours, labels)}
    return plate(picture, images, legend)


def shares(picture: Picture, labels: np.ndarray, values: np.ndarray, name: str) -> bytes:
    """Show a value from 0 to 1 for each node.

    Parameters
    ----------
    picture
        What to paint on.
    labels, values : (n_nodes,)
        The parcels to outline, and the values.
    name
        What the values are: `stability`, `variability` or `agreement`.
    """
    scale = Scale("viridis", low=0, high=1, unit=_SHARE_UNITS[name])
    painted = picture.paint(colormaps[scale.colours](values), labels)
    return plate(picture, {"": painted}, scale)


def counts(picture: Picture, labels: np.ndarray, values: np.ndarray, words: str) -> bytes:
    """Show a number of edges for each node, and leave those with none unpainted.

    Parameters
    ----------
    picture
        What to paint on.
    labels, values : (n_nodes,)
        The parcels to outline, and the numbers.
    words
        The title.
    """
    scale = Scale("YlOrRd", low=0, high=max(values.max(), 1), unit="number of edges")
    colours = colormaps[scale.colours](values / scale.high)
    painted = picture.paint(colours, labels, opacity=values > 0)
    return plate(picture, {words: painted}, scale)


def topography(picture: Picture, z: np.ndarray, passes: np.ndarray) -> bytes:
    """Show the nodes whose parcel differs, and more faintly those that do not pass.

    `z` has each node's z score, and `passes` flags the significant ones; both are (n_nodes,).
    """
    limit = max(float(np.ceil(z.max())), _LEAST_TOPOGRAPHY_LIMIT)
    scale = Scale("YlOrRd", low=0, high=limit, unit="z score")
    colours = colormaps[scale.colours](z / limit)
    opacity = np.where(passes, 1, _OPACITY_BELOW_THRESHOLD * (z / limit) ** 2)
    painted = picture.paint(colours, _outline_of(passes), opacity)
    title = f"outlined: the {passes.sum():,} nodes that pass"
    return plate(picture, {title: painted}, scale)


def montage(picture: Picture, labels: Mapping[str, np.ndarray], legend: LabelTable) -> bytes:
    """Show several maps of the same parcels.

    `labels` has arrays (n_nodes,) by title: each node's row of the `legend`, or -1 for unpainted.
    """
    images = {}
    for title, rows in labels.items():
        images[title] = picture.paint(legend.colours[rows], outlined=rows, opacity=rows >= 0)
    return plate(picture, images, legend)


def _z_limit(stat_map: StatMap) -> float:
    """Return how far a colour scale must reach for this map."""
    nearly_largest = float(np.percentile(np.abs(stat_map.z), _SCALE_PERCENTILE))
    threshold = min(stat_map.chosen_threshold, _HIGHEST_THRESHOLD_ON_SCALE)
    return max(nearly_largest, threshold)


def arms(picture: Picture, maps: Mapping[str, StatMap]) -> bytes:
    """Show one contrast's `maps`, by arm, on one scale of z, ever fainter below the threshold."""
    limit = max(_z_limit(stat_map) for stat_map in maps.values())
    scale = Scale("RdYlBu_r", low=-limit, high=limit, unit="z score")
    images = {}
    for arm, stat_map in maps.items():
        threshold = stat_map.chosen_threshold
        passes = stat_map.significant
        share_of_threshold = np.minimum(np.abs(stat_map.z) / threshold, 1)
        opacity = np.where(passes, 1, _OPACITY_BELOW_THRESHOLD * share_of_threshold**3)
        # A colour map takes values from 0 to 1.
        colours = colormaps[scale.colours](0.5 + stat_map.z / (2 * limit))
        title = f"{arm}: {passes.sum():,} past z = {threshold:.1f}"
        images[title] = picture.paint(colours, _outline_of(passes), opacity)
    return plate(picture, images, scale)
