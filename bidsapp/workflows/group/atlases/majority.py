"""The summary of participants who were given one atlas. It reads nothing but their outputs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.correlations import edges_of
from bidsapp.evaluation.retest import Moments, correlation_over
from bidsapp.graph.labels import parcel_means
from bidsapp.models.atlas.hierarchical import label_counts
from bidsapp.results.cohort import Cohort
from bidsapp.results.records.summaries import GroupSummary
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.atlases.built import BuiltAtlas, Findings
from bidsapp.workflows.group.atlases.consensus import common_nodes
from bidsapp.workflows.group.atlases.pooling import Connectivity, MeanEdges
from bidsapp.workflows.group.atlases.publishing import publish
from bidsapp.workflows.group.plan import GroupPlan, background_of, networks_of
from bidsapp.workflows.group.statistics.effects import stage_effects
from bidsapp.workflows.group.statistics.reliability import flag_atypical, stage_motion, stage_retest
from bidsapp.workflows.group.statistics.sizes import stage_sizes
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import NamedParcels

_CONNECTOME = (
    "Mean over participants, by Fisher's z, of their connectomes: within the atlas's boundaries, "
    "or with desc-individual within their own."
)


class _Connectomes(NamedTuple):
    """What the participants' time courses and connectomes add up to.

    Attributes
    ----------
    connectivity
        Sums over the time courses of the parcels in the group's legend.
    mean_edges
        The mean of the stored connectomes, of all the atlas's parcels.
    with_motion
        The moments of mean framewise displacement with each edge.
    correlations
        For each participant, that of their edges with the mean edges.
    """

    connectivity: Connectivity
    mean_edges: MeanEdges
    with_motion: Moments
    correlations: list[float]


def make_majority(plan: GroupPlan, work: Workspace) -> GroupSummary:
    """The recipe for results that were made with an --atlas."""
    nodes = common_nodes(plan, work)
    atlas = _majority_atlas(plan, nodes)
    products = work.products(nodes.grid, nodes.sites)
    findings = _summarise_tables(products, plan, atlas, work)
    return publish(products, plan, atlas, findings, background_of(plan, work.config), work)


def _majority_atlas(plan: GroupPlan, nodes: Nodes) -> BuiltAtlas:
    """Give each node the parcel that it is in most often."""
    legend = plan.cohort.legend()
    participant_labels = plan.cohort.labels(legend, nodes.sites)
    counts = label_counts(participant_labels)
    labels = np.asarray(counts.argmax(axis=1)).ravel().astype(np.int32)
    n_agreeing = np.sum(participant_labels == labels, axis=0)
    n_labelled = np.sum(participant_labels >= 0, axis=0)
    agreement = (n_agreeing / n_labelled).astype(np.float32)
    networks = networks_of(plan, legend.names)
    return BuiltAtlas(
        nodes=nodes,
        parcels=NamedParcels.of(nodes, labels, agreement, legend, networks),
        samples=participant_labels,
        participant_labels=participant_labels,
    )


def _read_connectomes(cohort: Cohort, in_legend: np.ndarray, work: Workspace) -> _Connectomes:
    """`in_legend` has the position, among the atlas's parcels, of each in the group's legend."""
    connectivity = Connectivity()
    mean_edges = MeanEdges()
    with_motion = Moments()
    correlations = []
    with work.step("reading the participants' tables") as progress:
        for number, result in enumerate(cohort.results, 1):
            connectivity.add(result.timecourses()[in_legend])
            edges = edges_of(result.connectome())
            mean_edges.add(edges)
            with_motion.add(np.full(len(edges), result.amounts.mean_fd), edges)
            progress(number, len(cohort))
        for result in cohort.results:
            correlations.append(correlation_over(edges_of(result.connectome()), mean_edges.mean))
    return _Connectomes(connectivity, mean_edges, with_motion, correlations)


def _stage_individual_connectome(products: StagedOutputs, cohort: Cohort) -> None:
    """Stage the mean of the connectomes within adapted boundaries, if everyone has one."""
    if not all(result.has_individual_connectome for result in cohort.results):
        return
    mean_edges = MeanEdges()
    for result in cohort.results:
        mean_edges.add(edges_of(result.individual_connectome()))
    names = cohort.parcel_names
    desc = {"desc": "individual"}
    products.matrix(mean_edges.matrix, names, "connectome", _CONNECTOME, extra=desc)


def _summarise_tables(
    products: StagedOutputs, plan: GroupPlan, atlas: BuiltAtlas, work: Workspace
) -> Findings:
    """Stage the group's connectomes, sizes, QC-FC, retest and task effects."""
    cohort = plan.cohort
    names = cohort.parcel_names
    # On surfaces, the legend lacks the parcels that nobody has any data in.
    in_legend = pd.Index(names).get_indexer(atlas.parcels.names)
    labels = in_legend[atlas.parcels.labels]

    connectomes = _read_connectomes(cohort, in_legend, work)
    # An atlas keeps even a misplaced brain's parcels near its own, so the edges tell more.
    likeness, warnings = flag_atypical(cohort, connectomes.correlations, "edges")
    work.notes.extend(warnings)

    products.matrix(connectomes.mean_edges.matrix, names, "connectome", _CONNECTOME)
    _stage_individual_connectome(products, cohort)
    sizes = stage_sizes(products, cohort, networks_of(plan, names))
    columns = {name: values.to_numpy()[in_legend] for name, values in sizes.by_parcel.items()}
    centres = parcel_means(atlas.nodes.geometry.positions, labels, len(names))
    motion, figures = stage_motion(products, connectomes.with_motion, centres, names)
    retest = stage_retest(products, cohort)
    sensitivity = stage_effects(products, cohort, labels, atlas.nodes.extents.weights)
    return Findings(
        likeness=likeness,
        warnings=warnings,
        columns=columns,
        own_sizes=sizes.listed,
        connectivity=connectomes.connectivity,
        connectome=connectomes.mean_edges.matrix[np.ix_(in_legend, in_legend)],
        retest=retest,
        motion=motion,
        sensitivity=sensitivity,
        figures=figures,
        atlas_title=cohort.first.summary.atlas_title,
    )
