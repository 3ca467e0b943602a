"""The summary of participants who were given one atlas. It reads nothing but their outputs."""

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.correlations import edges_of
from bidsapp.evaluation.retest import Moments, correlation_over
from bidsapp.graph.labels import parcel_means
from bidsapp.models.atlas.hierarchical import label_counts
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


def make_majority(plan: GroupPlan, work: Workspace) -> GroupSummary:
    nodes = common_nodes(plan, work)
    atlas = _majority_atlas(plan, nodes)
    products = work.products(nodes.grid, nodes.sites)
    findings = _summarise_tables(products, plan, atlas, work)
    return publish(products, plan, atlas, findings, background_of(plan, work.config), work)


def _majority_atlas(plan: GroupPlan, nodes: Nodes) -> BuiltAtlas:
    """Give each node the parcel that it is in most often."""
    legend = plan.cohort.legend()
    own = plan.cohort.labels(legend, nodes.sites)
    labels = np.asarray(label_counts(own).argmax(axis=1)).ravel().astype(np.int32)
    agreeing = (np.sum(own == labels, axis=0) / np.sum(own >= 0, axis=0)).astype(np.float32)
    parcels = NamedParcels.of(nodes, labels, agreeing, legend, networks_of(plan, legend.names))
    return BuiltAtlas(nodes=nodes, parcels=parcels, samples=own, participant_labels=own)


def _summarise_tables(
    products: StagedOutputs, plan: GroupPlan, atlas: BuiltAtlas, work: Workspace
) -> Findings:
    cohort, nodes, names = plan.cohort, atlas.nodes, plan.cohort.parcel_names
    # On surfaces, the legend lacks the parcels that nobody has any data in.
    used = pd.Index(names).get_indexer(atlas.parcels.names)
    labels = used[atlas.parcels.labels]

    connectivity, mean_edges, with_motion = Connectivity(), MeanEdges(), Moments()
    with work.step("reading the participants' tables") as progress:
        for number, result in enumerate(cohort.results, 1):
            connectivity.add(result.timecourses()[used])
            edges = edges_of(result.connectome())
            mean_edges.add(edges)
            with_motion.add(np.full(len(edges), result.amounts.mean_fd), edges)
            progress(number, len(cohort))
        # An atlas keeps even a misplaced brain's parcels near its own, so the edges tell more.
        correlations = [
            correlation_over(edges_of(one.connectome()), mean_edges.mean) for one in cohort.results
        ]
    likeness, warnings = flag_atypical(cohort, correlations, "edges")
    work.notes.extend(warnings)

    products.matrix(mean_edges.matrix, names, "connectome", _CONNECTOME)
    if all(result.has_individual_connectome for result in cohort.results):
        individual = MeanEdges()
        for result in cohort.results:
            individual.add(edges_of(result.individual_connectome()))
        desc = {"desc": "individual"}
        products.matrix(individual.matrix, names, "connectome", _CONNECTOME, extra=desc)
    sizes = stage_sizes(products, cohort, networks_of(plan, names))
    centres = parcel_means(nodes.geometry.positions, labels, len(names))
    motion, figures = stage_motion(products, with_motion, centres, names)
    return Findings(
        likeness=likeness,
        warnings=warnings,
        columns={name: values.to_numpy()[used] for name, values in sizes.by_parcel.items()},
        own_sizes=sizes.listed,
        connectivity=connectivity,
        connectome=mean_edges.matrix[np.ix_(used, used)],
        retest=stage_retest(products, cohort),
        motion=motion,
        sensitivity=stage_effects(products, cohort, labels, nodes.extents.weights),
        figures=figures,
        atlas_title=cohort.first.summary.atlas_title,
    )
