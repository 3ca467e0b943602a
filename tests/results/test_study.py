import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bidsapp
from tests.layouts import surface_dataset, write_volume
from tests.octants import BRIEF, OCTANTS, SHAPE, WARD, Study, means
from tests.support import one, values_of

NAMES = ["007", "NA", "a b", '"q"', "größer", "1.0", "n", "h"]
PEOPLE = ["sub-01", "sub-02", "sub-03", "sub-04"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The last participant has no data in the last parcel."""
    study = Study(tmp_path_factory.mktemp("written"), n_volumes=80)
    for number in (4, 2, 3, 1):
        mask = OCTANTS < 8 if number == 4 else None
        study.add(f"0{number}", mask=mask, gain=number, fd=number / 10)
    table = pd.DataFrame({"index": range(1, 9), "name": NAMES, "network": list("xxxxyyyy")})
    table.to_csv(study.atlas().with_suffix(".tsv"), sep="\t", index=False)
    study.people(site=["1a", "1a", "2b", "2b"], age=[31, None, 28.5, 52])
    study.run("participant", *BRIEF, *WARD)
    return study.run("participant", "--no-split-half", "--atlas", study.atlas(), "--fixed-atlas")


@pytest.fixture
def study(written):
    return bidsapp.load_results(str(written.out))


def test_the_people(study):
    people = study.participants
    assert (people.index.name, people.index.tolist()) == ("participant_id", PEOPLE)
    assert people.site.tolist() == ["1a", "1a", "2b", "2b"]
    np.testing.assert_array_equal(people.age, [31, np.nan, 28.5, 52])
    np.testing.assert_allclose(people.mean_fd, (78 * np.arange(1, 5) / 10 + 2) / 79)
    assert people.loc["sub-01", ["n_volumes", "seconds"]].tolist() == [80, 160]
    assert repr(study).startswith("<Study: 4 participants, seg fixedToy, task a")


def test_the_parcels_keep_their_names(study):
    parcels = study.parcels
    assert parcels.name.tolist() == list(study.sizes) == list(study.effects["a"]) == NAMES
    assert parcels.network.tolist() == list("xxxxyyyy")
    centres = means(np.indices(SHAPE).reshape(3, -1).T, OCTANTS.ravel()) * 3 + [5, -10, 20]
    np.testing.assert_allclose(parcels[["x", "y", "z"]], centres)


def test_connectomes_sizes_and_effects_are_each_ones_own(study, written):
    for row, name in enumerate(("01", "02", "03")):
        expected = np.corrcoef(means(written.cleaned(name), OCTANTS.ravel()))
        np.testing.assert_allclose(study.connectomes[row], expected, atol=1e-4)
    assert np.isnan(study.connectomes[3, 7]).all()
    np.testing.assert_allclose(study.sizes.loc["sub-04"], [1 / 7] * 7 + [np.nan], rtol=1e-5)
    assert study.effects["a"].attrs["unit"] == "percent"
    np.testing.assert_allclose(study.effects["a"]["007"], [2, 4, 6, 8], atol=0.4)
    np.testing.assert_allclose(study.effects["b"]["007"], [1, 2, 3, 4], atol=0.4)


def test_labels_are_an_image(study):
    np.testing.assert_array_equal(study.labels("sub-04").get_fdata(), OCTANTS * (OCTANTS < 8))
    assert study.labels("01").get_fdata().max() == 8
    with pytest.raises(ValueError, match="Give one of 01, 02"):
        study.labels("1")


def test_the_layout_knows_our_entities_and_each_files_sidecar(study):
    layout = study.layout
    (file,) = layout.get(subject="01", stat="connectome", desc=None, extension=".tsv")
    assert file.filename.endswith("seg-fixedToy_stat-connectome_relmat.tsv")
    assert layout.get_contrasts() == ["a", "b"]
    for file in layout.get(subject="02", extension=[".tsv", ".nii.gz"]):
        sidecar = Path(file.path).with_name(file.filename.partition(".")[0] + ".json")
        assert dict(layout.get_metadata(file.path)) == json.loads(sidecar.read_text())


def test_files_are_read_on_first_use_and_checked(written, tmp_path):
    out = shutil.copytree(written.out, tmp_path / "out")
    path = one(out, "sub-02*fixedToy_stat-connectome_desc-atlas_relmat.tsv")
    path.write_bytes(path.read_bytes().replace(b"\t0.", b"\t1."))
    study = bidsapp.load_results(out)
    assert study.sizes.shape == (4, 8)
    with pytest.raises(ValueError, match=f"{path.name} is not as it was written"):
        _ = study.connectomes


def test_a_moved_folder_has_the_columns_that_were_compared(written, tmp_path):
    copy = Study(shutil.copytree(written.root, tmp_path / "copy"))
    copy.run("group", "--compare", "site")
    people = bidsapp.load_results(copy.out.rename(tmp_path / "moved")).participants
    assert people.site.tolist() == ["1a", "1a", "2b", "2b"]
    assert "age" not in people


def test_selectors_are_asked_for_where_they_are_needed(written, tmp_path):
    copy = Study(shutil.copytree(written.root, tmp_path / "copy"))
    own = bidsapp.load_results(copy.out, seg="ward8")
    assert own.labels("01").shape == SHAPE
    with pytest.raises(ValueError, match="parcels of their own"):
        _ = own.connectomes
    write_volume(other := copy.root / "Two.nii", np.int16(1 + (OCTANTS > 4)), affine=copy.affine)
    copy.run("participant", *BRIEF, "--atlas", other, "--fixed-atlas")
    with pytest.raises(ValueError, match="give seg= one of 'fixedToy', 'fixedTwo'"):
        bidsapp.load_results(copy.out)
    assert bidsapp.load_results(copy.out, seg="fixedTwo", task="a").connectomes.shape == (4, 2, 2)
    with pytest.raises(ValueError, match=r"No result has task='b'\. Give one of a"):
        bidsapp.load_results(copy.out, task="b")
    with pytest.raises(ValueError, match="no participant results"):
        bidsapp.load_results(copy.root)


@pytest.mark.parametrize("apart", [False, True])
def test_one_session(apart, tmp_path):
    written = Study(tmp_path, n_volumes=60)
    for session in ("pre", "post"):
        written.add("01", session=session).add("02", session=session)
    for chosen in (["pre"], ["post"]) if apart else (["pre", "post"],):
        flags = "--atlas", written.atlas(), "--fixed-atlas", "--session-label", *chosen
        written.run("participant", *BRIEF, *flags)
    if apart:
        with pytest.raises(ValueError, match="give session= one of 'post', 'pre'"):
            bidsapp.load_results(written.out)
    study = bidsapp.load_results(written.out, session="post")
    expected = np.corrcoef(means(written.cleaned("02"), OCTANTS.ravel()))
    np.testing.assert_allclose(study.connectomes[1], expected, atol=1e-4)
    assert study.participants.n_volumes.tolist() == [60, 60]


def test_labels_of_two_hemispheres_are_one_image(tmp_path, run):
    root = surface_dataset(tmp_path / "in", "fsnative", ["01"])
    run(root, tmp_path / "out", "participant", *BRIEF, *WARD, "--denoise-strategy", "none")
    image = bidsapp.load_results(tmp_path / "out").labels("01")
    for ours, hemi in zip(image.agg_data(), "LR", strict=True):
        np.testing.assert_array_equal(
            ours, values_of(one(tmp_path, f"*hemi-{hemi}*dseg.label.gii"))
        )
    assert set(image.labeltable.get_labels_as_dict()) == set(range(9))
