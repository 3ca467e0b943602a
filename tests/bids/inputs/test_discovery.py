import json
import os
import re
import shutil

import pytest

from bidsapp.bids.inputs.discovery import find_tasks
from bidsapp.bids.inputs.event_places import find_events
from bidsapp.bids.inputs.filters import filters_of
from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.inputs.raw import find_raw_dataset
from bidsapp.config import Selection
from bidsapp.errors import DataError
from tests.layouts import fill
from tests.support import DATA, QUICK, assert_valid_bids, needs_data, one

BOLD = "desc-preproc_bold.nii.gz"


def touch(root, *names):
    for name in names:
        path = root / (name if "/" in name else f"sub-01/func/sub-01_task-a_{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


def found(root, space=None, **selection):
    index = InputIndex(root, find_raw_dataset(root, None), filters_of(Selection(**selection)))
    (task,) = find_tasks(index, "01", space)
    return task


def short(path):
    return path and path.name.removeprefix("sub-01_task-a_")


def test_the_newest_confounds_win(tmp_path):
    touch(tmp_path, BOLD)
    for name in (
        "bold_confounds.tsv",
        "desc-confounds_regressors.tsv",
        "desc-confounds_timeseries.tsv",
    ):
        touch(tmp_path, name)
        assert short(found(tmp_path).runs[0].confounds) == name


def test_files_pair_by_entities_in_any_order_and_padding(tmp_path):
    pairs = {
        "acq-x_dir-AP_run-1": "run-01_dir-AP_acq-x",
        "acq-x_dir-PA_run-1": "dir-PA_acq-x_run-1",
        "ce-g_rec-r_run-2_part-mag": "rec-r_ce-g_run-2",
        "run-10": None,
    }
    touch(tmp_path, "desc-confounds_timeseries.tsv", f"ce-g_rec-r_run-2_part-phase_{BOLD}")
    for bold, table in pairs.items():
        touch(tmp_path, f"{bold}_{BOLD}", *[f"{table}_desc-confounds_timeseries.tsv"] * bool(table))
    assert [(short(run.bold[0].path), short(run.confounds)) for run in found(tmp_path).runs] == [
        (f"{bold}_{BOLD}", table and f"{table}_desc-confounds_timeseries.tsv")
        for bold, table in pairs.items()
    ]


def test_echoes_are_not_runs(tmp_path):
    touch(tmp_path, f"echo-1_{BOLD}", "desc-confounds_timeseries.tsv")
    assert found(tmp_path).runs[0].confounds
    touch(tmp_path, f"echo-2_{BOLD}")
    with pytest.raises(DataError, match="several echoes"):
        found(tmp_path)
    touch(tmp_path, BOLD)
    assert [short(run.bold[0].path) for run in found(tmp_path).runs] == [BOLD]


def test_the_rule_that_picks_a_space(tmp_path):
    for name, picked in [
        ("hemi-L_space-fsnative_bold.func.gii", "fsnative"),
        (BOLD, "native"),
        (f"space-T1w_{BOLD}", "T1w"),
        ("hemi-L_space-fsaverage5_bold.func.gii", "fsaverage5"),
        ("space-fsLR_den-91k_bold.dtseries.nii", "fsLR:den-91k"),
        (f"space-MyTemplate_cohort-2_{BOLD}", "MyTemplate:cohort-2"),
        (f"space-MNI152NLin2009cAsym_res-1_{BOLD}", "MNI152NLin2009cAsym:res-1"),
        (f"space-MNI152NLin2009cAsym_res-02_{BOLD}", "MNI152NLin2009cAsym:res-02"),
    ]:
        touch(tmp_path, name)
        assert str(found(tmp_path).space) == picked
    assert found(tmp_path, "MNI152NLin2009cAsym:res-1").space.res == "1"
    assert found(tmp_path, "MyTemplate+2").space.entities["space"] == "MyTemplate+2"


def test_filters(tmp_path):
    touch(tmp_path, *(f"{name}_{BOLD}" for name in ("run-01", "run-02", "acq-x_run-02", "run-03")))
    (tmp_path / "filter.json").write_text(
        json.dumps({"t1w": {}, "bold": {"run": [2, "03"], "acquisition": None}})
    )
    runs = found(tmp_path, filter_file=tmp_path / "filter.json").runs
    assert [short(run.bold[0].path) for run in runs] == [f"run-02_{BOLD}", f"run-03_{BOLD}"]
    (tmp_path / "filter.json").write_text('{"bold": {"rnu": 1}}')
    with pytest.raises(DataError, match="'rnu' is not an entity"):
        found(tmp_path, filter_file=tmp_path / "filter.json")


@pytest.mark.parametrize(
    "query",
    [
        {"run": [2, 3], "acquisition": None},
        {"acquisition": "*"},
        {"session": "pre", "run": 1},
        {"run": []},
        {"acquisition": ["x", None], "suffix": "bold", "datatype": "func", "extension": "nii.gz"},
        {"acquisition": "^X", "regex_search": True},
    ],
)
def test_a_filter_file_selects_what_it_does_in_fmriprep(query, tmp_path):
    from bids.layout import BIDSLayout, Query

    root = tmp_path / "prep"
    for session in ("pre", "post"):
        for name in ("run-01", "run-02", "acq-x_run-02", "acq-xy_run-1", "acq-y_run-3"):
            touch(root, f"sub-01/ses-{session}/func/sub-01_ses-{session}_task-a_{name}_{BOLD}")
    (tmp_path / "filter.json").write_text(json.dumps({"bold": query}))
    runs = found(root, filter_file=tmp_path / "filter.json").runs
    special = {"*": Query.ANY, "None": Query.NONE}
    theirs = {key: special.get(str(value), value) for key, value in query.items()}
    expected = BIDSLayout(root, validate=False).get(return_type="file", **theirs)
    assert sorted(str(run.bold[0].path) for run in runs) == sorted(expected)


def test_a_command_indexes_once_and_folders_above_say_nothing(study, tmp_path, run, monkeypatch):
    import bids

    layouts, real = [], bids.BIDSLayout
    monkeypatch.setattr(bids, "BIDSLayout", lambda *a, **k: layouts.append(a) or real(*a, **k))
    (misleading := tmp_path / "sub-99/ses-x_task-other/anat").mkdir(parents=True)
    monkeypatch.setattr("tempfile.tempdir", str(misleading))
    raw = study.raw.rename(misleading / "study")
    description = {"DatasetType": "derivative", "GeneratedBy": {"Name": "by hand"}}
    (raw / "derivatives/fmriprep/dataset_description.json").write_text(json.dumps(description))
    folders = raw / "derivatives/fmriprep", tmp_path / "out"
    run(*folders, "participant", *QUICK)
    assert len(layouts) == 1
    assert one(folders[1], "sub-02_task-objects_space*_dseg.nii.gz")
    run(*folders, "group")
    assert len(layouts) == 2


@pytest.mark.parametrize("place", ["derivatives", "derivatives/fmriprep"])
def test_the_nearest_events_win(place, tmp_path):
    root = tmp_path / place
    touch(root, f"run-1_{BOLD}")
    touch(tmp_path, "run-02_events.tsv", "./task-b_events.tsv")
    assert find_events(found(root).runs[0]) is None
    for name in (
        "./task-a_events.tsv",
        "sub-01/sub-01_task-a_events.tsv",
        "sub-01/func/sub-01_task-a_run-01_events.tsv",
    ):
        touch(tmp_path, name)
        assert find_events(found(root).runs[0]) == tmp_path / name


def test_the_raw_dataset_can_be_linked(tmp_path):
    touch(tmp_path, "my raw/sub-01/README", "prep/sourcedata/raw/sub-01/README")
    for link in ("../my raw", (tmp_path / "my raw").as_uri()):
        (tmp_path / "prep/dataset_description.json").write_text(
            json.dumps({"DatasetLinks": {"raw": link}})
        )
        assert find_raw_dataset(tmp_path / "prep", None).resolve() == tmp_path / "my raw"
    shutil.rmtree(tmp_path / "my raw/sub-01")
    assert find_raw_dataset(tmp_path / "prep", None) == tmp_path / "prep/sourcedata/raw"


@pytest.mark.parametrize("key", ["rec", "proc"])
def test_reconstructions_of_one_acquisition_are_one_run(key, tmp_path):
    touch(tmp_path, *(f"{key}-{name}_run-{run}_{BOLD}" for name in ("a", "b") for run in (1, 2)))
    task = found(tmp_path)
    assert [short(run.bold[0].path) for run in task.runs] == [
        f"{key}-a_run-{run}_{BOLD}" for run in (1, 2)
    ]
    assert "another reconstruction" in task.notes[0]


def test_denoised_data_are_named_and_then_read(study, tmp_path, run):
    for path in list(study.derivatives.rglob("*desc-preproc*")):
        path.rename(path.with_name(path.name.replace("preproc", "denoised")))
    command = study.derivatives, tmp_path / "out", "participant", *QUICK
    assert "only with denoised" in run(*command, code=18)
    run(*command, "--bold-desc", "denoised", "--denoise-strategy", "highpass")
    assert "not evaluated" not in run(*command[:2], "group")


def test_wrong_folders_and_selections_say_what_is_there(study, tmp_path, run):
    out = tmp_path / "out", "participant"
    touch(study.raw, "bold.nii.gz")
    assert re.search("raw data.*derivatives/fmriprep", run(study.raw, *out, code=18))
    assert "derivatives/fmriprep?" in run(study.raw / "derivatives", *out, code=18)
    assert "one of 01, 02" in run(study.derivatives, *out, "--participant-label", "1", code=18)
    assert "tasks: objects" in run(study.derivatives, *out, "-t", "rest", code=18)
    assert "spaces: MNI152NLin2009cAsym" in run(study.derivatives, *out, "--space", "T1w", code=18)
    assert "not a folder" in run(tmp_path / "nowhere", *out, code=66)
    assert not out[0].exists()


def test_only_selected_files_are_opened(study, tmp_path, run):
    folder = study.derivatives / "sub-01/func"
    command = (study.derivatives, tmp_path / "out", "participant", *QUICK)
    for name in ("sub-01_task-other_bold.json", f"sub-01_task-objects_run-1_space-T1w_{BOLD}"):
        (folder / name).symlink_to("absent")
    for name in (
        ".DS_Store",
        "Thumbs.db",
        f"._sub-01_task-objects_run-3_{BOLD}",
        f"sub-01_task-objects_run-4_{BOLD}~",
        "a b.json",
    ):
        (folder / name).write_bytes(b"\0")
    bold = one(study.derivatives, "sub-02*run-1*bold.nii.gz")
    bold.unlink()
    bold.symlink_to("../../.git/annex/objects/absent")
    run(*command, "--participant-label", "01")
    assert "datalad get" in run(*command, "--participant-label", "02", code=66)


def test_annexed_files_are_read_through_their_links(study, tmp_path, run):
    (study.derivatives / ".git").mkdir()
    for number, path in enumerate(study.derivatives.glob("sub-*/func/*")):
        path.symlink_to(path.rename(study.derivatives / ".git" / f"MD5E-{number}"))
    run(study.derivatives, tmp_path / "out", "participant", *QUICK)
    assert len(list((tmp_path / "out").rglob("*run-2*timeseries.tsv"))) == 2


def test_other_participants_are_never_listed(study, tmp_path, run, monkeypatch):
    def watching(real):
        return lambda path: listed.append(str(path)) or real(path)

    listed = []
    for name in ("scandir", "listdir"):
        monkeypatch.setattr(os, name, watching(getattr(os, name)))
    run(
        study.derivatives, tmp_path / "out", "participant", "--participant-label", "01", "--dry-run"
    )
    assert any("sub-01" in path for path in listed)
    assert not any("sub-02" in path for path in listed)


@needs_data
@pytest.mark.parametrize(
    "listing", sorted(DATA.glob("fmriprep-layouts/file-lists/*.txt")), ids=lambda path: path.stem
)
def test_every_fmriprep_layout_in_every_space(listing, tmp_path, run):
    names = [name.removeprefix("fmriprep/") for name in listing.read_text().split()]
    subject = next(name.partition("/")[0] for name in names if "/func/" in name)
    names = [
        name for name in names if name.startswith(f"{subject}/") and "." in name.rpartition("/")[2]
    ]
    task = re.search("task-([a-zA-Z0-9]+)", next(name for name in names if "/func/" in name))[1]
    root = fill(
        tmp_path / "in", [name for name in names if "task-" not in name or f"task-{task}_" in name]
    )
    command = root, tmp_path / "out", "participant", *QUICK
    if "ds003752" in listing.name:
        assert "--level full" in run(*command, code=18)
        return
    run(*command)
    spaces = re.search(r"spaces: (.*?)\. ", run(*command, "--space", "none", code=18))[1].split(
        ", "
    )
    usable = [space for space in spaces if not (space == "native" and "ds210" in listing.name)]
    for space in usable:
        run(*command, "--space", space)
    assert len(list((tmp_path / "out").rglob("*_record.json"))) == len(usable)
    assert not list((tmp_path / "out").rglob("*echo-*"))
    assert_valid_bids(tmp_path / "out")
