"""Outputs that are not fMRIPrep's, and names or files that are not quite as BIDS asks."""

import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest

from bidsapp.errors import DataError
from bidsapp.images.files import open_grid
from tests.bids.inputs.plans import planned
from tests.layouts import write_volume
from tests.octants import BRIEF, OCTANTS, SPACE, WARD, Study
from tests.support import one

CLEANED = "--denoise-strategy", "none"


def renamed(study, old, new, pattern="*", keep=False):
    for path in list((study.root / "prep").rglob(pattern)):
        if path.is_file() and old in path.name:
            path.with_name(path.name.replace(old, new)).write_bytes(path.read_bytes())
            if not keep:
                path.unlink()


@pytest.mark.parametrize("key", ["reg", "setting", "hash"])
def test_versions_of_a_run_are_chosen_by_the_filter_that_is_advised(key, tmp_path, run):
    study = Study(tmp_path, n_volumes=60).add().add("02")
    renamed(study, "_desc-preproc", f"_{key}-a_desc-preproc", "*bold.nii.gz")
    renamed(study, f"_{key}-a", f"_{key}-b", keep=True)
    command = tmp_path / "prep", study.out, "participant", *BRIEF, *WARD, *CLEANED
    advised = re.search(r"that holds (\{.*\})", run(*command, code=65))[1]
    (path := tmp_path / "filter.json").write_text(advised)
    run(*command, "--bids-filter-file", path, "--participant-label", "01")
    (used,) = study.sidecar("sub-01*_record")["Summary"]["runs"]
    assert f"{key}-a" in used["Bold"]

    path.write_text(advised.replace('"a"', '"b"'))
    run(*command, "--bids-filter-file", path, "--participant-label", "02")
    assert f"{key}-b_desc-preproc" in run(*command[:2], "group", code=65)


def test_a_filter_selects_by_an_entity_that_no_standard_has(tmp_path):
    study = Study(tmp_path, n_volumes=60).add()
    renamed(study, "_run-1", "_run-1_variant-a")
    renamed(study, "variant-a", "variant-b", keep=True)
    (path := tmp_path / "filter.json").write_text('{"bold": {"variant": "b"}}')
    (job,) = planned(tmp_path / "prep", "--bids-filter-file", path)
    (used,) = job.plan.scans.runs
    assert all("variant-b" in source.name for source in used.sources)


@pytest.mark.parametrize(
    ("name", "desc"),
    [
        ("setting-preproc_bold", "none"),
        (f"{SPACE}_bold", "none"),
        (f"{SPACE}_desc-cleaned_bold", "cleaned"),
        (f"{SPACE}_desc-preproc-1_bold", "preproc1"),
    ],
)
def test_cleaned_series_under_other_names_are_not_called_raw(name, desc, tmp_path, run):
    study = Study(tmp_path, n_volumes=60).add()
    renamed(study, f"{SPACE}_desc-preproc_bold", name)
    command = tmp_path / "prep", study.out, "participant", *BRIEF, *WARD
    printed = run(*command, code=18)
    assert re.search(f"(only with|--bold-desc) {desc}", printed)
    assert "raw data" not in printed
    run(*command, "--bold-desc", desc, *CLEANED)


def test_a_name_that_cannot_be_read_is_named(tmp_path, run):
    study = Study(tmp_path, n_volumes=60).add().add(run=2)
    command = tmp_path / "prep", study.out, "participant", *BRIEF, *WARD, "--dry-run"
    renamed(study, "task-a_run-2", "task-n_back")
    (tmp_path / "prep/sub-my_pilot").mkdir()
    printed = run(*command)
    assert re.search("task-n_back.*bold.nii.gz was left out: that is no BIDS name", printed)
    assert "only letters and digits: sub-my_pilot" in printed
    renamed(study, "preproc_bold", "preproc_bold_denoised")
    printed = run(*command, code=18)
    assert "rename it" in printed
    assert "raw data" not in printed


def test_a_label_with_a_dash_is_used_with_its_events(tmp_path, run):
    study = Study(tmp_path).add(noise=0.1)
    renamed(study, "task-a", "task-n-back")
    command = tmp_path / "prep", study.out, "participant", *WARD, "--no-split-half"
    assert "was read as task-nback" in run(*command, "--task-id", "nback", "--contrast", "a")
    percent = study.map("sub-01_task-nback*contrast-a_stat-percent_desc-voxel_statmap")
    assert percent[OCTANTS.ravel() == 1].mean() == pytest.approx(2, abs=0.05)
    run(*command[:2], "group", "--no-split-half")


def as_multiverse(study, columns, n_outliers):
    """Name a run and its tables' columns as XCP-D's multiverse layout does."""
    renamed(study, "desc-preproc", "hash-ab12+cd34_desc-denoised")
    stem = study.root / "prep/sub-01/func/sub-01_task-a_run-1_hash-ab12+cd34"
    flags = 1 * (np.arange(study.n_volumes) // n_outliers == 1)
    tables = {"outliers": {"framewise_displacement": flags}, "motion": columns}
    for suffix, table in tables.items():
        hashed = pd.DataFrame(table).add_suffix("_hash-ab12+cd34")
        hashed.to_csv(f"{stem}_{suffix}.tsv", sep="\t", index=False)
    return study.root / "prep", "--bold-desc", "denoised", *CLEANED


def test_xcpds_columns_that_end_in_a_hash(tmp_path):
    study = Study(tmp_path).add()
    columns = {"framewise_displacement": [0.9] * 120, "framewise_displacement_filtered": 0.25}
    (job,) = planned(*as_multiverse(study, columns, 3))
    confounds = job.plan.scans.runs[0].confounds
    assert np.flatnonzero(~confounds.keep).tolist() == [3, 4, 5]
    assert confounds.mean_displacement == 0.25


def test_motion_that_cannot_be_read_is_named(tmp_path):
    (job,) = planned(*as_multiverse(Study(tmp_path).add(), {"other": [0.1] * 120}, 3))
    assert "this run's motion is unknown" in " ".join(job.notes)


@pytest.mark.parametrize(
    ("n_outliers", "is_stated", "flags", "warning"),
    [
        (3, False, (), "no sidecar states its band"),
        (3, False, ("--band-pass", "0.01", "0.08"), None),
        (3, False, ("--no-glm",), None),
        (3, True, (), None),
        (35, True, (), "Over a quarter"),
    ],
)
def test_an_unknown_filter_is_warned_of(n_outliers, is_stated, flags, warning, tmp_path, run):
    study = Study(tmp_path).add()
    root, *denoised = as_multiverse(study, {"framewise_displacement": [0.1] * 120}, n_outliers)
    if is_stated:
        filters = {"Low-pass filter": {"cutoff (Hz)": 0.2}}
        sidecar = {"RepetitionTime": 2, "SoftwareFilters": filters}
        (root / "task-a_bold.json").write_text(json.dumps(sidecar))
    printed = run(root, study.out, "participant", *WARD, "--no-split-half", *denoised, *flags)
    for text in (printed, one(study.out, "sub-01.html").read_text()):
        assert ("two to four times too often" in text) == bool(warning)
        assert (warning or "") in text


@pytest.mark.parametrize("spare", [b"\n", b"\0" * 9, b"spare bytes" * 100])
def test_spare_bytes_after_an_image_are_harmless_but_hide_no_damage(spare, tmp_path, rng):
    values, path = np.float32(rng.normal(size=(4, 5, 3, 70))), tmp_path / "bold.nii.gz"
    write_volume(path, values, affine=np.eye(4))
    whole = path.read_bytes()
    path.write_bytes(whole + spare)
    np.testing.assert_array_equal(open_grid([path]).read(np.arange(60)), values.reshape(60, 70))
    wrong_checksum = whole[:-8] + bytes(4) + whole[-4:]
    too_short = gzip.compress(gzip.decompress(whole)[:-40])
    for damaged in (wrong_checksum, too_short, whole[:-200]):
        path.write_bytes(damaged + spare)
        with pytest.raises(DataError, match="download it again"):
            open_grid([path]).read(np.arange(60))
