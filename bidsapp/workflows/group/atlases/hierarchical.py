"""Probabilistic group atlases, of parcels or of networks, learned from the participants' data."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.config import Config
from bidsapp.graph.coassignment import stability
from bidsapp.images.grid import LabelTable
from bidsapp.models.atlas.hierarchical import learn_atlas
from bidsapp.models.atlas.networks import networks_of
from bidsapp.models.atlas.options import HierarchyOptions
from bidsapp.models.core.options import checked_options
from bidsapp.models.core.runs import Run
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.summaries import GroupSummary
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.atlases.built import BuiltAtlas
from bidsapp.workflows.group.atlases.consensus import (
    common_nodes,
    consensus_atlas,
    examine_and_publish,
    reread_all,
)
from bidsapp.workflows.group.atlases.pooling import Halves
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.rereading import require_fitted_data, require_runs, reread
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import NamedParcels


def make_hierarchical(plan: GroupPlan, work: Workspace) -> GroupSummary:
    """The recipe of --group-method hierarchical."""
    require_fitted_data(plan.cohort, plan.inputs, work.config)
    require_runs(plan.cohort, plan.inputs, work.config, plan.grid)
    nodes = common_nodes(plan, work)
    start = consensus_atlas(plan, nodes, work)
    atlas = _learned_from(start, plan, work)
    return examine_and_publish(plan, atlas, work)


def make_networks(plan: GroupPlan, work: Workspace) -> GroupSummary:
    """The recipe of --group-method networks."""
    require_fitted_data(plan.cohort, plan.inputs, work.config)
    require_runs(plan.cohort, plan.inputs, work.config, plan.grid)
    nodes = common_nodes(plan, work)
    start = _clustered_networks(plan, nodes, work)
    atlas = _learned_from(start, plan, work)
    atlas = replace(atlas, parcels=_named_as_networks(atlas.parcels, plan.name_by))
    return examine_and_publish(plan, atlas, work)


def hierarchy_options(config: Config) -> HierarchyOptions:
    """Check the command's model options as those of either recipe."""
    owner = f"--group-method {config.group_method}"
    options = checked_options(owner, HierarchyOptions, config.model.options)
    return replace(options, networks=config.group_method == "networks")


def _runs_of(
    result: ParticipantResult, plan: GroupPlan, config: Config, sites: np.ndarray
) -> list[Run]:
    """Read the runs of a `result` at `sites` (n_nodes,), as the models take them."""
    data = reread(result, plan.inputs, config, plan.grid, sites)
    return [Run.standardised(run.data, run.times) for run in data.runs]


def _learned_from(start: BuiltAtlas, plan: GroupPlan, work: Workspace) -> BuiltAtlas:
    """Learn probabilities for the parcels of an atlas, and for those of its halves."""
    nodes = start.nodes
    options = hierarchy_options(work.config)
    readers = [
        partial(_runs_of, result, plan, work.config, nodes.sites) for result in plan.cohort.results
    ]
    with work.fitting("all participants"):
        learned = learn_atlas(readers, nodes.graph, start.parcels.labels, options)
    half_labels = []
    for number, labels in enumerate(start.half_labels):
        with work.fitting(f"half {number + 1}"):
            half_labels.append(learn_atlas(readers[number::2], nodes.graph, labels, options).labels)
    agreement = stability(learned.participant_labels, learned.labels)
    data_weights = dict(zip(plan.subjects, learned.data_weights, strict=True))
    return replace(
        start,
        parcels=NamedParcels.of(nodes, learned.labels, agreement),
        samples=learned.participant_labels,
        half_labels=half_labels,
        probabilities=learned.probabilities,
        participant_labels=learned.participant_labels,
        fitted={**start.fitted, "data_weights": data_weights},
    )


def _clustered_networks(plan: GroupPlan, nodes: Nodes, work: Workspace) -> BuiltAtlas:
    """Start scattered networks, across both hemispheres, from everyone's pooled data."""
    model = work.config.model
    splits = plan.splits(work.config)
    halves = Halves.empty(nodes, will_be_scored=splits)
    for data in reread_all(plan, nodes, work):
        halves.add(data.arrays)
    labels = networks_of(halves.components, model.n_parcels, model.seed)
    half_labels = []
    if splits:
        for components in halves.components:
            half_labels.append(networks_of([components], model.n_parcels, model.seed))
    # The stability and the samples only stand in until `_learned_from` replaces them.
    return BuiltAtlas(
        nodes=nodes,
        parcels=NamedParcels.of(nodes, labels, np.ones(len(labels), np.float32)),
        samples=labels[None],
        half_labels=half_labels,
        halves=halves,
    )


def _named_as_networks(parcels: NamedParcels, name_by: Atlas | None) -> NamedParcels:
    """Name each network after its region of --name-by, with a number if several have that one.

    The first network of a region also takes its colour.
    """
    names = [name.replace("parcel", "network") for name in parcels.names]
    colours = parcels.legend.colours.copy()
    regions = parcels.networks or []
    n_in_region = Counter(regions)
    n_named: Counter[str] = Counter()
    for row, region in enumerate(regions):
        if region is None or name_by is None:
            continue
        n_named[region] += 1
        names[row] = region
        if n_in_region[region] > 1:
            names[row] = f"{region}_{n_named[region]}"
        if name_by.colours is not None and n_named[region] == 1:
            colours[row] = name_by.colours[name_by.names.index(region)]
    legend = LabelTable(indices=parcels.legend.indices, names=names, colours=colours)
    return replace(parcels, legend=legend)
