"""Running a level: plan every job, run each, and keep going when one fails."""

import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from bidsapp import runtime
from bidsapp.bids.inputs.discovery import find_tasks, select_subjects, subjects_in
from bidsapp.bids.inputs.events import only_for_the_glm
from bidsapp.bids.inputs.filters import Filters
from bidsapp.bids.inputs.raw import find_raw_dataset
from bidsapp.bids.outputs.dataset import check_output_folder, describe_dataset
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config
from bidsapp.errors import BayesparcError, MissingInputError, NothingSelectedError, UsageError, some
from bidsapp.workflows.execution.cluster import as_they_finish, connected
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.notes import kind_of, merged
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.execution.resources import available_cores, require_memory
from bidsapp.workflows.pages import write_page
from bidsapp.workflows.participant.adaptation import AdaptationJob
from bidsapp.workflows.participant.atlases import suits
from bidsapp.workflows.participant.glm_plan import conditions_of, plan_glms
from bidsapp.workflows.participant.job import ParticipantJob
from bidsapp.workflows.participant.plan import Plan, TooLittleDataError, plan_task, report_short


@dataclass
class Outcome:
    made: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[tuple[str, BayesparcError]] = field(default_factory=list)

    @contextmanager
    def isolating(self, title: str) -> Iterator[None]:
        """Record a failure inside the block instead of raising it."""
        try:
            yield
        except Exception as error:
            failure = explained(error)
            log.error("%s: %s", title, failure)
            log.debug("Where it was raised:", exc_info=True)
            self.failed.append((title, failure))

    @property
    def exit_code(self) -> int:
        return self.failed[0][1].exit_code if self.failed else 0


def explained(error: Exception) -> BayesparcError:
    if isinstance(error, BayesparcError):
        return error
    if isinstance(error, PermissionError | FileNotFoundError):
        return MissingInputError(
            f"{error.filename}: {error.strerror}. Check the path and its permissions."
        )
    if isinstance(error, MemoryError):
        return BayesparcError(
            "Memory ran out: ask for more, or use a --mask. --dry-run estimates the need."
        )
    return BayesparcError(
        f"{type(error).__name__}: {error}. This is a fault in bayesparc: please report it, with "
        "what the command prints with --verbose."
    )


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
    with only_for_the_glm():
        raw = config.raw_dir
        raw = raw if config.glm.skip else find_raw_dataset(config.input_dir, raw)
    check_output_folder(config.output_dir, (config.input_dir, raw))
    return replace(config, raw_dir=raw, n_procs=config.n_procs or available_cores()), subjects


def _plans(
    config: Config, subjects: list[str], outcome: Outcome, model: StatsModel | None = None
) -> dict[str, list[Plan]]:
    selection, unmatched, atlas = config.selection, {}, config.atlas
    filters = Filters.of(selection, (model.path, model.selection) if model else None)
    suitability = partial(suits, atlas, config.output_dir) if atlas else lambda _: 0
    plans: dict[str, list[Plan]] = {}
    short: list[str] = []
    for subject in subjects:
        with outcome.isolating(f"sub-{subject}"):
            try:
                tasks = find_tasks(
                    config.input_dir, subject, filters, selection.space, selection.desc, suitability
                )
            except NothingSelectedError as error:
                if config.selection.participants:
                    raise
                unmatched[f"sub-{subject}"] = error
                continue
            for task in tasks:
                with outcome.isolating(f"sub-{subject} task-{task.task}"):
                    try:
                        plan = plan_task(task, config, model)
                        plans.setdefault(subject, []).append(plan)
                    except TooLittleDataError as error:
                        short.append(str(error))
    if short:
        report_short(short, selection, nobody_left=not plans and not outcome.failed)
    if unmatched and not plans and not outcome.failed:
        raise next(iter(unmatched.values()))
    if unmatched:
        log.warning("No run matches the selection in %s.", some(unmatched, 200))
    return plans


def _participant_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    model = StatsModel.read(config.stats_model) if config.stats_model else None
    if model and model.band:
        band, given = model.band, config.cleaning.band_pass
        if given not in (None, band):
            raise UsageError(f"{model.path} sets its own filter: drop --band-pass.")
        config = replace(config, cleaning=replace(config.cleaning, band_pass=band))
    plans = _plans(config, subjects, outcome, model)
    conditions = conditions_of([plan for own in plans.values() for plan in own])
    runs = [run for own in plans.values() for plan in own for run in plan.runs if run.events]
    if model and runs:
        regressors = {name for run in runs for name in run.task_regressors}
        model.require_variables(regressors, {name for run in runs for name in run.known})
    jobs: list[Job] = []
    for subject, own in plans.items():
        with outcome.isolating(f"sub-{subject}"):
            for plan, glm_plan in zip(own, plan_glms(own, config, conditions, model), strict=True):
                kind = AdaptationJob if config.atlas else ParticipantJob
                jobs.append(kind.of(config, plan, glm_plan))
    return jobs


def _group_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    from bidsapp.workflows.group.planning import group_jobs

    return group_jobs(config, subjects, outcome.isolating)


def _joint_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    from bidsapp.workflows.group.joint import JointJob
    from bidsapp.workflows.group.results import find_results

    by_task: dict[str | None, list[Plan]] = {}
    for plan in (plan for own in _plans(config, subjects, outcome).values() for plan in own):
        by_task.setdefault(plan.task.task, []).append(plan)
    jobs: list[Job] = []
    # An atlas of only those whose data could be read would pass for the one that was asked for.
    for task, plans in () if outcome.failed else by_task.items():
        with outcome.isolating(f"group task-{task}"):
            jobs.append(JointJob.of(config, plans, find_results(config, subjects)))
    return jobs


def _describe(job: Job) -> None:
    lines = [f"{job.title}: about {job.memory_mb():,} MB of memory", *job.outline()]
    lines += [f"note: {note}" for note in merged(job.notes, 3)]
    lines += ["a result of this name exists already"] * job.result.exists
    try:
        print("\n  ".join(lines), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run_job(job: Job) -> bool:
    made = job.run()
    write_page(job.config.output_dir, job.entities.get("sub"))
    return made


def plan_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    """Return the jobs whose inputs are sound and that fit in memory; a dry run prints them."""
    at_group_level = _joint_jobs if config.group_method == "joint" else _group_jobs
    plan, jobs = _participant_jobs if config.level == "participant" else at_group_level, []
    for job in plan(config, subjects, outcome):
        if config.dry_run:
            _describe(job)
        with outcome.isolating(job.title):
            remote = bool(config.dask_scheduler) and config.level == "participant"
            require_memory(job.title, job.memory_mb(), config.mem_mb, here=not remote)
            jobs.append(job)
    return jobs


def _announce_shared(jobs: list[Job]) -> None:
    """Log once what holds for every participant of a task. Each one's page has it too."""
    shared = []
    for task in dict.fromkeys(job.entities["task"] for job in jobs):
        alike = [job for job in jobs if job.entities["task"] == task]
        alike = [job for job in alike if job.config.overwrite or not job.result.exists]
        kinds = Counter(kind for job in alike for kind in set(map(kind_of, job.notes)))
        for job in alike if len(alike) > 1 else ():
            notes = [note for note in job.notes if kinds[kind_of(note)] == len(alike)]
            job.announced.update(notes)
            shared += notes
    for note in merged(shared, 2):
        log.warning("%s", note)


def run_jobs(config: Config, jobs: list[Job], outcome: Outcome) -> None:
    if config.level == "participant":
        _announce_shared(jobs)
    with connected(config.dask_scheduler) as client:
        describe_dataset(config.output_dir, config.input_dir, config.raw_dir)
        if client and config.level == "participant":
            finishing = as_they_finish(client, run_job, jobs)
        else:
            finishing = ((job, partial(run_job, job)) for job in jobs)
        for job, result in finishing:
            with outcome.isolating(job.title), runtime.using(client=client):
                (outcome.made if result() else outcome.skipped).append(job.title)
