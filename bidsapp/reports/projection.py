"""Projecting a hemisphere's mesh onto pixels, from the left or from the right."""

import numpy as np

from bidsapp.images.structures import Mesh
from bidsapp.jit import inner

# In pixels. Four views of this width fill a page in print.
_VIEW_WIDTH = 550
# A view's height is at most `_VIEW_WIDTH` over this, so a tall mesh is drawn smaller.
_WIDTH_PER_HEIGHT = 1.3
# A mesh is flat along an axis where its extent is under this share of the largest.
_FLAT_SHARE = 0.05
# The brightness of a triangle that is seen edge on, and what facing the viewer adds to make it 1.
_AMBIENT_LIGHT = 0.55
_DIRECT_LIGHT = 0.45


def project(mesh: Mesh, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a mesh's inflated surface.

    Parameters
    ----------
    mesh
        One hemisphere.
    side
        1 to look from the right, and -1 from the left.

    Returns
    -------
    vertex : (n_rows, n_columns)
        The vertex that each pixel shows, or -1 beside the surface.
    light : (n_rows, n_columns)
        Each pixel's brightness, up to 1.
    """
    points = _in_pixels(mesh.inflated, side)
    n_rows = int(points[:, 1].max()) + 2
    n_columns = int(points[:, 0].max()) + 2
    depth = np.full((n_rows, n_columns), -np.inf)
    vertex = np.full((n_rows, n_columns), -1, np.int32)
    face = np.full((n_rows, n_columns), -1, np.int32)
    _rasterise(points, mesh.faces, depth, vertex, face)
    facing = _facing(points, mesh.faces)
    light = np.where(face >= 0, _AMBIENT_LIGHT + _DIRECT_LIGHT * facing[face], 1)
    return vertex, light


def _in_pixels(positions: np.ndarray, side: int) -> np.ndarray:
    """Turn (n_vertices, 3) of x, y, z into column, row and height towards the viewer."""
    extent = np.ptp(positions, axis=0)
    flat_extent = _FLAT_SHARE * extent.max()
    if extent[0] < flat_extent or extent[1:].min() > flat_extent:
        x, y, z = positions.T
    else:
        # From the side this flat map would be a line, so look along its thinnest axis.
        x, z, y = positions[:, np.argsort(extent)].T
    points = np.column_stack([side * y, -z, side * x])
    points -= points.min(axis=0)
    width = max(points[:, 0].max(), _WIDTH_PER_HEIGHT * points[:, 1].max(), 1e-9)
    points *= (_VIEW_WIDTH - 1) / width
    return points


def _facing(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Return (n_faces,): the absolute cosine between each face's normal and the line of sight."""
    first_corners = points[faces[:, 0]]
    normals = np.cross(points[faces[:, 1]] - first_corners, points[faces[:, 2]] - first_corners)
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
    return np.abs(normals[:, 2]) / lengths


@inner
def _rasterise(
    points: np.ndarray, faces: np.ndarray, depth: np.ndarray, vertex: np.ndarray, face: np.ndarray
) -> None:
    """Draw triangles with a depth buffer. The last three arguments are updated in place.

    Parameters
    ----------
    points : (n_vertices, 3)
        Each vertex's column, row and height towards the viewer, in pixels.
    faces : (n_faces, 3)
        Each triangle's vertices.
    depth : (n_rows, n_columns)
        The greatest height that was drawn at each pixel; -inf at the start.
    vertex, face : (n_rows, n_columns)
        The triangle at that height is `face`, and its corner of most weight is `vertex`.
    """
    for number in range(len(faces)):
        a = points[faces[number, 0]]
        b = points[faces[number, 1]]
        c = points[faces[number, 2]]
        # Twice the signed area on the screen.
        area = (b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1])
        if area == 0:
            continue
        top = int(min(a[1], b[1], c[1]))
        bottom = int(max(a[1], b[1], c[1]))
        left = int(min(a[0], b[0], c[0]))
        right = int(max(a[0], b[0], c[0]))
        for row in range(top, bottom + 1):
            for column in range(left, right + 1):
                # The pixel is at u·a + v·b + w·c. It is inside if no weight is negative.
                v = ((column - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (row - a[1])) / area
                w = ((b[0] - a[0]) * (row - a[1]) - (column - a[0]) * (b[1] - a[1])) / area
                u = 1 - v - w
                height = u * a[2] + v * b[2] + w * c[2]
                # The tolerance keeps rounding from leaving holes along shared edges.
                if min(u, v, w) >= -1e-9 and height > depth[row, column]:
                    depth[row, column] = height
                    face[row, column] = number
                    if u >= max(v, w):
                        corner = 0
                    elif v >= w:
                        corner = 1
                    else:
                        corner = 2
                    vertex[row, column] = faces[number, corner]
