import json

import nibabel as nib
import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp.graph.agglomerate import ward_tree
from bidsapp.models.atlas.pooled import Pooled
from bidsapp.simulate.study import write_study
from tests.layouts import write_volume
from tests.support import (
    QUICK,
    assert_pybids_finds_each_sidecar,
    assert_valid_bids,
    one,
    simulated,
    table_of,
    values_of,
)


def test_a_joint_atlas_is_adapted_with_its_covariance(study, tmp_path, run):
    command, inside = (study.derivatives, tmp_path / "out"), study.atlas > 0
    run(*command, "group", "--group-method", "joint", "--n-parcels", "5")
    atlas = one(tmp_path / "out", "tpl*atlas-joint_seg-caesar5_dseg.nii.gz")
    assert ami(study.atlas[inside], values_of(atlas)[inside]) > 0.5
    run(*command, "participant", "--atlas", atlas, "--no-glm")
    dseg = one(tmp_path / "out", "sub-01*seg-individualJointCaesar5_dseg.nii.gz")
    truth = study.parcels["01"][inside]
    ours = values_of(dseg)[inside]
    theirs = values_of(atlas)[inside]
    assert ami(truth, ours) > ami(truth, theirs)
    assert np.mean(ours == theirs) > 0.6
    sidecar = json.loads(one(tmp_path / "out", "sub-01*_dseg.json").read_text())
    assert sidecar["Fitted"]["covariance"] == "the atlas's"
    assert (
        values_of(one(tmp_path / "out", "sub-01*desc-confidence_probseg.nii.gz"))[inside].mean()
        > 0.8
    )
    assert "atlas" in set(
        table_of(one(tmp_path / "out", "sub-01*evaluation_metrics.tsv")).parcellation
    )
    assert_valid_bids(tmp_path / "out")
    assert_pybids_finds_each_sidecar(tmp_path / "out")


def test_someone_elses_atlas_keeps_its_numbers_and_names(study, tmp_path, run):
    affine = nib.load(next(study.derivatives.rglob("*mask.nii.gz"))).affine
    finer = np.kron(study.atlas * 10_000, np.ones((2, 2, 2), np.int32))
    finer[0, 0, 0] = 7
    halved = affine @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    nib.Nifti1Image(finer, halved).to_filename(tmp_path / "Other_5.nii.gz")
    names = {7: "outside", 10_000: "<b>V1</b>", 20_000: "twin", 30_000: "twin", 40_000: "größer"}
    (tmp_path / "Other_5.tsv").write_text(
        "index\tname\n" + "".join(f"{k}\t{v}\n" for k, v in names.items())
    )
    arguments = "--atlas", tmp_path / "Other_5.nii.gz", "--participant-label", "01"
    assert "assumed to be in the data's space" in run(
        study.derivatives, tmp_path / "out", "participant", *arguments
    )
    labels = values_of(one(tmp_path / "out", "*seg-individualOther5_dseg.nii.gz"))
    inside = study.atlas > 0
    assert np.mean(labels[inside] == 10_000 * study.parcels["01"][inside]) > 0.85
    series = table_of(one(tmp_path / "out", "*run-1*stat-mean_timeseries.tsv"))
    assert list(series) == [
        "outside",
        "<b>V1</b>",
        "twin_20000",
        "twin_30000",
        "größer",
        "parcel50000",
    ]
    assert series.isna().all().tolist() == [True] + [False] * 5
    assert table_of(one(tmp_path / "out", "*run-1*coverage.tsv")).coverage.tolist() == [0] + [1] * 5
    assert "<b>V1" not in (tmp_path / "out/sub-01.html").read_text()


def test_an_atlas_in_another_space_is_refused(study, tmp_path, run):
    path = tmp_path / "tpl-MNI152NLin6Asym_dseg.nii.gz"
    nib.Nifti1Image(study.atlas, np.eye(4)).to_filename(path)
    assert "--space MNI152NLin6Asym" in run(
        study.derivatives, tmp_path / "out", "participant", "--atlas", path, code=65
    )


@pytest.mark.parametrize("method", ["vmf-mrf", "gmm-gp", "connectivity", "kmeans"])
def test_other_methods_feed_the_glm_and_both_group_methods(method, study, tmp_path, run):
    command, model = (study.derivatives, tmp_path / "out"), ("--method", method, "--n-parcels", "5")
    run(*command, "participant", *model, "--contrast", "faces - houses")
    run(*command, "group", "--method", method)
    run(*command, "group", *model, "--group-method", "joint", "--no-split-half")
    assert [values_of(path).max() for path in command[1].rglob("*_dseg.nii.gz")] == [5] * 4
    assert "parcel" in set(table_of(one(tmp_path, "tpl*consensus*pairedtest*.tsv")).arm)
    own = {
        "vmf-mrf": "clustercounts_metrics.tsv",
        "gmm-gp": "noise_statmap.nii.gz",
        "connectivity": "blockmean_relmat.tsv",
    }
    assert one(tmp_path, f"sub-01*stat-{own.get(method, 'dice_metrics.tsv')}").stat().st_size > 40
    assert_valid_bids(command[1])


def test_from_a_hierarchical_atlas_to_comparable_connectomes(tmp_path, run):
    study, out = write_study(tmp_path / "study", 4, 1, (8, 9, 6), 5), tmp_path / "out"
    command, inside = (study.derivatives, out), study.atlas > 0
    run(*command, "participant", "--n-parcels", "5", "--no-glm", "--no-split-half")
    run(*command, "group", "--group-method", "hierarchical", "--atlas-name", "Ours")
    atlas, probseg = (
        one(out, f"tpl*seg-caesar5_{suffix}.nii.gz") for suffix in ("dseg", "probseg")
    )
    probabilities = nib.load(probseg).get_fdata()[inside]
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=0.02)
    assert np.mean(probabilities.argmax(axis=1) + 1 == values_of(atlas)[inside]) > 0.97
    assert values_of(one(out, "tpl*desc-variability_probseg.nii.gz")).max() > 0
    brief = "--no-glm", "--no-split-half", "--atlas-name"
    run(*command, "participant", "--atlas", atlas, *brief, "Ours")
    run(*command, "participant", "--atlas", atlas, "--fixed-atlas", *brief, "Ours")
    run(*command, "participant", "--atlas", probseg, *brief, "Maps", "--participant-label", "01")
    truth = study.parcels["01"][inside]
    own, fixed, from_maps = (
        values_of(one(out, f"sub-01*seg-{name}_dseg.nii.gz"))[inside]
        for name in ("individualOurs", "fixedOurs", "individualMaps")
    )
    np.testing.assert_array_equal(fixed, values_of(atlas)[inside])
    assert min(ami(truth, own), ami(truth, from_maps)) > ami(truth, fixed)
    assert probseg.name in one(out, "sub-01*individualOurs_dseg.json").read_text()
    run(*command, "group")
    for name in ("individualOurs", "fixedOurs"):
        matrices = [
            table_of(path).to_numpy() * (1 - np.eye(5))
            for path in out.rglob(f"sub*{name}*pearsoncorrelation*.tsv")
        ]
        mean = table_of(one(out, f"tpl*{name}*meancorrelation*.tsv")).to_numpy() * (1 - np.eye(5))
        np.testing.assert_allclose(mean, np.tanh(np.mean(np.arctanh(matrices), axis=0)), atol=1e-4)
    sizes = table_of(one(out, "tpl*individualOurs*parcelsizes_*.tsv")).set_index("participant_id")
    assert sizes.loc["sub-01"].tolist() == np.bincount(own)[1:].tolist()
    assert 'href="sub-04.html"' in (out / "group.html").read_text()
    assert_valid_bids(out)


def test_grey_matter_is_each_participants_own_and_the_majoritys(study, tmp_path, run):
    command, brain = (study.derivatives, tmp_path / "out"), study.atlas > 0
    assert "label-GM_probseg" in run(*command, "participant", *QUICK, "--mask", "gm", code=66)
    affine = nib.load(next(study.derivatives.rglob("*mask.nii.gz"))).affine
    position = np.indices(brain.shape)[1]
    for subject, limit in (("01", 5), ("02", 6)):
        folder = study.derivatives / f"sub-{subject}/anat"
        folder.mkdir()
        write_volume(
            folder / f"sub-{subject}_space-MNI152NLin2009cAsym_label-GM_probseg.nii.gz",
            np.where(position < limit, 0.9, 0.2),
            0,
            affine,
        )
    run(*command, "participant", *QUICK, "--mask", "gm")
    run(*command, "group")
    for name, limit in (("sub-01", 5), ("sub-02", 6), ("tpl", 5)):
        np.testing.assert_array_equal(
            values_of(one(command[1], f"{name}*dseg.nii.gz")) > 0, brain & (position < limit)
        )
    run(study.derivatives, tmp_path / "all", "participant", *QUICK)
    assert (
        f"{np.mean(position[brain] >= 5):.0%} of the voxels lie outside"
        in (tmp_path / "all/sub-01.html").read_text()
    )


def test_reduced_halves_give_ward_what_all_the_data_would(rng):
    data, graph, _ = simulated(n_volumes=1200, signal_share=0.03)
    half = Pooled(100)
    for run in np.split(data, 8, axis=1):
        half.add([run])
    reduced, whole = (ward_tree(one.copy(), graph).cut(10) for one in (half.components, data))
    assert ami(simulated()[2], reduced) > ami(simulated()[2], whole) - 0.03
