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
from bidsapp.errors import list_names
from bidsapp.workflows.execution.cluster import as_they_finish, connected
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.notes import kind_of, merged
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.execution.resources import available_cores, require_memory
from bidsapp.workflows.execution.runner import Finished, check_without_running, run
from bidsapp.workflows.pages import refresh_group_page, write_page
from bidsapp.workflows.participant.jobs import participant_jobs


def prepare(config: Config) -> tuple[Config, list[str]]:
    """Check the folders, fill in what depends on them, and select the participants."""
    wanted = config.selection.participants
    from_outputs = config.level == "group" and config.group_method != "joint"
    finished = subjects_in(config.output_dir) if from_outputs and config.output_dir.is_dir() else []
    if finished and config.input_dir.is_dir():
        subjects = list(dict.fromkeys(wanted)) or sorted(
            {*finished, *subjects_in(config.input_dir)}
        )
    else:
        subjects = select_subjects(config.input_dir, wanted)
    if not wanted and (misnamed := misnamed_subjects(config.input_dir)):
        log.warning(
            "Left out, as a participant's label may have only letters and digits: %s. Rename those "
            "folders and their files to use them.",
            list_names(misnamed, 200),
        )
    with only_for_the_glm():
        raw = config.raw_dir
        raw = raw if config.glm.skip else find_raw_dataset(config.input_dir, raw)
    check_output_folder(config.output_dir, (config.input_dir, raw))
    return replace(config, raw_dir=raw, n_procs=config.n_procs or available_cores()), subjects


def _describe(job: Job) -> None:
    lines = [f"{job.title}: about {job.memory_mb:,} MB of memory", *job.outline]
    lines += [f"note: {note}" for note in merged([*job.notes, *job.persistent_notes], 3)]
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
    if Datasets.linked_by(config.output_dir).roots.get("preprocessed") != config.input_dir:
        return
    if deleted := set(subjects_in(config.output_dir)) - set(subjects):
        log.warning(
            "%s has results of %s, who are not in %s. The group level will use them, unless you "
            "remove their folders.",
            config.output_dir,
            list_names((f"sub-{subject}" for subject in deleted), 200),
            config.input_dir,
        )


def plan_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    """Return the jobs whose inputs are sound and that fit in memory; a dry run prints them."""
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
            require_memory(job.title, job.memory_mb, config.mem_mb, runs_here)
            if config.dry_run:
                check_without_running(job)
            jobs.append(job)
    return jobs


def _shared_notes(jobs: list[Job]) -> list[str]:
    """Return the notes that hold for every one of some participants who are to be run."""
    to_make = [job for job in jobs if job.config.overwrite or not job.place.is_taken]
    if len(to_make) < 2:
        return []
    kinds = set.intersection(*(set(map(kind_of, job.notes)) for job in to_make))
    return [note for job in to_make for note in job.notes if kind_of(note) in kinds]


def _announce_shared(jobs: list[Job]) -> list[Job]:
    """Log once what holds for every participant of a task. Each one's page has it too."""
    shared = {}
    for task in dict.fromkeys(job.entities["task"] for job in jobs):
        shared[task] = _shared_notes([job for job in jobs if job.entities["task"] == task])
    for note in merged(chain.from_iterable(shared.values()), 2):
        log.warning("%s", note)
    return [
        replace(job, announced=frozenset(job.notes).intersection(shared[job.entities["task"]]))
        for job in jobs
    ]


def run_job(job: Job) -> Finished:
    finished = run(job)
    write_page(job.config, job.entities.get("sub"))
    return finished


def run_jobs(config: Config, jobs: list[Job], outcome: Outcome) -> None:
    if config.level == "participant":
        jobs = _announce_shared(jobs)
    with connected(config.dask_scheduler) as client:
        describe_dataset(config.output_dir, config.input_dir, config.raw_dir)
        if client and config.level == "participant":
            finishing = as_they_finish(client, run_job, jobs)
        else:
            finishing = ((job, partial(run_job, job)) for job in jobs)
        for job, finish in finishing:
            with outcome.isolating(job.title), runtime.using(client=client):
                titles = outcome.made if finish().was_made else outcome.skipped
                titles.append(job.title)
    # A job that made a participant anew, or that refused a stale result, has not written that page.
    if outcome.failed or (outcome.made and config.level == "participant"):
        refresh_group_page(config)
