"""How much of a brain each node stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.images.gifti import hemisphere_of
from bidsapp.images.grid import Grid
from bidsapp.images.meshes import mesh_sources, position_spaces, read_mesh
from bidsapp.images.structures import Mesh, Vertices


def _mesh_to_measure(vertices: Vertices, surfaces: Sequence[Path]) -> Mesh:
    """Return the first of the `surfaces` that is anatomical and fits, or else the attached mesh."""
    for path in surfaces:
        if hemisphere_of(path) != vertices.hemi:
            continue
        mesh = read_mesh(path)
        if mesh.space and len(mesh.positions) == vertices.n_vertices:
            return mesh
    return vertices.mesh


@dataclass(frozen=True)
class Extents:
    """The sizes of some nodes.

    Attributes
    ----------
    by_unit : dict of (n_nodes,) arrays
        `area_mm2`, `volume_mm3` or both. Areas are NaN on a sphere or an inflated surface.
    weights : (n_nodes,) array
        Shares of the whole. Where there are both kinds, a mean vertex counts as a mean voxel.
    meshes
        The surfaces that areas were measured on.
    """

    by_unit: dict[str, np.ndarray]
    weights: np.ndarray
    meshes: list[Path]

    @classmethod
    def of(cls, grid: Grid, sites: np.ndarray, own: Sequence[Path] = ()) -> "Extents":
        """Measure the area or volume of each node.

        Parameters
        ----------
        grid
            With its meshes attached.
        sites : (n_nodes,) array
            The nodes' sites, in order.
        own
            The participant's surfaces. Areas are measured on the first that fits, if one does.
        """
        grid = grid.with_meshes(lambda vertices: _mesh_to_measure(vertices, own))
        by_unit = grid.extents(sites)
        relative = [sizes / sizes[sizes > 0].mean() for sizes in by_unit.values() if sizes.any()]
        weights = np.ones(len(sites))
        if relative:
            weights = np.sum(relative, axis=0)
        if None in position_spaces(grid):
            by_unit["area_mm2"] *= np.nan
        return cls(by_unit=by_unit, weights=weights / weights.sum(), meshes=mesh_sources(grid))

    def columns(self, labels: np.ndarray, n_parcels: int) -> dict[str, np.ndarray]:
        """Sum each unit, and the `share`, within the `n_parcels` parcels of (n_nodes,) `labels`."""
        by_name = self.by_unit | {"share": self.weights}
        return {
            name: np.bincount(labels, weights=sizes, minlength=n_parcels)
            for name, sizes in by_name.items()
        }
