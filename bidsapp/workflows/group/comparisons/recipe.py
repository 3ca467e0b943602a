"""Comparing participants, or two sessions, in each measure and in their GLM's maps."""

from collections import Counter

from bidsapp.images.anatomy import anatomy_of
from bidsapp.inference.statistics.resampling import can_shuffle
from bidsapp.inference.statistics.univariate import N_DRAWS
from bidsapp.reports.findings import findings
from bidsapp.reports.views import views_of
from bidsapp.results.faults import known_faults
from bidsapp.results.records.settings import Settings
from bidsapp.results.records.summaries import ComparisonSummary, ContrastMaps
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.execution.workspace import Workspace, title_of
from bidsapp.workflows.group.comparisons import guards, pictures, tables
from bidsapp.workflows.group.comparisons.maps import compare_maps
from bidsapp.workflows.group.comparisons.plan import ComparisonPlan
from bidsapp.workflows.group.comparisons.topography import stage_topography
from bidsapp.workflows.group.plan import background_of, common_sites, parcels_in_mask
from bidsapp.workflows.staging.illustrate import Drawing, draw_maps, stage_figures
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.sidecars import common_metadata

_PEOPLE = "The columns of the participants' table that were used, as they were read."
_FAULTY = (
    "An earlier release made some participants' results, with known faults. Run the participant "
    "level with --overwrite."
)
_POOLED = (
    "The sessions were pooled, so only their edges were compared. For the rest, run the "
    "participant level once for each, with --session-label."
)


def make_comparison(plan: ComparisonPlan, work: Workspace) -> ComparisonSummary:
    group, cohort, question = plan.group, plan.cohort, plan.inquiry.question
    config = work.config
    sites = common_sites(group, config, work.notes)
    products = work.products(group.grid, sites)
    people_file = products.table(
        plan.people.reset_index(names="participant_id"), "participants", _PEOPLE
    )

    warnings = list(plan.warnings)
    balance = guards.stage_balance(products, plan.inquiry, warnings)
    if any(known_faults(result.record) for result in cohort.results):
        warnings.append(_FAULTY)
    if cohort.first.settings.has_atlas and any(one.is_partial for one in cohort.results):
        work.notes.append(_POOLED)

    anatomy = anatomy_of(background_of(group, config), None, work.notes)
    views = views_of(group.grid, sites, anatomy)
    answers = []
    if plan.measures:
        places = tables.places_of(plan, parcels_in_mask(group, config, work.notes))
        asked = [tables.answer(measure, plan, places, work) for measure in plan.measures]
        answers = [one for one in asked if one]
    drawn: dict[str, Drawing] = {}
    staged, networks = {}, None
    for one in answers:
        work.notes.extend(one.found.notes)
        warnings += one.found.warnings
        staged[one.measure.stat] = tables.stage_table(products, one, places)
        drawn |= pictures.of_measure(one, question, config.glm)
        if one.found.network_pairs is not None:
            networks = tables.stage_networks(products, one.found, config.glm)
            drawn["gathering"] = pictures.gathering(one, cohort.first, sites, views)

    nodes = Nodes.of(group.grid, sites, group.name_by)
    wholes = [one.whole for one in answers]
    topography = None
    if plan.has_topography:
        topography = stage_topography(products, plan, nodes, views, work)
    if topography:
        wholes.append(topography.whole)
        drawn["topography"] = topography.picture
    overall = tables.stage_overall(products, wholes) if wholes else []

    staged_maps: dict[str, ContrastMaps] = {}
    if plan.contrasts:
        maps, staged_maps = compare_maps(products, plan, nodes, work, warnings)
        drawn |= draw_maps(views, maps, nodes.graph)
    work.notes.extend(warnings)

    counts = Counter(question.groups)
    groups = {level: counts[level] for level in question.levels}
    details = {"Participants": cohort.subjects, "Groups": groups, "Flips": N_DRAWS}
    metadata = common_metadata(work, group.space, group.grid) | details
    metadata["ColumnReadings"] = plan.readings
    products.stage_sidecars(metadata, under=f"Comparison-{work.entities['contrast']}")
    has_families = question.design.family_labels is not None
    summary = ComparisonSummary(
        glm=staged_maps,
        figures=stage_figures(products, drawn),
        warnings=warnings,
        atlas_title=cohort.first.summary.atlas_title,
        participants=cohort.subjects,
        groups=groups,
        is_paired=question.is_paired,
        balance=balance,
        tables=staged,
        people=people_file,
        categorical=list(plan.people.select_dtypes(exclude="number")),
        overall=overall,
        networks=networks,
        topography=topography.summary if topography else None,
        readings=plan.readings,
        n_families=len(question.design.families) if has_families else None,
        is_shuffled=can_shuffle(question.design),
    )
    lead = findings(summary, Settings.of(work.provenance.settings))
    log.info("%s: %s", title_of(work.entities), " ".join(lead))
    return summary
