"""Staging a parcellation and its by-products, the same way at both levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.bids.outputs.writing import as_json
from bidsapp.evaluation.agreement import node_agreement
from bidsapp.evaluation.convergence import convergence
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels, parcel_means
from bidsapp.images.colours import as_hex, parcel_colours
from bidsapp.images.grid import LabelTable
from bidsapp.models.result import Parcellation
from bidsapp.reports.figures import MOST_NAMED
from bidsapp.results.records import summaries, tables
from bidsapp.workflows.staging.nodes import Nodes

# JSON has no infinity, so a record gives this R-hat to chains that are frozen apart.
_FROZEN_APART = 999.0
_STABILITY = (
    "How often a node is with the rest of its parcel, over the samples: agreement between chains, "
    "or in a consensus between participants. Chains agree as well on noise as on a brain, so it "
    "says nothing of whether a second scan would give the same parcels; see agreement."
)
_AGREEMENT = "Dice of the node's parcel in one half of the data with its parcel in the other."
_EVALUATION = (
    "Parcels learned on one half of the data and scored on the other, both ways round, and the "
    "agreement of the two halves. The yardsticks have the same numbers of parcels. local_dcbc "
    "compares each node only with itself. _lead is the result's score less the row's; _low and "
    "_high bound 95% intervals."
)
_CONVERGENCE = (
    "Split R-hat, and the AMI of the chains' last samples. rise_per_node is the log posterior's "
    "rise per sweep over the last sweeps; converged says that it is within chance, and settled "
    "that it is too small to matter. Neither says that the chains agree."
)
_COLUMNS = {
    "n_nodes": "Voxels or vertices in the parcel.",
    "stability": "Mean agreement between samples at the parcel's nodes; it is no retest measure.",
    **{axis: f"Mean {axis} of the parcel's nodes, in mm." for axis in "xyz"},
    "consistency": "Mean Dice with the best-matching parcel of each sample.",
    "between_participant_correlation": "Mean correlation of the parcel's time course over pairs.",
    "variability": "Mean share of pairs of participants who differ on a node's parcel.",
    "size_icc": "ICC(2,1) of the parcel's share between the participants' halves.",
    "size_icc_low": "The lower bound of its 95% interval.",
    "size_icc_high": "The upper bound of its 95% interval.",
    "area_mm2": "Area of the parcel's vertices in this image, on the surfaces under MeasuredOn.",
    "volume_mm3": "Volume of the parcel's voxels in this image, in the space of the data.",
    "share": "Its share of this image's parcels. A mean vertex counts as much as a voxel.",
    **{
        f"{unit}_{statistic}": f"The {words} over participants of their own {unit}."
        for unit in ("area_mm2", "volume_mm3", "share")
        for statistic, words in (("mean", "mean"), ("sd", "SD"))
    },
    "network": "The region of --name-by that it overlaps most, or else its network in the atlas.",
    "network_share": "The share of the parcel that lies in that region.",
    "task_rank": "Rank by the product of consistency and between-participant correlation.",
}
_NODE_MAPS = {
    "confidence": "Probability that the node's label is right.",
    "signal": "Each node's scaling of its parcel's time course, averaged over runs.",
    "noise": "Each node's noise SD, averaged over runs.",
}


def new_legend(graph: Graph, labels: np.ndarray) -> LabelTable:
    indices = np.arange(1, count_parcels(labels) + 1)
    names = [f"parcel{index:03d}" for index in indices]
    return LabelTable(indices, names, parcel_colours(graph, labels))


@dataclass(frozen=True)
class NamedParcels:
    """Parcels as they are published.

    Attributes
    ----------
    labels, stability : (n_nodes,) arrays
        Each node's row of `legend`, and how well the samples agree on it.
    regions
        A row for each parcel with its `network` and maybe `network_share`, or no columns.
    """

    labels: np.ndarray
    stability: np.ndarray
    legend: LabelTable
    regions: pd.DataFrame

    @classmethod
    def of(
        cls,
        nodes: Nodes,
        labels: np.ndarray,
        stability: np.ndarray,
        legend: LabelTable | None = None,
        networks: Sequence[str | None] = (),
    ) -> "NamedParcels":
        """Number the parcels if they have no `legend`. --name-by goes before their `networks`."""
        legend = legend or new_legend(nodes.graph, labels)
        regions = pd.DataFrame()
        if nodes.naming:
            regions = nodes.naming.columns(labels, len(legend.names))
        elif any(networks):
            regions = pd.DataFrame({"network": networks}, dtype=object)
        return cls(labels, stability, legend, regions)

    @property
    def names(self) -> list[str]:
        return self.legend.names

    @property
    def networks(self) -> list[str | None] | None:
        return self.regions.network.tolist() if "network" in self.regions else None

    @property
    def names_by_node(self) -> np.ndarray:
        return np.array(self.names)[self.labels]


def _parcel_table(
    nodes: Nodes, parcels: NamedParcels, columns: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    labels, legend, n_parcels = parcels.labels, parcels.legend, len(parcels.names)
    per_node = np.column_stack([parcels.stability, nodes.geometry.positions])
    means = parcel_means(per_node, labels, n_parcels)
    table = pd.DataFrame(
        {
            "index": legend.indices,
            "name": legend.names,
            "color": as_hex(legend.colours),
            "n_nodes": np.bincount(labels, minlength=n_parcels),
            **dict(zip(("stability", "x", "y", "z"), means.T, strict=True)),
            **columns,
            **nodes.extents.columns(labels, n_parcels),
            **parcels.regions,
        }
    )
    # Columns keep the places that they had in earlier releases.
    later = table.filter(regex="^size_icc|_(mean|sd)$").columns
    return table[[*table.columns.drop(later), *sorted(later, key=lambda name: name != "size_icc")]]


def _sizes_to_list(table: pd.DataFrame, units: Sequence[str]) -> list[tables.Size]:
    """Add up the parcels' sizes by network, if they have any."""
    key = "network" if "network" in table else "name"
    grouped = table[table.n_nodes > 0].groupby(key, sort=False, dropna=False)
    totals = grouped[[*units, "share"]].sum(min_count=1).rename_axis("name").reset_index()
    return tables.Size.listed(totals.to_dict("records")) if len(totals) <= MOST_NAMED else []


def stage_parcels(
    products: StagedOutputs,
    nodes: Nodes,
    parcels: NamedParcels,
    columns: Mapping[str, np.ndarray] | None = None,
) -> summaries.Parcels:
    """Stage the dseg, its table with any further `columns`, and the stability map."""
    table = _parcel_table(nodes, parcels, columns or {})
    metadata: dict[str, object] = {
        name: {"Description": _COLUMNS[name]} for name in table if name in _COLUMNS
    }
    if nodes.extents.meshes:
        metadata["MeasuredOn"] = [path.name for path in nodes.extents.meshes]
    dseg = products.segmentation(parcels.labels, parcels.legend, table, metadata)
    products.probabilities(parcels.stability, "stability", _STABILITY)
    sizes = table.n_nodes[table.n_nodes > 0]
    return summaries.Parcels(
        kind=nodes.grid.kind,
        dseg=dseg,
        n_nodes=len(parcels.labels),
        n_parcels=len(sizes),
        sizes=np.percentile(sizes, [0, 50, 100]).tolist(),
        stability=float(parcels.stability.mean()),
        networks=_sizes_to_list(table, list(nodes.extents.by_unit)),
    )


def stage_ensemble(products: StagedOutputs, fit: Parcellation) -> list[str]:
    samples = (fit.samples.T + 1).astype(np.int32)
    return products.maps(samples, "ensemble", "Posterior samples of the parcels.")


def stage_scores(products: StagedOutputs, scores: pd.DataFrame) -> list[tables.Score]:
    """Stage the rows of `compare_halves`."""
    # Columns keep the places that they had in earlier releases.
    columns = sorted(scores, key=lambda name: name.startswith("local"))
    products.table(scores[columns], "evaluation", _EVALUATION)
    return tables.Score.listed(scores.to_dict("records"))


def stage_agreement(products: StagedOutputs, half_labels: Sequence[np.ndarray]) -> np.ndarray:
    """Stage and return how well the parcels of two halves agree at each node."""
    agreement = node_agreement(*half_labels)
    products.probabilities(agreement, "agreement", _AGREEMENT)
    return agreement


def stage_fit(products: StagedOutputs, fit: Parcellation, names: Sequence[str]) -> summaries.Fit:
    """Stage what a method says of its own fit."""
    rows = convergence(fit)
    if rows:
        chain, sweep = np.indices(fit.traces["n_parcels"].shape).reshape(2, -1) + 1
        traces = {name: trace.ravel() for name, trace in fit.traces.items()}
        products.table(
            {"chain": chain, "sweep": sweep, **traces}, "trace", "The chains, sweep by sweep."
        )
        products.table(rows, "convergence", _CONVERGENCE)
    for name, values in fit.node_maps.items():
        stage_map = products.probabilities if name == "confidence" else products.maps
        stage_map(values.astype(np.float32), name, _NODE_MAPS[name])
    if fit.connectivity is not None:
        description = "Mean correlation between the nodes of each pair of parcels."
        products.matrix(fit.connectivity, names, "blockmean", description)
    for name, columns in fit.tables.items():
        products.table(columns, name, f"A diagnostic of {fit.settings['method']}; see the manual.")
    finite = pd.DataFrame(rows).replace(np.inf, _FROZEN_APART)
    return summaries.Fit(
        n_samples=len(fit.samples),
        convergence=tables.Convergence.listed(finite.to_dict("records")),
        fitted=as_json(fit.settings["fitted"]),
    )
