"""What every sidecar of a result holds: enough to repeat the run."""

import numpy as np

from bidsapp.bids.outputs.dataset import SOFTWARE, Datasets
from bidsapp.bids.spaces import Space
from bidsapp.images.grid import Grid
from bidsapp.images.meshes import mesh_sources, position_spaces
from bidsapp.images.structures import Vertices, Voxels
from bidsapp.workflows.execution.notes import merged
from bidsapp.workflows.execution.workspace import Workspace


def common_metadata(work: Workspace, space: Space, grid: Grid) -> dict[str, object]:
    uris = list(work.provenance.inputs)
    metadata: dict[str, object] = {
        "Sources": [uri for uri in uris if uri.startswith("bids:")],
        "OtherInputs": [uri for uri in uris if not uri.startswith("bids:")],
        "Software": SOFTWARE,
        "Settings": work.provenance.settings,
        "Notes": merged(work.notes),
    }
    voxels = next((part for part in grid.structures if isinstance(part, Voxels)), None)
    vertices = next((part for part in grid.structures if isinstance(part, Vertices)), None)
    if space.res and voxels:
        sizes = np.linalg.norm(voxels.affine[:3, :3], axis=0)
        metadata["Resolution"] = " x ".join(f"{size:.4g}" for size in sizes) + " mm"
    elif space.res:
        metadata["Resolution"] = space.res
    if space.den and vertices:
        metadata["Density"] = f"{vertices.n_vertices} vertices per hemisphere"
    elif space.den:
        metadata["Density"] = space.den
    if vertices:
        metadata["PositionSpace"] = sorted(map(str, position_spaces(grid)))
        metadata["Meshes"] = [path.name for path in mesh_sources(grid)]
    if space.name is None:
        metadata["SpatialReference"] = "orig"
    elif not space.is_standard:
        metadata["SpatialReference"] = Datasets.of(work.config).uri(grid.paths[0])
    return metadata
