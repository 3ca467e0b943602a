"""Staging a parcellation and its by-products, the same way at both levels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.dataset import SOFTWARE
from bidsapp.bids.outputs.products import Products
from bidsapp.bids.spaces import Space
from bidsapp.evaluation.agreement import node_agreement
from bidsapp.evaluation.convergence import convergence
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels, parcel_means
from bidsapp.images.colours import as_hex, parcel_colours
from bidsapp.images.extents import Extents
from bidsapp.images.grid import Grid, LabelTable
from bidsapp.images.meshes import mesh_sources, position_spaces
from bidsapp.images.structures import Vertices, Voxels
from bidsapp.models.result import Parcellation
from bidsapp.reports.figures import MOST_NAMED
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.notes import merged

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
    "area_mm2": "Area of the parcel's vertices, on the surfaces under MeasuredOn.",
    "volume_mm3": "Volume of the parcel's voxels, in the space of the data.",
    "share": "The parcel's share of all parcels. A mean vertex counts as much as a voxel.",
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
    return LabelTable(
        indices, [f"parcel{index:03d}" for index in indices], parcel_colours(graph, labels)
    )


def stage_parcels(
    products: Products,
    labels: np.ndarray,
    stability: np.ndarray,
    legend: LabelTable,
    extents: Extents,
    networks: dict[str, Any],
    columns: dict[str, np.ndarray] | None = None,
) -> dict[str, Any]:
    """Stage the dseg, its table and the stability map, and return what the summary says of them."""
    n_parcels = len(legend.indices)
    per_node = np.column_stack([stability, products.grid.positions(products.sites)])
    means = parcel_means(per_node, labels, n_parcels)
    sizes = np.bincount(labels, minlength=n_parcels)
    table = pd.DataFrame(
        {
            "index": legend.indices,
            "name": legend.names,
            "color": as_hex(legend.colours),
            "n_nodes": sizes,
        }
        | dict(zip(("stability", "x", "y", "z"), means.T, strict=True))
        | (columns or {})
        | extents.columns(labels, n_parcels)
        | networks
    )
    # Columns keep the places that they had in earlier releases.
    table = table[sorted(table, key=lambda name: name == "size_icc")]
    described = {name: {"Description": _COLUMNS[name]} for name in table if name in _COLUMNS}
    surfaces = {"MeasuredOn": [path.name for path in extents.meshes]} if extents.meshes else {}
    paths = products.segmentation(labels, legend, table, described | surfaces)
    sized = table[sizes > 0].groupby("network" if networks else "name", sort=False, dropna=False)
    totals = sized[[*extents.by_unit, "share"]].sum(min_count=1).rename_axis("name").reset_index()
    products.probabilities(stability, "stability", _STABILITY)
    return {
        "kind": products.grid.kind,
        "dseg": paths,
        "n_nodes": len(labels),
        "n_parcels": int(np.count_nonzero(sizes)),
        "sizes": np.percentile(sizes[sizes > 0], [0, 50, 100]),
        "stability": float(stability.mean()),
        "networks": totals.to_dict("records") if len(totals) <= MOST_NAMED else [],
    }


def stage_evaluation(
    products: Products, rows: list[dict], half_labels: Sequence[np.ndarray]
) -> np.ndarray:
    """Stage the held-out scores, and stage and return the halves' agreement at each node."""
    table = pd.DataFrame(rows)
    # Columns keep the places that they had in earlier releases.
    columns = sorted(table, key=lambda name: name.startswith("local"))
    products.table(table[columns], "evaluation", _EVALUATION)
    agreement = node_agreement(*half_labels)
    products.probabilities(agreement, "agreement", _AGREEMENT)
    return agreement


def stage_diagnostics(
    products: Products, fit: Parcellation, names: Sequence[str]
) -> dict[str, Any]:
    """Stage what a method says of its own fit."""
    rows = convergence(fit)
    if rows:
        chain, sweep = np.indices(fit.traces["n_parcels"].shape).reshape(2, -1) + 1
        columns = {name: trace.ravel() for name, trace in fit.traces.items()}
        products.table(
            {"chain": chain, "sweep": sweep, **columns}, "trace", "The chains, sweep by sweep."
        )
        products.table(rows, "convergence", _CONVERGENCE)
    for name, values in fit.node_maps.items():
        stage_map = products.probabilities if name == "confidence" else products.maps
        stage_map(values.astype(np.float32), name, _NODE_MAPS[name])
    if fit.connectivity is not None:
        description = "Mean correlation between the nodes of each pair of parcels."
        stage_matrix(products, fit.connectivity, names, "blockmean", description)
    for name, columns in fit.tables.items():
        products.table(columns, name, f"A diagnostic of {fit.settings['method']}; see the manual.")
    # JSON has no infinity.
    shown = [
        {key: 999.0 if value == np.inf else value for key, value in row.items()} for row in rows
    ]
    return {"convergence": shown, "fitted": fit.settings["fitted"], "n_samples": len(fit.samples)}


def stage_matrix(
    products: Products,
    matrix: np.ndarray,
    names: Sequence[str],
    stat: str,
    description: str,
    **more: Any,
) -> Path:
    return products.table(
        pd.DataFrame(matrix, columns=list(names)), stat, description, "relmat", **more
    )


def common_metadata(job: Job, space: Space, grid: Grid) -> dict[str, Any]:
    """Return what every sidecar of a result holds: enough to repeat the run."""
    uris = list(job.inputs)
    metadata: dict[str, Any] = {
        "Sources": [uri for uri in uris if uri.startswith("bids:")],
        "OtherInputs": [uri for uri in uris if not uri.startswith("bids:")],
        "Software": SOFTWARE,
        "Settings": job.settings(),
        "Notes": merged(job.notes),
    }
    voxels = next((part for part in grid.structures if isinstance(part, Voxels)), None)
    vertices = next((part for part in grid.structures if isinstance(part, Vertices)), None)
    if space.res:
        sizes = np.linalg.norm(voxels.affine[:3, :3], axis=0) if voxels else []
        metadata["Resolution"] = (
            " x ".join(f"{size:.4g}" for size in sizes) + " mm" if voxels else space.res
        )
    if space.den:
        metadata["Density"] = (
            f"{vertices.n_vertices} vertices per hemisphere" if vertices else space.den
        )
    if vertices:
        metadata["PositionSpace"] = sorted(map(str, position_spaces(grid)))
        metadata["Meshes"] = [path.name for path in mesh_sources(grid)]
    if not space.is_standard:
        metadata["SpatialReference"] = job.uri(grid.paths[0]) if space.name else "orig"
    return metadata
