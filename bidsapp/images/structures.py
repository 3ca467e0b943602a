"""Sets of voxels or vertices, with their neighbours, positions and smoothing."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import sparse

from bidsapp.graph.adjacency import Graph, from_faces, lattice, subgraph

_SD_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


@dataclass(frozen=True, eq=False)
class Mesh:
    """A hemisphere's triangles; `inflated` positions are for display.

    `space` is that of `positions`: a template, `T1w` for the participant's own anatomy, `unknown`,
    or None for a sphere or an inflated surface, whose positions are nowhere in a brain.
    """

    positions: np.ndarray
    faces: np.ndarray
    inflated: np.ndarray
    source: Path
    space: str | None = "unknown"


def _same_cells(ours: np.ndarray | None, theirs: np.ndarray | None) -> bool:
    return ours is theirs if ours is None or theirs is None else np.array_equal(ours, theirs)


def _row_normalised(weights: sparse.csr_matrix) -> sparse.csr_matrix:
    weights = weights.astype(np.float32)
    weights.data /= np.repeat(weights @ np.ones(weights.shape[1]), np.diff(weights.indptr))
    return weights


@dataclass(frozen=True, eq=False)
class Voxels:
    """Voxels of a grid, as flat C-order `cells` (default: all). Methods take a subset of them."""

    shape: tuple[int, ...]
    affine: np.ndarray
    cells: np.ndarray | None = None

    def __len__(self) -> int:
        return int(np.prod(self.shape)) if self.cells is None else len(self.cells)

    def flat(self, subset: np.ndarray) -> np.ndarray:
        return subset if self.cells is None else self.cells[subset]

    def graph(self, subset: np.ndarray) -> Graph:
        return lattice(self.shape, self.flat(subset))

    def positions(self, subset: np.ndarray) -> np.ndarray:
        indices = np.column_stack(np.unravel_index(self.flat(subset), self.shape))
        return apply_affine(self.affine, indices)

    def extents(self, subset: np.ndarray) -> np.ndarray:
        """Return each voxel's volume in mm³."""
        return np.full(len(subset), abs(np.linalg.det(self.affine[:3, :3])))

    def smoothing_steps(self, subset: np.ndarray, fwhm: float) -> list[sparse.csr_matrix]:
        """Return a Gaussian filter along each axis that reads nothing outside the subset."""
        steps, cells = [], np.unravel_index(self.flat(subset), self.shape)
        node = np.full(self.shape, -1, np.int32)
        node[cells] = np.arange(len(subset))
        for axis, size in enumerate(voxel_sizes(self.affine)):
            spread = fwhm * _SD_PER_FWHM / size
            reach = min(int(3.5 * spread + 0.5), self.shape[axis] - 1)
            lags, padded = np.arange(-reach, reach + 1), np.pad(node, reach, constant_values=-1)
            centres = np.ravel_multi_index(tuple(one + reach for one in cells), padded.shape)
            near = padded.ravel()[
                centres[:, None] + lags * np.prod(padded.shape[axis + 1 :], dtype=int)
            ]
            inside = near >= 0
            weights = (inside * np.exp(-0.5 * (lags / spread) ** 2))[inside]
            starts = np.r_[0, np.cumsum(inside.sum(axis=1))]
            steps.append(
                _row_normalised(
                    sparse.csr_matrix((weights, near[inside], starts), (len(subset),) * 2)
                )
            )
        return steps

    def difference(self, other: "Voxels | Vertices") -> str | None:
        if not isinstance(other, Voxels):
            return "one holds voxels where the other holds vertices"
        if self.shape != other.shape:
            return f"their shapes are {self.shape} and {other.shape}"
        if not np.allclose(self.affine, other.affine, atol=1e-3):
            return "their voxels differ in size or position"
        return None if _same_cells(self.cells, other.cells) else "they hold different voxels"


@dataclass(frozen=True, eq=False)
class Vertices:
    """Vertices of one hemisphere, as `cells` (default: all). Methods take a subset of them."""

    hemi: str
    n_vertices: int
    cells: np.ndarray | None = None
    attached_mesh: Mesh | None = None

    def __len__(self) -> int:
        return self.n_vertices if self.cells is None else len(self.cells)

    @property
    def mesh(self) -> Mesh:
        assert self.attached_mesh, "Grid.with_meshes attaches the meshes"
        return self.attached_mesh

    def flat(self, subset: np.ndarray) -> np.ndarray:
        return subset if self.cells is None else self.cells[subset]

    def graph(self, subset: np.ndarray) -> Graph:
        return subgraph(from_faces(self.mesh.faces, self.n_vertices), self.flat(subset))

    def positions(self, subset: np.ndarray) -> np.ndarray:
        return self.mesh.positions[self.flat(subset)]

    def extents(self, subset: np.ndarray) -> np.ndarray:
        """Return each vertex's area in mm²: a third of that of its triangles."""
        corners = self.mesh.positions[self.mesh.faces].astype(float)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        thirds = np.repeat(np.linalg.norm(normals, axis=1) / 6, 3)
        return np.bincount(self.mesh.faces.ravel(), thirds, self.n_vertices)[self.flat(subset)]

    def smoothing_steps(self, subset: np.ndarray, fwhm: float) -> list[sparse.csr_matrix]:
        """Return steps of diffusion along the mesh whose variances add up to the Gaussian's."""
        graph, positions = self.graph(subset), self.positions(subset)
        heads, tails = graph.edges()
        if len(heads) == 0:
            return []
        step_variance = np.mean(np.sum((positions[heads] - positions[tails]) ** 2, axis=1)) / 2
        n_full_steps = (fwhm * _SD_PER_FWHM) ** 2 / step_variance
        n_steps = int(np.ceil(n_full_steps / 0.75))
        moving = n_full_steps / n_steps
        staying = np.maximum(np.diff(graph.indptr), 1) * (1 - moving)
        return [_row_normalised(moving * graph.matrix() + sparse.diags(staying))] * n_steps

    def difference(self, other: "Voxels | Vertices") -> str | None:
        if not isinstance(other, Vertices) or self.hemi != other.hemi:
            return "they hold different structures"
        if self.n_vertices != other.n_vertices:
            return f"they have {self.n_vertices} and {other.n_vertices} vertices"
        return None if _same_cells(self.cells, other.cells) else "they hold different vertices"


Structure = Voxels | Vertices
