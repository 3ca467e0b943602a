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
from bidsapp.workflows.group.comparisons.tables import N_SHOWN, OverallTest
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
    overall_test: OverallTest
    picture: bytes


def _stage_images(
    products: StagedOutputs,
    topography: Topography,
    passes: np.ndarray,
    legend: LabelTable,
    alpha: float,
) -> None:
    """Stage z everywhere, and the other maps at the nodes that `passes` (n_nodes,) flags."""
    images = {
        "z": (topography.z, _Z),
        "zfwe": (topography.z * passes, _PASSING.format(alpha=alpha)),
        "loses": (legend.indices[topography.loses] * passes, _SIDE.format("falls")),
        "gains": (legend.indices[topography.gains] * passes, _SIDE.format("rises")),
    }
    for stat, (values, description) in images.items():
        metadata = {"Topography": {stat: description}}
        products.maps(values.astype(np.float32), stat, None, metadata, desc="topography")


def _exchange_table(
    topography: Topography,
    passes: np.ndarray,
    legend: LabelTable,
    contrasts: list[str],
    nodes: Nodes,
) -> pd.DataFrame:
    """Sum up the nodes that `passes` (n_nodes,) flags, by the parcels that lose and gain them."""
    names = np.array(legend.names, object)
    x, y, z = nodes.geometry.positions.T
    by_node = pd.DataFrame(
        {
            "loses": names[topography.loses],
            "gains": names[topography.gains],
            "difference": np.array(contrasts, object)[topography.contrast],
            "n_nodes": 1,
            **nodes.extents.by_unit,
            "x": x,
            "y": y,
            "z": z,
            "effect": topography.effect,
            "p_fwe": topography.p_fwe,
        }
    )
    passing = np.flatnonzero(passes)
    strongest_first = passing[np.argsort(-topography.z[passing], kind="stable")]
    exchanges = by_node.iloc[strongest_first].groupby(["loses", "gains", "difference"])
    table = exchanges[["n_nodes", *nodes.extents.by_unit]].sum(min_count=1)
    table = table.join(exchanges[["x", "y", "z"]].first())
    table = table.join(exchanges.effect.mean())
    table = table.join(exchanges.p_fwe.min())
    return table.sort_values("n_nodes", ascending=False, kind="stable").reset_index()


def stage_topography(
    products: StagedOutputs, plan: ComparisonPlan, nodes: Nodes, views: list[View], work: Workspace
) -> StagedTopography | None:
    """Test at each of the `nodes` whether its parcel differs, and stage the maps and the table.

    If no node can be tested, that is noted and None is returned.
    """
    question = plan.study_question.question
    alpha = work.config.glm.alpha
    with work.step("comparing where the parcels lie"):
        legend = plan.cohort.legend()
        labels = plan.cohort.labels(legend, nodes.sites).T
        topography = compare_topography(labels, question, N_DRAWS, work.config.model.seed)
    if topography is None:
        work.notes.append(_UNTESTED)
        return None

    passes = topography.p_fwe <= alpha
    _stage_images(products, topography, passes, legend, alpha)
    table = _exchange_table(topography, passes, legend, question.contrasts, nodes)
    products.table(table, "topography", _EXCHANGES)

    summary = TestedTopography(
        n_tested=int(np.isfinite(topography.p_fwe).sum()),
        n_significant=int(passes.sum()),
        n_exchanges=len(table),
        largest=Exchange.listed(table[:N_SHOWN].to_dict("records")),
    )
    overall = topography.overall
    overall_test = OverallTest(
        measure="topography", p=overall.p[0], z=overall.z[0], n_values=overall.n_measures[0]
    )
    peak = int(np.argmax(topography.z))
    picture = maps.topography(Picture.of(views, [peak]), topography.z, passes)
    return StagedTopography(summary=summary, overall_test=overall_test, picture=picture)
