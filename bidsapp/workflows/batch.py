"""Running a level: plan every job, run each, and keep going when one fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from bidsapp import runtime
from bidsapp.bids.atlases.choice import suits
from bidsapp.bids.inputs.discovery import find_tasks, select_subjects, some, subjects_in
from bidsapp.bids.inputs.events import find_raw_dataset, only_for_the_glm
from bidsapp.bids.inputs.filters import Filters
from bidsapp.bids.inputs.stats_model import StatsModel
from bidsapp.bids.outputs.dataset import check_output_folder, describe_dataset
from bidsapp.config import Config, ModelConfig
from bidsapp.errors import BayesparcError, MissingInputError, NothingSelectedError
from bidsapp.workflows.execution.cluster import as_they_finish, connected
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.execution.resources import available_cores, require_memory
from bidsapp.workflows.group.consensus import ConsensusJob
from bidsapp.workflows.group.hierarchical import HierarchicalJob
from bidsapp.workflows.group.joint import JointJob
from bidsapp.workflows.group.networks import NetworksJob
from bidsapp.workflows.group.results import cohorts, find_results
from bidsapp.workflows.group.shared_labels import SharedLabelsJob
from bidsapp.workflows.pages import write_page
from bidsapp.workflows.participant.adaptation import AdaptationJob
from bidsapp.workflows.participant.glm_plan import conditions_of, plan_glms
from bidsapp.workflows.participant.job import ParticipantJob
from bidsapp.workflows.participant.plan import Plan, plan_task

_GROUP_JOBS = {"consensus": ConsensusJob, "hierarchical": HierarchicalJob, "networks": NetworksJob}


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
        raw = None if config.glm.skip else find_raw_dataset(config.input_dir, config.raw_dir)
    check_output_folder(config.output_dir, (config.input_dir, raw))
    return replace(config, raw_dir=raw, n_procs=config.n_procs or available_cores()), subjects


def _plans(
    config: Config, subjects: list[str], outcome: Outcome, model: StatsModel | None = None
) -> dict[str, list[Plan]]:
    selection, unmatched, atlas = config.selection, {}, config.atlas
    filters = Filters.of(selection, (model.path, model.selection) if model else None)
    suitability = partial(suits, atlas, config.output_dir) if atlas else lambda _: 0
    plans: dict[str, list[Plan]] = {}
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
                    plan = plan_task(task, config, model)
                    plans.setdefault(subject, []).append(plan)
    if unmatched and not plans and not outcome.failed:
        raise next(iter(unmatched.values()))
    if unmatched:
        log.warning("No run matches the selection in %s.", some(unmatched, 200))
    return plans


def _participant_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    model = StatsModel.read(config.stats_model) if config.stats_model else None
    plans = _plans(config, subjects, outcome, model)
    conditions = conditions_of([plan for own in plans.values() for plan in own])
    jobs: list[Job] = []
    for subject, own in plans.items():
        with outcome.isolating(f"sub-{subject}"):
            for plan, glm_plan in zip(own, plan_glms(own, config, conditions, model), strict=True):
                kind = AdaptationJob if config.atlas else ParticipantJob
                jobs.append(kind.of(config, plan, glm_plan))
    return jobs


def _consensus_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    results = find_results(config, subjects)
    if not results:
        raise MissingInputError(
            f"{config.output_dir} has no participant results that match the selection, for "
            f"{some(f'sub-{subject}' for subject in subjects)}. Run the participant level first."
        )
    jobs: list[Job] = []
    results = [one for one in results if one.space.is_shared] or results
    adapted = [one for one in results if one.settings["method"] == "individual"]
    own = cohorts([one for one in results if one.settings["method"] != "individual"], config.model)
    kind = _GROUP_JOBS[config.group_method]
    for job, cohort in [
        *((kind, one) for one in own),
        *((SharedLabelsJob, one) for one in cohorts(adapted, ModelConfig())),
    ]:
        with outcome.isolating(
            f"group task-{cohort[0].record['Entities']['task']} seg-{cohort[0].seg}"
        ):
            jobs.append(job.of(config, cohort, subjects))
    return jobs


def _joint_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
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
    print(f"{job.title}: about {job.memory_mb():,} MB of memory")
    exists = (job.result.root / job.result.record_name).exists()
    lines = [*job.outline(), *(f"note: {note}" for note in job.notes)]
    for line in lines + ["a result of this name exists already"] * exists:
        print(f"  {line}")


def run_job(job: Job) -> bool:
    made = job.run()
    write_page(job.config.output_dir, job.entities.get("sub"))
    return made


def plan_jobs(config: Config, subjects: list[str], outcome: Outcome) -> list[Job]:
    """Return the jobs whose inputs are sound and that fit in memory; a dry run prints them."""
    at_group_level = _joint_jobs if config.group_method == "joint" else _consensus_jobs
    plan, jobs = _participant_jobs if config.level == "participant" else at_group_level, []
    for job in plan(config, subjects, outcome):
        if config.dry_run:
            _describe(job)
        with outcome.isolating(job.title):
            remote = bool(config.dask_scheduler) and config.level == "participant"
            require_memory(job.title, job.memory_mb(), config.mem_mb, here=not remote)
            jobs.append(job)
    return jobs


def run_jobs(config: Config, jobs: list[Job], outcome: Outcome) -> None:
    with connected(config.dask_scheduler) as client:
        describe_dataset(config.output_dir, config.input_dir, config.raw_dir)
        if client and config.level == "participant":
            finishing = as_they_finish(client, run_job, jobs)
        else:
            finishing = ((job, partial(run_job, job)) for job in jobs)
        for job, result in finishing:
            with outcome.isolating(job.title), runtime.using(client=client):
                (outcome.made if result() else outcome.skipped).append(job.title)
