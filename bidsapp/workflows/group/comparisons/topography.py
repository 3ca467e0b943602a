"""Comparing where the parcels of an adapted atlas lie."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.images.grid import LabelTable
from bidsapp.inference.statistics.univariate import N_DRAWS
from bidsapp.inference.topography import Topography, compare_topography
from bidsapp.reports import maps
from bidsapp.reports.views import Picture, View
from bidsapp.results.records.summaries import TestedTopography
from bidsapp.results.records.tables import Exchange
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.comparisons.plan import ComparisonPlan
from bidsapp.workflows.group.comparisons.tables import N_SHOWN, Whole
from bidsapp.workflows.staging.nodes import Nodes

_Z = (
    "How strongly the node's parcel differs with the column: the root of the score test's χ², for "
    "its strongest parcel. It has no sign, and is 0 where hardly anyone differs."
)
_PASSING = "That z where its family-wise p is at most {alpha:g}, and else 0."
_SIDE = "At those nodes, the index of the parcel whose share of the people {} most; else 0."
_EXCHANGES = (
    "The nodes that pass, by the parcel that loses them and the one that gains them with the "
    "difference. effect is the mean rise in the gaining parcel's share of the people. x, y, z and "
    "p_fwe are those of the strongest node."
)
_UNTESTED = "Where the parcels lie was not compared: the participants' hardly differ at any node."


class StagedTopography(NamedTuple):
    summary: TestedTopography
    whole: Whole
    picture: bytes


def _exchange_table(
    found: Topography, passing: np.ndarray, legend: LabelTable, contrasts: list[str], nodes: Nodes
) -> pd.DataFrame:
    names = np.array(legend.names, object)
    by_node = pd.DataFrame(
        {
            "loses": names[found.loses],
            "gains": names[found.gains],
            "difference": np.array(contrasts, object)[found.contrast],
            "n_nodes": 1,
            **nodes.extents.by_unit,
            **dict(zip("xyz", nodes.geometry.positions.T, strict=True)),
            "effect": found.effect,
            "p_fwe": found.p_fwe,
        }
    )
    strongest_first = passing[np.argsort(-found.z[passing], kind="stable")]
    grouped = by_node.iloc[strongest_first].groupby(["loses", "gains", "difference"])
    table = grouped[["n_nodes", *nodes.extents.by_unit]].sum(min_count=1)
    table = table.join(grouped[["x", "y", "z"]].first())
    table = table.join(grouped.effect.mean()).join(grouped.p_fwe.min())
    return table.sort_values("n_nodes", ascending=False, kind="stable").reset_index()


def stage_topography(
    products: StagedOutputs, plan: ComparisonPlan, nodes: Nodes, views: list[View], work: Workspace
) -> StagedTopography | None:
    question, alpha = plan.inquiry.question, work.config.glm.alpha
    with work.step("comparing where the parcels lie"):
        legend = plan.cohort.legend()
        labels = plan.cohort.labels(legend, nodes.sites).T
        found = compare_topography(labels, question, N_DRAWS, work.config.model.seed)
    if found is None:
        work.notes.append(_UNTESTED)
        return None

    passes = found.p_fwe <= alpha
    layers = {
        "z": (found.z, _Z),
        "zfwe": (found.z * passes, _PASSING.format(alpha=alpha)),
        "loses": (legend.indices[found.loses] * passes, _SIDE.format("falls")),
        "gains": (legend.indices[found.gains] * passes, _SIDE.format("rises")),
    }
    for stat, (values, words) in layers.items():
        described = {"Topography": {stat: words}}
        products.maps(values.astype(np.float32), stat, None, described, desc="topography")
    table = _exchange_table(found, np.flatnonzero(passes), legend, question.contrasts, nodes)
    products.table(table, "topography", _EXCHANGES)

    summary = TestedTopography(
        n_tested=int(np.isfinite(found.p_fwe).sum()),
        n_significant=int(passes.sum()),
        n_exchanges=len(table),
        largest=Exchange.listed(table[:N_SHOWN].to_dict("records")),
    )
    overall = found.overall
    whole = Whole("topography", overall.p[0], overall.z[0], overall.n_measures[0])
    picture = Picture.of(views, [int(np.argmax(found.z))])
    return StagedTopography(summary, whole, maps.topography(picture, found.z, passes))
