"""The group level's jobs: an atlas or a summary for each analysis, and its comparisons."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from bidsapp.bids.inputs.filters import filters_of
from bidsapp.bids.inputs.index import InputIndex
from bidsapp.config import Config, ModelConfig
from bidsapp.errors import MissingInputError, UsageError, list_names
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.group.atlases.jobs import atlas_job, joint_job
from bidsapp.workflows.group.comparisons.jobs import column_jobs, model_jobs, with_distinct_names
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.selection import Results, analyses, find_results
from bidsapp.workflows.participant.jobs import input_index, selected_scans


def _joint_jobs(config: Config, subjects: Sequence[str], outcome: Outcome) -> list[Job]:
    by_task = defaultdict(list)
    inputs = input_index(config, filters_of(config.selection))
    for tasks in selected_scans(config, subjects, inputs, outcome).values():
        for scans in tasks:
            by_task[scans.files.task].append(scans)
    # An atlas of only those whose data could be read would pass for the one that was asked for.
    if outcome.failed:
        return []
    jobs: list[Job] = []
    for task, everyone in by_task.items():
        with outcome.isolating(f"group task-{task}"):
            jobs.append(joint_job(config, everyone, find_results(config, subjects), inputs))
    return jobs


def _flags_for_new_atlases(config: Config) -> list[str]:
    """Name the flags that were given, and that only shape an atlas that the group level makes."""
    model, compares = config.model, config.comparisons.columns or config.stats_model
    given = {
        "--group-method": config.group_method != "consensus",
        "--n-parcels": model.n_parcels,
        "--parcel-size": model.parcel_size,
        "--min-parcel-size": model.options.get("min_parcel_size"),
        "--mask": (config.mask or config.grey_matter) and not compares,
    }
    return [flag for flag, is_given in given.items() if is_given]


def _selected_analyses(config: Config, subjects: Sequence[str]) -> list[Results]:
    results = find_results(config, subjects)
    if not results:
        raise MissingInputError(
            f"{config.output_dir} has no participant results that match the selection, for "
            f"{list_names(f'sub-{subject}' for subject in subjects)}. Run the participant level first."
        )
    results = [one for one in results if one.space.is_shared] or results
    own = analyses([one for one in results if not one.settings.has_atlas], config.model)
    shared = analyses([one for one in results if one.settings.has_atlas], ModelConfig())
    if config.comparisons.columns:
        own = [analysis for analysis in own if analysis[0].summary.glm]
    if not own and not shared:
        raise UsageError(
            "These participants each have their own parcels and no GLM, so they have nothing in "
            "common to compare. Run the participant level with an --atlas, such as Schaefer400 or "
            "one that the group level made."
        )
    if not own and (idle := _flags_for_new_atlases(config)):
        log.warning(
            "%s: no effect here, as the participants' parcels are those of an atlas.",
            list_names(idle),
        )
    return own + shared


def _atlas_jobs(
    config: Config, analysis: Results, subjects: Sequence[str], inputs: InputIndex
) -> list[Job[GroupPlan]]:
    """Sessions that were run apart, and are to be compared, get a job each."""
    sessions = sorted({result.session for result in analysis if result.session})
    if not config.comparisons.is_paired or len(sessions) < 2:
        return [atlas_job(config, analysis, subjects, inputs)]
    jobs = []
    for session in sessions:
        selection = replace(config.selection, sessions=(session,), participants=())
        own = [result for result in analysis if result.session == session]
        jobs.append(atlas_job(replace(config, selection=selection), own, subjects, inputs))
    return jobs


def _analysis_jobs(
    config: Config, analysis: Results, subjects: Sequence[str], inputs: InputIndex, outcome: Outcome
) -> list[Job]:
    first, *others = _atlas_jobs(config, analysis, subjects, inputs)
    comparisons = column_jobs(config, first, analysis)
    of_model, remarks = model_jobs(config, first, outcome)
    first = replace(first, persistent_notes=[*first.persistent_notes, *remarks])
    return [first, *others, *with_distinct_names(comparisons + of_model)]


def group_jobs(config: Config, subjects: Sequence[str], outcome: Outcome) -> list[Job]:
    if config.group_method == "joint":
        return _joint_jobs(config, subjects, outcome)
    jobs: list[Job] = []
    inputs = input_index(config)
    for analysis in _selected_analyses(config, subjects):
        with outcome.isolating(f"group task-{analysis[0].task} seg-{analysis[0].seg}"):
            jobs += _analysis_jobs(config, analysis, subjects, inputs, outcome)
    return jobs
