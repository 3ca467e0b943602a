import runpy

import nibabel as nib
import numpy as np
import pytest
from scipy.stats import zscore

from bidsapp import parcellate
from bidsapp.evaluation.comparison import Half, compare_halves
from bidsapp.evaluation.dcbc import dcbc
from bidsapp.evaluation.fit import task_inhomogeneity
from bidsapp.graph.agglomerate import ward_tree
from bidsapp.graph.labels import random_parcels
from bidsapp.images.files import open_grid
from bidsapp.images.geometry import geometry_of
from bidsapp.images.meshes import find_mesh
from bidsapp.reports.verdict import quality
from bidsapp.results.records.tables import Score
from bidsapp.simulate.parcels import noise_field, parcel_series
from tests.layouts import write_mesh, write_surface
from tests.support import DATA, needs_data, one, volume_geometry


def sheet_geometry(folder):
    write_mesh(folder / "hemi-L.surf.gii", 30)
    write_surface(folder / "hemi-L.func.gii", np.zeros((900, 1)))
    grid = open_grid([folder / "hemi-L.func.gii"]).with_meshes(
        lambda part: find_mesh(part, None, None, folder / "hemi-L.surf.gii")
    )
    return geometry_of(grid, np.arange(900), grid.graph(np.arange(900)))


def test_it_is_the_plain_computation_over_all_pairs(rng):
    geometry = volume_geometry((6, 5, 4), (4, 5, 6))
    labels, (first, second) = random_parcels(geometry.graph, 5, rng), np.triu_indices(120, 1)
    data = zscore(parcel_series(labels, 30, rng, 0.3), axis=1)
    offsets = np.abs(geometry.positions[first] - geometry.positions[second])
    correlations = np.corrcoef(data)[first, second]
    within, differences, weights = labels[first] == labels[second], [], []
    for offset in np.unique(offsets[np.linalg.norm(offsets, axis=1) <= 20], axis=0):
        ours, theirs = (
            correlations[(offsets == offset).all(axis=1) & kind] for kind in (within, ~within)
        )
        if len(ours) and len(theirs):
            differences.append(ours.mean() - theirs.mean())
            weights.append(len(ours) * len(theirs) / (len(ours) + len(theirs)))
    found = dcbc(labels, geometry.pairs, geometry.pairs.correlations([data]), geometry.blocks)
    assert found[0] == pytest.approx(np.average(differences, weights=weights), abs=1e-5)


@needs_data
@pytest.mark.parametrize("name", ["brain4mm", "rest"])
def test_it_agrees_with_the_reference_on_real_data(name):
    reference = runpy.run_path(DATA.parent / "yardsticks.py")
    path = one(DATA / name, "*bold.nii.gz" if name == "brain4mm" else "*.gii")
    grid = open_grid([path]).with_meshes(lambda part: find_mesh(part, "fsaverage5", path))
    values = grid.read(np.arange(grid.n_sites))
    sites = np.flatnonzero(values.std(axis=1) > 0)
    geometry = geometry_of(grid, sites, grid.graph(sites))
    train, test = (zscore(half, axis=1) for half in np.split(values[sites], 2, axis=1))
    if name == "rest":
        pairs = reference["vertex_pairs"](geometry.graph.matrix(), geometry.positions)
    else:
        voxels = grid.structures[0]
        pairs = reference["voxel_pairs"](
            (values.std(axis=1) > 0).reshape(voxels.shape), nib.affines.voxel_sizes(voxels.affine)
        )
    labels = ward_tree(np.nan_to_num(train), geometry.graph).cut(200)
    ours = dcbc(
        labels, geometry.pairs, geometry.pairs.correlations([np.nan_to_num(test)]), geometry.blocks
    )
    assert ours[0] == pytest.approx(
        reference["dcbc"](np.nan_to_num(test), pairs)(labels), abs=0.006
    )


@pytest.mark.parametrize("kind", ["isotropic", "anisotropic", "surface"])
def test_the_verdict_claims_nothing_on_smooth_noise(kind, tmp_path):
    sizes = (3, 3, 3) if kind == "isotropic" else (2, 3, 5)
    geometry = (
        sheet_geometry(tmp_path) if kind == "surface" else volume_geometry((10, 10, 9), sizes)
    )
    claims, scores, leads = 0, [], []
    # One run's score has an SD of 0.01, so the bounds below are three standard errors.
    for rng in map(np.random.default_rng, range(48)):
        runs = [
            zscore(geometry.smoother(7)(noise_field((900,), 50, rng, 0.4)), axis=1)
            for _ in range(2)
        ]
        labels = [
            parcellate(
                run, geometry.graph.matrix(), n_parcels=12, n_chains=2, random_state=rng
            ).labels
            for run in runs
        ]
        rows = compare_halves(
            "caesar", labels, [Half.of([run], geometry) for run in runs], geometry, 0
        )
        claims += "better than Ward" in " ".join(quality(Score.listed(rows), shares_an_atlas=False))
        scores.append(rows[0]["dcbc"])
        leads.append(rows[1]["dcbc_lead"])
    assert claims <= 3
    assert abs(np.mean(scores)) < 0.005
    assert np.mean(leads) < 0.005


def test_task_inhomogeneity_weighs_parcels_by_size(rng):
    labels, z = np.repeat([0, 1], [5, 15]), rng.standard_normal((20, 1))
    expected = 0.25 * z[:5].std(ddof=1) + 0.75 * z[5:].std(ddof=1)
    assert task_inhomogeneity(labels, z) == pytest.approx(expected)
