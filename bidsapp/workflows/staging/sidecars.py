"""What every sidecar of a result holds: enough to repeat the run."""

from typing import TypeVar

import numpy as np

from bidsapp.bids.outputs.dataset import SOFTWARE, Datasets
from bidsapp.bids.spaces import Space
from bidsapp.images.grid import Grid
from bidsapp.images.meshes import mesh_sources, position_spaces
from bidsapp.images.structures import Vertices, Voxels
from bidsapp.workflows.execution.notes import merged
from bidsapp.workflows.execution.workspace import Workspace

Kind = TypeVar("Kind", Voxels, Vertices)


def _first_structure(grid: Grid, kind: type[Kind]) -> Kind | None:
    for structure in grid.structures:
        if isinstance(structure, kind):
            return structure
    return None


def _grid_metadata(space: Space, grid: Grid) -> dict[str, object]:
    """Explain the `res` and `den` of the files' names, and name the meshes of any surfaces."""
    voxels = _first_structure(grid, Voxels)
    vertices = _first_structure(grid, Vertices)
    metadata: dict[str, object] = {}
    if space.res and voxels:
        # Each column of the affine is one voxel's step along an axis.
        sizes_mm = np.linalg.norm(voxels.affine[:3, :3], axis=0)
        metadata["Resolution"] = " x ".join(f"{size:.4g}" for size in sizes_mm) + " mm"
    elif space.res:
        metadata["Resolution"] = space.res
    if space.den and vertices:
        metadata["Density"] = f"{vertices.n_vertices} vertices per hemisphere"
    elif space.den:
        metadata["Density"] = space.den
    if vertices:
        metadata["PositionSpace"] = sorted(map(str, position_spaces(grid)))
        metadata["Meshes"] = [path.name for path in mesh_sources(grid)]
    return metadata


def common_metadata(work: Workspace, space: Space, grid: Grid) -> dict[str, object]:
    """Return the fields that all sidecars of a result have.

    Parameters
    ----------
    work
        Has the result's sources and settings, and its notes so far.
    space, grid
        Those of its images.
    """
    uris = list(work.provenance.inputs)
    metadata: dict[str, object] = {
        "Sources": [uri for uri in uris if uri.startswith("bids:")],
        "OtherInputs": [uri for uri in uris if not uri.startswith("bids:")],
        "Software": SOFTWARE,
        "Settings": work.provenance.settings,
        "Notes": merged(work.notes),
        **_grid_metadata(space, grid),
    }
    if space.name is None:
        metadata["SpatialReference"] = "orig"
    elif not space.is_standard:
        metadata["SpatialReference"] = Datasets.of(work.config).uri(grid.paths[0])
    return metadata
