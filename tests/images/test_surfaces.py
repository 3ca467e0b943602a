import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2

from bidsapp.images.files import open_grid
from bidsapp.images.meshes import find_mesh
from bidsapp.models.registry import METHODS
from tests.layouts import (
    small_grayordinates,
    surface_dataset,
    write_cifti,
    write_mesh,
    write_surface,
)
from tests.support import (
    DATA,
    QUICK,
    assert_pybids_finds_each_sidecar,
    assert_valid_bids,
    needs_data,
    one,
    table_of,
    values_of,
)

pytestmark = pytest.mark.pictures

RAW = ("--denoise-strategy", "none")


def test_cifti_through_both_levels_and_back(tmp_path, run):
    command, out = (surface_dataset(tmp_path / "in", "cifti"), tmp_path / "out"), tmp_path / "out"
    run(*command, "participant", *RAW, "--seed-region", "3,6,3", "--smoothing-fwhm", "2")
    run(*command, "group")
    atlas = one(out, "tpl-fsLR_task-a_atlas-consensus_seg-caesar_den-91k_dseg.dlabel.nii")
    run(*command, "participant", *RAW, "--atlas", atlas, "--participant-label", "01", "--no-glm")
    assert_valid_bids(out)
    assert_pybids_finds_each_sidecar(out)
    for path in out.rglob("*.dlabel.nii"):
        image = nib.load(path)
        assert image.header.get_axis(1) == small_grayordinates()
        used = [
            set(values_of(path)[0, rows])
            for _, rows, _ in image.header.get_axis(1).iter_structures()
        ]
        assert (
            sum(map(len, used))
            == len(set.union(*used))
            == len(image.header.get_axis(0).label[0]) - 1
        )
    assert one(out, "tpl*contrast-task_stat-z_desc-smoothed_statmap.dscalar.nii")
    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is not installed")
    series = one(command[0], "sub-01*.nii")
    z = one(out, "sub-01*contrast-task_stat-z_desc-parcel*.nii")
    subprocess.run(
        ["wb_command", "-cifti-parcellate", series, atlas, "COLUMN", tmp_path / "x.ptseries.nii"],
        check=True,
    )
    assert nib.load(tmp_path / "x.ptseries.nii").shape == (80, values_of(atlas).max())
    highest = subprocess.run(
        ["wb_command", "-cifti-stats", z, "-reduce", "MAX"], check=True, capture_output=True
    )
    assert float(highest.stdout) == pytest.approx(values_of(z).max(), rel=1e-4)


@pytest.mark.parametrize("kind", ["cifti", "fsnative"])
@pytest.mark.parametrize("method", [name for name in METHODS if name != "gmm-full"])
def test_every_method_on_surfaces(method, kind, tmp_path, run):
    root = surface_dataset(tmp_path / "in", kind, ["01"])
    run(
        root,
        tmp_path / "out",
        "participant",
        *RAW,
        "--method",
        method,
        "--n-parcels",
        "8",
        "--no-split-half",
    )
    labels = np.concatenate(
        [values_of(path).ravel() for path in (tmp_path / "out").glob("sub-01/anat/*i")]
    )
    np.testing.assert_array_equal(np.unique(labels), np.arange(1, 9))


def test_native_surfaces_have_their_own_tables_and_no_group(tmp_path, run):
    command = surface_dataset(tmp_path / "in", "fsnative", ["01"]), tmp_path / "out"
    run(*command, "participant", *RAW)
    assert_valid_bids(command[1])
    for hemi in "LR":
        path = one(command[1], f"*hemi-{hemi}*label.gii")
        indices = table_of(one(command[1], f"*hemi-{hemi}*dseg.tsv"))["index"].tolist()
        assert (
            np.unique(values_of(path)).tolist()
            == indices
            == sorted(nib.load(path).labeltable.get_labels_as_dict())[1:]
        )
    assert "do not share" in run(*command, "group", code=65)


def test_an_unknown_mesh_must_be_given(tmp_path, run):
    root = surface_dataset(tmp_path / "in", "onavg", ["01", "02"])
    command = root, tmp_path / "out", "participant", *RAW, *QUICK
    assert "--mesh" in run(*command, code=66)
    assert "has 25 vertices" in run(*command, "--mesh", one(root, "sub-01_hemi-L*sphere*"), code=65)
    run(*command, "--mesh", one(root, "sub-01_hemi-R*midthickness*"))
    run(root, tmp_path / "out", "group")
    assert len(list((tmp_path / "out/tpl-onavg/anat").glob("*.label.gii"))) == 2
    assert one(tmp_path / "out", "tpl*evaluation_metrics.tsv")


def test_surface_smoothing_has_the_width_asked_for(tmp_path):
    write_mesh(tmp_path / "hemi-L.surf.gii", 31)
    write_surface(tmp_path / "hemi-L.func.gii", np.zeros((961, 1)))
    grid = open_grid([tmp_path / "hemi-L.func.gii"]).with_meshes(
        lambda part: find_mesh(part, None, None, tmp_path / "hemi-L.surf.gii")
    )
    sites, spike = np.arange(961), np.eye(961, 1, -480, np.float32)
    squares = np.sum((grid.positions(sites) - grid.positions(sites)[480]) ** 2, axis=1)
    assert np.sqrt(
        4 * np.log(2) * squares @ grid.smoother(sites, 12)(spike)[:, 0]
    ) == pytest.approx(12, rel=0.2)


@needs_data
def test_the_real_91k_grayordinates(tmp_path, run, rng):
    folder = DATA / "grayordinates"
    axes = [
        cifti2.BrainModelAxis.from_mask(
            values_of(folder / f"{hemi}.atlasroi.32k_fs_LR.shape.gii") > 0, name
        )
        for hemi, name in (("L", "CortexLeft"), ("R", "CortexRight"))
    ]
    subcortex = nib.load(folder / "Atlas_ROIs.2.nii.gz")
    names = [
        name
        for name in cifti2.CIFTI_BRAIN_STRUCTURES.value_set("ciftiname")
        if "CORTEX" not in name
    ]
    for name, label in zip(sorted(names), np.unique(subcortex.get_fdata())[1:], strict=False):
        axes.append(
            cifti2.BrainModelAxis.from_mask(subcortex.get_fdata() == label, name, subcortex.affine)
        )
    (tmp_path / "in/sub-01/func").mkdir(parents=True)
    path = tmp_path / "in/sub-01/func/sub-01_task-rest_space-fsLR_den-91k_bold.dtseries.nii"
    write_cifti(path, rng.standard_normal((91_282, 20)), sum(axes[1:], axes[0]))
    run(tmp_path / "in", tmp_path / "out", "participant", *RAW, *QUICK, "--n-parcels", "300")
    labels = values_of(one(tmp_path / "out", "*.dlabel.nii"))
    assert (labels.shape, labels.min(), labels.max()) == ((1, 91_282), 1, 300)


def test_gifti_atlases_are_adapted_with_both_hemispheres(tmp_path, run):
    root, out = surface_dataset(tmp_path / "in", "onavg", ["01", "02"]), tmp_path / "out"
    flags = *RAW, "--no-glm", "--no-split-half", "--mesh", one(root, "sub-01_hemi-L*midthickness*")
    run(root, out, "group", "--group-method", "joint", *flags)
    run(
        root,
        out,
        "participant",
        "--atlas",
        one(out, "tpl*hemi-R*label.gii"),
        "--atlas-name",
        "ours",
        *flags,
    )
    assert (
        json.loads(one(out, "sub-01*hemi-L*Ours_dseg.json").read_text())["Fitted"]["covariance"]
        == "the atlas's"
    )
    for prefix, side in (("lh", 8), ("rh", 9)):
        write_surface(
            tmp_path / f"{prefix}.other.label.gii",
            1 + np.arange(side**2)[:, None] // (side**2 // 2 + 1),
        )
    run(
        root,
        out,
        "participant",
        "--atlas",
        tmp_path / "lh.other.label.gii",
        "--atlas-name",
        "other",
        *flags,
    )
    found = [set(values_of(one(out, f"sub-01*hemi-{hemi}*Other_dseg.label.gii"))) for hemi in "LR"]
    assert found == [{1, 2}, {3, 4}]
