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
_FIRST_COLUMNS = (
    *("parcel", "other_parcel", "effect", "t", "p", "p_fwe", "p_fdr", "robust_t", "dof"),
    *("task_contrast", "unit", "difference"),
)


class Whole(NamedTuple):
    """The one test of all values of a measure."""

    measure: str
    p: float
    z: float
    n_values: int


@dataclass(frozen=True)
class Answer:
    """What was `found` in a measure's `values`, and flags for the rows that are `passing`."""

    measure: Measure
    values: Values
    found: Comparison
    passing: np.ndarray

    @property
    def whole(self) -> Whole:
        found = self.found
        return Whole(self.measure.whole, found.overall_p, found.overall_z, found.n_overall)

    def counts_by_parcel(self, edges: np.ndarray) -> pd.Series:
        """Count the flagged `edges` of each parcel that has any, the highest count first."""
        ends = self.found.table.loc[edges, ["parcel", "other_parcel"]]
        return pd.Series(ends.to_numpy().ravel()).value_counts()


def _values_asked_of(measure: Measure, plan: ComparisonPlan, parcels: list[str]) -> Values | None:
    """Read a measure, as far as it lies in these parcels and is of a contrast that is asked for."""
    values = measure.read(plan.cohort)
    if values is None:
        return None
    asked = values.labels.filter(["parcel", "other_parcel"]).isin(parcels).all(axis=1)
    if measure.is_of_task:
        asked &= values.labels.task_contrast.map(plan.inquiry.asks_of)
    if asked.all():
        return values
    return values.where(asked.to_numpy()) if asked.any() else None


def places_of(plan: ComparisonPlan, parcels: list[str]) -> pd.DataFrame:
    """Return the network of each of `parcels`, and the mean of the participants' coordinates."""
    tables = [result.parcel_table() for result in plan.cohort.results]
    columns = ["name", "x", "y", "z"]
    places = pd.concat([table.reindex(columns=columns) for table in tables]).groupby("name").mean()
    networks = networks_of(plan.group, parcels)
    # The parcels of an atlas such as Yeo's are networks themselves.
    if not any(networks) and all(map(is_network, parcels)):
        networks = list(parcels)
    return places.reindex(parcels).assign(network=networks)


def answer(
    measure: Measure, plan: ComparisonPlan, places: pd.DataFrame, work: Workspace
) -> Answer | None:
    """Test a measure in the parcels of `places_of`, unless the results do not have it there."""
    parcels, networks = list(places.index), list(places.network)
    values = _values_asked_of(measure, plan, parcels)
    if values is None:
        return None
    question, seed = plan.inquiry.question, work.config.model.seed
    with work.counting(f"comparing {measure.noun}"):
        if "other_parcel" in values.labels:
            found = compare_connectomes(values.values, parcels, networks, question, N_DRAWS, seed)
        else:
            labels = values.labels
            found = compare_measures(values.values, labels, measure.noun, question, N_DRAWS, seed)
    test = work.config.glm
    passing = found.table[f"p_{test.correction}"] <= test.alpha
    return Answer(measure, values, found, passing.to_numpy())


def _with_places(table: pd.DataFrame, places: pd.DataFrame) -> pd.DataFrame:
    for prefix in ("", "other_"):
        if f"{prefix}parcel" in table:
            own = places.add_prefix(prefix).drop(columns=table.columns, errors="ignore")
            table = table.join(own, on=f"{prefix}parcel")
    first = [name for name in _FIRST_COLUMNS if name in table]
    return table[[*first, *table.columns.drop(first)]]


def _shown(table: pd.DataFrame) -> list[dict]:
    named = table.rename(columns={"ci_low": "effect_low", "ci_high": "effect_high"})
    return named.to_dict("records")


def _hubs(one: Answer) -> list[Hub]:
    networks = one.found.networks
    if networks is None:
        return []
    counts = one.counts_by_parcel(one.passing)[:N_SHOWN]
    return [Hub(name, networks[name], int(count)) for name, count in counts.items()]


def stage_table(products: StagedOutputs, one: Answer, places: pd.DataFrame) -> TestedMeasure:
    table = _with_places(one.found.table, places)
    products.table(table, one.measure.stat, one.measure.description + _COLUMNS)
    return TestedMeasure(
        n_tested=int(table.p.count()),
        n_significant=int(one.passing.sum()),
        strongest=Difference.listed(_shown(table.dropna(subset="p").nsmallest(N_SHOWN, "p"))),
        hubs=_hubs(one),
    )


def _strongest_pairs(pairs: pd.DataFrame) -> pd.DataFrame:
    """Sort the tested pairs of networks by the better of their two tests."""
    tested = pairs.dropna(subset="p")
    p = np.fmin(tested.p_fwe, tested.pattern_p_fwe)
    # Many pairs can share the lowest p that the draws allow.
    return tested.iloc[np.lexsort([-np.fmax(tested.robust_t.abs(), tested.pattern_z), p])]


def stage_networks(
    products: StagedOutputs, found: Comparison, test: GlmConfig
) -> TestedNetworks | None:
    pairs, means = found.network_pairs, found.network_means
    if pairs is None or means is None:
        return None
    products.table(pairs, "networkpairs", _PAIRS + _COLUMNS)
    by_person = means.set_axis([" with ".join(pair) for pair in means.columns], axis="columns")
    products.table(by_person.reset_index(names="participant_id"), "networkmeans", _MEANS)
    in_order = _strongest_pairs(pairs)
    n_passing = np.sum((in_order.p_fwe <= test.alpha) | (in_order.pattern_p_fwe <= test.alpha))
    shown = in_order[: max(n_passing, N_SHOWN)]
    return TestedNetworks(n_tested=len(in_order), strongest=NetworkPair.listed(_shown(shown)))


def stage_overall(products: StagedOutputs, wholes: list[Whole]) -> list[Overall]:
    table = pd.DataFrame(wholes)
    table.insert(2, "p_fwe", holm(table.p.to_numpy()))
    products.table(table, "overall", _OVERALL)
    return Overall.listed(table.dropna(subset="p").to_dict("records"))
