import os
import pickle
import re
import shutil
import sys
import tomllib
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest

from bidsapp import __version__
from bidsapp.cli import main
from bidsapp.cli.configure import parse
from bidsapp.errors import BayesparcError, OutputError
from bidsapp.results.storage import RECORD_SUFFIX, ResultLocation
from bidsapp.simulate.study import SPACE
from bidsapp.workflows import batch
from bidsapp.workflows.execution import cluster
from bidsapp.workflows.execution.outcome import Outcome
from tests.support import free_port, one, snapshot


def test_the_input_folder(trial):
    root = trial.root
    trial.root = root / "nowhere"
    trial.refuses("Give fMRIPrep's output folder")
    for wrong in (trial.raw, root.parent, root / "sub-01"):
        trial.root = wrong
        trial.refuses(f"Did you mean {root}?")
    trial.root = root
    trial.refuses("Give --participant-label one of 01", "--participant-label", "1")
    trial.accepts("--participant-label", "01")


def test_a_selection_that_matches_nothing(trial):
    trial.refuses(f"tasks: objects; sessions: none; spaces: {SPACE}.", "--space", "fsLR")
    trial.accepts("--space", SPACE, "--task-id", "objects")


def test_only_denoised_or_minimal_derivatives(trial):
    for path in list(trial.root.rglob("*desc-preproc_bold*")):
        path.rename(path.with_name(path.name.replace("preproc", "clean")))
    trial.refuses("only with clean. Name one with --bold-desc")
    trial.accepts("--bold-desc", "clean", "--denoise-strategy", "none")
    images = {
        path: path.with_name(path.name.replace("bold", "boldref"))
        for path in trial.root.rglob("*bold.nii.gz")
    }
    for path, reference in images.items():
        path.rename(reference)
    trial.refuses("with --level full")
    for path, reference in images.items():
        shutil.copy(reference, path.with_name(path.name.replace("clean", "preproc")))
        path.with_name(path.name.replace("clean", "preproc").replace("nii.gz", "json")).write_text(
            '{"RepetitionTime": 2}'
        )
    trial.accepts()


def test_echoes_that_were_not_combined(group):
    for path in list(group.root.rglob("*desc-preproc_bold.nii.gz")):
        for echo in (1, 2):
            shutil.copy(path, path.with_name(path.name.replace("_space", f"_echo-{echo}_space")))
        path.unlink()
    group.refuses('--bids-filter-file {"bold": {"echo": 2}}')
    group.runs(*group.only(echo=2))
    assert "not evaluated" not in group.runs("group")


def test_one_run_twice(group):
    bold = group.file("bold.nii.gz")
    copy = shutil.copy(bold, bold.with_name(bold.name.replace("run-1", "run-01")))
    group.refuses("remove one", "--participant-label", "01")
    group.runs(*group.only(run=2))
    assert "not evaluated" not in group.runs("group")
    copy.unlink()
    group.accepts("--overwrite")


def test_a_file_that_is_not_there(trial, monkeypatch):
    bold = trial.file("bold.nii.gz")
    content = bold.rename(trial.folder / "content")
    bold.symlink_to(trial.folder / "annex")
    trial.refuses("fetch it with `datalad get`")
    content.rename(trial.folder / "annex")
    trial.refuses("check the path", "--mask", trial.folder / "mask.nii.gz")
    trial.accepts("--mask", shutil.copy(trial.file("mask.nii.gz"), trial.folder / "mask.nii.gz"))
    # The tests may run as root, whom permissions do not stop.
    monkeypatch.setattr(
        os, "access", lambda path, *_: Path(path).exists() and Path(path).stat().st_mode & 0o400
    )
    bold.chmod(0o200)
    trial.refuses("change its permissions")
    bold.chmod(0o600)
    trial.accepts()


def test_the_output_folder(glm):
    for wrong in (glm.root, glm.raw, glm.root / "sub-01/out"):
        glm.out = wrong
        glm.refuses("such as derivatives/bayesparc")
    glm.out = glm.write("out", "")
    glm.refuses("give a folder")
    glm.out = glm.folder / "other"
    glm.out.mkdir()
    glm.write("other/dataset_description.json", "{}")
    glm.refuses("use another")
    glm.out = glm.raw / "derivatives/bayesparc"
    glm.accepts()


@pytest.mark.parametrize("name", ["sub-01", "sub-01/figures", "logs", ".bayesparc"])
def test_a_link_out_of_the_output_folder(trial, name):
    link = trial.out / name
    link.parent.mkdir(parents=True)
    link.symlink_to(trial.raw)
    assert "parcellating" not in trial.refuses("remove the link")
    link.unlink()
    trial.accepts()


def test_results_that_are_in_the_way(trial):
    trial.runs()
    trial.refuses("Add --overwrite to replace it", "--dummy-scans", 2)
    trial.runs("--dummy-scans", 2, "--overwrite")
    record = one(trial.out, "*record.json")
    for content in ('{"FormatVersion": 1}', record.read_text()[:100]):
        record.write_text(content)
        trial.refuses("delete it, and run that analysis again with --overwrite")
        record.unlink()
        printed = trial.refuses("no record says how it was made. Add --overwrite")
        assert "parcellating" not in printed
        trial.runs("--overwrite")
    record.write_text('{"FormatVersion": 99}')
    trial.refuses("upgrade bayesparc, or use another output folder")
    trial.out = trial.folder / "another"
    trial.accepts()


def test_a_result_that_a_killed_run_left_half_moved_is_not_in_the_way(trial):
    trial.runs()
    whole = snapshot(trial.out)
    record = one(trial.out, "*record.json")
    staging = trial.out / ".bayesparc/staging" / record.name.removesuffix(RECORD_SUFFIX)
    for path in (record, one(trial.out, "*dseg.nii.gz")):
        staged = staging / path.relative_to(trial.out)
        staged.parent.mkdir(parents=True, exist_ok=True)
        path.rename(staged)
    trial.runs("--dry-run")
    trial.refuses("dummy_scans was null and is now 2", "--dummy-scans", 2)
    assert snapshot(trial.out) == whole


@pytest.mark.parametrize(
    ("entities", "name", "is_in_the_way"),
    [
        ({"sub": "01"}, "sub-01_seg-ward4_dseg.tsv", True),
        ({"sub": "01"}, "sub-01_hemi-L_seg-ward4_desc-stability_probseg.json", True),
        ({"sub": "01"}, "sub-01_run-2_seg-ward4_stat-mean_timeseries.tsv", True),
        ({"sub": "01"}, "sub-01_seg-ward4_contrast-a_stat-z_statmap.json", True),
        ({"sub": "01"}, "sub-01_seg-ward40_dseg.tsv", False),
        ({"sub": "01"}, "sub-01_seg-ward4_res-2_dseg.tsv", False),
        ({"tpl": "A"}, "tpl-A_seg-ward4_dseg.tsv", True),
        ({"tpl": "A"}, "tpl-A_seg-ward4_contrast-age_stat-edges_metrics.tsv", False),
        ({"tpl": "A", "contrast": "age"}, "tpl-A_seg-ward4_contrast-age_stat-p_metrics.tsv", True),
        ({"tpl": "A", "contrast": "ag"}, "tpl-A_seg-ward4_contrast-age_stat-p_metrics.tsv", False),
        ({"tpl": "A", "contrast": "age"}, "tpl-A_seg-ward4_dseg.tsv", False),
    ],
)
def test_only_files_of_a_results_own_name_are_in_its_way(entities, name, is_in_the_way, tmp_path):
    place = ResultLocation.of(tmp_path, entities | {"seg": "ward4"})
    path = tmp_path / place.record_name.with_name(name)
    path.parent.mkdir(parents=True)
    path.touch()
    with pytest.raises(OutputError, match=name) if is_in_the_way else nullcontext():
        place.require_free(overwrite=False)
    place.require_free(overwrite=True)


def test_too_little_memory(group):
    def needed(printed):
        return re.findall(r"needs about ([\d,]+) MB", printed)[0].replace(",", "")

    group.runs("--mem-mb", needed(group.refuses("Ask for more", "--mem-mb", 100)))
    group.runs("group", "--mem-mb", needed(group.refuses("Ask for more", "group", "--mem-mb", 100)))


def test_no_dask_cluster(trial, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("bidsapp.workflows.execution.cluster._CONNECT_SECONDS", 0.2)
    trial.refuses("drop --dask-scheduler", "--dask-scheduler", trial.write("dask.json", "{}"))
    trial.refuses("drop --dask-scheduler", "--dask-scheduler", f"tcp://127.0.0.1:{free_port()}")
    trial.accepts()


def test_dask_that_is_not_installed(trial, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    trial.refuses("with its [dask] extra", "--dask-scheduler", "dask.json")
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert "distributed" in " ".join(project["optional-dependencies"]["dask"])


def test_a_worker_with_another_version_or_file_system(trial):
    words = trial.root, trial.out, "participant", *trial.flags
    (job,) = batch.plan_jobs(*batch.prepare(parse(list(map(str, words)))[0]), Outcome())
    work = partial(cluster._on_worker, batch.run_job, pickle.dumps(job))
    with pytest.raises(BayesparcError, match="install the same"):
        work("0.1.0")
    with pytest.raises(BayesparcError, match="on a shared file system"):
        work(__version__)
    trial.out.mkdir()
    assert work(__version__)[0]


def test_a_fault_of_ours_can_be_reported_even_before_there_is_a_log(trial, monkeypatch, capsys):
    monkeypatch.setattr("bidsapp.workflows.participant.jobs.plan_scans", lambda *_: 1 / 0)
    words = [str(trial.root), str(trial.out), "participant"]
    assert main(words) == 1
    assert "with --verbose" in capsys.readouterr().err
    main([*words, "--verbose"])
    assert "Traceback" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("place", "given"),
    [
        ("out/fmriprep", "out"),
        ("derivatives/fmriprep-23.2/fmriprep", "."),
        ("derivatives/fmriprep/23.1.3/output", "derivatives"),
        ("jobs/job7/fmriprep", "jobs"),
        ("jobs/sub-01/derivatives/fmriprep", "jobs"),
        ("prep", "prep/sub-01/func"),
    ],
)
def test_the_folder_that_is_advised_works(trial, place, given):
    project = trial.folder / "project"
    right = shutil.copytree(trial.root, project / place)
    (right.parent / "freesurfer/sub-01/mri").mkdir(parents=True)
    trial.root = project / given
    trial.refuses(f"Did you mean {right}?")
    trial.root = right
    trial.accepts()


def test_output_in_a_folder_for_each_participant_finds_its_events(glm):
    shutil.copytree(glm.root, glm.folder / "jobs/sub-01/fmriprep")
    (glm.raw / "sub-01/func").mkdir(parents=True, exist_ok=True)
    glm.events.rename(glm.raw / "sub-01/func/sub-01_task-objects_events.tsv")
    glm.root = glm.folder / "jobs"
    assert "fitting the GLM" in glm.accepts("--raw-dir", glm.raw, "--contrast", "faces")
