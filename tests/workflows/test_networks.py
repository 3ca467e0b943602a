"""Connectomes, sizes and names."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

import bidsapp
from tests.layouts import surface_dataset, write_volume
from tests.octants import BRIEF, OCTANTS, SHAPE, WARD, Study, means
from tests.support import one, table_of

ABOVE = np.triu_indices(8, 1)
SHIFTED = np.where((np.indices(SHAPE)[0] == 4) & (OCTANTS == 5), 1, OCTANTS)


@pytest.fixture(scope="module")
def adapted(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("adapted"), sizes=(2, 3, 4))
    study.add(labels=SHIFTED).add(run=2, labels=SHIFTED)
    return study.run("participant", "--atlas", study.atlas(), "--contrast", "a")


def test_connectomes_pool_the_runs_in_true_and_in_unchanged_boundaries(adapted):
    data = np.hstack([adapted.cleaned(run=run) for run in (1, 2)])
    for name, labels, error in (
        ("", OCTANTS, 1e-3),
        ("_desc-atlas", OCTANTS, 1e-3),
        ("_desc-individual", SHIFTED, 0.01),
    ):
        found = adapted.table(f"*stat-connectome{name}_relmat.tsv")
        np.testing.assert_allclose(found, np.corrcoef(means(data, labels.ravel())), atol=error)


def test_sizes_are_in_millimetres(adapted):
    table, counts = adapted.table("*dseg.tsv"), np.bincount(SHIFTED.ravel())[1:]
    np.testing.assert_allclose(table.volume_mm3, 24 * counts)
    np.testing.assert_allclose(table.share, counts / counts.sum(), atol=1e-6)


def test_the_halves_and_their_retest(adapted):
    first, second = (np.corrcoef(means(adapted.cleaned(run=n), OCTANTS.ravel())) for n in (1, 2))
    halves = adapted.table("*stat-halves_desc-atlas_relmat.tsv").to_numpy()
    np.testing.assert_allclose(halves, np.triu(first, 1) + np.tril(second), atol=1e-3)
    own, fixed = adapted.table("*retest_metrics.tsv").itertuples()
    assert fixed.edges == pytest.approx(stats.pearsonr(first[ABOVE], second[ABOVE])[0], abs=1e-3)
    assert (own.sizes, own.size_changes, own.size_difference) == pytest.approx((1, 1, 0))


def test_task_effects_are_right_in_own_parcels_and_diluted_in_the_atlass(adapted):
    table = adapted.table("*parceleffects_metrics.tsv")
    np.testing.assert_allclose(table.percent, 2 * np.eye(8)[0], atol=0.2)
    assert table.atlas_percent[4] == pytest.approx(
        table.percent[0] / 4 + 0.75 * table.percent[4], abs=0.03
    )
    assert set(table.parcels) == {"other half"}


def test_task_effects_take_their_parcels_from_the_other_half(tmp_path):
    """Only the second run has the shift, so its parcels would hide the mixing in its effects."""
    study = Study(tmp_path).add(noise=0.3).add(run=2, labels=SHIFTED, noise=0.3)
    study.run("participant", "--atlas", study.atlas(), "--contrast", "a")
    expected = (2 * 48 / 60 + 2) / 2, 2 / 4 / 2
    assert tuple(study.table("*parceleffects*.tsv").percent[[0, 4]]) == pytest.approx(
        expected, abs=0.07
    )


def test_parcels_and_clusters_are_named_by_an_atlas(tmp_path):
    study = Study(tmp_path).add()
    atlas = study.atlas(np.where(np.indices(SHAPE)[0] < 3, 1, 2))
    atlas.with_suffix(".tsv").write_text("index\tname\n1\tleft\n2\tright\n")
    study.run("participant", *WARD, "--no-split-half", "--contrast", "a", "--name-by", atlas)
    table = study.table("*dseg.tsv").sort_values("x")
    assert (
        table[["network", "network_share"]].to_numpy().tolist()
        == [["left", 0.75]] * 4 + [["right", 1]] * 4
    )
    cluster = study.table("*clusters*.tsv").query("arm == 'parcel'").iloc[0]
    assert (cluster.network, cluster.network_share) == ("left", 0.75)


def test_areas_are_measured_on_the_participants_own_surface(tmp_path, run):
    root = surface_dataset(tmp_path / "in", "fsnative", ["01"])
    run(root, tmp_path / "out", "participant", *BRIEF, *WARD, "--denoise-strategy", "none")
    points, faces = nib.load(one(root, "*hemi-R_midthickness*")).agg_data()
    sides = points[faces[:, 1:]] - points[faces[:, :1]]
    area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    assert table_of(one(tmp_path, "*hemi-R*dseg.tsv")).area_mm2.sum() == pytest.approx(area, 1e-4)


def test_shares_are_of_area_and_not_of_vertices(tmp_path, run):
    root = surface_dataset(tmp_path / "in", "fsnative", ["01"])
    image = nib.load(path := one(root, "*hemi-R_midthickness*"))
    image.darrays[0].data = 2 * image.darrays[0].data
    image.to_filename(path)
    run(root, tmp_path / "out", "participant", *BRIEF, *WARD, "--denoise-strategy", "none")
    areas = []
    for hemi in "LR":
        points, faces = nib.load(one(root, f"*hemi-{hemi}_midthickness*")).agg_data()
        sides = points[faces[:, 1:]] - points[faces[:, :1]]
        areas.append(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2)
    right = table_of(one(tmp_path, "*hemi-R*dseg.tsv"))
    np.testing.assert_allclose(right.share, right.area_mm2 / sum(areas), rtol=1e-4)
    assert right.share.sum() == pytest.approx(areas[1] / sum(areas), 1e-4)
    shares = bidsapp.load_results(tmp_path / "out").sizes.loc["sub-01", right.name]
    np.testing.assert_allclose(shares, right.share)


def test_a_cohorts_networks_are_scattered_named_and_found_by_name(tmp_path):
    study, truth = Study(tmp_path, n_volumes=60), np.array([0, 2, 3, 4, 5, 5, 4, 3, 2])[OCTANTS]
    study.add(labels=truth).add("02", labels=truth).run("participant", *BRIEF, *WARD)
    atlas = study.atlas(truth)
    atlas.with_suffix(".tsv").write_text("index\tname\n2\tVis\n3\tMot\n4\tDef\n5\tCont\n")
    study.run("group", "--group-method", "networks", "--n-parcels", 4, "--name-by", atlas)
    study.run("participant", *BRIEF, "--atlas", "networks", "--participant-label", "01")
    names = study.table("sub-01*individualNetworks*dseg.tsv").name.to_numpy()
    found = names[study.map("sub-01*individualNetworks*dseg") - 1]
    assert found.tolist() == np.array(["Vis", "Mot", "Def", "Cont"])[truth.ravel() - 2].tolist()


@pytest.fixture
def templateflow(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "tf"))
    (tmp_path / "tf/tpl-MNI152NLin2009cAsym").mkdir(parents=True)
    return tmp_path / "tf/tpl-MNI152NLin2009cAsym"


def test_atlases_by_name_in_a_volume(templateflow, tmp_path, run):
    study = Study(tmp_path, n_volumes=60).add()
    command = study.root / "prep", study.out, "participant", *BRIEF, "--fixed-atlas", "--atlas"
    fetch = "templateflow get MNI152NLin2009cAsym --res 02 --atlas Schaefer2018 --desc 400Parcels7"
    assert fetch in run(*command, "Yeo7", code=66)
    assert "Schaefer100 to Schaefer1000" in run(*command, "Yeo8", code=66)
    name = "tpl-MNI152NLin2009cAsym{}_atlas-Schaefer2018_desc-400Parcels7Networks_dseg"
    write_volume(
        templateflow / f"{name.format('_res-02')}.nii.gz", np.int16(OCTANTS), affine=study.affine
    )
    networks = ["Vis", "Default", "Default", "Cont"] * 2
    rows = [f"{n}\t7Networks_LH_{one}_{n}\n" for n, one in enumerate(networks, 1)]
    (templateflow / f"{name.format('')}.tsv").write_text("".join(["index\tname\n", *rows]))
    run(*command, "Yeo7")
    table = study.table("*fixedYeo7_dseg.tsv")
    assert table[["index", "name", "color", "n_nodes"]].to_numpy().tolist() == [
        [1, "Vis", "#781286", 96], [6, "Cont", "#e69422", 96], [7, "Default", "#cd3e4e", 192]
    ]  # fmt: skip
    run(*command, "schaefer400")
    assert study.table("*fixedSchaefer400_dseg.tsv").network.tolist() == networks


def test_yeos_networks_come_with_the_package_on_fslr(tmp_path, run):
    root = surface_dataset(tmp_path / "in", "cifti", ["01"])
    run(root, tmp_path / "out", "participant", *BRIEF, "--denoise-strategy=none", "--atlas=Yeo17")
    table = table_of(one(tmp_path, "*individualYeo17*dseg.tsv"))
    assert (len(table), table.name[0], table.n_nodes.sum()) == (17, "VisCent", 160)


def test_essential_outputs_are_fewer_and_the_same(adapted, tmp_path):
    study = Study(shutil.copytree(adapted.root, tmp_path / "copy", ignore=lambda *_: ["out"]))
    atlas = one(study.root, "tpl*.nii")
    study.run("participant", "--atlas", atlas, "--contrast", "a", "--outputs", "essential")
    few, every = ({p.name: p for p in one.out.glob("sub-01/func/*")} for one in (study, adapted))
    assert few.keys() < every.keys()
    assert len(few) < 0.55 * len(every)
    assert any("stat-zfwe_desc-adaptive" in name for name in few)
    for name in (name for name in few if not name.endswith(".json")):
        assert few[name].read_bytes() == every[name].read_bytes(), name
