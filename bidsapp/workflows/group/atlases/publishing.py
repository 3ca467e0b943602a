"""The last steps of every group atlas: its files, the second-level GLM, and its figures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.dataset import describe_atlas
from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.bids.outputs.writing import as_json
from bidsapp.graph.labels import parcel_means
from bidsapp.images.anatomy import anatomy_of
from bidsapp.images.meshes import mesh_sources
from bidsapp.models.atlas.hierarchical import disagreement
from bidsapp.reports.activation import on_opposite_sign
from bidsapp.reports.maps import MOST_PEOPLE_DRAWN
from bidsapp.results.records.summaries import Fit, GroupSummary
from bidsapp.results.records.tables import RankedParcel
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.atlases.built import BuiltAtlas, Findings
from bidsapp.workflows.group.atlases.pooling import Connectivity
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.statistics.glm import second_level_maps, stage_reliability
from bidsapp.workflows.staging.illustrate import Illustrated, illustrate
from bidsapp.workflows.staging.parcels import stage_agreement, stage_fit, stage_parcels
from bidsapp.workflows.staging.sidecars import common_metadata
from bidsapp.workflows.staging.statmaps import stage_maps, thresholding

# The best parcels by `task_rank` that the page lists. The dseg's table has them all.
_N_RANKED = 10

_COVARIANCE = "Covariance of the parcels' mean time series, for `participant --atlas`."
_CORRELATION = "Mean over participants, by Fisher's z, of the parcels' correlations."
_LIFETIME = "The range of thresholds that gives each number of parcels."
_SIZES = "The number of nodes in each participant's parcels."
_VARIABILITY = "Share of pairs of participants who have a node in different parcels."


def _by_participant(rows: Sequence[np.ndarray], plan: GroupPlan, names: list[str]) -> pd.DataFrame:
    """Make a table of `rows`, an (n_parcels,) array for each participant."""
    table = pd.DataFrame(rows, columns=names)
    ids = [f"sub-{subject}" for subject in plan.subjects]
    table.insert(0, "participant_id", ids, allow_duplicates=True)
    return table


def _stage_variability(
    products: StagedOutputs, plan: GroupPlan, participant_labels: np.ndarray, names: list[str]
) -> np.ndarray:
    """Stage how `participant_labels` (n_participants, n_nodes) differ; return that by node."""
    variability = disagreement(participant_labels)
    products.probabilities(variability, "variability", _VARIABILITY)
    sizes = []
    for labels in participant_labels:
        sizes.append(np.bincount(labels[labels >= 0], minlength=len(names)))
    products.table(_by_participant(sizes, plan, names), "parcelsizes", _SIZES)
    return variability


def _stage_diagnostics(products: StagedOutputs, atlas: BuiltAtlas) -> Fit:
    if atlas.lifetimes:
        table = {"n_parcels": list(atlas.lifetimes), "lifetime": list(atlas.lifetimes.values())}
        products.table(table, "lifetime", _LIFETIME)
    if atlas.fit:
        return stage_fit(products, atlas.fit, atlas.parcels.names)
    return Fit(n_samples=len(atlas.samples), fitted=as_json(atlas.fitted))


def _stage_connectivity(
    products: StagedOutputs, connectivity: Connectivity, names: list[str]
) -> None:
    if connectivity.n_volumes:
        products.matrix(connectivity.covariance, names, "covariance", _COVARIANCE)
        products.matrix(connectivity.edges.matrix, names, "meancorrelation", _CORRELATION)


def _best_ranked(columns: Mapping[str, np.ndarray], names: list[str]) -> list[RankedParcel]:
    """List the parcels that follow the task best, from the dseg's (n_parcels,) `columns`."""
    if "task_rank" not in columns:
        return []
    best = pd.DataFrame({"name": names, **columns}).nsmallest(_N_RANKED, "task_rank")
    return RankedParcel.listed(best.to_dict("records"))


def _people_to_draw(plan: GroupPlan, atlas: BuiltAtlas) -> dict[str, np.ndarray]:
    """Return the labels of some participants, evenly spaced in the list, if they are their own."""
    if atlas.participant_labels is None or plan.cohort.first.settings.adapt is False:
        return {}
    rows = np.linspace(0, len(plan.subjects) - 1, MOST_PEOPLE_DRAWN).round().astype(int)
    return {f"sub-{plan.subjects[row]}": atlas.participant_labels[row] for row in rows}


def publish(
    products: StagedOutputs,
    plan: GroupPlan,
    atlas: BuiltAtlas,
    findings: Findings,
    background: Path | None,
    work: Workspace,
) -> GroupSummary:
    """Stage an `atlas` and its `findings`, with pictures drawn on the image `background`."""
    nodes = atlas.nodes
    parcels = atlas.parcels
    names = parcels.names

    columns = dict(findings.columns)
    agreement = None
    if findings.held_out.evaluation:
        agreement = stage_agreement(products, atlas.half_labels)
    variability = None
    if atlas.participant_labels is not None:
        variability = _stage_variability(products, plan, atlas.participant_labels, names)
        by_parcel = parcel_means(variability[:, None], parcels.labels, len(names))
        columns["variability"] = by_parcel[:, 0]
    if atlas.probabilities is not None:
        products.parcel_probabilities(atlas.probabilities, names)
    staged_parcels = stage_parcels(products, nodes, parcels, columns)
    fit = _stage_diagnostics(products, atlas)
    _stage_connectivity(products, findings.connectivity, names)

    reliability = stage_reliability(products, plan.cohort)
    with work.step("testing the participants' maps"):
        test = thresholding(work.config.glm)
        maps, map_metadata = second_level_maps(plan.cohort, nodes.sites, test, work.notes)
    staged_maps = stage_maps(products, maps, map_metadata, nodes, parcels.names_by_node)
    work.notes.extend(on_opposite_sign(staged_maps))

    with work.step("drawing the report"):
        to_draw = Illustrated(
            nodes=nodes,
            parcels=parcels,
            anatomy=anatomy_of(background, None, work.notes),
            connectome=findings.connectome,
            traces=atlas.fit.traces if atlas.fit else {},
            maps=maps,
            dice=reliability.dice,
            agreement=agreement,
            variability=variability,
            people=_people_to_draw(plan, atlas),
        )
        figures = illustrate(products, to_draw)

    details = {"Participants": plan.subjects, "Fitted": fit.fitted}
    products.stage_sidecars(common_metadata(work, plan.space, plan.grid) | details)
    describe_atlas(work.config.output_dir, str(work.entities["atlas"]), len(plan.subjects))
    return GroupSummary(
        parcels=staged_parcels,
        fit=fit,
        held_out=findings.held_out,
        reliability=reliability,
        glm=staged_maps,
        figures={**findings.figures, **figures},
        warnings=[*plan.cohort.cautions, *findings.warnings],
        atlas_title=findings.atlas_title,
        space=plan.space,
        meshes=[str(path) for path in mesh_sources(plan.grid)],
        participants=plan.subjects,
        likeness=findings.likeness,
        ranking=_best_ranked(columns, names),
        own_sizes=findings.own_sizes,
        retest=findings.retest,
        motion=findings.motion,
        sensitivity=findings.sensitivity,
    )
