"""How much of a brain each node stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.images.gifti import hemisphere_of
from bidsapp.images.grid import Grid
from bidsapp.images.meshes import mesh_sources, position_spaces, read_mesh
from bidsapp.images.structures import Mesh, Vertices


def _own_or_template(part: Vertices, own: Sequence[Path]) -> Mesh:
    meshes = (read_mesh(path) for path in own if hemisphere_of(path) == part.hemi)
    return next((m for m in meshes if m.space and len(m.positions) == part.n_vertices), part.mesh)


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
        """Measure on the first of a participant's `own` surfaces that fits, if one does."""
        grid = grid.with_meshes(lambda part: _own_or_template(part, own))
        by_unit = grid.extents(sites)
        relative = [one / one[one > 0].mean() for one in by_unit.values() if one.any()]
        weights = np.sum(relative, axis=0) if relative else np.ones(len(sites))
        if None in position_spaces(grid):
            by_unit["area_mm2"] *= np.nan
        return cls(by_unit, weights / weights.sum(), mesh_sources(grid))

    def columns(self, labels: np.ndarray, n_parcels: int) -> dict[str, np.ndarray]:
        by_name = self.by_unit | {"share": self.weights}
        return {name: np.bincount(labels, one, n_parcels) for name, one in by_name.items()}
