"""The participant level's jobs: one for each participant and task."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from bidsapp.bids.inputs.discovery import find_tasks
from bidsapp.bids.inputs.filters import Filter, filters_of, wanted_desc
from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.inputs.raw import find_raw_dataset
from bidsapp.bids.names import as_label
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config
from bidsapp.errors import BayesparcError, NothingSelectedError, UsageError, list_names
from bidsapp.workflows.execution import settings
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.participant.fitting import require_feasible_fit
from bidsapp.workflows.participant.load import load
from bidsapp.workflows.participant.planning.atlases import Target, suits
from bidsapp.workflows.participant.planning.glm_plan import GlmPlan, conditions_of, plan_glms
from bidsapp.workflows.participant.planning.memory import peak_mb
from bidsapp.workflows.participant.planning.plan import ParticipantPlan
from bidsapp.workflows.participant.planning.scans import (
    Scans,
    TooLittleDataError,
    plan_scans,
    report_short,
)
from bidsapp.workflows.participant.recipe import analyse_participant


def input_index(config: Config, filters: Sequence[Filter] = ()) -> InputIndex:
    """Start a command's index of its inputs, which has no participant yet."""
    try:
        raw = find_raw_dataset(config.input_dir, config.raw_dir)
    except BayesparcError:
        # A command with a GLM was refused already, and others seldom need the raw dataset.
        raw = None
    return InputIndex(config.input_dir, raw, filters)


def selected_scans(
    config: Config,
    subjects: Sequence[str],
    index: InputIndex,
    outcome: Outcome,
    model: StatsModel | None = None,
) -> dict[str, list[Scans]]:
    """Return each participant's scans, one for each task. Failures go to `outcome`."""
    selection = config.selection
    desc = selection.desc or wanted_desc(index.filters)
    index.include(subjects)
    suitability = partial(suits, config.atlas, config.output_dir) if config.atlas else lambda _: 0
    found: dict[str, list[Scans]] = {}
    unmatched: dict[str, NothingSelectedError] = {}
    short: list[str] = []
    for subject in subjects:
        with outcome.isolating(f"sub-{subject}"):
            try:
                tasks = find_tasks(index, subject, selection.space, desc, suitability)
            except NothingSelectedError as error:
                if selection.participants:
                    raise
                unmatched[f"sub-{subject}"] = error
                continue
            for task in tasks:
                with outcome.isolating(f"sub-{subject} task-{task.task}"):
                    try:
                        scans = plan_scans(task, config, model)
                        found.setdefault(subject, []).append(scans)
                    except TooLittleDataError as error:
                        short.append(str(error))
    nobody_left = not found and not outcome.failed
    if short:
        report_short(short, selection, nobody_left)
    if unmatched and nobody_left:
        raise next(iter(unmatched.values()))
    if unmatched:
        log.warning("No run matches the selection in %s.", list_names(unmatched, 200))
    return found


def _settings(config: Config, scans: Scans) -> dict[str, object]:
    listed = {
        **settings.model_settings(config.model),
        **settings.cleaning_settings(config),
        **settings.glm_settings(config),
        "timing": [(run.t_r, run.stated_start) for run in scans.runs],
        "confound_columns": sorted({name for run in scans.runs for name in run.confounds.names}),
        "split_half": config.split_half,
        **settings.output_settings(config),
    }
    if config.stats_model:
        listed["glm.model"] = config.stats_model.name
    return listed


def _sources(config: Config, plan: ParticipantPlan) -> list[Path]:
    sources = [*plan.scans.run_sources, *settings.given_files(config), *plan.scans.region]
    if plan.name_by:
        sources += plan.name_by.sources
    if config.stats_model:
        sources.append(config.stats_model)
    if plan.atlas:
        sources += plan.atlas.sources
    return sources


def _outline(plan: ParticipantPlan, n_nodes: int) -> list[str]:
    lines = [f"space {plan.scans.files.space}, up to {n_nodes:,} nodes"]
    for run in plan.scans.runs:
        lines.append(f"{run.path.name}: {len(run.volumes)} of {run.n_acquired} volumes")
    lines.append(f"GLM: {', '.join(plan.glm.labels) or 'none'}")
    return lines


def _require_feasible(config: Config, scans: Scans) -> None:
    """Refuse, before any fit, a method or a number of parcels that these scans rule out."""
    try:
        require_feasible_fit(config.model, scans.grid, scans.candidate_sites(), scans.n_volumes)
    except UsageError:
        if config.model.name != "ncut":
            raise
        # Nodes that never vary will be dropped, which may bring the rest under ncut's limit.
        sites = load(scans, config, []).sites
        require_feasible_fit(config.model, scans.grid, sites, scans.n_volumes)


def _job(config: Config, scans: Scans, glm_plan: GlmPlan) -> Job[ParticipantPlan]:
    notes = [*scans.notes, *glm_plan.notes]
    files = scans.files
    target = Target(scans.grid, scans.candidate_sites(), files.space, files.task, config.output_dir)
    atlas, title, seg = None, None, config.model.label
    later_sources = scans.xcpd_tables
    if config.atlas:
        atlas, title = target.open(config.atlas, notes)
        title = config.atlas_name or title
        seg = as_label(f"{'individual' if config.model.adapts else 'fixed'} {title}")
        config = replace(config, model=replace(config.model, method="individual"))
        later_sources += atlas.later_sources
    name_by = target.open(config.name_by, notes)[0].by_network() if config.name_by else None
    plan = ParticipantPlan(scans, glm_plan, atlas, title, name_by)
    n_nodes = len(scans.candidate_sites(plan.within))
    if not atlas:
        _require_feasible(config, scans)
    return Job(
        config=config,
        entities=scans.entities | {"seg": seg},
        recipe=analyse_participant,
        plan=plan,
        settings=_settings(config, scans),
        sources=_sources(config, plan),
        defaulted=settings.defaulted_settings(config),
        later_sources=later_sources,
        memory_mb=peak_mb(scans, config, n_nodes, len(glm_plan.labels)),
        outline=_outline(plan, n_nodes),
        notes=notes,
    )


def _with_filter_of(model: StatsModel, config: Config) -> Config:
    if not model.band:
        return config
    if config.cleaning.band_pass not in (None, model.band):
        raise UsageError(f"{model.path} sets its own filter: drop --band-pass.")
    return replace(config, cleaning=replace(config.cleaning, band_pass=model.band))


def participant_jobs(config: Config, subjects: Sequence[str], outcome: Outcome) -> list[Job]:
    model = StatsModel.read(config.stats_model) if config.stats_model else None
    if model:
        config = _with_filter_of(model, config)
    filters = filters_of(config.selection, (model.path, model.selection) if model else None)
    by_subject = selected_scans(config, subjects, input_index(config, filters), outcome, model)
    everyone = [scans for tasks in by_subject.values() for scans in tasks]
    with_events = [run for scans in everyone for run in scans.runs if run.events]
    if model and with_events:
        regressors = {name for run in with_events for name in run.task_regressors}
        model.require_variables(regressors, {name for run in with_events for name in run.known})
    conditions = conditions_of(everyone)
    jobs: list[Job] = []
    for subject, tasks in by_subject.items():
        with outcome.isolating(f"sub-{subject}"):
            glm_plans = plan_glms(tasks, config, conditions, model)
            for scans, glm_plan in zip(tasks, glm_plans, strict=True):
                jobs.append(_job(config, scans, glm_plan))
    return jobs
