"""The job of each group method: its name, settings, sources and recipe."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.names import Entities, as_label
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.config import Config, ModelConfig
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
from bidsapp.workflows.group.rereading import require_fitted_data
from bidsapp.workflows.group.selection import one_each
from bidsapp.workflows.participant.fitting import requested_count, require_feasible_fit
from bidsapp.workflows.participant.planning.scans import Scans

_RECIPES = {
    "consensus": make_consensus,
    "hierarchical": make_hierarchical,
    "networks": make_networks,
    "majority": make_majority,
}


def _entities(plan: GroupPlan, config: Config, seg: str) -> Entities:
    space = plan.space
    template = {"tpl": space.name, "cohort": space.cohort, "res": space.res, "den": space.den}
    name = config.atlas_name or config.group_method
    return template | {"task": plan.task, "atlas": name, "seg": seg}


def _with_session(plain: Entities, cohort: Cohort, config: Config, notes: list[str]) -> Entities:
    """Add one session's label to a result's name, where another session's may have that name."""
    session = cohort.first.session
    is_of_one_session = session and all(one.session == session for one in cohort.results)
    if not is_of_one_session or not config.selection.sessions:
        return plain
    labelled = {**plain, "atlas": as_label(f"{plain['atlas']} ses {session}")}
    if config.comparisons.is_paired or ResultLocation.of(config.output_dir, labelled).is_taken:
        return labelled
    stored = None if config.overwrite else ResultLocation.of(config.output_dir, plain).stored()
    if stored and not any(f"_ses-{session}_" in uri for uri in stored.provenance.inputs):
        notes.append(
            f"Other sessions have the name {plain['atlas']}, so this is {labelled['atlas']}."
        )
        return labelled
    return plain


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
        theirs = first.settings
        model = replace(model, n_parcels=theirs.n_parcels, parcel_size=theirs.parcel_size)
    return replace(config, model=model)


def _settings(config: Config) -> dict[str, object]:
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
    return listed


def atlas_job(
    config: Config, analysis: list[ParticipantResult], expected: Sequence[str], inputs: InputIndex
) -> Job[GroupPlan]:
    """Plan a new atlas from participants' own parcels, or the summary of one that they share."""
    notes: list[str] = []
    plan = plan_group(config, analysis, expected, inputs, notes)
    cohort, first = plan.cohort, plan.cohort.first
    config = _suited_to(first, config)
    listed, defaulted = _settings(config), settings.defaulted_settings(config)
    if config.group_method == "majority":
        seg, memory_mb = first.seg, memory.majority_mb(cohort)
        listed |= {"adapt": first.settings.adapt, "preset": first.settings.preset}
        listed["split_half"] = False
    elif config.group_method == "consensus":
        seg, memory_mb = config.model.label, memory.consensus_mb(cohort)
    else:
        seg, memory_mb = config.model.label, memory.hierarchical_mb(cohort, config.n_procs)
        options = asdict(hierarchy_options(config))
        listed |= options
        defaulted |= options.keys() - config.model.options.keys()
    entities = _with_session(_entities(plan, config, seg), cohort, config, notes)
    checks = []
    if config.group_method != "majority":
        checks.append(partial(require_fitted_data, cohort, inputs, config))
        checks.append(partial(_require_room, plan, config))
    ensembles = [one.root / name for one in cohort.results for name in one.summary.ensemble]
    return Job(
        config=config,
        entities=entities,
        recipe=_RECIPES[config.group_method],
        plan=plan,
        settings=listed,
        sources=[*ensembles, *plan.sources, *settings.given_files(config), *plan.naming_sources],
        defaulted=defaulted,
        memory_mb=memory_mb,
        outline=_outline(plan, config),
        notes=notes,
        persistent_notes=persistent_notes_on(plan.cohort, config),
        slow_checks=checks,
    )


def _require_room(plan: GroupPlan, config: Config) -> None:
    sites = common_sites(plan, config, [])
    require_room(len(sites), requested_count(config.model, plan.grid, sites))


def joint_job(
    config: Config, everyone: list[Scans], finished: list[ParticipantResult], inputs: InputIndex
) -> Job[JointPlan]:
    """Plan one fit to the scans of one task. Results of the same model lend it their GLMs."""
    first, seg = everyone[0], config.model.label
    space, task = first.files.space, first.files.task
    for scans in everyone:
        require_shared(scans.files.space, scans.runs[0].path)
        require_shared(space, scans.runs[0].path, scans.files.space)
        first.grid.require_same(scans.grid, "Choose a --space and resolution that all share.")
    notes: list[str] = []
    alike = [one for one in finished if (one.seg, one.space, one.task) == (seg, space, task)]
    subjects = [scans.files.subject for scans in everyone]
    name_by = open_name_by(config, first.grid, space, task, notes)
    cohort = pool(one_each(alike), Datasets.of(config))
    plan = GroupPlan(cohort, subjects, space, task, first.grid, name_by, inputs)
    joint = JointPlan(plan, everyone)
    sites = sites_in_most_masks(joint, config, [])
    n_volumes = sum(scans.n_volumes for scans in everyone)
    require_feasible_fit(config.model, first.grid, sites, n_volumes)
    runs = [path for scans in everyone for path in scans.run_sources]
    regions = [path for scans in everyone for path in scans.region]
    return Job(
        config=config,
        entities=_entities(plan, config, seg),
        recipe=make_joint,
        plan=joint,
        settings={
            "group_method": "joint",
            **settings.model_settings(config.model),
            **settings.cleaning_settings(config),
            "timing": [run.t_r for scans in everyone for run in scans.runs],
            "split_half": config.split_half,
            **settings.threshold_settings(config),
            **settings.output_settings(config),
        },
        sources=[
            *runs,
            *regions,
            *plan.sources,
            *settings.given_files(config),
            *plan.naming_sources,
        ],
        defaulted=settings.defaulted_settings(config),
        later_sources=[path for scans in everyone for path in scans.xcpd_tables],
        memory_mb=memory.joint_mb(everyone, config.model.name),
        outline=_outline(plan, config),
        slow_checks=[partial(require_fitted_data, cohort, inputs, config)],
        notes=notes,
        persistent_notes=persistent_notes_on(plan.cohort, config),
    )
