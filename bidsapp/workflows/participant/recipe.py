"""The participant level: clean, parcellate, fit the GLM, and test both on held-out halves."""

import msgspec

from bidsapp.glm.maps import Maps
from bidsapp.images.anatomy import anatomy_of
from bidsapp.images.meshes import mesh_sources
from bidsapp.reports.activation import on_opposite_sign
from bidsapp.results.records.summaries import HeldOut, ParticipantSummary, Reliability
from bidsapp.results.records.tables import Retest
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.participant.activation import Activation
from bidsapp.workflows.participant.connectomes import (
    connectomes_of,
    stage_connectomes,
    stage_retest,
)
from bidsapp.workflows.participant.designs import stage_designs
from bidsapp.workflows.participant.effects import stage_effects
from bidsapp.workflows.participant.fitting import fitter, name_parcels
from bidsapp.workflows.participant.halves import (
    HalfMaps,
    fit_halves,
    stage_held_out,
    stage_reliability,
)
from bidsapp.workflows.participant.identity import identity_of
from bidsapp.workflows.participant.load import load
from bidsapp.workflows.participant.planning.plan import ParticipantPlan
from bidsapp.workflows.participant.planning.regions import share_outside_grey_matter
from bidsapp.workflows.participant.timeseries import stage_timeseries
from bidsapp.workflows.staging.illustrate import Illustrated, illustrate
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import (
    stage_agreement,
    stage_ensemble,
    stage_fit,
    stage_parcels,
)
from bidsapp.workflows.staging.sidecars import common_metadata
from bidsapp.workflows.staging.statmaps import stage_maps


def analyse_participant(plan: ParticipantPlan, work: Workspace) -> ParticipantSummary:
    """Stage every file of one participant's result for one task, and return their summary.

    Parameters
    ----------
    plan
        The scans, the GLM and any atlas, as planning checked them.
    work
        Gives the settings and the place for the files, and receives the notes.
    """
    scans = plan.scans
    atlas = plan.atlas
    config = work.config
    notes = work.notes
    identity = identity_of(plan, config)

    # The data
    with work.step("reading and cleaning"):
        data = load(scans, config, notes, within=plan.within)
    if data.n_dropped:
        notes.append(f"{data.n_dropped:,} nodes were dropped: constant or not finite.")
    nodes = Nodes.of(scans.grid, data.sites, plan.name_by, data.graph, scans.files.meshes)
    products = work.products(nodes.grid, nodes.sites)

    # The parcels, their time series and their connectome
    fit_parcellation = fitter(atlas, nodes, work)
    fit = fit_parcellation(data, "all the data")
    parcels = name_parcels(fit, atlas, nodes)
    staged_parcels = stage_parcels(products, nodes, parcels)
    staged_fit = stage_fit(products, fit, parcels.names)
    ensemble = stage_ensemble(products, fit)
    runs = stage_timeseries(products, data, fit, parcels.names, atlas, work)
    connectomes = connectomes_of(fit, len(parcels.names))
    connectome_files = stage_connectomes(products, connectomes, parcels.names)
    outside_grey_matter = share_outside_grey_matter(scans.files, nodes.grid, nodes.sites, notes)

    # The GLM
    activation = Activation(plan.glm, config.glm, nodes.geometry, notes)
    maps: Maps = {}
    staged_maps = {}
    design = None
    if plan.glm:
        with work.step("fitting the GLM"):
            maps, metadata = activation.described_fit(data, fit)
            staged_maps = stage_maps(products, maps, metadata, nodes, parcels.names_by_node)
            design = stage_designs(products, data)
        notes.extend(on_opposite_sign(staged_maps))

    # Each half of the data, tested on the other
    split = fit_halves(data, fit_parcellation, work)
    half_maps: HalfMaps = {}
    reliability = Reliability()
    held_out = HeldOut()
    agreement = None
    if split and plan.glm:
        with work.step("measuring the GLM's reliability"):
            reliability, half_maps = stage_reliability(products, split, activation, maps)
    if split:
        with work.step("comparing with Ward and chance"):
            held_out = stage_held_out(products, split, half_maps, atlas, nodes, work)
        agreement = stage_agreement(products, split.labels)

    # Measures by parcel
    retest: list[Retest] = []
    halves = None
    crossed = None
    if atlas and split:
        retest, halves = stage_retest(products, split, atlas, nodes)
        if config.model.adapts:
            crossed = (split, half_maps)
    parcel_effects = stage_effects(products, activation, data, maps, parcels, atlas, crossed)

    # The figures, the sidecars and the summary
    with work.step("drawing the report"):
        drawn = Illustrated(
            nodes=nodes,
            parcels=parcels,
            anatomy=anatomy_of(scans.files.anatomy, nodes.grid, notes),
            connectome=connectomes.get("own"),
            traces=fit.traces,
            maps=maps,
            dice=reliability.dice,
            scales=held_out.scales,
            design=design,
            agreement=agreement,
        )
        figures = illustrate(products, drawn)
    details = {
        "Fitted": staged_fit.fitted,
        "NodesDropped": data.n_dropped,
        "Runs": msgspec.to_builtins(runs),
    }
    products.stage_sidecars(common_metadata(work, scans.files.space, nodes.grid) | details)
    return ParticipantSummary(
        identity=identity,
        parcels=staged_parcels,
        fit=staged_fit,
        held_out=held_out,
        reliability=reliability,
        glm=staged_maps,
        figures=figures,
        space=scans.files.space,
        meshes=[str(path) for path in mesh_sources(nodes.grid)],
        atlas_title=plan.atlas_title,
        ensemble=ensemble,
        runs=runs,
        connectome=connectome_files,
        outside_grey_matter=outside_grey_matter,
        retest=retest,
        halves=halves,
        parcel_effects=parcel_effects,
    )
