"""Spreading jobs over a Dask cluster that shares our file system."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bidsapp import __version__
from bidsapp.bids.text import field, read_json
from bidsapp.errors import BayesparcError, MissingInputError, UsageError, require_file
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.notes import announce
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.execution.resources import available_cores
from bidsapp.workflows.execution.runner import Finished

# A scheduler that has not answered by then is reported as not there.
_CONNECT_SECONDS = 20


def _client_arguments(scheduler: str) -> dict[str, str]:
    """Tell an address from a scheduler file, and check a file before Dask waits for it."""
    path = Path(scheduler)
    if ":" in scheduler and not path.exists():
        return {"address": scheduler}
    require_file(path)
    if not field(read_json(path), "address"):
        raise UsageError(
            f"{scheduler} names no address. Give the file that `dask scheduler "
            "--scheduler-file` wrote, or drop --dask-scheduler."
        )
    return {"scheduler_file": scheduler}


def _new_client(scheduler: str) -> Any:
    """Connect to a `scheduler`'s address or file. The caller closes the client."""
    try:
        from distributed import Client
    except ImportError as error:
        raise UsageError(
            "--dask-scheduler needs Dask: install bayesparc with its [dask] extra."
        ) from error
    arguments = _client_arguments(scheduler)
    try:
        return Client(**arguments, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MissingInputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one, or drop "
            "--dask-scheduler."
        ) from error


def require_scheduler(scheduler: str | None) -> None:
    """Refuse a `scheduler` that `connected` would refuse, and submit nothing to it."""
    if scheduler is not None:
        _new_client(scheduler).close()


@contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """Yield a client for a `scheduler`'s address or file, or None for no scheduler."""
    if scheduler is None:
        yield None
        return
    with _new_client(scheduler) as client:
        if not client.nthreads():
            log.warning("The Dask cluster has no workers yet; waiting for them.")
        yield client


def _on_worker(run: Callable[[Job], Finished], pickled_job: bytes, version: str) -> Finished:
    """Run a job in a worker, if that has our `version` and sees our folders."""
    if version != __version__:
        raise UsageError(f"A worker has bayesparc {__version__}, not {version}: install the same.")
    job: Job = pickle.loads(pickled_job)
    if not job.config.input_dir.is_dir() or not job.config.output_dir.is_dir():
        raise MissingInputError(
            f"A worker cannot see {job.config.input_dir} and {job.config.output_dir}: both must be "
            "on a shared file system, at the same paths."
        )
    n_procs = min(job.config.n_procs, available_cores())
    config = replace(job.config, n_procs=n_procs)
    return run(replace(job, config=config))


def _collect(job: Job, future: Any) -> Finished:
    """Take a job's result from its future, and repeat here what the worker logged."""
    from distributed import KilledWorker

    try:
        finished: Finished = future.result()
    except KilledWorker as error:
        raise BayesparcError(
            f"Every worker that took this job died. It needs about {job.memory_mb:,} MB: give "
            "workers that much, and one thread each."
        ) from error
    new_notes = [note for note in finished.notes if note not in job.announced]
    announce(job.title, new_notes)
    outcome = "made on the cluster" if finished.was_made else "up to date, skipped"
    log.info("%s: %s", job.title, outcome)
    return finished


def as_they_finish(
    client: Any, run: Callable[[Job], Finished], jobs: list[Job]
) -> Iterator[tuple[Job, Callable[[], Finished]]]:
    """Yield each job with a function that returns its result or raises its error.

    Dask hands a lost worker's job to another, which resumes from the checkpoints.

    Parameters
    ----------
    client
        As `connected` yields it.
    run
        What a worker calls with each job.
    jobs
        All are submitted at once.
    """
    from distributed import as_completed

    job_of_future = {}
    for job in jobs:
        # Pickled here, so that Dask does not rebuild the job's dataclasses field by field.
        future = client.submit(_on_worker, run, pickle.dumps(job), __version__, pure=False)
        job_of_future[future] = job
    for future in as_completed(job_of_future, loop=client.loop):
        job = job_of_future[future]
        yield job, partial(_collect, job, future)
