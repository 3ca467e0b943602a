import shutil

import nibabel as nib
import numpy as np
import pytest

from bidsapp.simulate.study import SPACE
from tests.layouts import copy_to_space, write_volume
from tests.support import QUICK, one

JOINT = "group", "--group-method", "joint", *QUICK


def test_participants_who_were_not_run(group):
    group.refuses("Run the participant level first", "group")
    group.runs("--participant-label", "01")
    both = "group", "--participant-label", "01", "02"
    group.refuses("run the participant level for them first", *both)
    group.runs("--participant-label", "02")
    group.runs(*both)


def test_a_task_that_only_some_have(group):
    for path in list(group.root.glob("sub-01/func/*run-2*")):
        path.rename(path.with_name(path.name.replace("objects", "other")))
    group.runs()
    both = "group", "--participant-label", "01", "02", "--overwrite"
    group.refuses("or narrow the selection with --task-id", *both)
    group.runs(*both, "--task-id", "objects")


def test_a_lost_file(group):
    group.runs()
    one(group.out, "sub-02*ensemble*.nii.gz").unlink()
    group.refuses("run the participant level for sub-02 again", "group")
    group.runs()
    group.runs("group")


def test_a_space_of_each_ones_own(group):
    copy_to_space(group.root, "T1w")
    group.runs("--space", "T1w")
    group.refuses(f"Run both levels with a template --space, such as {SPACE}", "group")
    group.refuses("with a template --space", *JOINT, "--space", "T1w")
    group.runs("--space", SPACE)
    group.runs("group", "--space", SPACE)
    group.runs(*JOINT, "--space", SPACE)


def test_spaces_that_differ(group):
    copy_to_space(group.root, "Other")
    for path in group.root.glob(f"sub-02/func/*{SPACE}*"):
        path.unlink()
    group.refuses("choose one --space", *JOINT)
    group.runs(*JOINT, "--space", "Other")


def crop(root, subject):
    for path in root.glob(f"sub-{subject}/func/*{SPACE}*.nii.gz"):
        nib.load(path).slicer[1:].to_filename(path)


def test_grids_that_differ(group):
    copy_to_space(group.root, "Other")
    crop(group.root, "02")
    group.refuses("Choose a --space and resolution that all share", *JOINT)
    group.runs(*JOINT, "--space", "Other")
    group.runs()
    group.refuses("Run both levels with a --space", "group")
    group.runs("group", "--participant-label", "01")
    group.runs("--space", "Other")
    group.runs("group", "--space", "Other")


def test_masks_that_do_not_overlap(group):
    originals = {path: path.read_bytes() for path in group.root.rglob("*mask.nii.gz")}
    for path in originals:
        image = nib.load(path)
        side = (np.arange(7) < 3) ^ ("sub-01" in path.name)
        write_volume(path, image.get_fdata() * side[:, None, None], affine=image.affine)
    group.runs()
    group.refuses("check their alignment and masks", "group")
    group.refuses("check the participants' alignment", *JOINT)
    for path, content in originals.items():
        path.write_bytes(content)
    group.runs("--overwrite")
    group.runs("group")
    group.runs(*JOINT)


def test_results_for_several_sessions(group):
    for path in list(group.root.glob("sub-*/func/*")):
        session = "ses-a" if "run-1" in path.name else "ses-b"
        (folder := path.parents[1] / session / "func").mkdir(parents=True, exist_ok=True)
        path.rename(folder / path.name.replace("_task", f"_{session}_task"))
    for session in "ab":
        group.runs("--session-label", session)
    group.refuses("choose one with --session-label", "group")
    group.runs("group", "--session-label", "b")


@pytest.mark.parametrize("method", ["hierarchical", "networks"])
def test_inputs_that_moved_or_changed(group, method):
    learned = "group", "--group-method", method, "--no-split-half", "--overwrite"
    group.runs()
    root, group.root = group.root, shutil.copytree(group.root, group.folder / "copy")
    group.file("bold.nii.gz").unlink()
    group.refuses("give the folder that they were read from", *learned)
    shutil.rmtree(group.root / "sub-01")
    remedy = f"sub-01 are no longer in {group.root}: give the folder that they were read from"
    group.refuses(remedy, *learned)
    group.root = root
    group.runs(*learned)
    crop(root, "*")
    group.refuses("Run the participant level with --overwrite", *learned)
    group.runs("--overwrite")
    group.runs(*learned)


def test_more_parcels_than_there_is_room_for(group):
    group.runs()
    group.refuses("ask for fewer", "group", "--n-parcels", 1000)
    words = "group", "--overwrite", "--n-parcels", 6, "--min-parcel-size"
    group.refuses("lower --n-parcels or --min-parcel-size", *words, 40, needs_the_data=True)
    group.runs(*words, 2)
    group.runs(*words, 40, "--n-parcels", 2)


def test_two_atlases_under_one_name(group, study):
    affine, path = nib.load(group.file("mask.nii.gz")).affine, group.folder / "atlas.nii.gz"
    group.flags = ["--no-glm", "--no-split-half", "--atlas", path, "--fixed-atlas"]
    for subject, most in (("01", 5), ("02", 3)):
        write_volume(path, np.minimum(study.atlas, most), affine=affine)
        group.runs("--participant-label", subject)
    group.follows(group.refuses("differ in the atlas", "group"))
    group.runs("group")


def test_a_covariance_that_does_not_match_its_atlas(group):
    group.runs()
    group.runs("group")
    group.flags = [
        "--no-glm",
        "--no-split-half",
        "--overwrite",
        "--atlas",
        one(group.out, "tpl*dseg.nii.gz"),
    ]
    covariance = one(group.out, "tpl*covariance_relmat.tsv")
    for mend in (lambda: group.runs("group", "--overwrite"), covariance.unlink):
        covariance.write_text("a\n1\n")
        group.refuses("Run the group level with --overwrite, or remove it")
        mend()
        group.runs()
