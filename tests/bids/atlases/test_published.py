"""Published atlases are read as they were published."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from msgspec.structs import replace as changed

from bidsapp.images.meshes import templateflow_home
from bidsapp.results.faults import known_faults
from bidsapp.results.storage import read_record
from tests.bids.atlases.opening import atlas_at
from tests.layouts import small_grayordinates, surface_dataset, write_volume
from tests.octants import BRIEF, OCTANTS, WARD, Study
from tests.support import DATA, needs_data, one, values_of

SCHAEFER = "Schaefer2018_400Parcels_7Networks_order"


def annotated(name):
    return [nib.freesurfer.read_annot(DATA / name.format(side))[0] for side in ("lh", "rh")]


@needs_data
@pytest.mark.parametrize("n_networks", [7, 17])
def test_yeos_networks_span_both_hemispheres(n_networks):
    name = f"yeo/{{}}.Yeo2011_{n_networks}Networks_N1000.annot"
    atlas, notes = atlas_at(DATA / name.format("lh"))
    assert len(atlas.names) == len(set(atlas.networks)) == n_networks
    np.testing.assert_array_equal(atlas.rows + 1, np.concatenate(annotated(name)))
    assert "one region across both" in " ".join(notes)


@needs_data
def test_schaefers_parcels_keep_to_their_side_and_name_seven_networks():
    name = f"schaefer/{{}}.{SCHAEFER}.annot"
    (atlas, notes), (left, right) = atlas_at(DATA / name.format("lh")), annotated(name)
    np.testing.assert_array_equal(atlas.rows + 1, np.r_[left, right + 200 * (right > 0)])
    assert "2019" not in " ".join(notes)
    joined, inside = atlas.by_network(), atlas.rows >= 0
    expected = np.array([name.split("_")[2] for name in atlas.names])[atlas.rows[inside]]
    np.testing.assert_array_equal(np.array(joined.names)[joined.rows[inside]], expected)
    assert (len(joined.names), (joined.rows >= 0).sum()) == (7, inside.sum())


@needs_data
def test_templateflows_outdated_names_are_warned_of():
    notes = atlas_at(one(DATA / "schaefer", "tpl-*dseg.nii.gz"))[1]
    assert "before Schaefer's correction of September 2019" in " ".join(notes)


@pytest.mark.parametrize("has_right", [True, False])
def test_a_volume_that_numbers_both_sides_alike_is_split(has_right, tmp_path):
    labels = np.array([1, 2, 2 * has_right, has_right], np.int16).reshape(4, 1, 1)
    affine = nib.affines.from_matvec(np.eye(3), [-1.5, 0, 0])
    write_volume(tmp_path / "MMP.nii", labels, affine=affine)
    (tmp_path / "MMP.txt").write_text("1 L_V1_ROI\n2 L_MST_ROI\n")
    atlas, notes = atlas_at(tmp_path / "MMP.nii")
    expected = ["L_V1_ROI", "L_MST_ROI"] + ["R_MST_ROI", "R_V1_ROI"] * has_right
    assert [atlas.names[row] for row in atlas.rows if row >= 0] == expected
    assert ("lie in both" in " ".join(notes)) == has_right


@pytest.mark.parametrize(
    ("form", "crosses"), [("{}_V{}_ROI", False), ("Area_{1}_{0}", False), ("{}ow{}", True)]
)
def test_adapted_parcels_keep_to_the_side_of_their_names(form, crosses, tmp_path):
    larger = np.where((np.indices(OCTANTS.shape)[0] == 4) & (OCTANTS == 5), 1, OCTANTS)
    study = Study(tmp_path, n_volumes=60).add(labels=larger)
    rows = [f"{n}\t{form.format('LR'[n > 4], n)}\n" for n in range(1, 9)]
    study.atlas().with_suffix(".tsv").write_text("".join(["index\tname\n", *rows]))
    study.run("participant", *BRIEF, "--atlas", study.atlas())
    assert np.any(study.map("*_dseg")[OCTANTS.ravel() > 4] <= 4) == crosses


@pytest.mark.parametrize(
    "row", ["{0}\tF{0}G\tGyrus{0}_L", "{0},F{0}G,Gyrus{0}_L", "{0}\tA gyrus {0}x"]
)
def test_names_that_were_joined_from_columns_get_a_note(row, tmp_path):
    write_volume(tmp_path / "AAL.nii", np.int16(OCTANTS))
    (tmp_path / "AAL.txt").write_text("\n".join(row.format(n) for n in range(1, 9)))
    notes = atlas_at(tmp_path / "AAL.nii")[1]
    assert ("joined into names such as 'F8G Gyrus8_L'" in " ".join(notes)) == ("Gyrus" in row)


def test_name_by_parcels_of_networks_gives_the_networks(tmp_path):
    study, networks = Study(tmp_path, n_volumes=60).add(), ["Vis", "Default", "Default", "Cont"] * 2
    rows = [f"{n}\t7Networks_LH_{network}_{n}\n" for n, network in enumerate(networks, 1)]
    study.atlas().with_suffix(".tsv").write_text("".join(["index\tname\n", *rows]))
    study.run("participant", *BRIEF, *WARD, "--name-by", study.atlas())
    found = study.table("*dseg.tsv").network.to_numpy()[study.map("*_dseg") - 1]
    assert found.tolist() == np.array(networks)[OCTANTS.ravel() - 1].tolist()


@needs_data
def test_schaefer_on_fslr_is_the_surface_atlas(tmp_path, run, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    root, published = surface_dataset(tmp_path / "in", "cifti", ["01"]), f"{SCHAEFER}.dlabel.nii"
    flags = *BRIEF, "--denoise-strategy=none", "--atlas=Schaefer400", "--fixed-atlas"
    command = root, tmp_path / "out", "participant", *flags
    assert f"needs {tmp_path}/tpl-fsLR/{published}," in run(*command, code=66)
    (tmp_path / "tpl-fsLR").mkdir()
    shutil.copy(DATA / "schaefer" / published, tmp_path / "tpl-fsLR")
    run(*command)
    models = small_grayordinates()
    vertices = models.vertex + 32492 * (models.name == "CIFTI_STRUCTURE_CORTEX_RIGHT")
    expected = (atlas_at(DATA / "schaefer" / published)[0].rows[vertices] + 1) * models.surface_mask
    np.testing.assert_array_equal(values_of(one(tmp_path / "out", "*dseg.dlabel.nii"))[0], expected)
    record = read_record(one(tmp_path / "out", "*_record.json"))
    earlier = replace(record.provenance, version="0.3.0")
    assert not known_faults(replace(record, provenance=earlier))
    volume = "tpl-MNI152NLin6Asym_res-02_atlas-Schaefer2018_desc-400Parcels7Networks_dseg.nii.gz"
    sampled = replace(record, provenance=replace(earlier, inputs={volume: ""}))
    assert "sampled from a volume" in known_faults(sampled)[0]
    summary = changed(record.summary, parcels=changed(record.summary.parcels, n_parcels=34))
    yeo = replace(earlier, inputs={"lh.Yeo2011_17Networks_N1000.annot": ""})
    assert "split into two" in known_faults(replace(record, provenance=yeo, summary=summary))[0]


def test_sizes_that_templateflow_lacks_get_another_remedy(tmp_path, run, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    study = Study(tmp_path, n_volumes=60).add()
    printed = run(tmp_path / "prep", study.out, "participant", "--atlas=Schaefer700", code=66)
    assert "fetch_atlas_schaefer_2018(700)" in printed
    assert "templateflow get" not in printed


def test_templateflows_folder_is_found_where_its_client_keeps_it(tmp_path, monkeypatch):
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    current, earlier = tmp_path / "xdg/templateflow", tmp_path / ".cache/templateflow"
    assert templateflow_home() == current
    earlier.mkdir(parents=True)
    assert templateflow_home() == earlier
    current.mkdir(parents=True)
    assert templateflow_home() == current
