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
from bidsapp.workflows.group.comparisons.jobs import column_jobs, model_jobs
from bidsapp.workflows.group.comparisons.names import with_distinct_names
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.selection import Results, analyses, find_results
from bidsapp.workflows.participant.jobs import input_index, selected_scans


def _joint_jobs(config: Config, subjects: Sequence[str], outcome: Outcome) -> list[Job]:
    """Plan one fit to everyone's scans for each task."""
    inputs = input_index(config, filters_of(config.selection))
    by_task = defaultdict(list)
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
    flags = []
    if config.group_method != "consensus":
        flags.append("--group-method")
    if config.model.n_parcels:
        flags.append("--n-parcels")
    if config.model.parcel_size:
        flags.append("--parcel-size")
    if config.model.options.get("min_parcel_size"):
        flags.append("--min-parcel-size")
    # A mask also narrows a comparison.
    compares = config.comparisons.columns or config.stats_model
    if (config.mask or config.grey_matter) and not compares:
        flags.append("--mask")
    return flags


def _selected_analyses(config: Config, subjects: Sequence[str]) -> list[Results]:
    """Return the analyses whose participants have their own parcels, then those with an atlas."""
    results = find_results(config, subjects)
    if not results:
        people = list_names(f"sub-{subject}" for subject in subjects)
        raise MissingInputError(
            f"{config.output_dir} has no participant results that match the selection, for "
            f"{people}. Run the participant level first."
        )
    # If no space is shared, the results are kept, for planning to say why they cannot be pooled.
    in_shared_spaces = [result for result in results if result.space.is_shared]
    results = in_shared_spaces or results

    without_atlas = [result for result in results if not result.settings.has_atlas]
    with_atlas = [result for result in results if result.settings.has_atlas]
    of_own_parcels = analyses(without_atlas, config.model)
    of_atlases = analyses(with_atlas, ModelConfig())
    if config.comparisons.columns:
        of_own_parcels = [analysis for analysis in of_own_parcels if analysis[0].summary.glm]
    if not of_own_parcels and not of_atlases:
        raise UsageError(
            "These participants each have their own parcels and no GLM, so they have nothing in "
            "common to compare. Run the participant level with an --atlas, such as Schaefer400 or "
            "one that the group level made."
        )
    flags = _flags_for_new_atlases(config)
    if flags and not of_own_parcels:
        log.warning(
            "%s: no effect here, as the participants' parcels are those of an atlas.",
            list_names(flags),
        )
    return of_own_parcels + of_atlases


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
        of_session = [result for result in analysis if result.session == session]
        jobs.append(atlas_job(replace(config, selection=selection), of_session, subjects, inputs))
    return jobs


def _analysis_jobs(
    config: Config, analysis: Results, subjects: Sequence[str], inputs: InputIndex, outcome: Outcome
) -> list[Job]:
    """Plan an analysis's atlases or summaries, and then its comparisons."""
    first, *others = _atlas_jobs(config, analysis, subjects, inputs)
    of_columns = column_jobs(config, first, analysis)
    of_model, notes = model_jobs(config, first, outcome)
    first = replace(first, persistent_notes=[*first.persistent_notes, *notes])
    return [first, *others, *with_distinct_names(of_columns + of_model)]


def group_jobs(config: Config, subjects: Sequence[str], outcome: Outcome) -> list[Job]:
    """Plan all that the group level is to make.

    Parameters
    ----------
    config
        The command.
    subjects
        The labels of the selected participants, without `sub-`.
    outcome
        Receives the failure of any one analysis, so that the others are still planned.
    """
    if config.group_method == "joint":
        return _joint_jobs(config, subjects, outcome)
    jobs: list[Job] = []
    inputs = input_index(config)
    for analysis in _selected_analyses(config, subjects):
        with outcome.isolating(f"group task-{analysis[0].task} seg-{analysis[0].seg}"):
            jobs += _analysis_jobs(config, analysis, subjects, inputs, outcome)
    return jobs
