import errno
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from bidsapp.bids.outputs import writing
from bidsapp.results.records.record import FORMAT_VERSION
from bidsapp.runtime import Snapshot
from bidsapp.workflows.execution import resources
from tests.support import COMMAND, QUICK, assert_valid_bids, one, snapshot

pytestmark = pytest.mark.pictures
ONE = ("--participant-label", "01")
# The real command, killed with SIGKILL as its n-th file moves to a path that matches.
KILLED = """
import os, pathlib, sys
from bidsapp.cli import main
from bidsapp.workflows.execution import checkpoints
checkpoints.SECONDS_BETWEEN_SAVES = 0
pattern, left, replace = sys.argv[1], [int(sys.argv[2])], pathlib.Path.replace
def fatal(self, target):
    left[0] -= pathlib.Path(target).match(pattern)
    if not left[0]:
        os.kill(os.getpid(), 9)
    return replace(self, target)
pathlib.Path.replace = fatal
main(sys.argv[3:])
"""


def killed(pattern, count, *arguments):
    process = subprocess.run(
        [sys.executable, "-c", KILLED, pattern, str(count), *map(str, arguments)],
        capture_output=True,
    )
    assert process.returncode == -signal.SIGKILL, process.stderr


def test_finished_work_is_skipped_and_changes_are_noticed(study, tmp_path, run):
    out = tmp_path / "out"
    command = study.derivatives, out, "participant", *QUICK, *ONE
    run(*command)
    before, path = snapshot(out), one(study.derivatives, "sub-01*run-1*.tsv")
    os.utime(path)
    assert "1 up to date" in run(*command, "--nprocs", "1")
    assert "cleaning.dummy_scans was null and is now 3" in run(
        *command, "--dummy-scans", "3", code=73
    )
    assert snapshot(out) == before
    one(out, "*dseg.nii.gz").unlink()
    assert "1 made" in run(*command)
    assert snapshot(out) == before
    path.write_text(path.read_text().replace("1", "2"))
    assert f"{path.name} changed" in run(*command, code=73)
    assert snapshot(out) == before


def test_overwriting_leaves_nothing_of_the_old_result_and_spares_others(study, tmp_path, run):
    command = (
        study.derivatives,
        tmp_path / "out",
        "participant",
        *ONE,
        "--no-split-half",
        "--method",
    )
    run(*command, "ward", "--contrast", "faces")
    run(*command, "random", "--contrast", "faces")
    run(*command, "ward", "--contrast", "houses", "--overwrite")
    names = " ".join(snapshot(tmp_path / "out"))
    assert "seg-ward_contrast-faces" not in names
    assert "seg-ward_contrast-houses" in names
    assert "seg-random_contrast-faces" in names
    one(tmp_path / "out", "*seg-random*record.json").unlink()
    assert "no record says" in run(*command, "random", "--contrast", "faces", code=73)


def test_a_killed_fit_resumes_to_the_same_files(study, tmp_path, run):
    flags = "participant", *ONE, "--no-glm", "--n-sweeps", "10", "-w", tmp_path / "work"
    run(study.derivatives, tmp_path / "whole", *flags)
    # In threads, one half could be killed before the other's checkpoint is in place.
    killed("*.npz", 4, study.derivatives, tmp_path / "out", *flags, "--nprocs", 1)
    assert not (tmp_path / "out/sub-01").exists()
    printed = run(study.derivatives, tmp_path / "out", *flags)
    assert "Resuming after round 2" in printed
    assert "Resuming after round 1" in printed
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "whole")
    assert not list((tmp_path / "work").rglob("*.npz"))


def test_a_checkpoint_is_not_resumed_after_its_inputs_changed(study, tmp_path, run):
    flags = "participant", *ONE, "--no-glm", "--no-split-half", "--n-sweeps", "15"
    killed("*.npz", 2, study.derivatives, tmp_path / "out", *flags)
    assert list((tmp_path / "out").rglob("*.npz"))
    ours, other = (one(study.derivatives, f"sub-0{n}*run-1*bold.nii.gz") for n in (1, 2))
    ours.write_bytes(other.read_bytes())
    printed = run(study.derivatives, tmp_path / "out", *flags)
    assert "starts afresh: the settings or inputs have changed" in printed
    run(study.derivatives, tmp_path / "whole", *flags)
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "whole")


@pytest.mark.parametrize(
    ("pattern", "count"), [("*record.json", 1), ("out/sub-01/func/*", 5), ("*record.json", 2)]
)
def test_a_kill_while_replacing_a_result_never_mixes_the_two(pattern, count, study, tmp_path, run):
    flags, changed = ("participant", *ONE, *QUICK), ("--dummy-scans", "9")
    run(study.derivatives, tmp_path / "out", *flags)
    run(study.derivatives, tmp_path / "new", *flags, *changed)
    old, new = snapshot(tmp_path / "out"), snapshot(tmp_path / "new")
    killed(pattern, count, study.derivatives, tmp_path / "out", *flags, *changed, "--overwrite")
    left = {
        name: content
        for name, content in snapshot(tmp_path / "out").items()
        if name.startswith("sub-01/")
    }
    if (pattern, count) == ("*record.json", 1):
        assert snapshot(tmp_path / "out") == old
        return
    assert left
    assert left.items() <= new.items()
    assert "up to date, skipped" in run(study.derivatives, tmp_path / "out", *flags, *changed)
    assert snapshot(tmp_path / "out") == new


def test_stale_and_damaged_checkpoints_are_not_used(tmp_path, monkeypatch):
    from bidsapp.workflows.execution import checkpoints

    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN_SAVES", 0)
    path = tmp_path / "fit.npz"
    checkpoints.CheckpointFile(path, {2: "a"}).save(Snapshot(2, 3, [{"links": np.arange(4)}]))
    assert checkpoints.CheckpointFile(path, {2: "a"}).load().n_finished == 3
    assert checkpoints.CheckpointFile(path, {1: "a"}).load() is None
    assert checkpoints.CheckpointFile(path, {2: "b"}).load() is None
    path.write_bytes(path.read_bytes()[:200])
    assert checkpoints.CheckpointFile(path, {2: "a"}).load() is None


@pytest.mark.parametrize(
    "arrays", [{"n_states": 1}, {"n_states": 1, "n_finished": 3, "1/links": np.arange(4)}]
)
def test_a_checkpoint_without_its_round_or_with_a_chain_too_many_is_not_used(arrays, tmp_path):
    from bidsapp.workflows.execution import checkpoints

    np.savez(tmp_path / "fit.npz", version=2, fingerprint="a", **arrays)
    assert checkpoints.CheckpointFile(tmp_path / "fit.npz", {2: "a"}).load() is None


def test_a_full_disk_keeps_the_earlier_result(study, tmp_path, run, monkeypatch):
    command = study.derivatives, tmp_path / "out", "participant", *QUICK, *ONE
    run(*command)
    before, write = snapshot(tmp_path / "out"), writing.write_durably

    def fill_up(path, content):
        write(path, content[:10])
        if "run-2" in path.name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("bidsapp.results.storage.write_durably", fill_up)
    assert "No space left" in run(*command, "--overwrite", code=73)
    assert snapshot(tmp_path / "out") == before
    assert not list((tmp_path / "out/.bayesparc/staging").iterdir())


def test_one_bad_participant_does_not_stop_the_others(study, tmp_path, run):
    one(study.derivatives, "sub-01*run-1*bold.nii.gz").write_bytes(b"spoiled")
    printed = run(study.derivatives, tmp_path / "out", "participant", *QUICK, code=65)
    assert "Failed: sub-01" in printed
    assert "1 made, 0 up to date, 1 failed" in printed
    assert (tmp_path / "out/sub-02.html").is_file()
    assert "cannot be read" in one(tmp_path / "out", "*.log").read_text()


def test_concurrent_processes_share_one_folder(study, tmp_path):
    command = [
        *COMMAND,
        study.derivatives,
        tmp_path / "out",
        "participant",
        *QUICK,
        "--participant-label",
    ]
    extras = (["01"], ["01"], ["02"], ["01", "--method", "random"])
    processes = [
        subprocess.Popen(command + extra, stderr=subprocess.PIPE, text=True) for extra in extras
    ]
    printed = "".join(process.communicate()[1] for process in processes)
    assert [process.returncode for process in processes] == [0] * 4, printed
    assert printed.count("up to date, skipped") == 1
    assert all(
        name in (tmp_path / "out/sub-01.html").read_text() for name in ("seg-ward4", "seg-random4")
    )
    assert_valid_bids(tmp_path / "out")


def test_outputs_stay_in_their_own_folder(study, tmp_path, run):
    before = snapshot(study.raw)
    for target in (study.derivatives, study.derivatives / "sub-01", study.raw):
        assert "part of the input" in run(study.derivatives, target, "participant", code=2)
    run(study.derivatives, study.raw, "participant", "--no-glm", code=73)
    for flag in ("--atlas-name", "--participant-label", "--session-label"):
        run(study.derivatives, tmp_path / "out", "group", flag, "../../x", code=2)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/sub-01").symlink_to(study.derivatives / "sub-01")
    assert "leads outside" in run(
        study.derivatives, tmp_path / "out", "participant", *QUICK, *ONE, code=73
    )
    assert snapshot(study.raw) == before


def test_a_record_from_a_newer_release_is_refused(study, tmp_path, run):
    run(study.derivatives, tmp_path / "out", "participant", *QUICK, *ONE)
    path = one(tmp_path / "out", "*record.json")
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {"FormatVersion": FORMAT_VERSION + 1})
    )
    assert "upgrade" in run(study.derivatives, tmp_path / "out", "group", code=65)


def test_dry_runs_and_memory_limits(study, tmp_path, run, monkeypatch):
    command = study.derivatives, tmp_path / "out", "participant"
    printed = run(*command, "--dry-run")
    assert all(
        text in printed for text in ("MB of memory", "60 of 60 volumes", "GLM: faces, houses")
    )
    assert "--mem-mb allows 100 MB" in run(*command, "--mem-mb", "100", code=2)
    monkeypatch.setattr(resources, "cgroup_limit_mb", lambda: 200)
    assert "cgroup allows 200 MB" in run(*command, "--dry-run", code=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_cgroup_limits_are_read_up_the_tree(line, name, tmp_path):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text(f"{2**30}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{line}\n")
    assert resources.cgroup_limit_mb(tmp_path, tmp_path / "cgroup") == 1024


def test_workers_follow_slurms_allocation(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert resources.available_cores() == 1


def test_caches_fall_back_to_a_private_folder(tmp_path):
    environment = {"HOME": os.devnull, "TMPDIR": str(tmp_path)}
    script = "from bidsapp.caches import cache_folder; print(cache_folder())"
    printed = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    ).stdout
    (folder,) = tmp_path.iterdir()
    assert (printed.strip(), folder.stat().st_mode & 0o777) == (str(folder), 0o700)
    folder.chmod(0o777)
    assert (
        subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True
        ).stdout
        != printed
    )


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_file_systems_without_flock_get_marker_files(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with writing.locked(tmp_path, "job"):
        assert one(tmp_path, "job.*").suffix == ".soft"
    assert not list(tmp_path.rglob("job.*"))
