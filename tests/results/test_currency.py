"""What is called up to date is so."""

import shutil

import numpy as np
import pytest

from bidsapp.bids.inputs.tasks import is_rest
from tests.layouts import write_volume
from tests.octants import BRIEF, OCTANTS, WARD, Study
from tests.support import one

COMPARE = "group", "--compare", "group"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("finished"), n_volumes=60)
    for number in range(1, 7):
        study.add(f"0{number}")
    study.people(group=list("ababab"), BDI=[7, 1, 2, 9, 3, 3], **{"BDI (%)": [1, 4, 2, 8, 5, 7]})
    return study.run(*fit(study)).run(*COMPARE)


@pytest.fixture
def study(finished, tmp_path):
    return Study(shutil.copytree(finished.root, tmp_path / "copy"), n_volumes=60)


@pytest.fixture
def command(study, run):
    return lambda *words, code=0: run(study.root / "prep", study.out, *words, code=code)


def fit(study):
    return "participant", "--no-split-half", "--atlas", study.atlas(), "--contrast", "a"


def headings(study):
    return [
        part.partition("<")[0] for part in (study.out / "group.html").read_text().split("<h2>")[1:]
    ]


def test_a_copied_study_is_up_to_date(study, command):
    assert "0 made" in command(*fit(study))
    assert "0 made" in command(*COMPARE)
    assert "Out of date" not in (study.out / "group.html").read_text()


@pytest.mark.parametrize(
    "pattern", ["connectome_desc-atlas_relmat.tsv", "dseg.nii.gz", "dseg.json"]
)
@pytest.mark.parametrize("spoil", [lambda x: x[:-40], lambda x: x[:-2] + b"7\n"])
def test_a_file_that_was_cut_short_or_edited_is_named(pattern, spoil, study, command):
    path = one(study.out, f"sub-02*{pattern}")
    whole = path.read_bytes()
    path.write_bytes(spoil(whole))
    assert path.name in command(*fit(study), code=73)
    if pattern != "dseg.json":
        assert path.name in command(*COMPARE, "--overwrite", code=65)
    command(*fit(study), "--participant-label", "02", "--overwrite")
    assert path.read_bytes() == whole


def test_a_groups_table_that_was_cut_short_is_named(study, command):
    path = one(study.out, "*stat-edges*.tsv")
    path.write_bytes(path.read_bytes()[:300])
    assert path.name in command(*COMPARE, code=73)
    assert headings(study)[1].startswith("Out of date: The test of group")


@pytest.mark.parametrize("what", ["sub-03", "sub-03/func"])
def test_a_deleted_participant_is_named_and_the_advice_works(what, study, command):
    shutil.rmtree(study.root / "prep" / what)
    assert "sub-03" in "".join(x for x in command(*fit(study)).splitlines() if "WARNING" in x)
    assert "Runs of sub-03 are no longer in" in command(*COMPARE)
    if what == "sub-03":
        assert "includes sub-03, who are no longer" in (study.out / "group.html").read_text()
    shutil.rmtree(study.out / "sub-03")
    assert "no longer" not in command(*COMPARE, "--overwrite")
    assert len(study.table("*stat-participants*.tsv")) == 5


def test_participants_whose_inputs_changed_are_named_at_group_level(study, command):
    study.add("04", gain=3)
    assert "The results of sub-04 are out of date" in command(*COMPARE)


def test_a_comparison_of_refitted_participants_says_so_and_leads_no_more(study, command):
    command(*fit(study), "--dummy-scans", 3, "--overwrite")
    assert all(heading.startswith("Out of date") for heading in headings(study))
    assert "sub-06 have since been made anew" in (study.out / "group.html").read_text()
    command("group", "--overwrite")
    assert [heading[:11] for heading in headings(study)] == ["The group i", "Out of date"]
    assert "record.json changed" in command(*COMPARE, code=73)
    command(*COMPARE, "--overwrite")
    assert [heading[:11] for heading in headings(study)] == ["The test of", "The group i"]


@pytest.mark.parametrize("outside", [False, True])
def test_a_comparison_is_not_up_to_date_after_its_table_was_edited(outside, study, command):
    table, flags = study.root / "prep/participants.tsv", ()
    if outside:
        table = shutil.copy(table, study.root / "people.tsv")
        flags = "--participants-file", table
        command(*COMPARE, *flags, "--overwrite")
    table.write_text(table.read_text().replace("sub-01\ta", "sub-01\tb"))
    assert f"{table.name} changed" in command(*COMPARE, *flags, code=73)
    assert headings(study)[1].startswith("Out of date: The test of group")


def test_two_inputs_of_one_name_are_both_watched(study, command):
    masks = study.root / "masks" / study.atlas().name
    masks.parent.mkdir()
    write_volume(masks, np.int16(OCTANTS > 1), affine=study.affine)
    flags = *fit(study), "--mask", masks, "--participant-label", "01"
    command(*flags, "--overwrite")
    assert "0 made" in command(*flags)
    write_volume(masks, np.int16(OCTANTS > 2), affine=study.affine)
    assert "changed" in command(*flags, code=73)


def test_a_groups_mask_limits_the_comparison(study, command):
    everywhere = study.table("*stat-edges*.tsv").set_index(["parcel", "other_parcel"])
    inside = np.isin(OCTANTS, (2, 3, 5, 8))
    inside[0, 0, 0] = True
    write_volume(mask := study.root / "roi.nii", np.uint8(inside), affine=study.affine)
    assert "roi.nii changed" in command(*COMPARE, "--mask", mask, code=73)
    assert "Only the 4 of 8 parcels" in command(*COMPARE, "--mask", mask, "--overwrite")
    table = study.table("*stat-edges*.tsv").set_index(["parcel", "other_parcel"])
    assert len(table) == 6
    np.testing.assert_allclose(table.effect, everywhere.effect[table.index])
    effects = study.table("tpl*stat-parceleffects*.tsv")
    assert effects.parcel.tolist() == [f"parcel00{n}" for n in (2, 3, 5, 8)]
    z = study.map("*groupOnA_stat-z_desc-voxel_statmap")
    np.testing.assert_array_equal(z != 0, inside.ravel())
    assert "--mask, --n-parcels: no effect" in command("group", "--mask", mask, "--n-parcels", 3)


@pytest.mark.parametrize(
    "steps", [[["BDI (%)", "BDI"]], [["BDI (%)"], ["BDI"]], [["BDI"], ["BDI (%)"]]]
)
def test_two_columns_with_one_label_each_keep_their_result(steps, study, command):
    for columns in steps:
        command("group", "--compare", *columns, "--overwrite")
    assert "0 made" in command("group", "--compare", "BDI", "BDI (%)")
    tables = [path.read_text().split("\n")[0] for path in study.out.rglob("*BDI*participants*.tsv")]
    assert sorted(tables) == ["participant_id\tBDI", "participant_id\tBDI (%)"]


def test_a_learned_atlas_that_lost_its_probabilities_is_not_used(study, command):
    command("participant", *BRIEF, *WARD)
    learn = "group", *WARD, "--group-method", "hierarchical", "--no-split-half"
    command(*learn)
    one(study.out, "*ward8_probseg.nii.gz").unlink()
    adapt = "participant", *BRIEF, "--atlas", "hierarchical", "--participant-label", "01"
    assert "run the group level with --overwrite" in command(*adapt, code=65)
    command(*learn, "--overwrite")
    command(*adapt)


@pytest.mark.parametrize(
    "task", ["rest", "REST", "rest2", "resting", "RestingState", "eyesClosedRest", "resteyesopen"]
)
def test_labels_of_rest(task):
    assert is_rest(task)


@pytest.mark.parametrize("task", ["forrestgump", "restraint", "interest", "Arrest", "nback", None])
def test_labels_that_only_contain_its_letters(task):
    assert not is_rest(task)


@pytest.mark.parametrize(("task", "is_task"), [("forrestgump", 1), ("restraint", 1), ("rest", 0)])
def test_only_rest_goes_without_a_ranking_and_a_word_on_events(task, is_task, tmp_path, run):
    study = Study(tmp_path, n_volumes=40).add("01").add("02")
    for path in list(tmp_path.rglob("*task-a*")):
        if "events" in path.name:
            path.unlink()
        else:
            path.rename(path.with_name(path.name.replace("task-a", f"task-{task}")))
    printed = run(tmp_path / "prep", study.out, "participant", *WARD, "--no-split-half")
    study.run("group", "--no-split-half")
    assert ("No events were found" in printed) == is_task
    assert ("task_rank" in study.table("tpl*dseg.tsv")) == is_task
