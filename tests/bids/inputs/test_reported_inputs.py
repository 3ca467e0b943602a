"""Inputs from public reports on fMRIPrep, XCP-D, FitLins and nilearn, rebuilt with made-up data."""

import json

import numpy as np
import pytest
from scipy import stats

from bidsapp.bids.stats_models.departures import at_participant_level, why_skipped
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.images.cleaning import Band
from tests.bids.inputs.plans import planned
from tests.bids.stats_models.nodes import BOTH, node, saved, step, t_contrast
from tests.layouts import surface_dataset, write_volume
from tests.octants import BRIEF, OCTANTS, SPACE, WARD, Study, means
from tests.support import one, plain_response, table_of, values_of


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


XCPD = "--bold-desc", "denoised", "--denoise-strategy", "none", "--no-split-half"


def denoised(root, name, values, outliers=None, t_r=2.0, **sidecar):
    """Write one run of XCP-D's. `t_r` is that of the header."""
    (folder := root / "prep/sub-01/func").mkdir(parents=True, exist_ok=True)
    stem = folder / f"sub-01_task-rest{name}"
    write_volume(f"{stem}_{SPACE}_desc-denoised_bold.nii.gz", np.float32(values), t_r)
    content = json.dumps({"RepetitionTime": 2, **sidecar})
    (folder / f"{stem.name}_{SPACE}_desc-denoised_bold.json").write_text(content)
    flags = np.zeros(values.shape[-1]) if outliers is None else outliers
    np.savetxt(f"{stem}_outliers.tsv", flags, "%d", header="framewise_displacement", comments="")
    return root / "prep"


@pytest.mark.parametrize(
    ("name", "cutoffs", "band"),
    [
        ("High-pass filter", {"cutoff (Hz)": 0.01}, Band(0.01)),
        ("Low-pass filter", {"cutoff (Hz)": 0.08}, Band(0, 0.08)),
        ("Bandpass filter", {"High-pass cutoff (Hz)": 0.08, "Low-pass cutoff (Hz)": 0.01}, None),
    ],
)
def test_xcpds_filters_with_one_edge_or_misstated(name, cutoffs, band, tmp_path, rng):
    """PennLINC/xcp_d#862, and one way for a sidecar to disagree with its command, as in #1171."""
    root = denoised(tmp_path, "", rng.normal(size=(4, 4, 3, 60)), SoftwareFilters={name: cutoffs})
    (job,) = planned(root, *XCPD)
    assert job.plan.scans.runs[0].earlier_band == (band or Band(0.01, 0.08))
    assert ("wrong way round" in " ".join(job.notes)) == (band is None)


def test_a_stated_filter_counts_without_xcpds_tables(tmp_path, rng):
    filters = {"Low-pass filter": {"cutoff (Hz)": 0.08}}
    root = denoised(tmp_path, "", rng.normal(size=(4, 4, 3, 60)), SoftwareFilters=filters)
    one(root, "*outliers.tsv").unlink()
    (job,) = planned(root, *XCPD)
    assert job.plan.scans.runs[0].earlier_band == Band(0, 0.08)


@pytest.mark.parametrize(
    ("joined", "n_volumes", "n_flags"), [("_dir-LR", 80, 80), ("", 160, 160), ("", 80, 240)]
)
def test_xcpds_concatenations_of_any_length(joined, n_volumes, n_flags, tmp_path, rng):
    """PennLINC/xcp_d#999, which kept its `dir`, and #633's image and table that were too long."""
    for name in ("_dir-LR_run-1", "_dir-RL_run-1"):
        denoised(tmp_path, name, rng.normal(size=(4, 4, 3, 40)))
    root = denoised(tmp_path, joined, rng.normal(size=(4, 4, 3, n_volumes)), np.zeros(n_flags))
    (job,) = planned(root, *XCPD)
    assert [run.n_acquired for run in job.plan.scans.runs] == [40, 40]
    assert "is the concatenation" in " ".join(job.notes)


def test_xcpds_last_volumes_that_blow_up_under_a_header_of_one_second(tmp_path, run):
    """PennLINC/xcp_d#973 and #967."""
    bold, outliers = Study(tmp_path / "made").add().bold["01", 1], np.arange(120) >= 117
    root = denoised(tmp_path, "", bold * (1 + outliers * 0.02), outliers, t_r=1)
    run(root, tmp_path / "out", "participant", *XCPD, *WARD, "--keep-outliers")
    kept = stats.zscore(bold.reshape(-1, 120)[:, ~outliers], axis=1)
    labels = values_of(one(tmp_path / "out", "*dseg.nii.gz")).ravel()
    found = table_of(one(tmp_path / "out", "*connectome*.tsv"))
    np.testing.assert_allclose(found, np.corrcoef(means(kept, labels)), atol=1e-3)
    assert planned(root, *XCPD)[0].plan.scans.runs[0].seconds == 234


def test_a_models_confounds_with_missing_values(tmp_path):
    """poldracklab/fitlins#56 and #212."""
    study, x = Study(tmp_path, n_volumes=60).add(), [*BOTH, "csf*"]
    table = table_of(path := study.file("*confounds*.tsv")).assign(csf=600 + np.arange(60) % 7)
    table = table.assign(csf_derivative1=table.csf.diff(), csf=table.csf.where(table.index != 9))
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    (job,) = planned(tmp_path / "prep", "--model", saved(tmp_path, node("Run", x)))
    found = job.plan.scans.runs[0].task_regressors
    np.testing.assert_allclose(found["csf"], table.csf.fillna(table.csf.mean()))
    np.testing.assert_allclose(found["csf_derivative1"], table.csf_derivative1.fillna(0))
    assert [note[:17] for note in job.notes if "missing" in note] == ["csf has 1 missing"]


def test_a_models_condition_that_one_participant_lacks(tmp_path):
    """poldracklab/fitlins#176 and #413."""
    study = Study(tmp_path, n_volumes=60).add().add("02")
    path = study.file("sub-02*events.tsv")
    path.write_text(path.read_text().replace("\tb", "\tn/a"))
    contrasts = [t_contrast(name[-1], **{name: 1}) for name in BOTH]
    first = node("Run", BOTH, [step("Convolve", "trial_type.*")], Contrasts=contrasts)
    jobs = planned(tmp_path / "prep", "--model", saved(tmp_path, first))
    assert [list(job.plan.glm.contrasts) for job in jobs] == [["a", "b"], ["a"]]
    assert "names trial_type.b, which these runs lack" in " ".join(jobs[1].notes)
    expected = plain_response(study.onsets[::2], 8, study.times)
    found = jobs[1].plan.scans.runs[0].task_regressors["trial_type.a"]
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.01)


def test_contrasts_and_splits_that_a_model_leaves_to_later_nodes(tmp_path):
    """poldracklab/fitlins#414, #243 and #260."""
    later = node("Subject", BOTH, Contrasts=[t_contrast("d", **dict.fromkeys(BOTH, 1))])
    groups = node("Dataset", steps=[step("Split", BOTH[0], By="group")])
    edges = [{"Source": "run", "Destination": name} for name in ("subject", "dataset")]
    model = StatsModel.read(saved(tmp_path, node("Run", BOTH), later, groups, Edges=edges))
    remarks = at_participant_level(model, n_runs=2, n_tasks=1)
    assert "Contrast conditions in the Run node" in " ".join(remarks)
    assert "list their column of participants.tsv in X" in why_skipped(model, model.nodes[2], "a")
