"""The jobs of --compare, and of a Stats Model's Dataset nodes."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from bidsapp.bids.names import as_label, checksum
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config, is_session
from bidsapp.errors import DataError, some
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.results.cohort import Cohort
from bidsapp.results.pooling import pool
from bidsapp.results.records.identity import GREY_MATTER, Part
from bidsapp.results.storage import RECORD_SUFFIX, read_record
from bidsapp.workflows.execution import settings
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group.comparisons.model_nodes import node_questions, why_skipped
from bidsapp.workflows.group.comparisons.questions import Question, Variables, ask
from bidsapp.workflows.group.comparisons.recipe import ComparisonPlan, make_comparison, measures_for
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.selection import Results, by_session

_OF_MAPS: frozenset[Part] = frozenset({"cleaning", "glm"})
_LACKING = "not every participant's result has the contrasts that its edges let through"


def _shared_contrasts(cohort: Cohort, question: Question, notes: list[str]) -> list[str]:
    """Return the labels of the GLM's contrasts that everyone has."""
    found = [set(filter(question.asks_of, result.summary.glm)) for result in cohort.results]
    shared = set.intersection(*found)
    if partial := set.union(*found) - shared:
        notes.append(
            f"The maps of {some(partial)} were not compared: not everyone has that contrast."
        )
    return sorted(shared)


def _own_config(config: Config, base: Job[GroupPlan]) -> Config:
    """Take the participants' method from the job `base`, and the rest from the command."""
    masks = [result.summary.identity.mask for result in base.plan.cohort.results]
    # Parcels that were fitted within grey matter lie in it already.
    is_in_grey_matter = all(mask and mask.name == GREY_MATTER for mask in masks)
    return replace(
        config,
        model=replace(base.config.model, seed=config.model.seed),
        grey_matter=config.grey_matter and not is_in_grey_matter,
    )


def _memory_mb(plan: ComparisonPlan) -> int:
    first = plan.cohort.first
    n_edges = len(first.parcel_names) ** 2 // 2 if first.settings.has_atlas else 0
    n_nodes = first.summary.parcels.n_nodes if plan.contrasts else 0
    return fit_memory_mb(max(n_edges, n_nodes), len(plan.cohort), copies=3)


def _job(
    config: Config, base: Job[GroupPlan], question: Question, variables: Variables
) -> Job[ComparisonPlan] | None:
    """Plan a comparison of the participants of the job `base`, unless they share no measure."""
    config, notes = _own_config(config, base), list(variables.notes)
    measures = measures_for(question)
    must_agree = _OF_MAPS.union(*(measure.must_agree for measure in measures))
    cohort = pool(question.results, Datasets.of(config), must_agree, question.covariates)
    contrasts = _shared_contrasts(cohort, question, notes)
    if not contrasts and (question.is_of_task or not measures):
        return None
    people = pd.DataFrame(variables.read, index=cohort.subjects)
    plan = ComparisonPlan(base.plan, cohort, question, people, measures, contrasts)
    entities = {**base.entities, "contrast": as_label(question.column)}
    if question.paired:
        entities["atlas"] = config.atlas_name or base.config.group_method
    sources = [result.path for result in cohort.results]
    sources += [path for table in variables.used for path in table.sources]
    if config.stats_model and question.is_of_task:
        sources.append(config.stats_model)
    sources += base.plan.naming_sources
    if config.mask:
        sources += with_other_hemisphere(config.mask)
    listed = {
        "method": config.model.name,
        "compare": question.column,
        "covariates": question.covariates,
        "contrasts": question.contrasts,
        "seed": config.model.seed,
        **settings.threshold_settings(config),
        "glm.two_sided": True,
    }
    if config.grey_matter:
        listed["mask"] = GREY_MATTER
    return Job(
        config=config,
        entities=entities,
        recipe=make_comparison,
        plan=plan,
        settings=listed,
        sources=sources,
        defaulted=settings.defaulted_settings(config),
        memory_mb=_memory_mb(plan),
        outline=[
            f"{some(question.contrasts)} in {len(question.design.matrix)} participants",
            f"covariates: {some(question.covariates)}",
        ],
        notes=notes,
        standing=cohort.cautions,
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


def _stored_labels(job: Job) -> dict[str, str]:
    """Return the labels of the stored comparisons beside a job's, by what they tested."""
    place = job.place
    start = place.name.rpartition("_contrast-")[0]
    labels = {}
    for path in (place.root / place.record_name.parent).glob(f"{start}_contrast-*{RECORD_SUFFIX}"):
        with suppress(DataError):
            record = read_record(path)
            labels[str(record.settings.compare)] = str(record.entities["contrast"])
    return labels


def with_distinct_names(jobs: list[Job]) -> list[Job]:
    """Add a checksum to the label of a column such as `BDI (%)`, if another has that label.

    A stored comparison keeps its label. Case alone does not tell files apart on every file system.
    """
    if not jobs:
        return []
    labels = _stored_labels(jobs[0])
    columns = [str(job.settings["compare"]) for job in jobs]
    # A column that is spelt as its label is has the first claim to it.
    for column in sorted(columns, key=lambda column: column != as_label(column)):
        if column not in labels:
            taken = {label.lower() for label in labels.values()}
            label = as_label(column)
            labels[column] = label + checksum(column) if label.lower() in taken else label
    return [
        replace(job, entities={**job.entities, "contrast": labels[column]})
        for job, column in zip(jobs, columns, strict=True)
    ]
