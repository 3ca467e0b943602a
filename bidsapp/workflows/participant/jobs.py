"""The participant level's jobs: one for each participant and task."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bidsapp.bids.inputs.discovery import find_tasks
from bidsapp.bids.inputs.filters import Filter, filters_of, wanted_desc
from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.inputs.raw import find_raw_dataset
from bidsapp.bids.names import as_label
from bidsapp.bids.spaces import Space
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config
from bidsapp.errors import (
    MOST_PEOPLE_NAMED,
    BayesparcError,
    NothingSelectedError,
    UsageError,
    list_names,
)
from bidsapp.workflows.execution import settings
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.participant.fitting import require_feasible_fit
from bidsapp.workflows.participant.load import load
from bidsapp.workflows.participant.planning.atlases import Target, suits
from bidsapp.workflows.participant.planning.contrasts import conditions_of
from bidsapp.workflows.participant.planning.glm_plan import GlmPlan, plan_glms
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
    """Start the index of the inputs that `config` names and `filters` select, as yet empty."""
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
    """Find and check the runs that the command selects.

    Parameters
    ----------
    config
        The command.
    subjects
        The participants' labels.
    index
        Where to look. These participants are added to it.
    outcome
        Receives the failures of single participants or tasks, which do not stop the others.
    model
        A Stats Model, which then gives the runs' regressors.

    Returns
    -------
    By participant, their scans of each task. Those who have none are left out.
    """
    selection = config.selection
    desc = selection.desc or wanted_desc(index.filters)
    index.include(subjects)

    def suitability(space: Space) -> int:
        """Rate a space by how well it suits the atlas; without one, all are alike."""
        if not config.atlas:
            return 0
        return suits(config.atlas, config.output_dir, space)

    by_subject: dict[str, list[Scans]] = {}
    unmatched: dict[str, NothingSelectedError] = {}
    too_short: list[str] = []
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
                        by_subject.setdefault(subject, []).append(scans)
                    except TooLittleDataError as error:
                        too_short.append(str(error))

    nobody_left = not by_subject and not outcome.failed
    if too_short:
        report_short(too_short, selection, nobody_left)
    if unmatched and nobody_left:
        first_error, *_ = unmatched.values()
        raise first_error
    if unmatched:
        people = list_names(unmatched, MOST_PEOPLE_NAMED)
        log.warning("No run matches the selection in %s.", people)
    return by_subject


def _settings(config: Config, scans: Scans) -> dict[str, object]:
    """Return every setting that shapes the result."""
    confound_columns: set[str] = set()
    for run in scans.runs:
        confound_columns.update(run.confounds.names)
    by_name = {
        **settings.model_settings(config.model),
        **settings.cleaning_settings(config),
        **settings.glm_settings(config),
        "timing": [(run.t_r, run.stated_start) for run in scans.runs],
        "confound_columns": sorted(confound_columns),
        "split_half": config.split_half,
        **settings.output_settings(config),
    }
    if config.stats_model:
        by_name["glm.model"] = config.stats_model.name
    return by_name


def _sources(config: Config, plan: ParticipantPlan) -> list[Path]:
    """Return every file that shapes the result."""
    sources = [*plan.scans.run_sources, *settings.given_files(config), *plan.scans.region]
    if plan.name_by:
        sources += plan.name_by.sources
    if config.stats_model:
        sources.append(config.stats_model)
    if plan.atlas:
        sources += plan.atlas.sources
    return sources


def _outline(plan: ParticipantPlan, n_nodes: int) -> list[str]:
    """Return the lines that --dry-run shows."""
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
        sites = load(scans, config, notes=[]).sites
        require_feasible_fit(config.model, scans.grid, sites, scans.n_volumes)


def _job(config: Config, scans: Scans, glm_plan: GlmPlan) -> Job[ParticipantPlan]:
    notes = [*scans.notes, *glm_plan.notes]
    target = Target(
        grid=scans.grid,
        sites=scans.candidate_sites(),
        space=scans.files.space,
        task=scans.files.task,
        output_dir=config.output_dir,
    )
    atlas = None
    title = None
    seg = config.model.label
    later_sources = scans.xcpd_tables
    if config.atlas:
        atlas, title = target.open(config.atlas, notes)
        title = config.atlas_name or title
        prefix = "individual" if config.model.adapts else "fixed"
        seg = as_label(f"{prefix} {title}")
        config = replace(config, model=replace(config.model, method="individual"))
        later_sources += atlas.later_sources
    name_by = None
    if config.name_by:
        naming_atlas, _ = target.open(config.name_by, notes)
        name_by = naming_atlas.by_network()

    plan = ParticipantPlan(
        scans=scans, glm=glm_plan, atlas=atlas, atlas_title=title, name_by=name_by
    )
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
        memory_mb=peak_mb(scans, config, n_nodes, n_maps=len(glm_plan.labels)),
        outline=_outline(plan, n_nodes),
        notes=notes,
    )


def _with_filter_of(model: StatsModel, config: Config) -> Config:
    """Make the model's own filter, if it has one, that of the cleaning."""
    if not model.band:
        return config
    if config.cleaning.band_pass not in (None, model.band):
        raise UsageError(f"{model.path} sets its own filter: drop --band-pass.")
    return replace(config, cleaning=replace(config.cleaning, band_pass=model.band))


def _require_model_variables(model: StatsModel, tasks: list[Scans]) -> None:
    """Check the names in a model against the variables of the whole selection."""
    if not any(scans.events for scans in tasks):
        return
    regressors: set[str] = set()
    known: set[str] = set()
    for scans in tasks:
        for run in scans.runs:
            if run.events:
                regressors.update(run.task_regressors)
                known.update(run.known)
    model.require_variables(regressors, known)


def participant_jobs(config: Config, subjects: Sequence[str], outcome: Outcome) -> list[Job]:
    """Check all that can be checked before a fit, and return a job for each participant and task.

    Parameters
    ----------
    config
        The command.
    subjects
        The participants' labels.
    outcome
        Receives the failures of single participants or tasks, which do not stop the others.
    """
    model = None
    model_selection = None
    if config.stats_model:
        model = StatsModel.read(config.stats_model)
        config = _with_filter_of(model, config)
        model_selection = (model.path, model.selection)
    index = input_index(config, filters_of(config.selection, model_selection))
    by_subject = selected_scans(config, subjects, index, outcome, model)

    all_tasks = []
    for tasks in by_subject.values():
        all_tasks += tasks
    if model:
        _require_model_variables(model, all_tasks)
    conditions = conditions_of(all_tasks)

    jobs: list[Job] = []
    for subject, tasks in by_subject.items():
        with outcome.isolating(f"sub-{subject}"):
            glm_plans = plan_glms(tasks, config, conditions, model)
            for scans, glm_plan in zip(tasks, glm_plans, strict=True):
                jobs.append(_job(config, scans, glm_plan))
    return jobs
