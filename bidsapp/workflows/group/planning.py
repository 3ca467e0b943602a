"""The group level's jobs: an atlas or a summary for each cohort, and its comparisons."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

from bidsapp.bids.names import as_label
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config, ModelConfig, is_session
from bidsapp.errors import MissingInputError, UsageError, some
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.group.comparison import ComparisonJob
from bidsapp.workflows.group.consensus import ConsensusJob
from bidsapp.workflows.group.hierarchical import HierarchicalJob
from bidsapp.workflows.group.model_nodes import node_questions, why_skipped
from bidsapp.workflows.group.networks import NetworksJob
from bidsapp.workflows.group.questions import Question, Variables, ask
from bidsapp.workflows.group.results import ParticipantResult, by_session, cohorts, find_results
from bidsapp.workflows.group.shared_labels import SharedLabelsJob

_KINDS = {"consensus": ConsensusJob, "hierarchical": HierarchicalJob, "networks": NetworksJob}

# Records a failure inside its block under a title, so that the other jobs go on.
Isolating = Callable[[str], AbstractContextManager[None]]


def _cohort_jobs(
    kind: type[ConsensusJob], config: Config, cohort: list[ParticipantResult], subjects: list[str]
) -> list[ConsensusJob]:
    """Sessions that were run apart, and are to be compared, get a job each."""
    sessions = sorted({result.session for result in cohort if result.session})
    if not config.comparisons.is_paired or len(sessions) < 2:
        return [kind.of(config, cohort, subjects)]
    return [
        kind.of(
            replace(
                config, selection=replace(config.selection, sessions=(session,), participants=())
            ),
            [result for result in cohort if result.session == session],
            subjects,
        )
        for session in sessions
    ]


def _comparison(
    config: Config, base: ConsensusJob, entities: dict, question: Question, variables: Variables
) -> ComparisonJob:
    tables = [path for table in variables.used for path in table.sources]
    if config.stats_model and question.task_contrasts is not None:
        tables.append(config.stats_model)
    own = replace(base.config, model=replace(base.config.model, seed=config.model.seed))
    entities = entities | {"contrast": as_label(question.column)}
    return ComparisonJob(own, entities, list(variables.notes), base, question, tables)


def _comparisons(
    config: Config, base: ConsensusJob, cohort: list[ParticipantResult]
) -> Iterator[ComparisonJob]:
    wanted, entities = config.comparisons, base.entities
    if wanted.is_paired:
        entities = entities | {"atlas": config.atlas_name or base.config.group_method}
    for column in wanted.columns:
        results = by_session(cohort, config.selection.sessions) if is_session(column) else None
        variables = Variables(config, base.results if results is None else results, [])
        yield _comparison(config, base, entities, ask(column, variables), variables)


def _of_model(config: Config, base: ConsensusJob, isolating: Isolating) -> list[ComparisonJob]:
    assert config.stats_model
    model, jobs = StatsModel.read(config.stats_model), []
    for node in (node for node in model.nodes if node.level == "dataset"):
        reason, own = why_skipped(model, node), []
        with isolating(f"{base.title} {node}"):
            variables = Variables(config, base.results, [])
            questions = () if reason else node_questions(model, node, variables)
            own = [_comparison(config, base, base.entities, one, variables) for one in questions]
        if not all(job.has_measures for job in own):
            reason = "not every participant's result has the contrasts that its edges let through"
        skipped = [f"{node} was skipped: {reason}"] if reason else []
        skipped = skipped or [f"{test} was skipped: it is no t test" for test in node.other_tests()]
        base.notes += [f"In {model.path.name}, {one}." for one in skipped]
        jobs += own
    base.announce()
    return jobs


def group_jobs(config: Config, subjects: list[str], isolating: Isolating) -> list[Job]:
    results = find_results(config, subjects)
    if not results:
        raise MissingInputError(
            f"{config.output_dir} has no participant results that match the selection, for "
            f"{some(f'sub-{subject}' for subject in subjects)}. Run the participant level first."
        )
    results = [one for one in results if one.space.is_shared] or results
    adapted = [one for one in results if one.shares_an_atlas]
    own = [one for one in results if not one.shares_an_atlas]
    kinds = [(_KINDS[config.group_method], one) for one in cohorts(own, config.model)]
    kinds += [(SharedLabelsJob, one) for one in cohorts(adapted, ModelConfig())]
    if config.comparisons.columns:
        kinds = [
            (k, one) for k, one in kinds if one[0].shares_an_atlas or one[0].summary.get("glm")
        ]
    if not kinds:
        raise UsageError(
            "These participants each have their own parcels and no GLM, so they have nothing in "
            "common to compare. Run the participant level with an --atlas, such as Schaefer400 or "
            "one that the group level made."
        )
    jobs: list[Job] = []
    for kind, cohort in kinds:
        with isolating(f"group task-{cohort[0].record['Entities']['task']} seg-{cohort[0].seg}"):
            bases = _cohort_jobs(kind, config, cohort, subjects)
            compared = list(_comparisons(config, bases[0], cohort))
            if (used := cohort[0].settings.get("glm.model")) and config.stats_model:
                compared += _of_model(config, bases[0], isolating)
            elif used:
                bases[0].notes.append(f"To run the Dataset nodes of {used}, give --model here too.")
            elif config.stats_model:
                bases[0].notes.append("--model was skipped: these results were made without one.")
            jobs += [*bases, *(job for job in compared if job.has_measures)]
    return jobs
