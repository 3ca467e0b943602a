"""The jobs of --compare, and of a Stats Model's Dataset nodes."""

from dataclasses import replace

from bidsapp.bids.names import as_label
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config, is_session
from bidsapp.errors import some
from bidsapp.results.cohort import Cohort
from bidsapp.workflows.execution import settings
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group.comparisons.model_nodes import node_questions, why_skipped
from bidsapp.workflows.group.comparisons.questions import Question, Variables, ask
from bidsapp.workflows.group.comparisons.recipe import ComparisonPlan, make_comparison
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.selection import Results, by_session

_LACKING = "not every participant's result has the contrasts that its edges let through"


def _shared_contrasts(question: Question, notes: list[str]) -> list[str]:
    """Return the labels of the GLM's contrasts that everyone has, with one meaning."""
    found = [
        {(label, one.expression) for label, one in result.summary.glm.items()}
        for result in question.results
    ]
    shared = sorted(label for label, _ in set.intersection(*found) if question.asks_of(label))
    partial = {label for own in found for label, _ in own if question.asks_of(label)} - set(shared)
    if partial:
        notes.append(
            f"The maps of {some(partial)} were not compared: not everyone has that contrast."
        )
    return shared


def _memory_mb(plan: ComparisonPlan) -> int:
    first = plan.cohort.first
    n_edges = len(first.parcel_names) ** 2 // 2 if first.settings.has_atlas else 0
    n_nodes = first.summary.parcels.n_nodes if plan.contrasts else 0
    return fit_memory_mb(max(n_edges, n_nodes), len(plan.cohort), copies=3)


def _job(
    config: Config, base: Job[GroupPlan], question: Question, variables: Variables
) -> Job[ComparisonPlan] | None:
    """Plan a comparison of the participants of the job `base`, unless they share no measure."""
    notes, cohort = list(variables.notes), Cohort(question.results)
    plan = ComparisonPlan(base.plan, cohort, question, _shared_contrasts(question, notes))
    if not plan.contrasts and (question.is_of_task or not cohort.first.settings.has_atlas):
        return None
    entities = {**base.entities, "contrast": as_label(question.column)}
    if question.paired:
        entities["atlas"] = config.atlas_name or base.config.group_method
    tables = [path for table in variables.used for path in table.sources]
    if config.stats_model and question.is_of_task:
        tables.append(config.stats_model)
    config = replace(base.config, model=replace(base.config.model, seed=config.model.seed))
    return Job(
        config=config,
        entities=entities,
        recipe=make_comparison,
        plan=plan,
        settings={
            "method": config.model.name,
            "compare": question.column,
            "covariates": question.covariates,
            "contrasts": question.contrasts,
            "seed": config.model.seed,
            **settings.threshold_settings(config),
            "glm.two_sided": True,
        },
        sources=[*(one.path for one in cohort.results), *tables, *base.plan.naming_sources],
        defaulted=settings.defaulted_settings(config),
        memory_mb=_memory_mb(plan),
        outline=[
            f"{some(question.contrasts)} in {len(question.design.matrix)} participants",
            f"covariates: {some(question.covariates)}",
        ],
        notes=notes,
    )


def column_jobs(config: Config, base: Job[GroupPlan], analysis: Results) -> list[Job]:
    """Plan each --compare. `base` is the job of the atlas or summary of the same `analysis`."""
    jobs = []
    for column in config.comparisons.columns:
        if is_session(column):
            results = by_session(analysis, config.selection.sessions)
        else:
            results = list(base.plan.cohort.results)
        variables = Variables(config, results, [])
        if job := _job(config, base, ask(column, variables), variables):
            jobs.append(job)
    return jobs


def model_jobs(
    config: Config, base: Job[GroupPlan], outcome: Outcome
) -> tuple[list[Job], list[str]]:
    """Plan the Dataset nodes of --model, and say what of it was skipped."""
    used = base.plan.cohort.first.settings.stats_model
    if not config.stats_model:
        return [], [f"To run the Dataset nodes of {used}, give --model here too."] if used else []
    if not used:
        return [], ["--model was skipped: these results were made without one."]
    model = StatsModel.read(config.stats_model)
    jobs: list[Job] = []
    skipped = []
    for node in model.nodes:
        if node.level != "dataset":
            continue
        reason = why_skipped(model, node)
        if not reason:
            with outcome.isolating(f"{base.title} {node}"):
                variables = Variables(config, list(base.plan.cohort.results), [])
                questions = node_questions(model, node, variables)
                planned = [_job(config, base, question, variables) for question in questions]
                jobs += [job for job in planned if job]
                if not all(planned):
                    reason = _LACKING
        if reason:
            skipped.append(f"{node} was skipped: {reason}")
        else:
            skipped += [f"{test} was skipped: it is no t test" for test in node.other_tests()]
    return jobs, [f"In {model.path.name}, {one}." for one in skipped]
