"""How large the participants' own parcels and networks are, and how well that repeats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.evaluation.retest import Moments
from bidsapp.reports.figures import MOST_NAMED
from bidsapp.results.cohort import Cohort
from bidsapp.results.records.tables import NO_NETWORK, GroupSize
from bidsapp.workflows.group.statistics.reliability import FEWEST_FOR_ICC

# By the column of a dseg's table: the end of the `stat`, and what the values are.
_UNITS = {
    "share": ("shares", "share of each participant's parcels, by area or volume"),
    "area_mm2": ("areas", "area in each participant, in mm²"),
    "volume_mm3": ("volumes", "volume in each participant, in mm³"),
}
_SUMMARY = (
    "The mean and SD over participants of each one's own sizes, and the ICC(2,1) of their shares "
    "between halves, with its 95% interval."
)


class Sizes(NamedTuple):
    """The summary of the participants' sizes.

    Attributes
    ----------
    by_parcel
        Columns for the group's dseg, with a row for each parcel's name.
    listed
        The page's rows: the networks if there are any, else the parcels; none if they are many.
    """

    by_parcel: pd.DataFrame
    listed: list[GroupSize]


def _by_unit(cohort: Cohort) -> dict[str, pd.DataFrame]:
    """Return people × parcels in each unit that everyone was measured in."""
    names = cohort.parcel_names
    people = [result.participant_id for result in cohort.results]
    shares = [result.shares() for result in cohort.results]
    sizes = {"share": pd.DataFrame(shares, index=people, columns=names)}
    tables = [result.parcel_table().set_index("name").reindex(names) for result in cohort.results]
    for unit in ("area_mm2", "volume_mm3"):
        if all(unit in table and table[unit].sum() > 0 for table in tables):
            rows = [table[unit].where(table.n_nodes > 0).to_numpy() for table in tables]
            sizes[unit] = pd.DataFrame(rows, index=people, columns=names)
    return sizes


def _summed(sizes: pd.DataFrame, groups: Sequence[str]) -> pd.DataFrame:
    """Add up the columns of `sizes` (rows × parcels) that have the same name in `groups`."""
    grouped = sizes.T.groupby(np.array(groups, object), sort=False)
    return grouped.sum(min_count=1).T


def _icc_columns(cohort: Cohort, groups: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the ICC between halves of each group's size, if the boundaries were adapted."""
    all_halves = [result.summary.halves for result in cohort.results if result.summary.halves]
    if len(all_halves) < FEWEST_FOR_ICC or not cohort.first.settings.adapts:
        return {}
    moments = Moments()
    for halves in all_halves:
        shares = _summed(pd.DataFrame(halves.shares), groups)
        first, second = shares.where(shares > 0).to_numpy()
        moments.add(first, second)
    low, high = moments.icc_interval()
    return {"size_icc": moments.icc(), "size_icc_low": low, "size_icc_high": high}


def _stage_level(
    products: StagedOutputs,
    cohort: Cohort,
    sizes: dict[str, pd.DataFrame],
    noun: str,
    groups: Sequence[str],
) -> pd.DataFrame:
    """Stage the sizes of parcels or of networks, as `noun` says, and return their summary.

    `sizes` are those of `_by_unit`. `groups` names, for each parcel, what it counts towards: itself
    or its network.
    """
    columns = {}
    for unit, by_parcel in sizes.items():
        plural, description = _UNITS[unit]
        table = _summed(by_parcel, groups)
        with_people = table.reset_index(names="participant_id", allow_duplicates=True)
        products.table(with_people, f"{noun}{plural}", f"Each {noun}'s {description}.")
        columns[unit] = table.mean()
        columns[f"{unit}_sd"] = table.std()
    summary = pd.DataFrame(columns).assign(**_icc_columns(cohort, groups))
    products.table(summary.reset_index(names="name"), f"{noun}sizesummary", _SUMMARY)
    return summary


def stage_sizes(products: StagedOutputs, cohort: Cohort, networks: Sequence[str | None]) -> Sizes:
    """Stage the sizes of a shared atlas's parcels and, if they have any, of their `networks`."""
    sizes = _by_unit(cohort)
    by_parcel = _stage_level(products, cohort, sizes, "parcel", cohort.parcel_names)
    shown = by_parcel
    if any(networks):
        groups = [network or NO_NETWORK for network in networks]
        shown = _stage_level(products, cohort, sizes, "network", groups)
    rows = shown.dropna(subset="share").reset_index(names="name").to_dict("records")
    listed = []
    if len(rows) <= MOST_NAMED:
        listed = GroupSize.listed(rows)
    means = by_parcel.rename(columns={unit: f"{unit}_mean" for unit in sizes})
    return Sizes(by_parcel=means, listed=listed)
