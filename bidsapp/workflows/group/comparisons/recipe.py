"""Comparing participants, or two sessions, in each measure and in their GLM's maps."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.images.anatomy import anatomy_of
from bidsapp.inference.statistics.resampling import can_shuffle
from bidsapp.inference.statistics.univariate import N_DRAWS
from bidsapp.reports.findings import findings
from bidsapp.reports.views import View, views_of
from bidsapp.results.faults import known_faults
from bidsapp.results.records.settings import Settings
from bidsapp.results.records.summaries import (
    ComparisonSummary,
    ContrastMaps,
    TestedMeasure,
    TestedNetworks,
)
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


@dataclass
class _ComparedMeasures:
    """What the measures of parcels and edges give.

    Attributes
    ----------
    by_stat
        The summary of each measure's table.
    networks
        That of the pairs of networks, if a connectome was compared.
    overall_tests
        One for each measure.
    drawings
        The figures, by name.
    warnings
        Why the error rate may not hold.
    """

    by_stat: dict[str, TestedMeasure] = field(default_factory=dict)
    networks: TestedNetworks | None = None
    overall_tests: list[tables.OverallTest] = field(default_factory=list)
    drawings: dict[str, Drawing] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def _compare_measures(
    products: StagedOutputs,
    plan: ComparisonPlan,
    sites: np.ndarray,
    views: list[View],
    work: Workspace,
) -> _ComparedMeasures:
    """Test, stage and draw each of the plan's measures. `views` show the `sites` (n_nodes,)."""
    compared = _ComparedMeasures()
    if not plan.measures:
        return compared
    question = plan.study_question.question
    test = work.config.glm
    parcels = parcels_in_mask(plan.group, work.config, work.notes)
    locations = tables.locations_of(plan, parcels)
    answers = [tables.answer_for(measure, plan, locations, work) for measure in plan.measures]
    for answer in answers:
        if answer is None:
            continue
        work.notes.extend(answer.comparison.notes)
        compared.warnings += answer.comparison.warnings
        compared.by_stat[answer.measure.stat] = tables.stage_table(products, answer, locations)
        compared.overall_tests.append(answer.overall_test)
        compared.drawings |= pictures.of_measure(answer, question, test)
        if answer.is_of_edges:
            compared.networks = tables.stage_networks(products, answer.comparison, test)
            picture = pictures.edge_counts(answer, plan.cohort.first, sites, views)
            compared.drawings["gathering"] = picture
    return compared


def _stage_sidecars(
    products: StagedOutputs, plan: ComparisonPlan, group_sizes: dict[str, int], work: Workspace
) -> None:
    details = {
        "Participants": plan.cohort.subjects,
        "Groups": group_sizes,
        "Flips": N_DRAWS,
        "ColumnReadings": plan.readings,
    }
    metadata = common_metadata(work, plan.group.space, plan.group.grid) | details
    products.stage_sidecars(metadata, under=f"Comparison-{work.entities['contrast']}")


def make_comparison(plan: ComparisonPlan, work: Workspace) -> ComparisonSummary:
    """The recipe of one --compare, or of one contrast of a Stats Model's Dataset node."""
    group = plan.group
    cohort = plan.cohort
    question = plan.study_question.question
    sites = common_sites(group, work.config, work.notes)
    products = work.products(group.grid, sites)
    people = plan.people.reset_index(names="participant_id")
    people_file = products.table(people, "participants", _PEOPLE)

    warnings = list(plan.warnings)
    balance = guards.stage_balance(products, plan.study_question, warnings)
    if any(known_faults(result.record) for result in cohort.results):
        warnings.append(_FAULTY)
    if cohort.first.settings.has_atlas and any(result.is_partial for result in cohort.results):
        work.notes.append(_POOLED)

    anatomy = anatomy_of(background_of(group, work.config), None, work.notes)
    views = views_of(group.grid, sites, anatomy)
    measures = _compare_measures(products, plan, sites, views, work)
    warnings += measures.warnings
    drawings = dict(measures.drawings)
    overall_tests = list(measures.overall_tests)

    nodes = Nodes.of(group.grid, sites, group.name_by)
    topography = None
    if plan.has_topography:
        topography = stage_topography(products, plan, nodes, views, work)
    if topography:
        overall_tests.append(topography.overall_test)
        drawings["topography"] = topography.picture
    overall = tables.stage_overall(products, overall_tests)

    staged_maps: dict[str, ContrastMaps] = {}
    if plan.contrasts:
        maps, staged_maps = compare_maps(products, plan, nodes, work, warnings)
        drawings |= draw_maps(views, maps, nodes.graph)
    work.notes.extend(warnings)

    counts = Counter(question.groups)
    group_sizes = {level: counts[level] for level in question.levels}
    _stage_sidecars(products, plan, group_sizes, work)
    n_families = None
    if question.design.family_labels is not None:
        n_families = len(question.design.families)
    summary = ComparisonSummary(
        glm=staged_maps,
        figures=stage_figures(products, drawings),
        warnings=warnings,
        atlas_title=cohort.first.summary.atlas_title,
        participants=cohort.subjects,
        groups=group_sizes,
        is_paired=question.is_paired,
        balance=balance,
        tables=measures.by_stat,
        people=people_file,
        categorical=list(plan.people.select_dtypes(exclude="number")),
        overall=overall,
        networks=measures.networks,
        topography=topography.summary if topography else None,
        readings=plan.readings,
        n_families=n_families,
        is_shuffled=can_shuffle(question.design),
    )
    sentences = findings(summary, Settings.of(work.provenance.settings))
    log.info("%s: %s", title_of(work.entities), " ".join(sentences))
    return summary
