"""Finding a run's events and timing, wherever its folder and its table were put."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from bidsapp.errors import MissingInputError
from tests.bids.inputs.plans import planned
from tests.octants import Study


@pytest.fixture
def jobs(tmp_path):
    """An old fMRIPrep's output in a folder for each participant, and their events in `bids`."""
    study, raw = Study(tmp_path, n_volumes=60), tmp_path / "bids"
    about = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "20.1.1"}]}
    for subject in ("01", "02"):
        study.onsets = study.onsets + 1
        study.add(subject).add(subject, 2)
        own = tmp_path / f"jobs/sub-{subject}/fmriprep"
        shutil.move(tmp_path / f"prep/sub-{subject}", own / f"sub-{subject}")
        (own / "dataset_description.json").write_text(json.dumps(about))
        (raw / f"sub-{subject}/func").mkdir(parents=True)
        for path in own.rglob("*events.tsv"):
            path.rename(raw / f"sub-{subject}/func" / path.name)
    (raw / "task-a_bold.json").write_text('{"RepetitionTime": 2, "SliceTiming": [0, 1.5]}')
    return tmp_path / "jobs", "--raw-dir", raw, "--contrast", "a"


def test_a_folder_for_each_participant_reads_as_each_does_alone(jobs):
    root, *flags = jobs
    together = planned(*jobs)
    assert [job.plan.scans.runs[0].events.onsets[0] for job in together] == [8.3, 9.3]
    for job, folder in zip(together, sorted(root.glob("*/fmriprep")), strict=True):
        for ours, alone in zip(
            job.plan.scans.runs, planned(folder, *flags)[0].plan.scans.runs, strict=True
        ):
            assert ours.start_time == alone.start_time == 0.75
            np.testing.assert_array_equal(ours.task_regressors["a"], alone.task_regressors["a"])


def test_a_jobs_copy_of_the_raw_data_does_not_outrank_its_sidecars(jobs):
    own = jobs[0] / "sub-01/fmriprep"
    (copy := own / "sourcedata/raw/sub-01/func").mkdir(parents=True)
    for folder, more in ((own / "sub-01/func", {"StartTime": 0.4}), (copy, {})):
        (folder / "sub-01_task-a_run-1_bold.json").write_text(
            json.dumps({"RepetitionTime": 2} | more)
        )
    assert planned(*jobs)[0].plan.scans.runs[0].start_time == 0.4


def test_the_advice_on_a_misnamed_table_works(jobs):
    right = jobs[2] / "sub-01/func/sub-01_task-a_run-2_events.tsv"
    wrong = right.rename(right.with_suffix(".csv"))
    advice = r"(\S+) is not named for it.*save it as (\S+tsv)"
    paths = re.search(advice, " ".join(planned(*jobs)[0].notes)).groups()
    assert list(map(Path, paths)) == [wrong, right]
    wrong.unlink()
    assert "not named for it" not in " ".join(planned(*jobs)[0].notes)
    shutil.copy(right.with_name(right.name.replace("run-2", "run-1")), paths[1])
    assert len(planned(*jobs)[0].plan.glm.runs_used["a"]) == 2


def test_the_raw_dataset_that_a_job_links_is_advised(jobs):
    root, _, raw, *contrast = jobs
    raw = raw.rename(raw.with_name("study7"))
    for own in root.glob("*/fmriprep"):
        (own / "dataset_description.json").write_text(
            json.dumps({"DatasetLinks": {"raw": str(raw)}})
        )
    shutil.copy(raw / "task-a_bold.json", root)
    with pytest.raises(MissingInputError, match=re.escape(f"give --raw-dir {raw}.")):
        planned(root, *contrast)
    assert all(job.plan.glm for job in planned(root, "--raw-dir", raw, *contrast))


def test_corrected_events_among_the_derivatives_are_not_passed_over_in_silence(tmp_path):
    study, root = Study(tmp_path, n_volumes=60).add(), tmp_path / "prep"
    (raw := tmp_path / "raw").mkdir()
    (raw / "task-a_events.tsv").write_text("onset\tduration\n10\t8\n70\t8\n")
    (job,) = planned(root, "--raw-dir", raw)
    assert f"which differs. For that, give --raw-dir {root}." in " ".join(job.notes)
    (job,) = planned(root, "--raw-dir", root)
    np.testing.assert_allclose(job.plan.scans.runs[0].events.onsets, study.onsets)


def test_only_a_task_that_is_rest_needs_no_events(tmp_path):
    Study(tmp_path, n_volumes=60).add().file("*events.tsv").unlink()
    for task in ("forrest", "restingstate"):
        for path in list((tmp_path / "prep").rglob("*task-*")):
            path.rename(path.with_name(re.sub("task-[a-z]+", f"task-{task}", path.name)))
        notes = " ".join(planned(tmp_path / "prep")[0].notes)
        assert ("No events were found" in notes) == (task == "forrest")
