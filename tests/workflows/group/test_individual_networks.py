"""What a paper on individual networks takes from the group level."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bidsapp
from tests.octants import OCTANTS, SHAPE, Study
from tests.support import assert_valid_bids, one, table_of

pytestmark = pytest.mark.pictures
N, ABOVE = 14, np.triu_indices(8, 1)
NAMES = ["=1+1", "b", "c", "d", "@e", "f", "g", "-h"]
MOVED = (np.indices(SHAPE)[0] == 4) & (OCTANTS == 5)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """In patients, the first parcel takes a slab of 12 voxels from the fifth."""
    study = Study(tmp_path_factory.mktemp("networks"), n_volumes=80)
    for number in range(N):
        study.add(f"{number + 1:02d}", labels=np.where(MOVED & (number >= 7), 1, OCTANTS))
    networks = ["+front"] * 4 + ["back"] * 3 + ["n/a"]
    table = pd.DataFrame({"index": range(1, 9), "name": NAMES, "network": networks})
    table.to_csv(study.atlas().with_suffix(".tsv"), sep="\t", index=False)
    study.run("participant", "--atlas", study.atlas(), "--no-glm", "--outputs", "essential")
    study.people(group=["control"] * 7 + ["patient"] * 7)
    study.run("group", "--compare", "group")
    return study.run("group", "--compare", "own=group", "--connectome", "individual")


def test_the_moved_voxels_are_found_with_the_parcel_that_gives_way(study):
    maps = {
        stat: study.map(f"*contrast-group_stat-{stat}_desc-topography_statmap")
        for stat in ("zfwe", "loses", "gains")
    }
    np.testing.assert_allclose(maps["zfwe"], np.sqrt(N - 1) * MOVED.ravel(), rtol=1e-4)
    np.testing.assert_array_equal(maps["loses"], 5 * MOVED.ravel())
    np.testing.assert_array_equal(maps["gains"], 1 * MOVED.ravel())
    (row,) = study.table("*contrast-group_stat-topography_metrics.tsv").itertuples()
    assert (row.loses, row.gains, row.n_nodes, row.volume_mm3) == ("'@e", "'=1+1", 12, 12 * 27)
    assert (row.difference, row.effect, row.x) == ("patient - control", 1, 5 + 4 * 3)
    assert study.table("*group_stat-overall*.tsv").set_index("measure").p["topography"] < 0.01
    assert "@e gives way to =1+1 (12)" in (study.out / "group.html").read_text()
    assert_valid_bids(study.out)


@pytest.mark.parametrize(("name", "desc"), [("group", "atlas"), ("own", "individual")])
def test_a_comparison_takes_the_connectome_that_was_asked_for(study, name, desc):
    files = sorted(study.out.glob(f"sub-*/func/*stat-connectome_desc-{desc}_relmat.tsv"))
    matrices = np.array([table_of(path) for path in files])
    z = np.arctanh(matrices[:, *ABOVE])
    found = study.table(f"*contrast-{name}_stat-edges_metrics.tsv")
    np.testing.assert_allclose(found.t, stats.ttest_ind(z[7:], z[:7]).statistic, atol=1e-3)
    loaded = bidsapp.load_results(study.out)
    stacked = loaded.connectomes if desc == "atlas" else loaded.individual_connectomes
    np.testing.assert_allclose(stacked, matrices, atol=1e-6)
    ending = "" if desc == "atlas" else "_desc-individual"
    mean = study.table(f"tpl-*stat-connectome{ending}_relmat.tsv").to_numpy()[ABOVE]
    np.testing.assert_allclose(mean, np.tanh(z.mean(axis=0)), atol=1e-4)


def test_an_unchanged_atlas_has_no_individual_connectome(study, tmp_path, run):
    paths = shutil.copytree(study.root / "prep", tmp_path / "prep"), tmp_path / "out"
    flags = "--fixed-atlas", "--no-glm", "--no-split-half", "--outputs=essential"
    run(*paths, "participant", "--atlas", one(study.root, "tpl*.nii"), *flags)
    printed = run(*paths, "group", "--compare=group", "--connectome=individual", code=2)
    assert "have no individual connectome" in printed


def test_sizes_are_listed_by_person_with_their_mean_spread_and_icc(study):
    first = 27 * np.repeat([48, 60], 7)
    by_network = study.table("*stat-networkvolumes_metrics.tsv")
    assert list(by_network) == ["participant_id", "'+front", "back", "in no network"]
    np.testing.assert_allclose(by_network["'+front"], first + 3 * 48 * 27)
    np.testing.assert_allclose(study.table("*stat-parcelvolumes_metrics.tsv")["'=1+1"], first)
    row = study.table("tpl-*_dseg.tsv").iloc[0]
    expected = first.mean(), first.std(ddof=1), first.mean() / 27 / 384
    assert (row.volume_mm3_mean, row.volume_mm3_sd, row.share_mean) == pytest.approx(expected, 1e-4)
    assert 0.95 < row.size_icc_low <= row.size_icc <= row.size_icc_high
    page = (study.out / "group.html").read_text()
    assert "in no network" in page
    assert "11 of its 14 participants" in page


def test_names_stay_text_in_a_spreadsheet_and_come_back_as_they_were(study, tmp_path):
    for path in study.out.rglob("*.tsv"):
        cells = set(path.read_text().replace("\n", "\t").split("\t"))
        assert cells.isdisjoint(["=1+1", "@e", "-h", "+front"]), path
    parcels = bidsapp.load_results(study.out).parcels
    assert (list(parcels.name), parcels.network[0]) == (NAMES, "+front")
    again = Study(tmp_path, n_volumes=60).add()
    again.run("participant", "--atlas", one(study.out, "tpl-*_dseg.nii.gz"), "--no-glm")
    assert list(bidsapp.load_results(again.out).parcels.name) == NAMES
