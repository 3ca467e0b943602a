"""A group atlas from the participant level's results, by evidence accumulation."""

from collections.abc import Iterator

import numpy as np

from bidsapp.graph.labels import count_parcels
from bidsapp.models.atlas.consensus import Consensus, build_consensus, refined, thin
from bidsapp.models.core.runs import Run
from bidsapp.models.registry import find_method
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.summaries import GroupSummary
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.atlases.built import BuiltAtlas
from bidsapp.workflows.group.atlases.examination import examine, read_each
from bidsapp.workflows.group.atlases.pooling import Halves
from bidsapp.workflows.group.atlases.publishing import publish
from bidsapp.workflows.group.plan import GroupPlan, background_of, common_sites
from bidsapp.workflows.group.rereading import require_fitted_data, reread
from bidsapp.workflows.participant.fitting import requested_count
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import NamedParcels


def make_consensus(plan: GroupPlan, work: Workspace) -> GroupSummary:
    """The recipe of --group-method consensus."""
    require_fitted_data(plan.cohort, plan.inputs, work.config)
    nodes = common_nodes(plan, work)
    atlas = consensus_atlas(plan, nodes, work)
    return examine_and_publish(plan, atlas, work)


def common_nodes(plan: GroupPlan, work: Workspace) -> Nodes:
    sites = common_sites(plan, work.config, work.notes)
    return Nodes.of(plan.grid, sites, plan.name_by)


def reread_all(plan: GroupPlan, nodes: Nodes, work: Workspace) -> Iterator[Dataset]:
    """Yield each participant's cleaned data at the `nodes`, one at a time."""
    for result in plan.cohort.results:
        yield reread(result, plan.inputs, work.config, nodes.grid, nodes.sites)


def examine_and_publish(plan: GroupPlan, atlas: BuiltAtlas, work: Workspace) -> GroupSummary:
    products = work.products(plan.grid, atlas.nodes.sites)
    findings = examine(products, plan, atlas, reread_all(plan, atlas.nodes, work), work)
    return publish(products, plan, atlas, findings, background_of(plan, work.config), work)


def _timecourses_by_node(result: ParticipantResult, sites: np.ndarray) -> np.ndarray:
    """Return (n_nodes, n_volumes): at each of `sites`, the z-scored time course of its parcel."""
    # The added row is that of label -1: the nodes outside this participant's parcels.
    timecourses = np.nan_to_num(np.pad(result.timecourses(), [(0, 1), (0, 0)]))
    return Run.standardised(timecourses[result.labels(sites)]).rows()


def _pooled_halves(plan: GroupPlan, nodes: Nodes, work: Workspace) -> Halves:
    """Pool everyone's data or, if those are gone, their stored parcels' time courses."""
    halves = Halves.empty(nodes, will_be_scored=plan.splits(work.config))
    datasets = reread_all(plan, nodes, work)
    if read_each(datasets, lambda data: halves.add(data.arrays), plan, work):
        return halves
    work.notes.append("The consensus was refined on the stored parcels' time courses alone.")
    halves = Halves.empty(nodes, will_be_scored=False)
    for result in plan.cohort.results:
        halves.add([_timecourses_by_node(result, nodes.sites)])
    return halves


def _combine(
    plan: GroupPlan, half: int | None, nodes: Nodes, halves: Halves | None, work: Workspace
) -> Consensus:
    """Combine half 0 or 1 of the participants, or with None all of them.

    Without the data in `halves`, parcels may be scattered, and are not refined.
    """
    model = work.config.model
    if half is None:
        chosen = slice(None)
        part = "all participants"
        min_size = model.options.get("min_parcel_size")
        seed = model.seed
    else:
        chosen = slice(half, None, 2)
        part = f"half {half + 1}"
        min_size = None
        seed = model.seed + half
    results = plan.cohort.results[chosen]
    ensembles = [thin(result.ensemble(nodes.sites), len(results)) for result in results]
    n_parcels = requested_count(model, nodes.grid, nodes.sites)
    of_votes = build_consensus(
        ensembles, nodes.graph, n_parcels, connected=halves is not None, min_size=min_size
    )
    if halves is None:
        return of_votes
    with work.fitting(f"the consensus of {part}"):
        return refined(of_votes, nodes.graph, halves.components[chosen], min_size, seed)


def consensus_atlas(plan: GroupPlan, nodes: Nodes, work: Workspace) -> BuiltAtlas:
    """Build the consensus of all participants and, for the evaluation, that of each half."""
    model = work.config.model
    are_connected = find_method(model.name).connected or plan.cohort.first.settings.connected
    # Scattered parcels have no boundaries to refine, so they need no data.
    halves = None
    if are_connected:
        halves = _pooled_halves(plan, nodes, work)
    half_labels = []
    with work.step(f"accumulating evidence from {len(plan.subjects)} participants"):
        consensus = _combine(plan, None, nodes, halves, work)
        if plan.splits(work.config):
            half_labels = [_combine(plan, half, nodes, halves, work).labels for half in (0, 1)]
    n_parcels = count_parcels(consensus.labels)
    if model.n_parcels and n_parcels != model.n_parcels:
        work.notes.append(f"Separate pieces of the mask make {n_parcels} parcels.")
    return BuiltAtlas(
        nodes=nodes,
        parcels=NamedParcels.of(nodes, consensus.labels, consensus.stability),
        samples=consensus.samples,
        half_labels=half_labels,
        halves=halves,
        fitted={"refined": are_connected},
        lifetimes=consensus.lifetimes,
    )
