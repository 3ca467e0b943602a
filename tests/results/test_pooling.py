"""Unlike results are refused with a command that mends them; alike ones pool however they came."""

import json
import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import bidsapp
from bidsapp.models.registry import find_method
from bidsapp.results.records.earlier_identity import earlier_identity
from bidsapp.results.storage import read_record
from tests.bids.stats_models.nodes import node, saved
from tests.layouts import surface_dataset, write_volume
from tests.octants import BRIEF, OCTANTS, WARD, Study
from tests.support import follow_advice, one

MOST, REST = ("--participant-label", "01", "02", "03", "04"), ("--participant-label", "05", "06")
COMPARE = "group", "--compare", "group"


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path, n_volumes=60)
    for number in range(1, 7):
        study.add(f"0{number}", edge=1)
    return study.people(group=list("ababab"))


@pytest.fixture
def command(study, run):
    return lambda *words, code=0: run(study.root / "prep", study.out, *words, code=code)


def fixed(study):
    return "participant", "--no-split-half", "--atlas", study.atlas(), "--fixed-atlas"


def mask(study, name, inside):
    write_volume(study.root / name, np.uint8(inside), affine=study.affine)
    return "--mask", study.root / name


@pytest.mark.parametrize(
    ("first", "second", "aspect"),
    [
        ((), ("--global-signal",), "cleaning"),
        (("--band-pass", 0.01, "inf"), ("--band-pass", 0.01, 0.1), "cleaning"),
        (("--fd-thresh", 0.5, "--confounds", "rot_*"), (), "cleaning"),
        (("--denoise-strategy", "none"), ("--smoothing-fwhm", 4), "cleaning"),
        (("--contrast", "d=a - b"), ("--contrast", "d=b - a"), "the weights of contrast d"),
        (("--contrast", "d=a - b"), ("--contrast", "d=2 * (a - b)"), "the weights of contrast d"),
        (("--hrf-model", "glover", "--seed-region", "8,-4,26"), (), "the GLM's design"),
        ((), ("--glm-fwhm", 8), "the GLM's design"),
    ],
)
def test_unlike_settings_are_refused_and_mended(first, second, aspect, study, command):
    command(*fixed(study), *first, *MOST)
    command(*fixed(study), *second, *REST)
    printed = command(*COMPARE, code=65)
    assert re.search(
        f"differ in {aspect} \\(.* in sub-01, .*sub-04; .* in sub-05, sub-06\\)", printed
    )
    assert not list(study.out.glob("tpl-*"))
    with pytest.raises(ValueError, match=f"differ in {aspect}"):
        bidsapp.load_results(study.out)
    follow_advice(printed)
    assert "0 made, 6 up to date" in command(*fixed(study), *first)
    assert "differ in" not in command(*COMPARE)


@pytest.mark.parametrize("method", ["consensus", "hierarchical", "networks", "joint"])
def test_every_group_method_refuses(method, study, command):
    own = "participant", *BRIEF, *WARD, "--option", "min_parcel_size=2", "--random-seed", 3
    command(*own, *MOST)
    command(*own, *REST, *mask(study, "half.nii", OCTANTS > 2))
    group = "group", "--group-method", method, *WARD, "--no-split-half"
    printed = command(*group, code=65)
    assert "differ in the mask (no --mask in sub-01" in printed
    follow_advice(printed)
    assert "0 made, 6 up to date" in command(*own)
    command(*group)


def test_those_fitted_before_the_atlas_was_replaced_are_told_to_go_again(study, command):
    flags = fixed(study)
    command(*flags, *MOST)
    study.atlas(9 - OCTANTS)
    command(*flags, *REST)
    printed = command(*COMPARE, code=65)
    assert "differ in the atlas" in printed
    (words,) = follow_advice(printed)
    assert words[3:9] == [*MOST, "--task-id"]
    command(*COMPARE)
    assert study.table("*stat-edges*.tsv").p_fwe.min() > 0.05


def test_a_learned_atlas_that_was_learned_again_is_another(study, command):
    learn = "group", "--group-method", "hierarchical", *WARD, "--no-split-half", "--overwrite"
    adapt = "participant", *BRIEF, "--atlas", "hierarchical"
    command("participant", *BRIEF, *WARD)
    command(*learn)
    command(*adapt, *MOST)
    command(*learn, *MOST)
    command(*adapt, *REST)
    printed = command(*COMPARE, code=65)
    assert "differ in the atlas (tpl-" in printed
    follow_advice(printed)
    command(*COMPARE)


def test_an_atlas_whose_names_were_swapped_is_another(study, command):
    table = study.atlas().with_suffix(".tsv")
    for people, names in ((MOST, "abcdefgh"), (REST, "abdcefgh")):
        table.write_text("index\tname\n" + "".join(f"{n}\t{x}\n" for n, x in enumerate(names, 1)))
        command(*fixed(study), *people)
    printed = command(*COMPARE, code=65)
    assert "parcel 3 is 'c' in sub-01" in printed
    follow_advice(printed)
    command(*COMPARE)


def test_what_is_alike_in_content_pools(study, command):
    command(*fixed(study), *mask(study, "a.nii", OCTANTS > 1), "--contrast", "d=a - b", *MOST)
    copy = study.root / "elsewhere.nii.gz"
    nib.Nifti1Image(OCTANTS.astype("f4"), study.affine).as_reoriented(
        [[0, -1], [1, 1], [2, 1]]
    ).to_filename(copy)
    flags = *fixed(study), "--atlas", copy, "--atlas-name", "Toy", "--contrast", "-b + a"
    command(*flags, *mask(study, "b.nii.gz", 3 * (OCTANTS > 1)), *REST)
    assert "differ in" not in command(*COMPARE)
    maps = study.sidecar("tpl*contrast-d_stat-z_desc-voxel_statmap")
    assert len(maps["Contrasts"]["d"]["Participants"]) == 6
    effects = bidsapp.load_results(study.out).effects
    assert list(effects) == ["d"]
    assert effects["d"].loc["sub-06", "parcel002"] == pytest.approx(
        study.table("sub-06*parceleffects*.tsv").percent[1]
    )
    assert study.table("tpl*contrast-groupOnD_stat-clusters*.tsv") is not None


def test_stats_models_must_agree_in_their_runs_design_only(study, command):
    x = ["trial_type.a", "trial_type.b", 1]
    model = "--model", saved(study.root, node("Run", x))
    command(*fixed(study), *model, *MOST)
    saved(study.root, node("Run", x), node("Dataset", [1]))
    command(*fixed(study), *model, *REST)
    command("group")
    saved(study.root, node("Run", [*x, "trans_x"]))
    command(*fixed(study), *model, *REST, "--overwrite")
    printed = command("group", "--overwrite", code=65)
    assert "differ in the GLM's design (--model" in printed
    follow_advice(printed)
    command("group", "--overwrite")


def test_sessions_of_a_paired_test_must_be_alike(tmp_path, run):
    study = Study(tmp_path, n_volumes=60)
    for subject in ("01", "02", "03"):
        study.add(subject, session="a").add(subject, session="b")
    study.run(*fixed(study), "--session-label", "a")
    study.run(*fixed(study), "--session-label", "b", "--global-signal")
    paired = study.root / "prep", study.out, "group", "--compare", "session"
    printed = run(*paired, code=65)
    assert "--global-signal in sub-01 ses-b" in printed
    follow_advice(printed)
    run(*paired)


def test_masks_of_their_own_give_a_warning(study, command):
    for number in range(1, 7):
        lesion = np.ones(OCTANTS.shape)
        lesion[number, 0, 0] = 0
        command(*fixed(study), *mask(study, "own.nii", lesion), "--participant-label", f"0{number}")
    assert "a --mask of their own" in command(*COMPARE)


def test_two_repetition_times_give_advice_that_works(study, command):
    for name in ("05", "06"):
        bold = study.file(f"sub-{name}*bold.nii.gz")
        bold.with_name(bold.name.replace("nii.gz", "json")).write_text('{"RepetitionTime": 2.1}')
    command(*fixed(study))
    for _ in ("made", "up to date"):
        printed = command(*COMPARE)
        assert "2.1 s in sub-05, sub-06). If that goes" in printed
        assert "--covariate repetition_time" in printed
        assert "--overwrite" not in printed
    assert "It is a covariate" in command(*COMPARE, "--covariate", "repetition_time", "--overwrite")
    with pytest.warns(UserWarning, match="repetition time"):
        bidsapp.load_results(study.out)


def test_two_revisions_of_a_model_give_advice_that_works(study, command, monkeypatch):
    command(*fixed(study), *MOST)
    later = replace(find_method("individual", adaptation=True), revision=99)
    monkeypatch.setattr("bidsapp.models.registry.ADAPTATION", later)
    command(*fixed(study), *REST)
    printed = command(*COMPARE)
    assert "revision 99 in sub-05, sub-06" in printed
    assert "--overwrite" not in printed
    command(*COMPARE, "--covariate", "model_revision", "--overwrite")


def test_other_options_of_the_model_give_a_warning_and_a_command(study, command):
    adapt = "participant", *BRIEF, "--atlas", study.atlas()
    command(*adapt, *MOST, "--option", "max_shift=2", "--n-sweeps", 3)
    command(*adapt, *REST)
    follow_advice(command(*COMPARE))
    assert "model's options" not in command(*COMPARE, "--overwrite")


@pytest.mark.parametrize("method", ["consensus", "hierarchical", "networks", "joint"])
@pytest.mark.parametrize("ending", ["bold.nii.gz", "timeseries.tsv", "TR"])
def test_data_that_are_read_again_must_be_those_that_were_fitted(method, ending, study, command):
    command("participant", *BRIEF, *WARD)
    if ending == "TR":
        bold = study.file("sub-02*bold.nii.gz")
        bold.with_name(bold.name.replace("nii.gz", "json")).write_text('{"RepetitionTime": 2.1}')
    else:
        shutil.copy(study.file(f"sub-01*{ending}"), study.file(f"sub-02*{ending}"))
    group = "group", "--group-method", method, *WARD, "--no-split-half"
    printed = command(*group, code=65)
    assert "The data of sub-02 are not those that were fitted" in printed
    follow_advice(printed)
    command(*group)


def assert_derived_identity_is_the_stored_one(path):
    record = read_record(path)
    derived = earlier_identity(
        record.provenance.inputs, record.settings, record.summary.atlas_title
    )
    for part in ("atlas", "mask", "stats_model"):
        ours, stored = getattr(derived, part), getattr(record.summary.identity, part)
        assert (ours and set(ours.files)) == (stored and set(stored.files)), part


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name_by", [None, "atlas", "other", "hierarchical"])
@pytest.mark.parametrize("atlas", [None, "file", "hierarchical", "fixed"])
def test_a_list_of_inputs_tells_the_atlas_from_the_mask(atlas, name_by, masked, learned, tmp_path):
    study = Study(shutil.copytree(learned.root, tmp_path / "copy"))
    file, other = study.atlas(), shutil.copy(study.atlas(), study.root / "regions.nii")
    flags = {
        None: ("--method", "random", "--n-parcels", 3),
        "file": ("--atlas", file),
        "hierarchical": ("--atlas", "hierarchical"),
        "fixed": ("--atlas", "hierarchical", "--fixed-atlas"),
    }[atlas]
    if name_by:
        flags += "--name-by", {"atlas": file, "other": other}.get(name_by, name_by)
    if masked:
        flags += mask(study, "roi.nii", OCTANTS > 1)
    study.run("participant", *BRIEF, *flags, "--participant-label", "01")
    (path,) = (one for one in study.out.glob("sub-01/*/*record.json") if "ward8_" not in one.name)
    assert_derived_identity_is_the_stored_one(path)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("learned"), n_volumes=40).add("01").add("02")
    study.run("participant", *BRIEF, *WARD)
    return study.run("group", "--group-method", "hierarchical", "--no-split-half")


def test_a_standard_atlas_is_advised_by_its_name(tmp_path, run):
    root, out = surface_dataset(tmp_path / "in", "cifti", ["01", "02"]), tmp_path / "out"
    flags = "participant", *BRIEF, "--denoise-strategy", "none", "--atlas", "yeo-7", "--fixed-atlas"
    run(root, out, *flags, "--participant-label", "01")
    run(root, out, *flags, "--participant-label", "02", "--global-signal")
    record = read_record(one(out, "sub-01*record.json"))
    assert earlier_identity(record.provenance.inputs, record.settings, "Yeo7").atlas.name == "Yeo7"
    (words,) = follow_advice(run(root, out, "group", code=65))
    assert "--atlas Yeo7 --fixed-atlas" in " ".join(words)
    run(root, out, "group")


def test_a_list_of_inputs_keeps_hemispheres_together(tmp_path, run):
    root, out = surface_dataset(tmp_path / "in", "Flat", ["01", "02"]), tmp_path / "out"
    mesh = one(root, "sub-01_hemi-L_midthickness.surf.gii")
    plain = *BRIEF, "--denoise-strategy", "none", "--mesh", mesh
    run(root, out, "participant", *plain, *WARD)
    run(root, out, "group", "--group-method", "hierarchical", "--no-split-half")
    region = one(out, "sub-02*hemi-L*dseg.label.gii")
    run(root, out, "participant", *plain, "--atlas", "hierarchical", "--mask", region)
    path = one(out, "sub-01*individual*record.json")
    assert len(json.loads(path.read_text())["Summary"]["identity"]["atlas"]["files"]) == 5
    assert_derived_identity_is_the_stored_one(path)
