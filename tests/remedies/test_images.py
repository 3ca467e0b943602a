import gzip
import re
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2
from scipy import ndimage

from bidsapp.simulate.study import SPACE
from tests.layouts import (
    copy_to_space,
    small_grayordinates,
    surface_dataset,
    write_cifti,
    write_mesh,
    write_surface,
    write_volume,
)
from tests.support import one


def flat_but_for_one_voxel(values):
    flat = np.ones_like(values)
    flat[3, 3, 2] = np.arange(values.shape[3])
    return flat


def rewrite(path, change):
    image = nib.load(path)
    values = change(np.asarray(image.dataobj))
    write_volume(path, values, affine=image.affine)


def make_constant(path):
    rewrite(path, flat_but_for_one_voxel)


@pytest.mark.parametrize(
    ("spoil", "remedy"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "Copy or download it again"),
        (
            lambda path: path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:9000])),
            "Copy or download it again",
        ),
        (
            lambda path: rewrite(path, lambda values: values[..., 0]),
            "give the preprocessed time series",
        ),
        (
            lambda path: rewrite(path, lambda values: values.astype(np.complex64)),
            "a real-valued image",
        ),
        (lambda path: nib.Nifti1Image(np.ones((9, 9)), None).to_filename(path), "3D or 4D"),
        (make_constant, "leave it out with --bids-filter-file"),
        (lambda path: rewrite(path, lambda values: values[1:]), "--bids-filter-file"),
    ],
)
def test_a_bad_run_can_be_left_out_or_restored(trial, spoil, remedy):
    bold = trial.file("bold.nii.gz")
    original = bold.read_bytes()
    spoil(bold)
    trial.refuses(remedy, needs_the_data=spoil is make_constant)
    trial.accepts(*trial.only(run=2))
    bold.write_bytes(original)
    trial.accepts()


@pytest.mark.parametrize(
    ("field", "value", "remedy"),
    [
        ("srow_x", 0, "repair its sform or qform"),
        ("dim", [3, *[9999] * 3, *[1] * 4], "write the file again"),
    ],
)
def test_a_damaged_header(trial, field, value, remedy):
    image, path = nib.load(trial.file("mask.nii.gz")), trial.folder / "mask.nii"
    image.to_filename(path)
    header = nib.Nifti1Header(path.read_bytes()[:348])
    header[field] = value
    path.write_bytes(header.binaryblock + path.read_bytes()[348:])
    trial.refuses(remedy, "--mask", path)
    image.to_filename(path)
    trial.accepts("--mask", path)


@pytest.mark.parametrize(("name", "right"), [("a.nii.gz", "a.nii"), ("a.nii", "a.nii.gz")])
def test_a_name_that_belies_the_compression(trial, name, right):
    nib.load(trial.file("mask.nii.gz")).to_filename(trial.folder / right)
    path = (trial.folder / right).rename(trial.folder / name)
    trial.refuses(f"rename it to {right}", "--mask", path)
    trial.accepts("--mask", path.rename(trial.folder / right))


def test_runs_that_do_not_go_together(trial):
    for run, part in ((1, np.s_[:3]), (2, np.s_[3:])):
        rewrite(
            trial.file("bold.nii.gz", run=run),
            lambda values, part=part: (
                values * np.isin(np.arange(7), np.arange(7)[part])[:, None, None, None]
            ),
        )
    remedy = "one by one with --bids-filter-file, into separate output folders"
    trial.refuses(remedy, needs_the_data=True)
    for run in (1, 2):
        trial.out = trial.folder / f"run{run}"
        trial.runs(*trial.only(run=run))


def test_masks(trial):
    brain, path = nib.load(trial.file("mask.nii.gz")), trial.folder / "mask.nii.gz"
    inside = np.asarray(brain.dataobj)
    nib.MGHImage(inside, brain.affine).to_filename(trial.folder / "mask.mgz")
    trial.refuses("convert it", "--mask", trial.folder / "mask.mgz")
    for values, shift, remedy in (
        (np.stack([inside] * 2, axis=3), 0, "give a file with one"),
        (inside, 500, "in the same space"),
        (1 - inside, 0, "that they overlap the data"),
    ):
        write_volume(path, values, affine=brain.affine + shift * np.eye(4, k=3))
        trial.refuses(remedy, "--mask", path)
    nib.save(nib.load(trial.folder / "mask.mgz"), path)
    trial.accepts("--mask", path)


def test_no_grey_matter_map(trial):
    trial.refuses(
        "Choose a volume --space that fMRIPrep wrote it in, or give --mask a file", "--mask", "gm"
    )
    trial.accepts("--mask", trial.file("mask.nii.gz"))
    (trial.root / "sub-01/anat").mkdir()
    shutil.copy(
        trial.file("mask.nii.gz"), trial.root / "sub-01/anat/sub-01_label-GM_probseg.nii.gz"
    )
    copy_to_space(trial.root, "T1w")
    trial.accepts("--mask", "gm", "--space", "T1w")


@pytest.fixture
def atlas(trial, study):
    trial.flags = ["--no-glm", "--no-split-half", "--atlas", trial.folder / "parcels.nii.gz"]
    write_volume(trial.flags[-1], study.atlas, affine=nib.load(trial.file("mask.nii.gz")).affine)
    return trial.flags[-1]


def test_an_atlas_in_another_space(trial, atlas):
    copy_to_space(trial.root, "MNI152NLin6Asym_res-2")
    trial.flags[-1] = atlas.rename(trial.folder / "tpl-MNI152NLin6Asym_res-01_dseg.nii.gz")
    trial.refuses("--space MNI152NLin6Asym.", "--space", SPACE)
    trial.accepts("--space", "MNI152NLin6Asym")


def test_an_image_that_is_no_atlas(trial, atlas, study, monkeypatch):
    rewrite(atlas, lambda values: ndimage.uniform_filter(values.astype(np.float32), 2))
    trial.refuses("resample labels by nearest neighbour")
    monkeypatch.setattr("bidsapp.bids.atlases.atlas.MOST_PARCELS", 100)
    rewrite(atlas, lambda values: np.arange(values.size, dtype=np.int16).reshape(values.shape))
    trial.refuses("Give an image of parcels' labels")
    rewrite(atlas, lambda _: study.atlas)
    trial.accepts()


@pytest.mark.parametrize(
    ("name", "bad", "remedy", "mended"),
    [
        ("txt", "left 1\nright 2\n", "Put it first on each line", "1 left\n2 right\n"),
        ("txt", "Parcels\nL\tleft\t1\n", "Put it first on each line", "1 left\n"),
        ("txt", "1 left\n2.5 right\n", "Correct it, or put a .tsv", "1 left\n2 right\n"),
        ("txt", "1 é\n".encode("latin-1"), "Save it as UTF-8", "1 é\n"),
        ("tsv", "index\tname\n1\ta\n1\tb\n", "its own whole number", "index\tname\n1\ta\n2\tb\n"),
        ("xml", "<atlas>", "move it away", None),
    ],
)
def test_label_tables(trial, atlas, name, bad, remedy, mended):
    table = trial.write(f"parcels.{name}", bad)
    trial.refuses(remedy)
    if "put a .tsv" in remedy:
        other = trial.write("parcels.tsv", "index\tname\n1\tleft\n")
        trial.accepts()
        other.unlink()
    trial.write(table, mended) if mended else table.unlink()
    trial.accepts()


def on_surfaces(trial, kind):
    trial.root = surface_dataset(trial.folder / "in", kind, ["01"])
    trial.flags += ["--denoise-strategy", "none", "--n-parcels", 8]


def template_meshes(folder, ending="midthickness"):
    folder.mkdir(exist_ok=True)
    for hemi, side in (("R", 9), ("L", 8)):
        write_mesh(path := folder / f"tpl-onavg_hemi-{hemi}_den-1k_{ending}.surf.gii", side)
    return path


def test_a_mesh_that_is_missing_or_wrong(trial):
    on_surfaces(trial, "onavg")
    trial.refuses("Give its .surf.gii file with --mesh")
    trial.refuses("vertices and triangles", "--mesh", one(trial.root, "*hemi-L*func.gii"))
    trial.refuses("that the data were sampled on", "--mesh", one(trial.root, "*hemi-L*sphere*"))
    trial.accepts("--mesh", template_meshes(trial.folder))


def test_a_mesh_for_only_one_hemisphere(trial):
    on_surfaces(trial, "onavg")
    left = template_meshes(trial.folder)
    right = one(trial.folder, "tpl*hemi-R*").rename(trial.folder / "other.surf.gii")
    trial.refuses("put hemi-L or hemi-R in its name", "--mesh", right)
    trial.refuses("the other hemisphere's beside it", "--mesh", left)
    right.rename(left.with_name(left.name.replace("hemi-L", "hemi-R")))
    trial.accepts("--mesh", left)


def test_a_mesh_from_templateflow(trial, monkeypatch):
    on_surfaces(trial, "onavg")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(trial.folder))
    trial.refuses("set TEMPLATEFLOW_HOME to a folder that has it")
    template_meshes(trial.folder / "tpl-onavg")
    trial.accepts()


def test_seeds_on_a_mesh_without_positions(glm):
    on_surfaces(glm, "onavg")
    glm.flags += ["--seed-region", "1,9,9"]
    for mesh in (template_meshes(glm.folder, "sphere"), one(glm.root, "*hemi-L_midthickness*")):
        glm.refuses("Give --mesh the template's mid-thickness surface", "--mesh", mesh)
    glm.accepts("--mesh", template_meshes(glm.folder))


def test_surface_files_that_do_not_match(trial, rng):
    on_surfaces(trial, "fsnative")
    left, mask = one(trial.root, "*hemi-L*func.gii"), trial.folder / "hemi-L_mask.func.gii"
    write_surface(left, rng.standard_normal((64, 70)))
    trial.refuses("hemispheres of one run must match")
    write_surface(left, rng.standard_normal((64, 80)))
    write_surface(mask, np.ones((100, 1)))
    trial.refuses("resample it to the data's mesh", "--mask", mask)
    write_surface(mask, np.ones((64, 1)))
    trial.accepts("--mask", mask)


needs_workbench = pytest.mark.skipif(
    not shutil.which("wb_command"), reason="needs Connectome Workbench"
)


def workbench(*words):
    subprocess.run(["wb_command", *words], check=True, capture_output=True)


def follow_workbench(printed, path, **files):
    """Run the command that a message quotes, and put its output in place of `path`."""
    files |= {"IN": path, "OUT": path.with_name("new.dtseries.nii")}
    workbench(
        *(files.get(word, word) for word in re.findall("`wb_command (.*?)`", printed)[0].split())
    )
    files["OUT"].replace(path)


@needs_workbench
def test_cifti_1(trial):
    on_surfaces(trial, "cifti")
    bold, old = one(trial.root, "*.nii"), trial.folder / "old.dtseries.nii"
    workbench("-file-convert", "-cifti-version-convert", bold, "1", old)
    old.replace(bold)
    follow_workbench(trial.refuses("is CIFTI-1"), bold)
    trial.accepts()


@needs_workbench
def test_cifti_with_a_cerebellar_surface(trial, rng):
    on_surfaces(trial, "cifti")
    bold = one(trial.root, "*.nii")
    template = trial.folder / "template.dscalar.nii"
    axes = cifti2.ScalarAxis(["keep"]), small_grayordinates()
    nib.Cifti2Image(np.ones((1, 220)), axes).to_filename(template)
    models = small_grayordinates() + cifti2.BrainModelAxis.from_surface(
        np.arange(9), 9, "Cerebellum"
    )
    write_cifti(bold, rng.standard_normal((len(models), 80)), models)
    follow_workbench(trial.refuses("only the two cortices"), bold, TEMPLATE=template, TR="2")
    trial.accepts()


def test_a_cifti_file_of_parcels(trial):
    on_surfaces(trial, "cifti")
    models, path = small_grayordinates(), trial.folder / "mask.dscalar.nii"
    for axis in (cifti2.ParcelsAxis.from_brain_models([("all", models)]), models):
        nib.Cifti2Image(np.ones((1, len(axis))), (cifti2.ScalarAxis(["mask"]), axis)).to_filename(
            path
        )
        if axis is not models:
            trial.refuses("with a value for each grayordinate", "--mask", path)
    trial.accepts("--mask", path)
