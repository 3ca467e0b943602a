"""Running a level: plan every job, run each, and keep going when one fails."""

import os
import sys
from dataclasses import replace
from functools import partial
from itertools import chain

from bidsapp import runtime
from bidsapp.bids.inputs.event_places import only_for_the_glm
from bidsapp.bids.inputs.raw import find_raw_dataset
from bidsapp.bids.inputs.subjects import misnamed_subjects, select_subjects, subjects_in
from bidsapp.bids.outputs.dataset import Datasets, check_output_folder, describe_dataset
from bidsapp.config import Config
from bidsapp.errors import MOST_EXAMPLES_LISTED, MOST_PEOPLE_NAMED, list_names
from bidsapp.workflows.execution.cluster import as_they_finish, connected
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.notes import kind_of, merged
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.execution.resources import available_cores, require_memory
from bidsapp.workflows.execution.runner import Finished, check_without_running, run
from bidsapp.workflows.pages import refresh_group_page, write_page
from bidsapp.workflows.participant.jobs import participant_jobs

# A note that holds for every participant needs only a few files as examples.
_MOST_NAMED_IF_SHARED = 2


def _selected_subjects(config: Config) -> list[str]:
    """Return the participants' labels. A group made from results may have some without input."""
    wanted = config.selection.participants
    reads_results = config.level == "group" and config.group_method != "joint"
    with_results = []
    if reads_results and config.output_dir.is_dir():
        with_results = subjects_in(config.output_dir)
    if not with_results or not config.input_dir.is_dir():
        return select_subjects(config.input_dir, wanted)
    if wanted:
        return list(dict.fromkeys(wanted))
    return sorted({*with_results, *subjects_in(config.input_dir)})


def _warn_of_misnamed(config: Config) -> None:
    if config.selection.participants:
        return
    misnamed = misnamed_subjects(config.input_dir)
    if misnamed:
        log.warning(
            "Left out, as a participant's label may have only letters and digits: %s. Rename those "
            "folders and their files to use them.",
            list_names(misnamed, MOST_PEOPLE_NAMED),
        )


def prepare(config: Config) -> tuple[Config, list[str]]:
    """Check the folders of a command, and select its participants.

    Returns
    -------
    config
        The same, with the raw dataset and the number of cores filled in.
    subjects
        The participants' labels, without `sub-`.
    """
    subjects = _selected_subjects(config)
    _warn_of_misnamed(config)
    raw_dir = config.raw_dir
    if not config.glm.skip:
        with only_for_the_glm():
            raw_dir = find_raw_dataset(config.input_dir, raw_dir)
    check_output_folder(config.output_dir, (config.input_dir, raw_dir))
    n_procs = config.n_procs or available_cores()
    return replace(config, raw_dir=raw_dir, n_procs=n_procs), subjects


def _describe(job: Job) -> None:
    """Print what a job would do, for --dry-run."""
    lines = [f"{job.title}: about {job.memory_mb:,} MB of memory", *job.outline]
    for note in merged([*job.notes, *job.persistent_notes], MOST_EXAMPLES_LISTED):
        lines.append(f"note: {note}")
    if job.place.is_taken:
        lines.append("a result of this name exists already")
    try:
        print("\n  ".join(lines), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _warn_of_deleted(config: Config, subjects: list[str]) -> None:
    """Name those who have results of this input, and are no longer in it."""
    if config.selection.participants or not config.output_dir.is_dir():
        return
    linked_input = Datasets.linked_by(config.output_dir).roots.get("preprocessed")
    if linked_input != config.input_dir:
        return
    deleted = set(subjects_in(config.output_dir)) - set(subjects)
    if deleted:
        log.warning(
            "%s has results of %s, who are not in %s. The group level will use them, unless you "
            "remove their folders.",
            config.output_dir,
            list_names((f"sub-{subject}" for subject in deleted), MOST_PEOPLE_NAMED),
            config.input_dir,
        )


def plan_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    """Return the jobs whose inputs are sound and that fit in memory; a dry run prints them.

    Parameters
    ----------
    config, subjects
        As `prepare` returns them.
    outcome
        Gets the failures of those that cannot be planned.
    """
    if config.level == "participant":
        _warn_of_deleted(config, subjects)
        planned = participant_jobs(config, subjects, outcome)
    else:
        # The group level needs libraries that take a second to load.
        from bidsapp.workflows.group.jobs import group_jobs

        planned = group_jobs(config, subjects, outcome)
    runs_here = config.level == "group" or not config.dask_scheduler
    jobs = []
    for job in planned:
        if config.dry_run:
            _describe(job)
        with outcome.isolating(job.title):
            require_memory(job.title, job.memory_mb, config.mem_mb, here=runs_here)
            if config.dry_run:
                check_without_running(job)
            jobs.append(job)
    return jobs


def _shared_notes(jobs: list[Job]) -> list[str]:
    """Return the notes that hold for every one of some participants who are to be run."""
    to_make = [job for job in jobs if job.config.overwrite or not job.place.is_taken]
    if len(to_make) < 2:
        return []
    shared_kinds = {kind_of(note) for note in to_make[0].notes}
    for job in to_make[1:]:
        shared_kinds &= {kind_of(note) for note in job.notes}
    notes = chain.from_iterable(job.notes for job in to_make)
    return [note for note in notes if kind_of(note) in shared_kinds]


def _announce_shared(jobs: list[Job]) -> list[Job]:
    """Log once what holds for every participant of a task, and tell the jobs not to repeat it.

    Each participant's page still has those notes.
    """
    jobs_by_task: dict[str | None, list[Job]] = {}
    for job in jobs:
        jobs_by_task.setdefault(job.entities["task"], []).append(job)
    shared = {task: _shared_notes(task_jobs) for task, task_jobs in jobs_by_task.items()}
    for note in merged(chain.from_iterable(shared.values()), _MOST_NAMED_IF_SHARED):
        log.warning("%s", note)

    updated = []
    for job in jobs:
        announced = frozenset(job.notes).intersection(shared[job.entities["task"]])
        updated.append(replace(job, announced=announced))
    return updated


def run_job(job: Job) -> Finished:
    """Make a `job`'s result unless it is up to date, and write the page that shows it."""
    finished = run(job)
    write_page(job.config, job.entities.get("sub"))
    return finished


def run_jobs(config: Config, jobs: list[Job], outcome: Outcome) -> None:
    """Run jobs one after another, or participants side by side on a Dask cluster.

    Parameters
    ----------
    config, jobs
        As `prepare` and `plan_jobs` return them.
    outcome
        Gets the title of each job, as made, skipped or failed.
    """
    if config.level == "participant":
        jobs = _announce_shared(jobs)
    with connected(config.dask_scheduler) as client:
        describe_dataset(config.output_dir, config.input_dir, config.raw_dir)
        # Each job comes with a function that runs it here, or that fetches it from the cluster.
        if client and config.level == "participant":
            finishing = as_they_finish(client, run_job, jobs)
        else:
            finishing = ((job, partial(run_job, job)) for job in jobs)
        for job, finish in finishing:
            with outcome.isolating(job.title), runtime.using(client=client):
                if finish().was_made:
                    outcome.made.append(job.title)
                else:
                    outcome.skipped.append(job.title)
    # A job that made a participant anew, or that refused a stale result, has not written that page.
    if outcome.failed or (outcome.made and config.level == "participant"):
        refresh_group_page(config)
