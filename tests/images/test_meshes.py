from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bidsapp.errors import DataError
from bidsapp.graph.adjacency import from_faces
from bidsapp.images.meshes import find_mesh, require_positions
from bidsapp.images.structures import Vertices


def enclosed_volume(mesh):
    return np.linalg.det(mesh.inflated[mesh.faces]).sum() / 6


@pytest.mark.parametrize("hemi", "LR")
@pytest.mark.parametrize(("space", "n_vertices"), [("fsaverage4", 2562), ("fsaverage3", 642)])
def test_the_coarse_fsaverages_are_closed_icosahedra_that_need_no_file(hemi, space, n_vertices):
    mesh = find_mesh(Vertices(hemi, n_vertices), space, None)
    finer = find_mesh(Vertices(hemi, 10242), "fsaverage5", None)
    degrees = np.diff(from_faces(mesh.faces, n_vertices).indptr)
    assert (len(mesh.faces), degrees.tolist()) == (
        2 * n_vertices - 4,
        [5] * 12 + [6] * (n_vertices - 12),
    )
    np.testing.assert_array_equal(mesh.positions, finer.positions[:n_vertices])
    assert enclosed_volume(mesh) == pytest.approx(enclosed_volume(finer), rel=0.05)


@pytest.mark.parametrize(
    ("spaces", "said"),
    [
        (("fsaverage", None), "R.gii is no anatomical surface"),
        (("fsaverage", "T1w"), "R.gii has the participant's own"),
        (("T1w", None), "R.gii is no anatomical surface"),
        ((None, "fsaverage"), "L.gii is no anatomical surface"),
    ],
)
def test_the_mesh_that_has_no_positions_is_named(spaces, said):
    structures = []
    for hemi, space in zip("LR", spaces, strict=True):
        part = Vertices(hemi, 642)
        mesh = replace(find_mesh(part, "fsaverage3", None), source=Path(f"{hemi}.gii"), space=space)
        structures.append(replace(part, attached_mesh=mesh))
    with pytest.raises(DataError, match=said):
        require_positions(SimpleNamespace(structures=structures), True, "--mask")
