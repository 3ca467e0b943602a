"""Sets of voxels or vertices, with their neighbours, positions and smoothing."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import sparse

from bidsapp.graph.adjacency import Graph, from_faces, lattice, subgraph

_SD_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
# A Gaussian filter is cut at this many SDs, where it has fallen to 0.2% of its peak.
_FILTER_REACH_SDS = 3.5
# A step of diffusion moves at most this share of a value to the neighbours. Moving all of it would
# let the finest patterns alternate instead of fading.
_MOST_MOVED_SHARE = 0.75
# Affines that differ by less than this, in mm, differ only in how they were stored.
_AFFINE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Mesh:
    """A hemisphere's triangles.

    Attributes
    ----------
    positions : (n_vertices, 3) array
        Coordinates in mm.
    faces : (n_faces, 3) array
        The vertices of each triangle.
    inflated : (n_vertices, 3) array
        Coordinates for display.
    source
        The file that it was read from.
    space
        That of `positions`: a template, `T1w` for the participant's own anatomy, `unknown`, or None
        for a sphere or an inflated surface, whose positions are nowhere in a brain.
    """

    positions: np.ndarray
    faces: np.ndarray
    inflated: np.ndarray
    source: Path
    space: str | None = "unknown"


def _same_cells(cells: np.ndarray | None, other_cells: np.ndarray | None) -> bool:
    if cells is None or other_cells is None:
        return cells is other_cells
    return np.array_equal(cells, other_cells)


def _row_normalised(weights: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return nodes × nodes `weights` as float32, with rows that sum to 1."""
    weights = weights.astype(np.float32)
    row_sums = weights @ np.ones(weights.shape[1])
    weights.data /= np.repeat(row_sums, np.diff(weights.indptr))
    return weights


def _gaussian_filter(
    node_at: np.ndarray, indices: tuple[np.ndarray, ...], axis: int, sd: float
) -> sparse.csr_matrix:
    """Return the nodes × nodes matrix that smooths along one `axis`, by `sd` voxels.

    `node_at` is a volume of node numbers, with -1 for none. `indices` has for each axis the
    (n_nodes,) indices of the nodes in it.
    """
    reach = min(int(_FILTER_REACH_SDS * sd + 0.5), node_at.shape[axis] - 1)
    lags = np.arange(-reach, reach + 1)
    # The padding lets a lag be a fixed offset in the flat array, with no check for the edge.
    padded = np.pad(node_at, reach, constant_values=-1)
    centres = np.ravel_multi_index(tuple(index + reach for index in indices), padded.shape)
    stride = np.prod(padded.shape[axis + 1 :], dtype=int)
    neighbours = padded.ravel()[centres[:, None] + lags * stride]

    inside = neighbours >= 0
    gaussian = np.exp(-0.5 * (lags / sd) ** 2)
    weights = np.broadcast_to(gaussian, inside.shape)[inside]
    row_starts = np.r_[0, np.cumsum(inside.sum(axis=1))]
    n_nodes = len(centres)
    matrix = sparse.csr_matrix((weights, neighbours[inside], row_starts), (n_nodes, n_nodes))
    return _row_normalised(matrix)


@dataclass(frozen=True, eq=False)
class Voxels:
    """Some or all voxels of a volume. Methods take a `subset`: a 1D array of indices into them.

    Attributes
    ----------
    shape
        That of the whole volume.
    affine : (4, 4) array
        From voxel indices to mm.
    cells : (n_voxels,) array or None
        The flat C-order index of each voxel in the volume. None stands for all of them.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    cells: np.ndarray | None = None

    def __len__(self) -> int:
        if self.cells is None:
            return int(np.prod(self.shape))
        return len(self.cells)

    def flat(self, subset: np.ndarray) -> np.ndarray:
        """Return the flat indices of `subset` in the whole volume."""
        if self.cells is None:
            return subset
        return self.cells[subset]

    def node_volume(self, subset: np.ndarray) -> np.ndarray:
        """Return a volume that holds each voxel's position in `subset`, or -1."""
        node_at = np.full(self.shape, -1, np.int32)
        node_at.flat[self.flat(subset)] = np.arange(len(subset))
        return node_at

    def graph(self, subset: np.ndarray) -> Graph:
        """Join the voxels of `subset` that share a face."""
        return lattice(self.shape, self.flat(subset))

    def positions(self, subset: np.ndarray) -> np.ndarray:
        """Return the centres of `subset` in mm, as voxels × 3."""
        indices = np.column_stack(np.unravel_index(self.flat(subset), self.shape))
        return apply_affine(self.affine, indices)

    def extents(self, subset: np.ndarray) -> np.ndarray:
        """Return the volume of each voxel of `subset` in mm³."""
        return np.full(len(subset), abs(np.linalg.det(self.affine[:3, :3])))

    def smoothing_steps(self, subset: np.ndarray, fwhm: float) -> list[sparse.csr_matrix]:
        """Return a Gaussian filter of `fwhm` mm for each axis, which reads only the `subset`."""
        indices = np.unravel_index(self.flat(subset), self.shape)
        node_at = self.node_volume(subset)
        steps = []
        for axis, size in enumerate(voxel_sizes(self.affine)):
            sd = fwhm * _SD_PER_FWHM / size
            steps.append(_gaussian_filter(node_at, indices, axis, sd))
        return steps

    def difference(self, other: "Voxels | Vertices") -> str | None:
        """Say how `other` differs from these voxels, or return None."""
        if not isinstance(other, Voxels):
            return "one holds voxels where the other holds vertices"
        if self.shape != other.shape:
            return f"their shapes are {self.shape} and {other.shape}"
        if not np.allclose(self.affine, other.affine, atol=_AFFINE_TOLERANCE):
            return "their voxels differ in size or position"
        if not _same_cells(self.cells, other.cells):
            return "they hold different voxels"
        return None


@dataclass(frozen=True, eq=False)
class Vertices:
    """Some or all vertices of a hemisphere. Methods take a `subset`: a 1D array of indices.

    Attributes
    ----------
    hemi
        `L` or `R`.
    n_vertices
        The number in the whole mesh.
    cells : 1D array or None
        The number of each vertex in the mesh. None stands for all of them.
    attached_mesh
        Files of data hold no mesh, so this is None until `Grid.with_meshes` sets it.
    """

    hemi: str
    n_vertices: int
    cells: np.ndarray | None = None
    attached_mesh: Mesh | None = None

    def __len__(self) -> int:
        if self.cells is None:
            return self.n_vertices
        return len(self.cells)

    @property
    def mesh(self) -> Mesh:
        assert self.attached_mesh, "Grid.with_meshes attaches the meshes"
        return self.attached_mesh

    def flat(self, subset: np.ndarray) -> np.ndarray:
        """Return the numbers of `subset` in the whole mesh."""
        if self.cells is None:
            return subset
        return self.cells[subset]

    def graph(self, subset: np.ndarray) -> Graph:
        """Join the vertices of `subset` that share an edge."""
        return subgraph(from_faces(self.mesh.faces, self.n_vertices), self.flat(subset))

    def positions(self, subset: np.ndarray) -> np.ndarray:
        """Return the coordinates of `subset` in mm, as vertices × 3."""
        return self.mesh.positions[self.flat(subset)]

    def extents(self, subset: np.ndarray) -> np.ndarray:
        """Return the area of each vertex of `subset` in mm²: a third of that of its triangles."""
        corners = self.mesh.positions[self.mesh.faces].astype(float)
        # The cross product of two sides is as long as twice the triangle's area.
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        thirds = np.repeat(np.linalg.norm(normals, axis=1) / 6, 3)
        areas = np.bincount(self.mesh.faces.ravel(), weights=thirds, minlength=self.n_vertices)
        return areas[self.flat(subset)]

    def smoothing_steps(self, subset: np.ndarray, fwhm: float) -> list[sparse.csr_matrix]:
        """Return steps of diffusion within `subset` that add up to a Gaussian of `fwhm` mm."""
        graph = self.graph(subset)
        positions = self.positions(subset)
        heads, tails = graph.edges()
        if len(heads) == 0:
            return []
        # A move along an edge adds half of its squared length to the variance in each direction.
        squared_lengths = np.sum((positions[heads] - positions[tails]) ** 2, axis=1)
        step_variance = np.mean(squared_lengths) / 2
        n_full_steps = (fwhm * _SD_PER_FWHM) ** 2 / step_variance
        n_steps = int(np.ceil(n_full_steps / _MOST_MOVED_SHARE))
        moved_share = n_full_steps / n_steps
        n_neighbours = np.maximum(np.diff(graph.indptr), 1)
        staying = n_neighbours * (1 - moved_share)
        step = _row_normalised(moved_share * graph.matrix() + sparse.diags(staying))
        return [step] * n_steps

    def difference(self, other: "Voxels | Vertices") -> str | None:
        """Say how `other` differs from these vertices, or return None."""
        if not isinstance(other, Vertices) or self.hemi != other.hemi:
            return "they hold different structures"
        if self.n_vertices != other.n_vertices:
            return f"they have {self.n_vertices} and {other.n_vertices} vertices"
        if not _same_cells(self.cells, other.cells):
            return "they hold different vertices"
        return None


Structure = Voxels | Vertices
