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

# JSON has no infinity, so a record gives this R-hat to chains that are stuck at different values.
_FROZEN_APART = 999.0

# What the sidecars say of each file, and of each column of the dseg's table.
_STABILITY = (
    "How often a node is with the rest of its parcel, over the samples: agreement between chains, "
    "or in a consensus between participants. Chains agree as well on noise as on a brain, so it "
    "says nothing of whether a second scan would give the same parcels; see agreement."
)
_AGREEMENT = "Dice of the node's parcel in one half of the data with its parcel in the other."
_EVALUATION = (
    "Parcels learned on one half of the data and scored on the other, both ways round, and the "
    "agreement of the two halves. The baselines have the same numbers of parcels. local_dcbc "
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
    "x": "Mean x of the parcel's nodes, in mm.",
    "y": "Mean y of the parcel's nodes, in mm.",
    "z": "Mean z of the parcel's nodes, in mm.",
    "consistency": "Mean Dice with the best-matching parcel of each sample.",
    "between_participant_correlation": "Mean correlation of the parcel's time course over pairs.",
    "variability": "Mean share of pairs of participants who differ on a node's parcel.",
    "size_icc": "ICC(2,1) of the parcel's share between the participants' halves.",
    "size_icc_low": "The lower bound of its 95% interval.",
    "size_icc_high": "The upper bound of its 95% interval.",
    "area_mm2": "Area of the parcel's vertices in this image, on the surfaces under MeasuredOn.",
    "volume_mm3": "Volume of the parcel's voxels in this image, in the space of the data.",
    "share": "Its share of this image's parcels. A mean vertex counts as much as a voxel.",
    "area_mm2_mean": "The mean over participants of their own area_mm2.",
    "area_mm2_sd": "The SD over participants of their own area_mm2.",
    "volume_mm3_mean": "The mean over participants of their own volume_mm3.",
    "volume_mm3_sd": "The SD over participants of their own volume_mm3.",
    "share_mean": "The mean over participants of their own share.",
    "share_sd": "The SD over participants of their own share.",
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
    """Number and name the parcels of (n_nodes,) `labels`, and colour them by their `graph`."""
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
    legend
        Each parcel's index in the dseg, name and colour.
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
        """Give parcels their names and networks.

        Parameters
        ----------
        nodes
            Those that the labels are of.
        labels, stability : (n_nodes,) arrays
            Each node's parcel from 0, and how well the samples agree on it.
        legend
            That of an atlas. Without one, the parcels are numbered.
        networks
            Each parcel's network in that atlas. The regions of --name-by go before these.
        """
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
        """Return each parcel's network, or None if the parcels have none."""
        if "network" not in self.regions:
            return None
        return self.regions.network.tolist()

    @property
    def names_by_node(self) -> np.ndarray:
        """Return the (n_nodes,) names of the nodes' parcels."""
        return np.array(self.names)[self.labels]


def _in_released_order(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the columns in the places that they had in earlier releases.

    Those over participants go last, and `size_icc` is the first of them.
    """
    last = list(table.filter(regex="^size_icc|_(mean|sd)$").columns)
    others = [name for name in table if name not in last]
    if "size_icc" in last:
        last.remove("size_icc")
        last.insert(0, "size_icc")
    return table[others + last]


def _parcel_table(
    nodes: Nodes, parcels: NamedParcels, columns: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Return the dseg's table, with further (n_parcels,) `columns`."""
    labels = parcels.labels
    n_parcels = len(parcels.names)
    per_node = np.column_stack([parcels.stability, nodes.geometry.positions])
    stability, x, y, z = parcel_means(per_node, labels, n_parcels).T
    table = pd.DataFrame(
        {
            "index": parcels.legend.indices,
            "name": parcels.legend.names,
            "color": as_hex(parcels.legend.colours),
            "n_nodes": np.bincount(labels, minlength=n_parcels),
            "stability": stability,
            "x": x,
            "y": y,
            "z": z,
            **columns,
            **nodes.extents.columns(labels, n_parcels),
            **parcels.regions,
        }
    )
    return _in_released_order(table)


def _sizes_to_list(table: pd.DataFrame, units: Sequence[str]) -> list[tables.Size]:
    """Add up the parcels' sizes by network, if they have any. Too many to name give no rows."""
    key = "network" if "network" in table else "name"
    with_nodes = table[table.n_nodes > 0]
    grouped = with_nodes.groupby(key, sort=False, dropna=False)
    # With `min_count`, areas that could not be measured add up to NaN and not to 0.
    totals = grouped[[*units, "share"]].sum(min_count=1)
    if len(totals) > MOST_NAMED:
        return []
    rows = totals.rename_axis("name").reset_index().to_dict("records")
    return tables.Size.listed(rows)


def stage_parcels(
    products: StagedOutputs,
    nodes: Nodes,
    parcels: NamedParcels,
    columns: Mapping[str, np.ndarray] | None = None,
) -> summaries.Parcels:
    """Stage the dseg, its table and the stability map, and return their part of the summary.

    Parameters
    ----------
    products
        Stages the result's files.
    nodes, parcels
        Those of the result.
    columns : dict of (n_parcels,) arrays
        Further columns of the table.
    """
    table = _parcel_table(nodes, parcels, columns or {})
    metadata: dict[str, object] = {}
    for name in table:
        if name in _COLUMNS:
            metadata[name] = {"Description": _COLUMNS[name]}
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
    """Stage a `fit`'s samples as one image with labels from 1, and return its files."""
    samples = (fit.samples.T + 1).astype(np.int32)
    return products.maps(samples, "ensemble", "Posterior samples of the parcels.")


def stage_scores(products: StagedOutputs, scores: pd.DataFrame) -> list[tables.Score]:
    """Stage the `scores` that `compare_halves` returns, and return them as rows of a record."""
    # Columns keep the places that they had in earlier releases.
    local = [name for name in scores if name.startswith("local")]
    others = [name for name in scores if name not in local]
    products.table(scores[others + local], "evaluation", _EVALUATION)
    return tables.Score.listed(scores.to_dict("records"))


def stage_agreement(products: StagedOutputs, half_labels: Sequence[np.ndarray]) -> np.ndarray:
    """Stage and return the (n_nodes,) Dice of each node's parcels in the two `half_labels`."""
    agreement = node_agreement(*half_labels)
    products.probabilities(agreement, "agreement", _AGREEMENT)
    return agreement


def _trace_columns(traces: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Lay out (n_chains, n_sweeps) traces as a row for each chain and sweep, both from 1."""
    chains, sweeps = np.indices(traces["n_parcels"].shape) + 1
    columns = {"chain": chains.ravel(), "sweep": sweeps.ravel()}
    for name, trace in traces.items():
        columns[name] = trace.ravel()
    return columns


def stage_fit(products: StagedOutputs, fit: Parcellation, names: Sequence[str]) -> summaries.Fit:
    """Stage what a method says of its own fit, and return that part of the summary.

    Parameters
    ----------
    products
        Stages the result's files.
    fit
        Its traces, node maps, connectivity and tables are staged, as far as it has them.
    names
        Those of its parcels.
    """
    convergence_rows = convergence(fit)
    if convergence_rows:
        products.table(_trace_columns(fit.traces), "trace", "The chains, sweep by sweep.")
        products.table(convergence_rows, "convergence", _CONVERGENCE)
    for name, values in fit.node_maps.items():
        if name == "confidence":
            products.probabilities(values.astype(np.float32), name, _NODE_MAPS[name])
        else:
            products.maps(values.astype(np.float32), name, _NODE_MAPS[name])
    if fit.connectivity is not None:
        description = "Mean correlation between the nodes of each pair of parcels."
        products.matrix(fit.connectivity, names, "blockmean", description)
    for name, columns in fit.tables.items():
        products.table(columns, name, f"A diagnostic of {fit.settings['method']}; see the manual.")
    finite = pd.DataFrame(convergence_rows).replace(np.inf, _FROZEN_APART)
    return summaries.Fit(
        n_samples=len(fit.samples),
        convergence=tables.Convergence.listed(finite.to_dict("records")),
        fitted=as_json(fit.settings["fitted"]),
    )
