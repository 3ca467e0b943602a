"""The jobs of --compare, and of a Stats Model's Dataset nodes."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from bidsapp.bids.names import as_label, checksum
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.stats_models.departures import why_skipped
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config, has_session
from bidsapp.errors import DataError, UsageError, list_names
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.inference import cautions
from bidsapp.inference.people.factors import require_references
from bidsapp.measures.edges import EDGES, INDIVIDUAL_EDGES
from bidsapp.measures.measure import Measure
from bidsapp.measures.registry import MEASURES
from bidsapp.results.cohort import Cohort
from bidsapp.results.pooling import pool
from bidsapp.results.records.identity import GREY_MATTER, Part
from bidsapp.results.storage import RECORD_SUFFIX, read_record
from bidsapp.workflows.execution import settings
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.group.comparisons.guards import on_shared_scans
from bidsapp.workflows.group.comparisons.model_nodes import node_inquiries
from bidsapp.workflows.group.comparisons.plan import ComparisonPlan
from bidsapp.workflows.group.comparisons.questions import StudyQuestion, inquire
from bidsapp.workflows.group.comparisons.recipe import make_comparison
from bidsapp.workflows.group.comparisons.variables import Variables
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.selection import Results, by_session

_OF_MAPS: frozenset[Part] = frozenset({"cleaning", "glm"})
_LACKING = "not every participant's result has the contrasts that its edges let through"


def _shared_contrasts(cohort: Cohort, inquiry: StudyQuestion, notes: list[str]) -> list[str]:
    """Return the labels of the GLM's contrasts that everyone has."""
    found = [set(filter(inquiry.asks_of, result.summary.glm)) for result in cohort.results]
    shared = set.intersection(*found)
    if partial := set.union(*found) - shared:
        notes.append(
            f"The maps of {list_names(partial)} were not compared: not everyone has that contrast."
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


def _measures_for(inquiry: StudyQuestion, config: Config) -> list[Measure]:
    if not inquiry.results[0].settings.has_atlas:
        return []
    measures = [one for one in MEASURES.values() if one.is_of_task or not inquiry.is_of_task]
    if config.comparisons.connectome == "individual" and EDGES in measures:
        Cohort(inquiry.results).require_individual_connectomes()
        measures[measures.index(EDGES)] = INDIVIDUAL_EDGES
    return measures


def _settings(config: Config, inquiry: StudyQuestion) -> dict[str, object]:
    wanted = config.comparisons
    # These are listed only if they are given, so that an earlier release's results still match.
    optional = {
        "mask": GREY_MATTER if config.grey_matter else None,
        "compare_name": inquiry.name,
        "family": wanted.family,
        "exclude": list(wanted.exclude),
        "categorical": list(wanted.categorical),
        "connectome": None if wanted.connectome == "atlas" else wanted.connectome,
    }
    return {
        "method": config.model.name,
        "compare": inquiry.question.name,
        "covariates": list(inquiry.covariates),
        "contrasts": inquiry.question.contrasts,
        "seed": config.model.seed,
        **settings.threshold_settings(config),
        "glm.two_sided": True,
        **{name: value for name, value in optional.items() if value},
    }


def _job(
    config: Config, base: Job[GroupPlan], inquiry: StudyQuestion, variables: Variables
) -> Job[ComparisonPlan] | None:
    """Plan a comparison of the participants of the job `base`, unless they share no measure."""
    config, question = _own_config(config, base), inquiry.question
    notes = list(dict.fromkeys(variables.notes + question.notes))
    measures = _measures_for(inquiry, config)
    must_agree = _OF_MAPS.union(*(measure.must_agree for measure in measures))
    cohort = pool(inquiry.results, Datasets.of(config), must_agree, inquiry.covariates)
    contrasts = _shared_contrasts(cohort, inquiry, notes)
    if not contrasts and (inquiry.is_of_task or not measures):
        return None
    warnings = [
        *cohort.cautions,
        *variables.cautions(question.people.index),
        *on_shared_scans(cohort),
        *cautions.on_design(question, config.glm.alpha),
    ]
    columns = {name: values.array for name, values in variables.read.items()}
    people = pd.DataFrame(columns, variables.index).iloc[question.rows]
    readings = list(variables.readings.values())
    plan = ComparisonPlan(
        base.plan, cohort, inquiry, people, readings, measures, contrasts, warnings
    )
    entities = {**base.entities, "contrast": as_label(inquiry.name or question.name)}
    if question.is_paired:
        entities["atlas"] = config.atlas_name or base.config.group_method
    sources = [result.path for result in cohort.results] + variables.sources
    if config.stats_model and inquiry.is_of_task:
        sources.append(config.stats_model)
    sources += base.plan.naming_sources
    if config.mask:
        sources += with_other_hemisphere(config.mask)
    return Job(
        config=config,
        entities=entities,
        recipe=make_comparison,
        plan=plan,
        settings=_settings(config, inquiry),
        sources=sources,
        defaulted=settings.defaulted_settings(config),
        memory_mb=plan.memory_mb(),
        outline=[
            f"{list_names(question.contrasts)} in {len(question.design.matrix)} participants",
            f"covariates: {list_names(question.covariates)}",
        ],
        notes=notes,
        persistent_notes=warnings,
    )


def _log_readings(jobs: list[Job]) -> None:
    for reading in dict.fromkeys(reading for job in jobs for reading in job.plan.readings):
        log.info("%s", reading)


def column_jobs(config: Config, base: Job[GroupPlan], analysis: Results) -> list[Job]:
    """Plan each --compare. `base` is the job of the atlas or summary of the same `analysis`."""
    jobs: list[Job] = []
    tested = []
    for text in config.comparisons.columns:
        if has_session(text):
            results = by_session(analysis, config.selection.sessions)
        else:
            results = list(base.plan.cohort.results)
        variables = Variables.of(config, results)
        inquiry = inquire(text, variables)
        tested += [inquiry.question.people[name] for name in inquiry.question.terms]
        if job := _job(config, base, inquiry, variables):
            jobs.append(job)
    if tested:
        require_references(config.comparisons.references, tested)
    _log_readings(jobs)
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
        reason = why_skipped(model, node, base.plan.task)
        if not reason:
            with outcome.isolating(f"{base.title} {node}"):
                variables = Variables.of(config, list(base.plan.cohort.results))
                inquiries = node_inquiries(model, node, variables)
                planned = [_job(config, base, inquiry, variables) for inquiry in inquiries]
                jobs += [job for job in planned if job]
                if not all(planned):
                    reason = _LACKING
        if reason:
            skipped.append(f"{node} was skipped: {reason}")
        else:
            skipped += [f"{test} was skipped: it is no t test" for test in node.other_tests()]
    _log_readings(jobs)
    return jobs, [f"In {model.path.name}, {one}." for one in skipped]


def _stored_labels(job: Job) -> dict[str, str]:
    """Return the labels of the stored comparisons beside a job's, by what they are called."""
    place = job.place
    start = place.name.rpartition("_contrast-")[0]
    labels = {}
    for path in (place.root / place.record_name.parent).glob(f"{start}_contrast-*{RECORD_SUFFIX}"):
        with suppress(DataError):
            record = read_record(path)
            labels[str(record.settings.compare_name or record.settings.compare)] = str(
                record.entities["contrast"]
            )
    return labels


def with_distinct_names(jobs: list[Job]) -> list[Job]:
    """Add a checksum to the label of a column such as `BDI (%)`, if another has that label.

    A stored comparison keeps its label. Case alone does not tell files apart on every file system.
    """
    if not jobs:
        return []
    labels = _stored_labels(jobs[0])
    columns = [str(job.settings.get("compare_name", job.settings["compare"])) for job in jobs]
    if repeated := {column for column in columns if columns.count(column) > 1}:
        raise UsageError(
            f"Two comparisons are called {list_names(repeated)}: give each its own name, as in "
            "--compare NAME=COLUMN."
        )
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
