"""The job of each group method: its name, settings, sources and recipe."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.names import Entities, as_label
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.config import Config, ModelConfig
from bidsapp.errors import DataError
from bidsapp.models.atlas.networks import N_NETWORKS
from bidsapp.models.limits import require_room
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.pooling import pool
from bidsapp.results.storage import ResultLocation
from bidsapp.workflows.execution import settings
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.group.atlases import memory
from bidsapp.workflows.group.atlases.consensus import make_consensus
from bidsapp.workflows.group.atlases.hierarchical import (
    hierarchy_options,
    make_hierarchical,
    make_networks,
)
from bidsapp.workflows.group.atlases.joint import JointPlan, make_joint, sites_in_most_masks
from bidsapp.workflows.group.atlases.majority import make_majority
from bidsapp.workflows.group.persistent_notes import persistent_notes_on
from bidsapp.workflows.group.plan import (
    GroupPlan,
    common_sites,
    open_name_by,
    plan_group,
    require_shared,
)
from bidsapp.workflows.group.rereading import require_fitted_data, require_runs
from bidsapp.workflows.group.selection import Results, one_each
from bidsapp.workflows.participant.fitting import requested_count, require_feasible_fit
from bidsapp.workflows.participant.planning.scans import Scans

_RECIPES = {
    "consensus": make_consensus,
    "hierarchical": make_hierarchical,
    "networks": make_networks,
    "majority": make_majority,
}


def _entities(plan: GroupPlan, config: Config, seg: str) -> Entities:
    return {
        "tpl": plan.space.name,
        "cohort": plan.space.cohort,
        "res": plan.space.res,
        "den": plan.space.den,
        "task": plan.task,
        "atlas": config.atlas_name or config.group_method,
        "seg": seg,
    }


def _with_session(plain: Entities, cohort: Cohort, config: Config, notes: list[str]) -> Entities:
    """Add one session's label to a result's name, where another session's may have that name."""
    session = cohort.first.session
    if not session or not config.selection.sessions:
        return plain
    if any(result.session != session for result in cohort.results):
        return plain
    labelled = {**plain, "atlas": as_label(f"{plain['atlas']} ses {session}")}
    if config.comparisons.is_paired or ResultLocation.of(config.output_dir, labelled).is_taken:
        return labelled
    if config.overwrite:
        return plain
    stored = ResultLocation.of(config.output_dir, plain).stored()
    if not stored or any(f"_ses-{session}_" in uri for uri in stored.provenance.inputs):
        return plain
    notes.append(f"Other sessions have the name {plain['atlas']}, so this is {labelled['atlas']}.")
    return labelled


def _outline(plan: GroupPlan, config: Config) -> list[str]:
    return [
        f"{config.group_method} atlas in space {plan.space}",
        f"participants: {' '.join(plan.subjects)}",
    ]


def _suited_to(first: ParticipantResult, config: Config) -> Config:
    """Fill in the method and the scale from the participants' results."""
    if first.settings.has_atlas:
        # The flags that shape a new atlas say nothing about the summary of a given one.
        model = ModelConfig("individual")
        return replace(config, model=model, group_method="majority", mask=None, grey_matter=False)
    model = replace(config.model, method=first.settings.method)
    if config.group_method == "networks":
        model = replace(model, n_parcels=model.n_parcels or N_NETWORKS, parcel_size=None)
    elif not model.n_parcels and not model.parcel_size:
        fitted = first.settings
        model = replace(model, n_parcels=fitted.n_parcels, parcel_size=fitted.parcel_size)
    return replace(config, model=model)


def _atlas_settings(
    config: Config, first: ParticipantResult
) -> tuple[dict[str, object], frozenset[str]]:
    """Return the settings that shape an atlas or a summary, and the names that nobody chose."""
    model = config.model
    listed = {
        "group_method": config.group_method,
        "method": model.name,
        "n_parcels": model.n_parcels,
        "min_parcel_size": model.options.get("min_parcel_size"),
        "seed": model.seed,
        "split_half": config.split_half,
        **settings.threshold_settings(config),
        **settings.output_settings(config),
    }
    if model.parcel_size:
        listed["parcel_size"] = model.parcel_size
    if config.grey_matter:
        listed["mask"] = "gm"
    defaulted = settings.defaulted_settings(config)
    if config.group_method == "majority":
        listed["adapt"] = first.settings.adapt
        listed["preset"] = first.settings.preset
        listed["split_half"] = False
    elif config.group_method != "consensus":
        options = asdict(hierarchy_options(config))
        listed |= options
        defaulted |= options.keys() - model.options.keys()
    return listed, defaulted


def _atlas_memory_mb(config: Config, cohort: Cohort) -> int:
    if config.group_method == "majority":
        return memory.majority_mb(cohort)
    if config.group_method == "consensus":
        return memory.consensus_mb(cohort)
    return memory.hierarchical_mb(cohort, config.n_procs)


def _common_sources(plan: GroupPlan, config: Config) -> list[Path]:
    """Return the files that shape the result of every group method."""
    return [*plan.sources, *settings.given_files(config), *plan.naming_sources]


def _require_room(plan: GroupPlan, config: Config) -> None:
    sites = common_sites(plan, config, notes=[])
    require_room(len(sites), requested_count(config.model, plan.grid, sites))


def atlas_job(
    config: Config, analysis: Results, expected: Sequence[str], inputs: InputIndex
) -> Job[GroupPlan]:
    """Plan a new atlas from participants' own parcels, or the summary of one that they share.

    The arguments are those of `plan_group`.
    """
    notes: list[str] = []
    plan = plan_group(config, analysis, expected, inputs, notes)
    cohort = plan.cohort
    config = _suited_to(cohort.first, config)
    listed, defaulted = _atlas_settings(config, cohort.first)
    slow_checks = []
    if config.group_method == "majority":
        seg = cohort.first.seg
    else:
        seg = config.model.label
        slow_checks.append(partial(require_fitted_data, cohort, inputs, config))
        # A consensus can do with the stored time courses.
        if config.group_method != "consensus":
            slow_checks.append(partial(require_runs, cohort, inputs, config, plan.grid))
        slow_checks.append(partial(_require_room, plan, config))
    entities = _with_session(_entities(plan, config, seg), cohort, config, notes)
    ensembles = []
    for result in cohort.results:
        ensembles += [result.root / name for name in result.summary.ensemble]
    return Job(
        config=config,
        entities=entities,
        recipe=_RECIPES[config.group_method],
        plan=plan,
        settings=listed,
        sources=[*ensembles, *_common_sources(plan, config)],
        defaulted=defaulted,
        memory_mb=_atlas_memory_mb(config, cohort),
        outline=_outline(plan, config),
        notes=notes,
        persistent_notes=persistent_notes_on(cohort, config),
        slow_checks=slow_checks,
    )


def _require_one_grid(everyone: list[Scans]) -> None:
    """Refuse scans that are not all on one grid, in one shared space."""
    first = everyone[0]
    for scans in everyone:
        space = scans.files.space
        example = scans.runs[0].path
        require_shared(space, example)
        if space != first.files.space:
            raise DataError(
                f"{example} is in space {space}, and others are in {first.files.space}: choose "
                "one --space."
            )
        first.grid.require_same(scans.grid, "Choose a --space and resolution that all share.")


def _joint_plan(
    config: Config, everyone: list[Scans], finished: Results, inputs: InputIndex, notes: list[str]
) -> JointPlan:
    _require_one_grid(everyone)
    grid = everyone[0].grid
    space = everyone[0].files.space
    task = everyone[0].files.task
    analysis = (config.model.label, space, task)
    alike = [result for result in finished if (result.seg, result.space, result.task) == analysis]
    name_by = open_name_by(config, grid, space, task, notes)
    group = GroupPlan(
        cohort=pool(one_each(alike), Datasets.of(config)),
        subjects=[scans.files.subject for scans in everyone],
        space=space,
        task=task,
        grid=grid,
        name_by=name_by,
        inputs=inputs,
    )
    return JointPlan(group=group, scans=everyone)


def _joint_settings(config: Config, everyone: list[Scans]) -> dict[str, object]:
    repetition_times = []
    for scans in everyone:
        repetition_times += [run.t_r for run in scans.runs]
    return {
        "group_method": "joint",
        **settings.model_settings(config.model),
        **settings.cleaning_settings(config),
        "timing": repetition_times,
        "split_half": config.split_half,
        **settings.threshold_settings(config),
        **settings.output_settings(config),
    }


def joint_job(
    config: Config, everyone: list[Scans], finished: Results, inputs: InputIndex
) -> Job[JointPlan]:
    """Plan one fit to all participants at once.

    Parameters
    ----------
    config
        The group level's command.
    everyone
        Each participant's scans of one task.
    finished
        Stored results of the participant level. Those of the same model lend the fit their GLMs.
    inputs
        Where the scans lie.
    """
    notes: list[str] = []
    plan = _joint_plan(config, everyone, finished, inputs, notes)
    group = plan.group
    sites = sites_in_most_masks(plan, config, notes=[])
    n_volumes = sum(scans.n_volumes for scans in everyone)
    require_feasible_fit(config.model, group.grid, sites, n_volumes)

    runs: list[Path] = []
    regions: list[Path] = []
    xcpd_tables: list[Path] = []
    for scans in everyone:
        runs += scans.run_sources
        regions += scans.region
        xcpd_tables += scans.xcpd_tables
    return Job(
        config=config,
        entities=_entities(group, config, config.model.label),
        recipe=make_joint,
        plan=plan,
        settings=_joint_settings(config, everyone),
        sources=[*runs, *regions, *_common_sources(group, config)],
        defaulted=settings.defaulted_settings(config),
        later_sources=xcpd_tables,
        memory_mb=memory.joint_mb(everyone, config.model.name),
        outline=_outline(group, config),
        slow_checks=[partial(require_fitted_data, group.cohort, inputs, config)],
        notes=notes,
        persistent_notes=persistent_notes_on(group.cohort, config),
    )
