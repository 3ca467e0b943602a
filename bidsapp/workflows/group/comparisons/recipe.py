"""Comparing participants, or two sessions, in each measure and in their GLM's maps."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Products
from bidsapp.config import Config
from bidsapp.correlations import matrix_of
from bidsapp.errors import some
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.images.anatomy import anatomy_of
from bidsapp.inference.permutations import N_FLIPS, Tested, compare
from bidsapp.measures.measure import Measure, Values
from bidsapp.measures.registry import MEASURES
from bidsapp.reports import figures, group_figures
from bidsapp.reports.views import views_of
from bidsapp.results.cohort import Cohort
from bidsapp.results.faults import known_faults
from bidsapp.results.records.summaries import ComparisonSummary, ContrastMaps, TestedMeasure
from bidsapp.results.records.tables import Difference
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.comparisons import guards
from bidsapp.workflows.group.comparisons.questions import Question
from bidsapp.workflows.group.plan import (
    GroupPlan,
    background_of,
    common_sites,
    networks_of,
    parcels_in_mask,
)
from bidsapp.workflows.staging.illustrate import draw_maps
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.sidecars import common_metadata
from bidsapp.workflows.staging.statmaps import UNSHRUNK_ARMS, stage_maps, thresholding

# Maps have many more measures than tables, so they get fewer flips.
_FLIPS_FOR_MAPS = 1000
_N_SHOWN, _N_DRAWN = 10, 17
_COLUMNS = (
    " effect and t are those of least squares. The p values are two-sided, and come from robust_t, "
    "which allows for unequal variances, on dof degrees of freedom. p_fwe and p_fdr are corrected "
    "over the table. With several groups, a row describes the two that differ most."
)


_PEOPLE = "The columns of the participants' table that were used, as they were read."


@dataclass(frozen=True)
class ComparisonPlan:
    """One question, and what it is asked of.

    Attributes
    ----------
    group
        The plan of the same participants' atlas, which lends its grid and its names.
    people
        The columns that were read from their table, by participant label.
    measures, contrasts
        What is compared by parcel, and the contrasts whose maps are.
    """

    group: GroupPlan
    cohort: Cohort
    question: Question
    people: pd.DataFrame
    measures: list[Measure]
    contrasts: list[str]


def measures_for(question: Question) -> list[Measure]:
    if not question.results[0].settings.has_atlas:
        return []
    return [one for one in MEASURES.values() if one.is_of_task or not question.is_of_task]


def make_comparison(plan: ComparisonPlan, work: Workspace) -> ComparisonSummary:
    group, cohort, question = plan.group, plan.cohort, plan.question
    sites = common_sites(group, work.config, work.notes) if plan.contrasts else np.arange(0)
    parcels = parcels_in_mask(group, work.config, work.notes) if plan.measures else []
    products = work.products(group.grid, sites)
    people = plan.people.add_prefix("sub-", axis="index").reset_index(names="participant_id")
    people_file = products.table(people, "participants", _PEOPLE)

    warnings = list(cohort.cautions)
    balance = guards.stage_balance(products, question, warnings)
    if any(known_faults(result.record) for result in cohort.results):
        warnings.append(
            "An earlier release made some participants' results, with known faults. Run the "
            "participant level with --overwrite."
        )
    work.notes.extend(warnings)
    if cohort.first.settings.has_atlas and any(one.is_partial for one in cohort.results):
        work.notes.append(
            "The sessions were pooled, so only their edges were compared. For the rest, run the "
            "participant level once for each, with --session-label."
        )

    tables, pictures = {}, {}
    staged_maps: dict[str, ContrastMaps] = {}
    with work.step("comparing"):
        for measure in plan.measures:
            if (values := _values_asked_of(measure, plan, parcels)) is not None:
                tested = _test(values.values, question, N_FLIPS, work.config)
                tables[measure.stat] = _stage_table(products, measure, values, tested, plan, work)
                pictures[measure.stat] = _draw(measure, values, tested, plan, work.config)
        if plan.contrasts:
            staged_maps, drawn = _stage_maps(products, plan, work)
            pictures |= drawn

    groups = dict(sorted(Counter(question.groups).items()))
    details = {"Participants": cohort.subjects, "Groups": groups, "Flips": N_FLIPS}
    metadata = common_metadata(work, group.space, group.grid) | details
    products.stage_sidecars(metadata, under=f"Comparison-{work.entities['contrast']}")
    return ComparisonSummary(
        glm=staged_maps,
        figures={name: products.figure(name, picture) for name, picture in pictures.items()},
        warnings=warnings,
        atlas_title=cohort.first.summary.atlas_title,
        participants=cohort.subjects,
        groups=groups,
        is_paired=question.paired,
        balance=balance,
        tables=tables,
        people=people_file,
        categorical=list(plan.people.select_dtypes(exclude="number")),
    )


def _values_asked_of(measure: Measure, plan: ComparisonPlan, parcels: list[str]) -> Values | None:
    """Read a measure, as far as it lies in these parcels and is of a contrast that is asked for."""
    values = measure.read(plan.cohort)
    if values is None:
        return None
    asked = values.labels.filter(["parcel", "other_parcel"]).isin(parcels).all(axis=1)
    if measure.is_of_task:
        asked &= values.labels.task_contrast.map(plan.question.asks_of)
    if asked.all():
        return values
    return values.where(asked.to_numpy()) if asked.any() else None


def _test(values: np.ndarray, question: Question, n_flips: int, config: Config) -> Tested:
    return compare(question.by_row(values), question.design, n_flips, config.model.seed)


def _passing(tested: Tested, config: Config) -> np.ndarray:
    corrected = tested.p_fdr if config.glm.correction == "fdr" else tested.p_fwe
    return corrected <= config.glm.alpha


def _stage_table(
    products: Products,
    measure: Measure,
    values: Values,
    tested: Tested,
    plan: ComparisonPlan,
    work: Workspace,
) -> TestedMeasure:
    parcels = values.labels.filter(["parcel", "other_parcel"])
    table = parcels.assign(**tested.columns()).join(values.labels.drop(columns=parcels.columns))
    words = np.array([*plan.question.contrasts, None])
    table["difference"] = words[np.nan_to_num(tested.contrast, nan=-1).astype(int)]
    products.table(table, measure.stat, measure.description + _COLUMNS)
    strongest = table.dropna(subset="p").nsmallest(_N_SHOWN, "p")
    return TestedMeasure(
        n_tested=int(table.p.notna().sum()),
        n_significant=int(_passing(tested, work.config).sum()),
        strongest=Difference.listed(strongest.to_dict("records")),
    )


def _draw(
    measure: Measure, values: Values, tested: Tested, plan: ComparisonPlan, config: Config
) -> bytes:
    if measure.figure == "matrix":
        names = [values.labels.parcel[0], *values.labels.other_parcel.unique()]
        mean = np.ma.masked_invalid(values.values, copy=False).mean(axis=1).filled(np.nan)
        networks = networks_of(plan.group, names)
        order = figures.Order.of(matrix_of(np.tanh(mean), 1), names, networks)
        passing = matrix_of(_passing(tested, config), 0)
        return group_figures.differences(matrix_of(tested.t), passing, order)
    labels, axis_label = values.labels, measure.axis_label
    titles = labels.parcel
    if "task_contrast" in labels and labels.task_contrast.nunique() > 1:
        titles = labels.task_contrast + ": " + titles
    if "unit" in labels:
        axis_label += f" ({some(labels.unit)})"
    shown = np.sort(np.argsort(tested.p)[:_N_DRAWN])
    dots = measure.axis_factor * values.values[shown]
    return group_figures.by_group(dots, titles.iloc[shown], plan.question.groups, axis_label)


def _compare_maps(values: np.ndarray, question: Question, config: Config) -> StatMap:
    test = replace(thresholding(config.glm), two_sided=True)
    tested = _test(values, question, max(_FLIPS_FOR_MAPS, test.n_null_maps), config)
    z, effect = np.nan_to_num([tested.z, tested.effect]).astype(np.float32)
    # Every pair of groups counts as a test of the false discovery rate.
    all_pairs = np.pad(z, (0, len(z) * (len(question.contrasts) - 1)))
    return StatMap(z, effect, all_pairs, test, tested.threshold(test.alpha))


def _stage_maps(
    products: Products, plan: ComparisonPlan, work: Workspace
) -> tuple[dict[str, ContrastMaps], dict[str, bytes]]:
    """Compare the maps of each contrast, and return what was staged and the pictures."""
    cohort, question = plan.cohort, plan.question
    nodes = Nodes.of(products.grid, products.sites, plan.group.name_by)
    maps: Maps = {}
    described = {}
    for label in plan.contrasts:
        name = f"{work.entities['contrast']}On{label[0].upper()}{label[1:]}"
        # Percent is preferred, as SDs of the signal differ with the noise.
        in_percent = cohort.have_percent(label, "voxel")
        maps[name] = {}
        for arm in UNSHRUNK_ARMS:
            values = cohort.maps(label, arm, "percent" if in_percent else "effect", nodes.sites)
            maps[name][arm] = _compare_maps(values, question, work.config)
        expression = cohort.first.summary.glm[label].expression
        described[name] = {
            "Expression": f"{some(question.contrasts)}, in {expression}",
            "EffectUnit": "percent" if in_percent else "SD",
        }
    staged = stage_maps(products, maps, described, nodes, np.full(len(nodes.sites), None))
    anatomy = anatomy_of(background_of(plan.group, work.config), None, work.notes)
    return staged, draw_maps(views_of(nodes.grid, nodes.sites, anatomy), maps, nodes.graph)
