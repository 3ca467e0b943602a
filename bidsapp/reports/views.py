"""Slices and surface projections as arrays of node numbers, so that any map is drawn by look-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import nibabel as nib
import numpy as np

from bidsapp.images.anatomy import Anatomy
from bidsapp.images.grid import Grid
from bidsapp.images.structures import Vertices, Voxels
from bidsapp.reports.projection import project

# In place of a node: the background, and a vertex that is not analysed. As indices, they pick the
# two entries that are appended to an array by node.
OUTSIDE = -2
NO_DATA = -1
# The anatomy is sampled this many times along each axis of a voxel, to show finer detail.
ANATOMY_ZOOM = 2

# In voxels: how much anatomy is shown around the nodes.
_MARGIN = 3
# In pixels. Five slices of this size fill the width of a page in print.
_TILE_SIZE = 460
# In pixels, so that a thin slab stays visible.
_SHORTEST_SIDE = 8
# In pixels. A narrower view leaves no room for its caption between L and R.
_NARROWEST_TILE = 210
# In pixels, between views.
_GAP = 16
# A single cut has this share of the nodes before it. Half would run between the hemispheres.
_OFF_CENTRE = 0.4
# The grey level beneath nodes where there is no anatomy, which sets them off from the page.
_PLAIN_GREY = 0.8
# An outline is this blend of the colour beneath and of the ink, so that both can be seen.
_UNDER_OUTLINE = 0.45
_INK_IN_OUTLINE = 0.55


@dataclass(frozen=True)
class FlatView:
    """One slice, or one side of a hemisphere.

    Attributes
    ----------
    title
        Its caption.
    nodes : (n_rows, n_columns)
        The node at each pixel, or `OUTSIDE` or `NO_DATA`.
    light : (n_rows, n_columns)
        The shading: a factor up to 1 on each pixel's colour.
    beneath : (n_rows, n_columns) or None
        The anatomy's grey level, from 0 to 1.
    has_sides
        Whether the brain's left is on the view's left, and its right on the right.
    """

    title: str
    nodes: np.ndarray
    light: np.ndarray
    beneath: np.ndarray | None = None
    has_sides: bool = False

    def halved(self) -> "FlatView":
        """Keep every second row and column."""
        beneath = self.beneath
        if beneath is not None:
            beneath = beneath[::2, ::2]
        return replace(
            self, nodes=self.nodes[::2, ::2], light=self.light[::2, ::2], beneath=beneath
        )


def _slice_image(volume: np.ndarray, axis: int, index: int, shape: tuple[int, int]) -> np.ndarray:
    """Cut a 3-D array, with the last remaining axis upwards, and stretch it to `shape` pixels."""
    plane = np.take(volume, index, axis).T[::-1]
    n_rows, n_columns = shape
    rows = np.arange(n_rows) * plane.shape[0] // n_rows
    columns = np.arange(n_columns) * plane.shape[1] // n_columns
    return plane[rows][:, columns]


@dataclass(frozen=True)
class VolumeView:
    """The box around the nodes, in RAS order.

    Attributes
    ----------
    nodes : (n_x, n_y, n_z)
        The node at each voxel, or `OUTSIDE`.
    voxel_size, corner : (3,)
        The size of a voxel and the position of the first one, in mm.
    anatomy
        Grey levels from 0 to 1 in the same box, `ANATOMY_ZOOM` times as fine; or None.
    """

    nodes: np.ndarray
    voxel_size: np.ndarray
    corner: np.ndarray
    anatomy: np.ndarray | None = None

    def axes(self) -> list[int]:
        """Return the axes whose slices are pictures rather than lines; else the shortest one."""
        shape = np.array(self.nodes.shape)
        axes = [axis for axis in range(3) if np.delete(shape, axis).min() > 1]
        return axes or [int(shape.argmin())]

    def slice(self, axis: int, index: int) -> FlatView:
        """Cut across `axis` at the voxel `index`. All slices of a volume have the same scale."""
        box_mm = self.voxel_size * self.nodes.shape
        pixels_per_mm = _TILE_SIZE / np.max(box_mm)
        width_mm, height_mm = np.delete(box_mm, axis)
        n_rows = max(int(height_mm * pixels_per_mm), _SHORTEST_SIDE)
        n_columns = max(int(width_mm * pixels_per_mm), _SHORTEST_SIDE)
        shape = n_rows, n_columns
        beneath = None
        if self.anatomy is not None:
            beneath = _slice_image(self.anatomy, axis, ANATOMY_ZOOM * index, shape)
        position = self.corner[axis] + index * self.voxel_size[axis]
        return FlatView(
            title=f"{'xyz'[axis]} = {position:.0f}",
            nodes=_slice_image(self.nodes, axis, index, shape),
            light=np.ones(shape),
            beneath=beneath,
            has_sides=axis != 0,
        )

    def slices(self, n_main: int) -> list[FlatView]:
        """Cut the last axis up to `n_main` times, evenly by number of nodes; the others once."""
        *other_axes, main_axis = self.axes()
        indices_by_axis = np.nonzero(self.nodes >= 0)
        shares = (np.arange(n_main) + 0.5) / n_main
        levels = np.quantile(indices_by_axis[main_axis], shares, method="nearest")
        views = [self.slice(main_axis, int(level)) for level in np.unique(levels)]
        for axis in other_axes:
            level = np.quantile(indices_by_axis[axis], _OFF_CENTRE, method="nearest")
            views.append(self.slice(axis, int(level)))
        return views

    def through(self, nodes: Sequence[int]) -> list[FlatView]:
        """Cut every axis through the first node, and the last axis through each of the others.

        Nodes that are not in this volume are passed over.
        """
        voxels = []
        for node in nodes:
            matches = np.argwhere(self.nodes == node)
            if len(matches):
                voxels.append(matches[0])
        if not voxels:
            return []
        axes = self.axes()
        cuts = [(axis, voxels[0][axis]) for axis in axes]
        cuts += [(axes[-1], voxel[axes[-1]]) for voxel in voxels[1:]]
        return [self.slice(axis, int(index)) for axis, index in dict.fromkeys(cuts)]


View = FlatView | VolumeView


def _surface_views(part: Vertices, subset: np.ndarray, first_node: int) -> list[FlatView]:
    """Show both sides of a hemisphere, whose sites `subset` are the nodes from `first_node` on."""
    node_of_vertex = np.full(part.n_vertices + 1, NO_DATA, np.int32)
    node_of_vertex[part.flat(subset)] = first_node + np.arange(len(subset))
    # The pixels beside the surface have the vertex -1.
    node_of_vertex[-1] = OUTSIDE
    outwards = 1 if part.hemi == "R" else -1
    hemisphere = "left" if part.hemi == "L" else "right"
    views = []
    for name, side in (("lateral", outwards), ("medial", -outwards)):
        vertex, light = project(part.mesh, side)
        views.append(FlatView(f"{hemisphere} {name}", nodes=node_of_vertex[vertex], light=light))
    return views


def _volume_view(volume: np.ndarray, affine: np.ndarray, anatomy: Anatomy | None) -> VolumeView:
    """Crop a 3-D array of node numbers to its nodes, and flip the axes that run against RAS."""
    margin = _MARGIN if anatomy else 0
    voxels = np.argwhere(volume >= 0)
    first = np.maximum(voxels.min(axis=0) - margin, 0)
    last = np.minimum(voxels.max(axis=0) + margin, np.array(volume.shape) - 1)
    box = volume[first[0] : last[0] + 1, first[1] : last[1] + 1, first[2] : last[2] + 1]

    # Each column is the step in mm along one axis of the array.
    steps = affine[:3, :3]
    is_reversed = np.diag(steps) < 0
    box = np.flip(box, tuple(np.flatnonzero(is_reversed).tolist()))
    corner = steps @ np.where(is_reversed, last, first) + affine[:3, 3]

    beneath = None
    if anatomy:
        fine_steps = steps * np.where(is_reversed, -1, 1) / ANATOMY_ZOOM
        # The samples within a voxel are centred on it.
        fine_corner = corner - fine_steps.sum(axis=1) * (ANATOMY_ZOOM - 1) / 2
        fine_affine = nib.affines.from_matvec(fine_steps, fine_corner)
        beneath = anatomy.on_grid(ANATOMY_ZOOM * np.array(box.shape), fine_affine)
    voxel_size = np.linalg.norm(steps, axis=0)
    return VolumeView(nodes=box, voxel_size=voxel_size, corner=corner, anatomy=beneath)


def views_of(grid: Grid, sites: np.ndarray, anatomy: Anatomy | None = None) -> list[View]:
    """Return two views of each hemisphere, and one volume that holds all the voxels.

    Parameters
    ----------
    grid
        The image's grid, with a mesh for each hemisphere.
    sites : (n_nodes,)
        Each node's site, in rising order.
    anatomy
        What to show beneath the voxels.
    """
    views: list[View] = []
    volume = None
    affine = np.eye(4)
    for part, rows, subset in grid.split(sites):
        if not isinstance(part, Voxels):
            views += _surface_views(part, subset, rows.start)
            continue
        if volume is None:
            volume = np.full(part.shape, OUTSIDE, np.int32)
        volume.flat[part.flat(subset)] = np.arange(rows.start, rows.stop)
        affine = part.affine
    if volume is not None:
        views.append(_volume_view(volume, affine, anatomy))
    return views


class Tile(NamedTuple):
    """The columns of a picture that one view fills, and its caption."""

    left: int
    right: int
    title: str
    has_sides: bool


@dataclass(frozen=True)
class Picture:
    """Views side by side, ready to be painted with any map.

    Attributes
    ----------
    nodes, light, beneath : (n_rows, n_columns)
        As in a `FlatView`.
    tiles
        Where each view lies.
    has_anatomy
        Whether any view has an anatomy beneath it.
    """

    nodes: np.ndarray
    light: np.ndarray
    beneath: np.ndarray
    tiles: list[Tile]
    has_anatomy: bool

    @classmethod
    def of(cls, views: list[View], peaks: Sequence[int] = ()) -> "Picture":
        """Show all `views`. A volume is cut through those of the nodes `peaks` that it holds."""
        # Beside surfaces there is room for fewer slices.
        n_main = 3 if len(views) == 1 else 1
        flat: list[FlatView] = []
        for view in views:
            if isinstance(view, FlatView):
                flat.append(view)
            else:
                flat += view.through(peaks) or view.slices(n_main)
        return cls._side_by_side(flat)

    @classmethod
    def small(cls, views: list[View]) -> "Picture":
        """Show the first hemisphere of `views`, or else two slices, at half the size."""
        if isinstance(views[0], VolumeView):
            flat = views[0].slices(1)[:2]
        else:
            flat = [view for view in views[:2] if isinstance(view, FlatView)]
        return cls._side_by_side([view.halved() for view in flat])

    @classmethod
    def _side_by_side(cls, views: list[FlatView]) -> "Picture":
        has_anatomy = any(view.beneath is not None for view in views)
        widths = [max(view.nodes.shape[1], _NARROWEST_TILE) for view in views]
        height = max(len(view.nodes) for view in views)
        shape = height, sum(widths) + _GAP * (len(views) - 1)
        nodes = np.full(shape, OUTSIDE, np.int32)
        light = np.ones(shape, np.float32)
        # The background is black around an anatomy, and otherwise white.
        beneath = np.full(shape, 0 if has_anatomy else 1, np.float32)
        tiles = []
        start = 0
        for view, width in zip(views, widths, strict=True):
            n_rows, n_columns = view.nodes.shape
            top = (height - n_rows) // 2
            left = start + (width - n_columns) // 2
            area = np.s_[top : top + n_rows, left : left + n_columns]
            nodes[area] = view.nodes
            light[area] = view.light
            if view.beneath is None:
                beneath[area] = np.where(view.nodes == OUTSIDE, 1, _PLAIN_GREY)
            else:
                beneath[area] = view.beneath
            tiles.append(Tile(start, start + width, view.title, view.has_sides))
            start += width + _GAP
        return cls(nodes=nodes, light=light, beneath=beneath, tiles=tiles, has_anatomy=has_anatomy)

    def borders(self, labels: np.ndarray) -> np.ndarray:
        """Flag the pixels between different `labels` (n_nodes,). Those without a node have -1."""
        by_pixel = np.r_[labels, -1, -1].take(self.nodes)
        border = np.zeros(by_pixel.shape, bool)
        # Comparing pixels two apart makes lines two pixels wide.
        border[1:-1] |= by_pixel[2:] != by_pixel[:-2]
        border[:, 1:-1] |= by_pixel[:, 2:] != by_pixel[:, :-2]
        return border

    def paint(
        self,
        colours: np.ndarray,
        outlined: np.ndarray,
        opacity: np.ndarray | float = 1.0,
        ink: float | tuple = 0.0,
    ) -> np.ndarray:
        """Colour the nodes over what lies beneath, and return (n_rows, n_columns, 3) RGB bytes.

        Parameters
        ----------
        colours : (n_nodes, 3) or (n_nodes, 4)
            RGB from 0 to 1. A fourth column is ignored.
        outlined : (n_nodes,)
            Labels whose borders are drawn. The label -1 merges with the background.
        opacity : (n_nodes,) or float
            From 0 to 1.
        ink
            The grey level or the RGB colour of the outlines.
        """
        n_nodes = len(colours)
        # The last two columns, for `OUTSIDE` and `NO_DATA`, stay transparent.
        alpha = np.zeros(n_nodes + 2, np.float32)
        alpha[:n_nodes] = opacity
        rgb = np.zeros((3, n_nodes + 2), np.float32)
        rgb[:, :n_nodes] = colours[:, :3].T

        # Flat arrays of one colour at a time are several times quicker than RGB pixels.
        nodes = self.nodes.ravel().astype(np.intp)
        showing_through = self.beneath.ravel() * (1 - alpha).take(nodes)
        border = np.flatnonzero(self.borders(outlined))
        inks = np.broadcast_to(ink, 3)
        image = np.empty((len(nodes), 3), np.uint8)
        for channel in range(3):
            levels = (rgb[channel] * alpha).take(nodes) + showing_through
            levels *= self.light.ravel()
            levels[border] = _UNDER_OUTLINE * levels[border] + _INK_IN_OUTLINE * inks[channel]
            image[:, channel] = 255 * levels
        return image.reshape(*self.nodes.shape, 3)
