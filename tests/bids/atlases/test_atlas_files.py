from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp.bids.atlases.file_names import check_space
from bidsapp.bids.atlases.label_tables import read_label_table
from bidsapp.bids.spaces import Space
from bidsapp.errors import DataError, MissingInputError
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.masks import binarised
from bidsapp.images.meshes import find_mesh
from bidsapp.images.structures import Vertices
from tests.bids.atlases.opening import atlas_at
from tests.layouts import write_mesh, write_surface, write_volume
from tests.support import DATA, needs_data

TABLES = {
    "toy.tsv": "index\tname\n1\tV1\n2\tarea 2\n",
    "toy.csv": "ROI Label,ROI Name,R\n1,V1,3\n2,area 2,4\n",
    "toy.txt": "# FreeSurfer\n0 Unknown 0 0 0 0\n1 V1 10 20 30 0\n2 area 2 1 2 3 0\n",
    "toy.lut": "1 0.1 0.2 0.3 V1\n2 0.1 0.2 0.3 area 2\n",
    "toy_labels.txt": "V1\narea 2\n",
    "toy_info.txt": "V1\n1 10 20 30 255\narea 2\n2 1 2 3 255\n",
    "toy_2mm.txt": "FAG\tV1\t1\nFAD\tarea 2\t2\n",
    "toy_2mm.xml": "<atlas><label><index>1</index><name>V1</name></label>"
    "<label><index>2</index><name>area 2</name></label></atlas>",
    "toy.xml": '<atlas><label index="1">V1</label><label index="2">area 2</label></atlas>',
}


@pytest.mark.parametrize("name", TABLES)
def test_label_tables_and_labels_that_scaling_left_inexact(name, tmp_path):
    write_volume(tmp_path / "toy_2mm.nii", np.array([[[0.001, 0.9997, 2.002]]]))
    (tmp_path / name).write_text(TABLES[name])
    atlas, notes = atlas_at(tmp_path / "toy_2mm.nii")
    assert (atlas.names, atlas.rows.tolist(), notes) == (["V1", "area 2"], [-1, 0, 1], [])


def test_hemispheres_that_number_alike_stay_apart_with_a_label_missing(tmp_path):
    for hemi, labels in (("L", [1, 2, 3]), ("R", [1, 1, 3])):
        write_surface(tmp_path / f"hemi-{hemi}.label.gii", np.array(labels)[:, None])
    atlas, _ = atlas_at(tmp_path / "hemi-L.label.gii")
    assert atlas.indices[atlas.rows].tolist() == [1, 2, 3, 4, 4, 6]


@needs_data
@pytest.mark.parametrize("pattern", ["*.dlabel.nii", "*2mm.nii.gz", "lh.*", "rh.*", "tpl*.nii.gz"])
def test_schaefer_as_it_is_downloaded(pattern):
    atlas, _ = atlas_at(next(DATA.glob(f"schaefer/{pattern}")))
    assert len(atlas.names) == (200 if "tpl" in pattern else 400) == len(np.unique(atlas.rows)) - 1
    assert atlas.names[0] == "7Networks_LH_Vis_1"
    assert atlas.names[len(atlas.names) // 2] == "7Networks_RH_Vis_1"


@pytest.mark.parametrize(
    ("name", "space", "outcome"),
    [
        ("tpl-fsaverage_den-10k_dseg.label.gii", Space("surface", "fsaverage5"), None),
        ("tpl-fsaverage_den-41k_dseg.label.gii", Space("surface", "fsaverage5"), None),
        (
            "tpl-fsaverage_den-10k_dseg.label.gii",
            Space("surface", "fsaverage6"),
            "--space fsaverage5",
        ),
        (
            "tpl-MNIInfant_cohort-1_dseg.nii",
            Space("volume", "MNIInfant", "2"),
            "--space MNIInfant:cohort-1",
        ),
        ("toy_FSLMNI152_2mm.nii", Space("volume", "MNI152NLin6Asym", res="2"), None),
        (
            "toy_FSLMNI152_2mm.nii",
            Space("volume", "MNI152NLin2009cAsym"),
            "suggests MNI152NLin6Asym",
        ),
    ],
)
def test_spaces_are_compared_in_full(name, space, outcome):
    try:
        said = check_space(Path(name), space, Path("bold"))
    except DataError as error:
        said = str(error)
    assert outcome in said if outcome else said is None


@pytest.mark.parametrize("top", [1, 1.08, 100, 104.5, 255, 1040, 10_000, 32_767])
def test_probabilities_on_any_scale(top):
    values = np.array([-0.01, 0.02, 0.3, 0.7, 0.9, 1]) * top
    for stored in (values, np.round(values)) if top > 2 else (values,):
        inside, note = binarised(stored, "grey.nii")
        assert inside.tolist() == [False] * 3 + [True] * 3
        assert "probabilities" in note
    assert binarised(np.repeat([0.0, 3, 42], 5), "aseg.nii")[0].sum() == 10


def test_meshes_serve_only_their_own_space_and_are_found_where_tools_keep_them(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    with pytest.raises(MissingInputError, match="No onavg mesh"):
        find_mesh(Vertices("L", 10242), "onavg", Path("bold"))
    small = find_mesh(Vertices("L", 10242), "fsaverage5", None)
    (tmp_path / "sourcedata/freesurfer/fsaverage6/surf").mkdir(parents=True)
    positions = np.resize(small.positions, (40962, 3))
    nib.freesurfer.write_geometry(
        tmp_path / "sourcedata/freesurfer/fsaverage6/surf/lh.white", positions, small.faces
    )
    assert (
        find_mesh(Vertices("L", 40962), "fsaverage6", None, derivatives=tmp_path).space == "MNI305"
    )
    (tmp_path / "tpl-onavg").mkdir()
    (tmp_path / "tpl-onavg/tpl-onavg_hemi-L_den-10k_sphere.surf.gii").write_bytes(
        nib.GiftiImage(
            darrays=[
                nib.gifti.GiftiDataArray(small.positions.astype(np.float32), "pointset"),
                nib.gifti.GiftiDataArray(small.faces, "triangle"),
            ]
        ).to_bytes()
    )
    assert find_mesh(Vertices("L", 10242), "onavg", None).space is None
    write_mesh(own := tmp_path / "sub-01_hemi-L_space-fsLR_midthickness.surf.gii", 5)
    assert find_mesh(Vertices("L", 32492), "fsLR", None, own=[own]).space == "MNI152NLin6Asym"
    assert find_mesh(Vertices("L", 25), "fsLR", None, own=[own]).space == "T1w"


def test_fsl_descriptions_are_read_in_the_encoding_that_they_declare(tmp_path):
    text = '<?xml version="1.0" encoding="ISO-8859-1"?><atlas><label index="1">café</label></atlas>'
    (tmp_path / "toy.xml").write_bytes(text.encode("latin-1"))
    assert read_label_table(tmp_path / "toy.xml")[1].name == "café"


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1 Precentral_L 1\n2 Precentral_R 2\n", ["Precentral_L", "Precentral_R"]),
        ("1 Precentral_L 2001\n2 Precentral_R 2002\n", ["Precentral_L", "Precentral_R"]),
        ("1 area 1\n2 area 200\n", ["area 1", "area 200"]),
    ],
)
def test_a_last_number_is_part_of_a_name_only_if_the_name_needs_it(text, names, tmp_path):
    (tmp_path / "toy.txt").write_text(text)
    assert [label.name for label in read_label_table(tmp_path / "toy.txt").values()] == names


@pytest.mark.parametrize(
    ("labels", "names", "said"),
    [([0, 1, 2], ["a", "b"], "count from 0"), ([0, 1, 1], ["b"], "'a', was taken to be outside")],
)
def test_a_table_that_names_label_0(labels, names, said, tmp_path):
    write_volume(tmp_path / "toy.nii", np.array([[labels]], np.int16))
    (tmp_path / "toy.tsv").write_text("index\tname\n0\ta\n1\tb\n")
    atlas, (note,) = atlas_at(tmp_path / "toy.nii")
    assert atlas.names == names
    assert said in note


def test_a_stack_of_label_maps_is_not_taken_for_probabilities(tmp_path):
    nodes, path = np.arange(600).reshape(1, 1, -1), tmp_path / "scales.nii"
    write_volume(path, np.stack([nodes // 60, nodes // 10], axis=3).astype(np.int16) + 1)
    with pytest.raises(DataError, match="2 maps of labels"):
        atlas_at(path)
    nib.load(path).slicer[..., 1].to_filename(tmp_path / "fine.nii")
    assert len(atlas_at(tmp_path / "fine.nii")[0].names) == 60
    percent = np.clip(nodes[..., None] // 2 - 100, 0, 100)
    write_volume(path, np.concatenate([100 - percent, percent], axis=3).astype(np.int16))
    atlas, notes = atlas_at(path)
    assert np.bincount(atlas.rows).tolist() == [302, 298]
    assert "probability" in notes[0]


def test_masks_of_labels_and_of_saturated_probabilities(rng):
    scattered = rng.integers(0, 200, 500).astype(float)
    for name in ("lh.parcels.annot", "parcels.label.gii", "parcels.dlabel.nii"):
        assert binarised(scattered, name)[0].sum() == np.count_nonzero(scattered)
    assert binarised(np.repeat([0.0, 3, 48], 5), "atlas-maxprob-thr25.nii")[0].sum() == 10
    ramp = np.clip(np.arange(-50.0, 2000, 10), 0, 100)
    assert binarised(ramp, "grey.nii")[0].tolist() == (ramp > 50).tolist()


@pytest.mark.parametrize(
    ("image", "table", "text"),
    [
        ("8/2mm/maps.nii", "8/labels_8_dictionary.csv", "Component,Difumo_names\n1,V1\n2,29\n"),
        (
            "Yeo2011_7Networks_MNI152_FreeSurferConformed1mm.nii",
            "Yeo2011_7Networks_ColorLUT.txt",
            "0 NONE 0 0 0 0\n1 V1 120 18 134 0\n2 29 70 130 180 0\n",
        ),
        (
            "Toy/Toy-cort-maxprob-thr25-2mm.nii",
            "Toy-Cortical.xml",
            "<atlas><header><type>Probabilistic</type><imagefile>/Toy/Toy-cort-prob-2mm</imagefile>"
            '</header><label index="0">V1</label><label index="1">29</label></atlas>',
        ),
        (
            "tpl-A/tpl-A_res-2_atlas-Toy_dseg.nii",
            "tpl-A/tpl-A_atlas-Toy_dseg.tsv",
            " 1 V1\n 2 29\n",
        ),
        (
            "tpl-A/tpl-A_atlas-Toy_dseg.nii",
            "tpl-B/tpl-B_atlas-Toy_dseg.tsv",
            "index\tname\n1\tV1\n2\t29\n",
        ),
        ("toy.nii", "toy-labels.json", '["Background", "V1", "29"]'),
    ],
)
def test_names_are_found_where_atlases_ship_them(image, table, text, tmp_path):
    for name in (image, table):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    write_volume(tmp_path / image, np.array([[[0, 1, 2.0]]]))
    (tmp_path / table).write_text(text)
    assert atlas_at(tmp_path / image)[0].names == ["V1", "29"]


def test_a_probseg_takes_its_own_table_before_the_dsegs(tmp_path):
    path = tmp_path / "tpl-A_res-2_atlas-Toy_probseg.nii"
    write_volume(path, np.eye(2)[None, None])
    for suffix in ("dseg", "probseg"):
        table = f"index\tname\n1\t{suffix} a\n2\t{suffix} b\n"
        (tmp_path / f"tpl-A_atlas-Toy_{suffix}.tsv").write_text(table)
    assert atlas_at(path)[0].names == ["probseg a", "probseg b"]


@pytest.mark.parametrize(
    "name", ["AAL.32k.{}.label.gii", "S1200.{}.midthickness_MSMAll.32k_fs_LR.surf.gii", "L2.{}.gii"]
)
def test_a_hemispheres_twin_differs_only_in_its_side(name, tmp_path):
    both = tuple(tmp_path / name.format(side) for side in "LR")
    for path in both:
        path.touch()
    assert list(map(with_other_hemisphere, both)) == [both, both]


def test_59k_is_the_cortex_of_170k():
    path, data = Path("tpl-fsLR_den-59k_dseg.dlabel.nii"), Space("cifti", "fsLR", den="170k")
    assert check_space(path, data, Path("bold")) is None
    with pytest.raises(DataError, match="is in space"):
        check_space(path, Space("cifti", "fsLR", den="91k"), Path("bold"))
