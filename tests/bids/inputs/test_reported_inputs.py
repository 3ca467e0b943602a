"""Inputs from public reports on fMRIPrep and nilearn, rebuilt with made-up data."""

import numpy as np
import pytest

from tests.layouts import surface_dataset
from tests.octants import BRIEF, OCTANTS, WARD, Study, means
from tests.support import one, table_of


def test_a_confound_that_starts_with_a_gap_and_a_run_without_cosines(tmp_path):
    """nilearn/nilearn#5738 and #3537."""
    study = Study(tmp_path).add()
    table = table_of(path := study.file("*confounds*.tsv"))
    table.loc[0, "framewise_displacement"] = np.nan
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    study.run("participant", *BRIEF, *WARD, "--confounds", "framewise_displacement", "cosine*")
    series = study.table("*mean_timeseries.tsv")
    assert series.corrwith(table.framewise_displacement.fillna(0)).abs().max() < 1e-4
    assert "cosine* matches no column" in study.notes("sub*")


def test_a_run_that_is_all_motion_is_named_and_the_other_used(tmp_path):
    """nilearn/nilearn#4557."""
    study = Study(tmp_path).add(fd=0.9).add(run=2)
    study.run("participant", *BRIEF, *WARD, "--fd-thresh", 0.5)
    assert "was skipped: 0 of its 120 volumes are left" in study.notes("sub*")
    series = means(study.cleaned(run=2, kept=np.arange(120) != 50), study.map("*dseg"))
    np.testing.assert_allclose(study.table("*connectome*.tsv"), np.corrcoef(series), atol=1e-3)


def test_a_run_whose_confounds_were_never_written_borrows_none(tmp_path, run):
    """nipreps/fmriprep#2675."""
    study = Study(tmp_path).add().add(run=2)
    study.file("*run-2*confounds*").unlink()
    command = tmp_path / "prep", study.out, "participant", *BRIEF, *WARD
    assert "run-2_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz has no" in run(
        *command, code=66
    )


def test_a_label_that_resampling_loses_keeps_its_column(tmp_path):
    """nilearn/nilearn#1673 and #4113."""
    study, labels = Study(tmp_path).add(), OCTANTS.repeat(3, axis=2)
    labels[labels >= 3] += 1
    labels[0, 0, 0], affine = 3, study.affine @ np.diag([1, 1, 1 / 3, 1])
    affine[2, 3] -= 1
    study.run("participant", *BRIEF, "--atlas", study.atlas(labels, affine), "--fixed-atlas")
    found = study.table("*connectome_relmat.tsv")
    assert found.parcel003.isna().all()
    expected = np.corrcoef(means(study.cleaned(), OCTANTS.ravel()))
    np.testing.assert_allclose(found.drop(index=2, columns="parcel003"), expected, atol=1e-3)


def test_a_combined_cifti_run_that_is_named_as_one_echo(tmp_path, run):
    """nipreps/fmriprep#3165."""
    root = surface_dataset(tmp_path / "in", "cifti", ["01"])
    bold, motion = one(root, "*dtseries.nii"), np.random.default_rng(0).standard_normal((80, 6))
    bold.rename(bold.with_name(bold.name.replace("_space", "_echo-1_space")))
    header = "trans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z"
    table = bold.with_name("sub-01_task-a_desc-confounds_timeseries.tsv")
    np.savetxt(table, motion, delimiter="\t", header=header, comments="")
    run(root, tmp_path / "out", "participant", *BRIEF, *WARD)
    series = table_of(one(tmp_path / "out", "*mean_timeseries.tsv")).to_numpy()
    assert np.abs(series.T @ motion).max() == pytest.approx(0, abs=1e-2)
