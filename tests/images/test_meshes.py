import numpy as np
import pytest

from bidsapp.graph.adjacency import from_faces
from bidsapp.images.meshes import find_mesh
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
