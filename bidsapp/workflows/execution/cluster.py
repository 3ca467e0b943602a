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

_CONNECT_SECONDS = 20


@contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """Yield a client for an address or a scheduler file, or None for no scheduler."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise UsageError(
            "--dask-scheduler needs Dask: install bayesparc with its [dask] extra."
        ) from error
    is_file = ":" not in scheduler or Path(scheduler).exists()
    if is_file:
        require_file(Path(scheduler))
        if not field(read_json(Path(scheduler)), "address"):
            raise UsageError(
                f"{scheduler} names no address. Give the file that `dask scheduler "
                "--scheduler-file` wrote, or drop --dask-scheduler."
            )
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MissingInputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one, or drop "
            "--dask-scheduler."
        ) from error
    with client:
        if not client.nthreads():
            log.warning("The Dask cluster has no workers yet; waiting for them.")
        yield client


def _on_worker(run: Callable[[Job], Finished], pickled_job: bytes, version: str) -> Finished:
    if version != __version__:
        raise UsageError(f"A worker has bayesparc {__version__}, not {version}: install the same.")
    job: Job = pickle.loads(pickled_job)
    if not job.config.input_dir.is_dir() or not job.config.output_dir.is_dir():
        raise MissingInputError(
            f"A worker cannot see {job.config.input_dir} and {job.config.output_dir}: both must be "
            "on a shared file system, at the same paths."
        )
    config = replace(job.config, n_procs=min(job.config.n_procs, available_cores()))
    return run(replace(job, config=config))


def _collect(job: Job, future: Any) -> Finished:
    from distributed import KilledWorker

    try:
        finished: Finished = future.result()
    except KilledWorker as error:
        raise BayesparcError(
            f"Every worker that took this job died. It needs about {job.memory_mb:,} MB: give "
            "workers that much, and one thread each."
        ) from error
    announce(job.title, [note for note in finished.notes if note not in job.announced])
    outcome = "made on the cluster" if finished.was_made else "up to date, skipped"
    log.info("%s: %s", job.title, outcome)
    return finished


def as_they_finish(
    client: Any, run: Callable[[Job], Finished], jobs: list[Job]
) -> Iterator[tuple[Job, Callable[[], Finished]]]:
    """Yield each job with a function that returns its result or raises its error.

    Dask hands a lost worker's job to another, which resumes from the checkpoints.
    """
    from distributed import as_completed

    # Pickled here, so that Dask does not rebuild the job's dataclasses field by field.
    futures = {
        client.submit(_on_worker, run, pickle.dumps(job), __version__, pure=False): job
        for job in jobs
    }
    for future in as_completed(futures, loop=client.loop):
        yield futures[future], partial(_collect, futures[future], future)
