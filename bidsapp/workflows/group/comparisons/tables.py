"""Testing each measure in three steps, and staging the tables."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.bids.atlases.published import is_network
from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.config import GlmConfig
from bidsapp.inference.answers import Comparison, compare_connectomes, compare_measures, holm
from bidsapp.inference.statistics.univariate import N_DRAWS
from bidsapp.measures.measure import Measure, Values
from bidsapp.results.records.summaries import TestedMeasure, TestedNetworks
from bidsapp.results.records.tables import Difference, Hub, NetworkPair, Overall
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.comparisons.plan import ComparisonPlan
from bidsapp.workflows.group.plan import networks_of

# The rows of each table that the page lists. The files have them all.
N_SHOWN = 10

_COLUMNS = (
    " effect and t are those of least squares, and ci_low and ci_high bound the effect's 95% "
    "interval. standardised_effect is Cohen's d for groups, and the standardised slope for a "
    "number. The p values are two-sided, and come from robust_t, which allows for unequal "
    "variances and for relatives, on dof degrees of freedom. p_fwe and p_fdr are corrected over "
    "the table. With several groups, a row describes the two that differ most. The groups' means "
    "and counts are unadjusted."
)
_OVERALL = (
    "One test of each measure as a whole, the connectome in the tangent space. z is the statistic "
    "in SDs of chance. p is uncorrected, and p_fwe is corrected over the rows by Holm's rule."
)
_PAIRS = (
    "Differences in the mean edge of each pair of networks, as Fisher's z. pattern_z, pattern_p "
    "and pattern_p_fwe test the pair's edges together, in the tangent space."
)
_MEANS = "Each participant's mean edge in each pair of networks, as Fisher's z."
# A table starts with those of these columns that it has.
_FIRST_COLUMNS = (
    "parcel",
    "other_parcel",
    "effect",
    "t",
    "p",
    "p_fwe",
    "p_fdr",
    "robust_t",
    "dof",
    "task_contrast",
    "unit",
    "difference",
)


class OverallTest(NamedTuple):
    """The one test of all values of a measure. Its fields are columns of the `overall` table."""

    measure: str
    p: float
    z: float
    n_values: int


@dataclass(frozen=True)
class Answer:
    """What a question finds in one measure.

    Attributes
    ----------
    measure, values
        What was tested.
    comparison
        The tests. Its table has a row for each item of `values`: a parcel or an edge.
    passing : (n_items,) array
        Flags the rows that pass the chosen correction.
    """

    measure: Measure
    values: Values
    comparison: Comparison
    passing: np.ndarray

    @property
    def is_of_edges(self) -> bool:
        return self.comparison.network_pairs is not None

    @property
    def overall_test(self) -> OverallTest:
        return OverallTest(
            measure=self.measure.whole,
            p=self.comparison.overall_p,
            z=self.comparison.overall_z,
            n_values=self.comparison.n_overall,
        )

    def counts_by_parcel(self, is_counted: np.ndarray) -> pd.Series:
        """Count the edges that `is_counted` (n_edges,) flags, by parcel, the highest first."""
        ends = self.comparison.table.loc[is_counted, ["parcel", "other_parcel"]]
        return pd.Series(ends.to_numpy().ravel()).value_counts()


def _values_asked_of(measure: Measure, plan: ComparisonPlan, parcels: list[str]) -> Values | None:
    """Read a measure, as far as it lies in these parcels and is of a contrast that is asked for."""
    values = measure.read(plan.cohort)
    if values is None:
        return None
    item_parcels = values.labels.filter(["parcel", "other_parcel"])
    is_asked = item_parcels.isin(parcels).all(axis=1)
    if measure.is_of_task:
        is_asked &= values.labels.task_contrast.map(plan.study_question.asks_of)
    if is_asked.all():
        return values
    if not is_asked.any():
        return None
    return values.where(is_asked.to_numpy())


def locations_of(plan: ComparisonPlan, parcels: list[str]) -> pd.DataFrame:
    """Return a row for each of `parcels`: its mean x, y and z over the results, and its network."""
    coordinates = []
    for result in plan.cohort.results:
        coordinates.append(result.parcel_table().reindex(columns=["name", "x", "y", "z"]))
    centres = pd.concat(coordinates).groupby("name").mean()
    networks = networks_of(plan.group, parcels)
    # The parcels of an atlas such as Yeo's are networks themselves.
    if not any(networks) and all(is_network(parcel) for parcel in parcels):
        networks = list(parcels)
    return centres.reindex(parcels).assign(network=networks)


def answer_for(
    measure: Measure, plan: ComparisonPlan, locations: pd.DataFrame, work: Workspace
) -> Answer | None:
    """Test a `measure` in the parcels of `locations`, unless the results do not have it there."""
    parcels = list(locations.index)
    values = _values_asked_of(measure, plan, parcels)
    if values is None:
        return None
    question = plan.study_question.question
    seed = work.config.model.seed
    with work.counting(f"comparing {measure.noun}"):
        if "other_parcel" in values.labels:
            networks = list(locations.network)
            comparison = compare_connectomes(
                values.values, parcels, networks, question, N_DRAWS, seed
            )
        else:
            comparison = compare_measures(
                values.values, values.labels, measure.noun, question, N_DRAWS, seed
            )
    test = work.config.glm
    passing = comparison.table[f"p_{test.correction}"] <= test.alpha
    return Answer(measure=measure, values=values, comparison=comparison, passing=passing.to_numpy())


def _with_locations(table: pd.DataFrame, locations: pd.DataFrame) -> pd.DataFrame:
    """Add the `locations` of each row's parcels, and put the table's columns in order."""
    for prefix in ("", "other_"):
        if f"{prefix}parcel" in table:
            new_columns = locations.add_prefix(prefix).drop(columns=table.columns, errors="ignore")
            table = table.join(new_columns, on=f"{prefix}parcel")
    first_columns = [name for name in _FIRST_COLUMNS if name in table]
    other_columns = table.columns.drop(first_columns)
    return table[[*first_columns, *other_columns]]


def _record_rows(table: pd.DataFrame) -> list[dict]:
    """Return the rows under the names that a record has for their fields."""
    renamed = table.rename(columns={"ci_low": "effect_low", "ci_high": "effect_high"})
    return renamed.to_dict("records")


def _hubs(answer: Answer) -> list[Hub]:
    """List the parcels with the most edges that pass, if the measure is a connectome."""
    networks = answer.comparison.networks
    if networks is None:
        return []
    counts = answer.counts_by_parcel(answer.passing)[:N_SHOWN]
    return [
        Hub(parcel=name, network=networks[name], n_edges=int(count))
        for name, count in counts.items()
    ]


def stage_table(products: StagedOutputs, answer: Answer, locations: pd.DataFrame) -> TestedMeasure:
    """Stage the test of each parcel or edge, and return the strongest for the page."""
    table = _with_locations(answer.comparison.table, locations)
    products.table(table, answer.measure.stat, answer.measure.description + _COLUMNS)
    strongest = table.dropna(subset="p").nsmallest(N_SHOWN, "p")
    return TestedMeasure(
        n_tested=int(table.p.count()),
        n_significant=int(answer.passing.sum()),
        strongest=Difference.listed(_record_rows(strongest)),
        hubs=_hubs(answer),
    )


def _strongest_pairs(pairs: pd.DataFrame) -> pd.DataFrame:
    """Sort the tested pairs of networks by the better of their two tests."""
    tested = pairs.dropna(subset="p")
    lower_p = np.fmin(tested.p_fwe, tested.pattern_p_fwe)
    # Many pairs can share the lowest p that the draws allow, so the statistic breaks ties.
    higher_statistic = np.fmax(tested.robust_t.abs(), tested.pattern_z)
    return tested.iloc[np.lexsort([-higher_statistic, lower_p])]


def stage_networks(
    products: StagedOutputs, comparison: Comparison, test: GlmConfig
) -> TestedNetworks | None:
    """Stage the tests of each pair of networks, and each person's mean edges in them."""
    pairs = comparison.network_pairs
    means = comparison.network_means
    if pairs is None or means is None:
        return None
    products.table(pairs, "networkpairs", _PAIRS + _COLUMNS)
    headings = [" with ".join(pair) for pair in means.columns]
    by_person = means.set_axis(headings, axis="columns")
    products.table(by_person.reset_index(names="participant_id"), "networkmeans", _MEANS)

    in_order = _strongest_pairs(pairs)
    passing = (in_order.p_fwe <= test.alpha) | (in_order.pattern_p_fwe <= test.alpha)
    shown = in_order[: max(np.sum(passing), N_SHOWN)]
    return TestedNetworks(n_tested=len(in_order), strongest=NetworkPair.listed(_record_rows(shown)))


def stage_overall(products: StagedOutputs, tests: list[OverallTest]) -> list[Overall]:
    """Stage the overall `tests`, if there are any, corrected together by Holm's rule."""
    if not tests:
        return []
    table = pd.DataFrame(tests)
    table.insert(2, "p_fwe", holm(table.p.to_numpy()))
    products.table(table, "overall", _OVERALL)
    return Overall.listed(table.dropna(subset="p").to_dict("records"))
