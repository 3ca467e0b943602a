"""Slices and surface projections as arrays of node numbers, so that any map is drawn by look-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import nibabel as nib
import numpy as np

from bidsapp.images.anatomy import Anatomy
from bidsapp.images.grid import Grid
from bidsapp.images.structures import Vertices, Voxels
from bidsapp.jit import inner

OUTSIDE, NO_DATA = -2, -1
# In pixels. Four sides of a surface, or five slices, fill the width of a page in print.
_SURFACE_WIDTH, _TILE_SIZE = 550, 460
# A narrower view leaves no room for its caption between L and R.
_NARROWEST_TILE = 210
# Voxels of anatomy shown around the nodes, and its finer sampling along each axis.
_MARGIN, ANATOMY_ZOOM = 3, 2


@dataclass(frozen=True)
class FlatView:
    """By pixel: the node, the shading, and the grey level of what lies beneath.

    `has_sides` says that the brain's left is on the view's left, and its right on the right.
    """

    title: str
    nodes: np.ndarray
    light: np.ndarray
    beneath: np.ndarray | None = None
    has_sides: bool = False

    def halved(self) -> "FlatView":
        beneath = None if self.beneath is None else self.beneath[::2, ::2]
        return replace(
            self, nodes=self.nodes[::2, ::2], light=self.light[::2, ::2], beneath=beneath
        )


@dataclass(frozen=True)
class VolumeView:
    """The box around the nodes, in RAS order; `corner` is its first voxel in mm."""

    nodes: np.ndarray
    voxel_size: np.ndarray
    corner: np.ndarray
    anatomy: np.ndarray | None = None

    def axes(self) -> list[int]:
        """Return the axes that can be sliced into a picture, rather than a line."""
        shape = np.array(self.nodes.shape)
        return [axis for axis in range(3) if np.delete(shape, axis).min() > 1] or [
            int(shape.argmin())
        ]

    def slice(self, axis: int, index: int) -> FlatView:
        plane = np.take(self.nodes, index, axis).T[::-1]
        width, height = np.delete(self.voxel_size * self.nodes.shape, axis)
        pixels_per_mm = _TILE_SIZE / np.max(self.voxel_size * self.nodes.shape)
        n_rows, n_columns = (max(int(side * pixels_per_mm), 8) for side in (height, width))

        def stretched(values: np.ndarray) -> np.ndarray:
            rows = np.arange(n_rows) * len(values) // n_rows
            return values[rows][:, np.arange(n_columns) * values.shape[1] // n_columns]

        beneath = None
        if self.anatomy is not None:
            beneath = stretched(np.take(self.anatomy, ANATOMY_ZOOM * index, axis).T[::-1])
        position = self.corner[axis] + index * self.voxel_size[axis]
        return FlatView(
            f"{'xyz'[axis]} = {position:.0f}",
            stretched(plane),
            np.ones((n_rows, n_columns)),
            beneath,
            has_sides=axis != 0,
        )

    def slices(self, n_main: int) -> list[FlatView]:
        """Cut the last axis where the nodes are, evenly by their number, and the others once."""
        *others, main = self.axes()
        where = np.nonzero(self.nodes >= 0)
        levels = np.quantile(where[main], (np.arange(n_main) + 0.5) / n_main, method="nearest")
        cuts = [(main, level) for level in np.unique(levels)]
        cuts += [(axis, np.quantile(where[axis], 0.4, method="nearest")) for axis in others]
        return [self.slice(axis, int(index)) for axis, index in cuts]

    def through(self, nodes: Sequence[int]) -> list[FlatView]:
        """Cut every axis through the first node, and the last axis through each of the others."""
        axes, cells = self.axes(), [np.argwhere(self.nodes == node) for node in nodes]
        cells = [one[0] for one in cells if len(one)]
        cuts = [(axis, cell[axis]) for cell in cells[:1] for axis in axes] + [
            (axes[-1], cell[axes[-1]]) for cell in cells
        ]
        return [self.slice(axis, int(index)) for axis, index in dict.fromkeys(cuts)]


View = FlatView | VolumeView


@inner
def _rasterise(
    points: np.ndarray, faces: np.ndarray, depth: np.ndarray, vertex: np.ndarray, face: np.ndarray
) -> None:
    """Draw `faces` (triangles × 3) of `points` (vertices × column, row, height).

    By pixel, `depth` holds the highest point so far, `vertex` the nearest vertex and `face` the
    triangle.
    """
    for number in range(len(faces)):
        a, b, c = points[faces[number, 0]], points[faces[number, 1]], points[faces[number, 2]]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1])
        if area == 0:
            continue
        for row in range(int(min(a[1], b[1], c[1])), int(max(a[1], b[1], c[1])) + 1):
            for column in range(int(min(a[0], b[0], c[0])), int(max(a[0], b[0], c[0])) + 1):
                v = ((column - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (row - a[1])) / area
                w = ((b[0] - a[0]) * (row - a[1]) - (column - a[0]) * (b[1] - a[1])) / area
                u = 1 - v - w
                height = u * a[2] + v * b[2] + w * c[2]
                if min(u, v, w) >= -1e-9 and height > depth[row, column]:
                    depth[row, column], face[row, column] = height, number
                    vertex[row, column] = faces[number, 0 if u >= max(v, w) else 1 if v >= w else 2]


def _surface_views(part: Vertices, subset: np.ndarray, first_node: int) -> list[FlatView]:
    node = np.full(part.n_vertices + 1, NO_DATA, np.int32)
    node[part.flat(subset)], node[-1] = first_node + np.arange(len(subset)), OUTSIDE
    positions, faces = part.mesh.inflated, part.mesh.faces
    extent = np.ptp(positions, axis=0)
    if extent[0] < 0.05 * extent.max() or extent[1:].min() > 0.05 * extent.max():
        x, y, z = positions.T
    else:
        # A flat map is seen face on.
        x, z, y = positions[:, np.argsort(extent)].T
    views = []
    for name, side in (("lateral", 1), ("medial", -1)):
        side *= 1 if part.hemi == "R" else -1
        points = np.column_stack([side * y, -z, side * x])
        points -= points.min(axis=0)
        points *= (_SURFACE_WIDTH - 1) / max(points[:, 0].max(), 1.3 * points[:, 1].max(), 1e-9)
        shape = int(points[:, 1].max()) + 2, int(points[:, 0].max()) + 2
        vertex, face = np.full((2, *shape), -1, np.int32)
        _rasterise(points, faces, np.full(shape, -np.inf), vertex, face)
        normals = np.cross(*(points[faces[:, corner]] - points[faces[:, 0]] for corner in (1, 2)))
        facing = np.abs(normals[:, 2]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
        light = np.where(face >= 0, 0.55 + 0.45 * facing[face], 1)
        views.append(
            FlatView(f"{'left' if part.hemi == 'L' else 'right'} {name}", node[vertex], light)
        )
    return views


def views_of(grid: Grid, sites: np.ndarray, anatomy: Anatomy | None = None) -> list[View]:
    """Return two views of each hemisphere, and one volume that holds all the voxels."""
    views: list[View] = []
    volume, affine = None, np.eye(4)
    for part, rows, subset in grid.split(sites):
        if isinstance(part, Voxels):
            volume = np.full(part.shape, OUTSIDE, np.int32) if volume is None else volume
            volume.flat[part.flat(subset)], affine = np.arange(rows.start, rows.stop), part.affine
        else:
            views += _surface_views(part, subset, rows.start)
    if volume is not None:
        steps = np.diag(affine)[:3]
        where = np.argwhere(volume >= 0)
        margin = _MARGIN if anatomy else 0
        low = np.maximum(where.min(axis=0) - margin, 0)
        high = np.minimum(where.max(axis=0) + margin, np.array(volume.shape) - 1)
        box = volume[tuple(map(slice, low, high + 1))]
        corner = affine[:3, :3] @ np.where(steps < 0, high, low) + affine[:3, 3]
        box = np.flip(box, tuple(np.flatnonzero(steps < 0).tolist()))
        axes = affine[:3, :3] * np.where(steps < 0, -1, 1) / ANATOMY_ZOOM
        finer = nib.affines.from_matvec(axes, corner - axes.sum(axis=1) * (ANATOMY_ZOOM - 1) / 2)
        beneath = anatomy.on_grid(ANATOMY_ZOOM * np.array(box.shape), finer) if anatomy else None
        views.append(VolumeView(box, np.linalg.norm(affine[:3, :3], axis=0), corner, beneath))
    return views


class Tile(NamedTuple):
    """The columns of a picture that one view fills, and its caption."""

    left: int
    right: int
    title: str
    has_sides: bool


@dataclass(frozen=True)
class Picture:
    """Views side by side. The arrays are by pixel, as in a `FlatView`."""

    nodes: np.ndarray
    light: np.ndarray
    beneath: np.ndarray
    tiles: list[Tile]
    has_anatomy: bool

    @classmethod
    def of(cls, views: list[View], peaks: Sequence[int] = ()) -> "Picture":
        flat: list[FlatView] = []
        for view in views:
            if isinstance(view, FlatView):
                flat.append(view)
            else:
                flat += view.through(peaks) or view.slices(3 if len(views) == 1 else 1)
        return cls._of_flat(flat)

    @classmethod
    def small(cls, views: list[View]) -> "Picture":
        """Take the two sides of one hemisphere, or else two slices, at half the size."""
        first = views[0]
        if isinstance(first, VolumeView):
            cuts = first.slices(1)[:2]
            return cls._of_flat([cut.halved() for cut in cuts])
        return cls._of_flat([view.halved() for view in views[:2] if isinstance(view, FlatView)])

    @classmethod
    def _of_flat(cls, views: list[FlatView]) -> "Picture":
        has_anatomy = any(view.beneath is not None for view in views)
        widths = [max(view.nodes.shape[1], _NARROWEST_TILE) for view in views]
        gap = 16
        shape = max(len(view.nodes) for view in views), sum(widths) + gap * (len(views) - 1)
        nodes = np.full(shape, OUTSIDE, np.int32)
        light = np.ones(shape, np.float32)
        beneath = np.full(shape, 0 if has_anatomy else 1, np.float32)
        tiles, start = [], 0
        for view, width in zip(views, widths, strict=True):
            n_rows, n_columns = view.nodes.shape
            top, left = (shape[0] - n_rows) // 2, start + (width - n_columns) // 2
            area = np.s_[top : top + n_rows, left : left + n_columns]
            nodes[area] = view.nodes
            light[area] = view.light
            plain = np.where(view.nodes == OUTSIDE, 1, 0.8)
            beneath[area] = plain if view.beneath is None else view.beneath
            tiles.append(Tile(start, start + width, view.title, view.has_sides))
            start += width + gap
        return cls(nodes, light, beneath, tiles, has_anatomy)

    def borders(self, labels: np.ndarray) -> np.ndarray:
        shown = np.r_[labels, -1, -1][self.nodes]
        border = np.zeros(shown.shape, bool)
        # Comparing pixels two apart makes lines two pixels wide.
        border[1:-1] |= shown[2:] != shown[:-2]
        border[:, 1:-1] |= shown[:, 2:] != shown[:, :-2]
        return border

    def paint(
        self,
        colours: np.ndarray,
        outlined: np.ndarray,
        opacity: np.ndarray | float = 1.0,
        ink: float | tuple = 0.0,
    ) -> np.ndarray:
        """Colour each node (RGB, 0 to 1) over what lies beneath, and outline `outlined` labels."""
        layer = np.zeros((len(colours) + 2, 4), np.float32)
        layer[:-2, :3], layer[:-2, 3] = colours[:, :3], opacity
        layer = layer[self.nodes]
        image = layer[..., :3] * layer[..., 3:] + self.beneath[..., None] * (1 - layer[..., 3:])
        image *= self.light[..., None]
        border = self.borders(outlined)
        image[border] = 0.45 * image[border] + 0.55 * np.array(ink)
        return (255 * image).astype(np.uint8)
