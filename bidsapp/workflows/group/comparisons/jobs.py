"""The jobs of --compare, and of a Stats Model's Dataset nodes."""

from dataclasses import replace
from pathlib import Path

from bidsapp.bids.names import as_label
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.stats_models.departures import why_skipped
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config, has_session
from bidsapp.errors import list_names
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.inference import cautions
from bidsapp.inference.people.factors import require_references
from bidsapp.measures.edges import EDGES, INDIVIDUAL_EDGES
from bidsapp.measures.measure import Measure
from bidsapp.measures.registry import MEASURES
from bidsapp.results.cohort import Cohort
from bidsapp.results.pooling import pool
from bidsapp.results.records.identity import GREY_MATTER, Part
from bidsapp.workflows.execution import settings
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.group.comparisons.guards import on_shared_scans
from bidsapp.workflows.group.comparisons.model_nodes import node_questions
from bidsapp.workflows.group.comparisons.plan import ComparisonPlan
from bidsapp.workflows.group.comparisons.questions import StudyQuestion, read_question
from bidsapp.workflows.group.comparisons.recipe import make_comparison
from bidsapp.workflows.group.comparisons.variables import Variables
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.selection import Results, by_session

# The parts of the results' identities that their GLM maps depend on.
_MUST_AGREE_FOR_MAPS: frozenset[Part] = frozenset({"cleaning", "glm"})
_LACKS_CONTRASTS = "not every participant's result has the contrasts that its edges let through"


def _shared_contrasts(cohort: Cohort, study_question: StudyQuestion, notes: list[str]) -> list[str]:
    """Return the labels of the GLM's contrasts that are asked for, and that everyone has."""
    by_result = []
    for result in cohort.results:
        by_result.append({label for label in result.summary.glm if study_question.asks_of(label)})
    shared = set.intersection(*by_result)
    unshared = set.union(*by_result) - shared
    if unshared:
        notes.append(
            f"The maps of {list_names(unshared)} were not compared: not everyone has that contrast."
        )
    return sorted(shared)


def _comparison_config(config: Config, base: Job[GroupPlan]) -> Config:
    """Take the participants' method from the job `base`, and the rest from the command."""
    masks = [result.summary.identity.mask for result in base.plan.cohort.results]
    # Parcels that were fitted within grey matter lie in it already.
    is_in_grey_matter = all(mask and mask.name == GREY_MATTER for mask in masks)
    return replace(
        config,
        model=replace(base.config.model, seed=config.model.seed),
        grey_matter=config.grey_matter and not is_in_grey_matter,
    )


def _measures_for(study_question: StudyQuestion, config: Config) -> list[Measure]:
    """Return what is compared by parcel, which is nothing unless the results share an atlas."""
    if not study_question.results[0].settings.has_atlas:
        return []
    measures = list(MEASURES.values())
    if study_question.is_of_task:
        measures = [measure for measure in measures if measure.is_of_task]
    if config.comparisons.connectome == "individual" and EDGES in measures:
        Cohort(study_question.results).require_individual_connectomes()
        measures[measures.index(EDGES)] = INDIVIDUAL_EDGES
    return measures


def _settings(config: Config, study_question: StudyQuestion) -> dict[str, object]:
    comparisons = config.comparisons
    listed = {
        "method": config.model.name,
        "compare": study_question.question.name,
        "covariates": list(study_question.covariates),
        "contrasts": study_question.question.contrasts,
        "seed": config.model.seed,
        **settings.threshold_settings(config),
        "glm.two_sided": True,
    }
    # These are listed only if they are given, so that an earlier release's results still match.
    if config.grey_matter:
        listed["mask"] = GREY_MATTER
    if study_question.name:
        listed["compare_name"] = study_question.name
    if comparisons.family:
        listed["family"] = comparisons.family
    if comparisons.exclude:
        listed["exclude"] = list(comparisons.exclude)
    if comparisons.categorical:
        listed["categorical"] = list(comparisons.categorical)
    if comparisons.connectome != "atlas":
        listed["connectome"] = comparisons.connectome
    return listed


def _plan(
    config: Config,
    group: GroupPlan,
    study_question: StudyQuestion,
    variables: Variables,
    notes: list[str],
) -> ComparisonPlan | None:
    """Choose what is compared, or return None if the results have nothing that is asked for."""
    question = study_question.question
    measures = _measures_for(study_question, config)
    must_agree = _MUST_AGREE_FOR_MAPS
    for measure in measures:
        must_agree = must_agree.union(measure.must_agree)
    datasets = Datasets.of(config)
    cohort = pool(study_question.results, datasets, must_agree, study_question.covariates)
    contrasts = _shared_contrasts(cohort, study_question, notes)
    if not contrasts and (study_question.is_of_task or not measures):
        return None
    warnings = [
        *cohort.cautions,
        *variables.cautions(question.people.index),
        *on_shared_scans(cohort),
        *cautions.on_design(question, config.glm.alpha),
    ]
    people = variables.as_table(variables.used_columns).iloc[question.rows]
    return ComparisonPlan(
        group=group,
        cohort=cohort,
        study_question=study_question,
        people=people,
        readings=list(variables.readings.values()),
        measures=measures,
        contrasts=contrasts,
        warnings=warnings,
    )


def _sources(config: Config, plan: ComparisonPlan, variables: Variables) -> list[Path]:
    sources = [result.path for result in plan.cohort.results]
    sources += variables.sources
    if config.stats_model and plan.study_question.is_of_task:
        sources.append(config.stats_model)
    sources += plan.group.naming_sources
    if config.mask:
        sources += with_other_hemisphere(config.mask)
    return sources


def _job(
    config: Config, base: Job[GroupPlan], study_question: StudyQuestion, variables: Variables
) -> Job[ComparisonPlan] | None:
    """Plan a comparison of the participants of the job `base`, unless they share no measure."""
    config = _comparison_config(config, base)
    question = study_question.question
    notes = list(dict.fromkeys(variables.notes + question.notes))
    plan = _plan(config, base.plan, study_question, variables, notes)
    if plan is None:
        return None
    entities = {**base.entities, "contrast": as_label(study_question.name or question.name)}
    if question.is_paired:
        # The base's name may have the label of one session.
        entities["atlas"] = config.atlas_name or base.config.group_method
    return Job(
        config=config,
        entities=entities,
        recipe=make_comparison,
        plan=plan,
        settings=_settings(config, study_question),
        sources=_sources(config, plan, variables),
        defaulted=settings.defaulted_settings(config),
        memory_mb=plan.memory_mb(),
        outline=[
            f"{list_names(question.contrasts)} in {len(question.design.matrix)} participants",
            f"covariates: {list_names(question.covariates)}",
        ],
        notes=notes,
        persistent_notes=plan.warnings,
    )


def _log_readings(jobs: list[Job]) -> None:
    """Log how each column was read, once however many jobs use it."""
    readings = []
    for job in jobs:
        readings += job.plan.readings
    for reading in dict.fromkeys(readings):
        log.info("%s", reading)


def column_jobs(config: Config, base: Job[GroupPlan], analysis: Results) -> list[Job]:
    """Plan each --compare. `base` is the job of the atlas or summary of the same `analysis`."""
    jobs: list[Job] = []
    tested_columns = []
    for text in config.comparisons.columns:
        if has_session(text):
            results = by_session(analysis, config.selection.sessions)
        else:
            results = list(base.plan.cohort.results)
        variables = Variables.of(config, results)
        study_question = read_question(text, variables)
        question = study_question.question
        tested_columns += [question.people[name] for name in question.terms]
        job = _job(config, base, study_question, variables)
        if job:
            jobs.append(job)
    if tested_columns:
        require_references(config.comparisons.references, tested_columns)
    _log_readings(jobs)
    return jobs


def model_jobs(
    config: Config, base: Job[GroupPlan], outcome: Outcome
) -> tuple[list[Job], list[str]]:
    """Plan the Dataset nodes of --model, for the participants of the job `base`.

    Returns their jobs, and notes on what was skipped. A node that fails is added to `outcome`.
    """
    fitted_model = base.plan.cohort.first.settings.stats_model
    if not config.stats_model:
        if fitted_model:
            return [], [f"To run the Dataset nodes of {fitted_model}, give --model here too."]
        return [], []
    if not fitted_model:
        return [], ["--model was skipped: these results were made without one."]

    model = StatsModel.read(config.stats_model)
    jobs: list[Job] = []
    skipped = []
    for node in model.nodes:
        if node.level != "dataset":
            continue
        reason = why_skipped(model, node, base.plan.task)
        if not reason:
            with outcome.isolating(f"{base.title} {node}"):
                variables = Variables.of(config, list(base.plan.cohort.results))
                planned = []
                for study_question in node_questions(model, node, variables):
                    planned.append(_job(config, base, study_question, variables))
                jobs += [job for job in planned if job]
                if not all(planned):
                    reason = _LACKS_CONTRASTS
        if reason:
            skipped.append(f"{node} was skipped: {reason}")
        else:
            skipped += [f"{test} was skipped: it is no t test" for test in node.other_tests()]
    _log_readings(jobs)
    return jobs, [f"In {model.path.name}, {clause}." for clause in skipped]
