"""A real Dask cluster on loopback, with each worker in its own process."""

import subprocess
import sys

import pytest

from tests.support import COMMAND, daemons, free_port, snapshot, wait_until

pytestmark = pytest.mark.pictures

distributed = pytest.importorskip("distributed")
DASK = (sys.executable, "-m", "dask")
LOCAL_ONLY = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster(tmp_path):
    file = tmp_path / "scheduler.json"
    with daemons() as start:
        start(*DASK, "scheduler", *LOCAL_ONLY, "--port", "0", "--scheduler-file", file)
        wait_until(file.exists)
        words = (
            *DASK,
            "worker",
            *LOCAL_ONLY,
            "--scheduler-file",
            file,
            "--no-nanny",
            "--nthreads",
            "1",
        )
        workers = [start(*words, "--name", f"worker{number}") for number in range(2)]
        with distributed.Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(2, 60)
            yield file, client, workers


def test_results_equal_a_local_runs_after_losing_a_worker(cluster, study, tmp_path, run):
    file, client, workers = cluster
    flags, joint = ("participant", "--contrast", "faces"), ("group", "--group-method", "joint")
    joint += "--n-sweeps", "10"
    run(study.derivatives, tmp_path / "here", *flags)
    run(study.derivatives, tmp_path / "here", *joint)

    command = [*COMMAND, study.derivatives, tmp_path / "away", *flags, "--dask-scheduler", file]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    wait_until(
        lambda: (
            len(list((tmp_path / "away").glob(".bayesparc/staging/*"))) == 2
            or process.poll() is not None
        )
    )
    workers[0].kill()
    printed = process.communicate(timeout=300)[1]
    assert (process.returncode, printed.count("made on the cluster")) == (0, 2), printed

    with distributed.get_task_stream(client) as stream:
        run(
            study.derivatives,
            tmp_path / "away",
            *joint,
            "--dask-scheduler",
            client.scheduler.address,
        )
    # Three fits of four chains, in two rounds each.
    assert len(stream.data) >= 3 * 4 * 2
    hierarchical = "group", "--group-method", "hierarchical", "--no-split-half"
    run(study.derivatives, tmp_path / "here", *hierarchical)
    with distributed.get_task_stream(client) as stream:
        run(study.derivatives, tmp_path / "away", *hierarchical, "--dask-scheduler", file)
    assert len(stream.data) >= 2 * 6
    assert snapshot(tmp_path / "away") == snapshot(tmp_path / "here")


def test_a_missing_scheduler_is_named(study, tmp_path, run, monkeypatch):
    monkeypatch.setattr("bidsapp.workflows.execution.cluster._CONNECT_SECONDS", 1)
    command = study.derivatives, tmp_path / "out", "participant", "--dask-scheduler"
    assert "does not exist" in run(*command, tmp_path / "scheduler.json", code=66)
    assert "No Dask scheduler answers" in run(*command, f"tcp://127.0.0.1:{free_port()}", code=66)
