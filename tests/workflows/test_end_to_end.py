import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from nilearn.maskers import NiftiLabelsMasker
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp.cli import main
from bidsapp.simulate.study import write_study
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


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    study, out = write_study(root / "study", 4, 2, (10, 11, 7), n_parcels=8), root / "out"
    command = [str(study.derivatives), str(out)]
    contrasts = [
        "--contrast",
        "faces - houses",
        "--contrast",
        "both=faces + houses",
        "--seed-region",
        "-2,0,0",
    ]
    assert main([*command, "participant", *contrasts, "--posterior-arm"]) == 0
    assert main([*command, "group"]) == 0
    return study, out


def test_outputs_are_valid_and_pybids_reads_them(finished):
    assert_valid_bids(finished[1])
    assert_pybids_finds_each_sidecar(finished[1])


def test_parcels_are_recovered_at_both_levels(finished):
    study, out = finished
    inside = study.atlas > 0
    stem = "sub-01/func/sub-01_task-objects_space-MNI152NLin2009cAsym_seg-caesar"
    labels = values_of(out / f"{stem}_dseg.nii.gz")
    assert labels.dtype.kind == "i"
    assert not labels[~inside].any()
    assert ami(study.parcels["01"][inside], labels[inside]) > 0.95
    assert (
        table_of(out / f"{stem}_dseg.tsv").n_nodes.tolist()
        == np.bincount(labels[inside])[1:].tolist()
    )
    assert 0.8 < values_of(out / f"{stem}_desc-stability_probseg.nii.gz")[inside].mean() <= 1
    atlas = out / (
        "tpl-MNI152NLin2009cAsym/func/tpl-MNI152NLin2009cAsym_task-objects_"
        "atlas-consensus_seg-caesar_dseg.nii.gz"
    )
    assert ami(study.atlas[inside], values_of(atlas)[inside]) > 0.6
    sidecar = json.loads((out / f"{stem}_dseg.json").read_text())
    assert (sidecar["Settings"]["seed"], sidecar["Settings"]["length_scale"]) == (0, 3.6)
    assert "bids:raw:task-objects_events.tsv" in sidecar["Sources"]


def test_time_series_are_nilearns_on_our_dseg(finished):
    study, out = finished
    masker = NiftiLabelsMasker(
        one(out, "sub-01*_dseg.nii.gz"), lut=one(out, "sub-01*_dseg.tsv"), standardize=None
    )
    confounds = table_of(one(study.derivatives, "sub-01*run-1*.tsv"))
    theirs = masker.fit_transform(
        one(study.derivatives, "sub-01*run-1*bold.nii.gz"), confounds=confounds
    )
    ours = table_of(one(out, "sub-01*run-1*stat-mean_timeseries.tsv"))
    assert list(masker.region_names_.values()) == list(ours.columns)
    assert (
        min(np.corrcoef(a, b)[0, 1] for a, b in zip(theirs.T, ours.to_numpy().T, strict=True))
        > 0.85
    )
    matrix = table_of(one(out, "sub-01*run-1*relmat.tsv"))
    np.testing.assert_allclose(matrix, ours.corr(), atol=1e-4)


@pytest.mark.parametrize(
    "arm", ["voxel", "smoothed", "parcel", "ensemble", "posterior", "adaptive"]
)
def test_each_arm_finds_the_activation(finished, arm):
    study, out = finished
    truth, pattern = study.parcels["01"], "sub-01*contrast-facesMinusHouses_stat-{}_desc-" + arm
    z = values_of(one(out, pattern.format("z") + "*.nii.gz"))
    assert z[np.isin(truth, (1, 2))].mean() > 1.5 > -1.5 > z[np.isin(truth, (3, 4))].mean()
    test = json.loads(one(out, pattern.format("z") + "*.json").read_text())["Arms"][arm]
    n_parcels = len(table_of(one(out, "sub-01*_dseg.tsv")))
    assert test["Tests"] == (
        n_parcels if arm in ("parcel", "posterior") else np.count_nonzero(truth)
    )
    thresholded = values_of(one(out, pattern.format("zfwe") + "*.nii.gz"))
    np.testing.assert_array_equal(thresholded, np.where(z > test["Threshold"], z, 0))
    clusters = table_of(one(out, "sub-01*facesMinusHouses*clusters*.tsv")).query("arm == @arm")
    assert clusters.n_nodes.sum() == np.count_nonzero(thresholded)
    assert clusters.peak_z.tolist()[:1] == pytest.approx(
        [z.max()] * bool(thresholded.any()), abs=1e-3
    )
    group = values_of(one(out, f"tpl*contrast-facesMinusHouses_stat-z_desc-{arm}*.nii.gz"))
    assert group[np.isin(study.atlas, (1, 2))].mean() > 1


def test_a_seed_finds_its_own_parcel(finished):
    study, out = finished
    z = values_of(one(out, "sub-01*seedXm2Y0Z0_stat-z_desc-voxel*.nii.gz"))
    truth = study.parcels["01"]
    seeded = np.isin(truth, truth[3:6, 4:7, 2:5])
    assert z[truth == np.bincount(truth[3:6, 4:7, 2:5].ravel()).argmax()].mean() > 2
    assert abs(z[(truth > 4) & ~seeded].sum()) <= 1.5 * np.count_nonzero((truth > 4) & ~seeded)


def test_the_group_summarises_reliability_and_ranks_task_parcels(finished):
    study, out = finished
    dice = table_of(one(out, "tpl*stat-dice_metrics.tsv"))
    paired = table_of(one(out, "tpl*pairedtest*.tsv"))
    assert set(dice.data) == {"all", "part"}
    top = dice.query(
        "contrast == 'both' and data == 'all' and threshold == 'top' and active_share == 0.1"
    )
    means = top.groupby("arm").dice.mean()
    row = paired.query(
        "contrast == 'both' and data == 'all' and threshold == 'top' and arm == 'parcel' "
        "and reference == 'voxel'"
    )
    assert row.mean_difference.item() == pytest.approx(means["parcel"] - means["voxel"], abs=1e-4)
    assert row.n_participants.item() == 4
    first = table_of(one(out, "tpl*_dseg.tsv")).query("task_rank == 1")["index"].item()
    assert np.bincount(study.atlas[values_of(one(out, "tpl*_dseg.nii.gz")) == first]).argmax() <= 4
    scores = table_of(one(out, "tpl*evaluation_metrics.tsv")).set_index("parcellation")
    assert scores.n_parcels.nunique() == 1
    assert scores.explained_variance["caesar"] > scores.explained_variance["random"]


def test_the_group_needs_only_the_outputs(finished, tmp_path, run):
    for folder in finished[1].glob("sub-*/"):
        shutil.copytree(folder, tmp_path / "out" / folder.name)
    (tmp_path / "empty").mkdir()
    printed = run(
        tmp_path / "empty", tmp_path / "out", "group", "--n-parcels", "3", "--atlas-name", "Mine"
    )
    assert "was not evaluated" in printed
    assert values_of(one(tmp_path, "tpl*atlas-Mine_seg-caesar3_dseg.nii.gz")).max() == 3


def test_the_group_says_who_is_missing(study, tmp_path, run):
    command = study.derivatives, tmp_path / "out"
    assert "Run the participant level first" in run(*command, "group", code=66)
    run(*command, "participant", *QUICK, "--participant_label", "sub-01")
    assert "sub-02: run the participant level" in run(
        *command, "group", "--participant-label", "01", "02", code=66
    )
    assert "sub-02; the atlas was made without them" in run(*command, "group")


def test_workers_do_not_change_any_image(study, tmp_path, run):
    for n in (1, 2):
        run(
            study.derivatives,
            tmp_path / str(n),
            "participant",
            "--participant-label",
            "01",
            "--nprocs",
            n,
        )
    images = list((tmp_path / "1").rglob("*.nii.gz"))
    assert len(images) > 20
    assert all(
        path.read_bytes() == (tmp_path / "2" / path.relative_to(tmp_path / "1")).read_bytes()
        for path in images
    )


@needs_data
def test_haxby(tmp_path, run):
    source = DATA / "haxby/derivatives/fmriprep"
    run(source, tmp_path, "participant", "--contrast", "house - face")
    assert_valid_bids(tmp_path)
    image = nib.load(one(tmp_path, "*houseMinusFace_stat-z_desc-voxel*.nii.gz"))
    np.testing.assert_allclose(image.affine, nib.load(next(source.rglob("*bold.nii.gz"))).affine)
    assert image.get_fdata().max() > 8
    assert "which participants do not share" in run(source, tmp_path, "group", code=65)


@needs_data
def test_rest(tmp_path, run):
    run(DATA / "rest", tmp_path, "participant", "--denoise-strategy", "none", "--n-parcels", "200")
    run(DATA / "rest", tmp_path, "group")
    assert_valid_bids(tmp_path)
    assert_pybids_finds_each_sidecar(tmp_path)
    labels = values_of(
        tmp_path
        / (
            "sub-010188/anat/sub-010188_task-rest_hemi-L_space-fsaverage5_seg-caesar200_"
            "dseg.label.gii"
        )
    )
    assert (labels.max(), np.count_nonzero(labels)) == (200, 9354)
    scores = table_of(one(tmp_path, "sub*evaluation*.tsv")).set_index("parcellation")
    assert scores.dcbc_lead_low[["ward", "ward4mm", "random"]].min() > 0
    assert scores.adjusted_rand.idxmax() == "caesar200"


@needs_data
def test_a_real_brain_gets_compact_parcels_that_beat_wards(tmp_path, run):
    run(DATA / "brain4mm", tmp_path, "participant", "--n-parcels", "300")
    scores = table_of(one(tmp_path, "*evaluation*.tsv")).set_index("parcellation")
    assert scores.dcbc["caesar300"] > 1.15 * scores.dcbc[["ward", "ward4mm"]].max()
    assert scores.adjusted_rand["caesar300"] > 0.97 * scores.adjusted_rand["random"]
    assert scores.largest_size["caesar300"] < 6 * scores.median_size["caesar300"]


@needs_data
def test_schaefer_fits_a_real_participant_better_once_adapted(tmp_path, run):
    flags = "--denoise-strategy", "none", "--atlas", one(DATA / "schaefer", "lh.*")
    run(DATA / "rest", tmp_path, "participant", *flags)
    scores = table_of(one(tmp_path, "*evaluation*.tsv")).set_index("parcellation")
    assert scores.dcbc_lead_low["atlas"] > 0.05
