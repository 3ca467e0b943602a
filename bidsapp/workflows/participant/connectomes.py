"""A participant's connectome, and how well it and the parcels' sizes repeat."""

from collections.abc import Mapping

import numpy as np

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.correlations import MOST_PARCELS_IN_A_MATRIX
from bidsapp.evaluation.retest import correlation_over
from bidsapp.models.result import Parcellation
from bidsapp.results.records.summaries import Halves
from bidsapp.results.records.tables import Retest
from bidsapp.workflows.participant.halves import Split
from bidsapp.workflows.staging.nodes import Nodes

_CONNECTOME = (
    "Correlations between parcels, with the runs pooled; rows are in column order. Under an atlas, "
    "the file without desc and that with desc-atlas both keep to its unchanged boundaries. With "
    "desc-individual, each parcel is the nodes that are surely in it in this participant."
)
_HALVES = "The connectome of the first half above the diagonal, and of the second below it."
_RETEST = (
    "Correlations between the halves: over edges, over the parcels' sizes, and over their log "
    "ratios to the atlas's sizes. size_difference is the median relative difference of the halves. "
    "An adapted atlas's row has the edges of desc-individual."
)


def connectomes_of(fit: Parcellation, n_parcels: int) -> dict[str, np.ndarray]:
    """Return them by their kind in the record, with NaN for last parcels that have no nodes."""
    if n_parcels > MOST_PARCELS_IN_A_MATRIX:
        return {}
    matrices = {"own": fit.connectome, "atlas": fit.atlas_connectome}
    if fit.settings.get("adapt"):
        matrices["individual"] = fit.individual_connectome
    return {
        kind: np.pad(matrix, (0, n_parcels - len(matrix)), constant_values=np.nan)
        for kind, matrix in matrices.items()
        if matrix is not None
    }


def stage_connectomes(
    products: StagedOutputs,
    matrices: Mapping[str, np.ndarray],
    names: list[str],
    stat: str = "connectome",
    description: str = _CONNECTOME,
) -> dict[str, str]:
    files = {}
    for kind, matrix in matrices.items():
        desc = None if kind == "own" else kind
        files[kind] = products.matrix(matrix, names, stat, description, extra={"desc": desc})
    return files


def _size_retest(shares: np.ndarray, given: np.ndarray) -> dict[str, float]:
    """Compare 2 × parcels shares with each other, and with the atlas's `given` ones."""
    present = (shares > 0).all(axis=0) & (given > 0)
    sizes = shares[:, present]
    return {
        "sizes": correlation_over(*sizes),
        "size_changes": correlation_over(*np.log(sizes / given[present])),
        "size_difference": float(np.median(np.ptp(sizes, axis=0) / sizes.mean(axis=0))),
    }


def stage_retest(
    products: StagedOutputs, split: Split, atlas: Atlas, nodes: Nodes
) -> tuple[list[Retest], Halves]:
    """Stage each half's parcels and connectomes under an atlas, and how well they agree."""
    n_parcels = len(atlas.names)
    first, second = (connectomes_of(fit, n_parcels) for fit in split.fits)
    shares = np.array([nodes.extents.columns(one, n_parcels)["share"] for one in split.labels])
    given = nodes.extents.columns(atlas.rows[nodes.sites], n_parcels)["share"]
    above = np.triu(np.ones((n_parcels, n_parcels), bool), 1)
    rows = []
    for name, kind, of_halves in (
        (products.entities["seg"], "individual" if "individual" in first else "own", shares),
        ("atlas", "atlas", np.array([given, given])),
    ):
        edges = correlation_over(first[kind][above], second[kind][above])
        rows.append({"parcellation": name, "edges": edges, **_size_retest(of_halves, given)})
    products.table(rows, "retest", _RETEST)
    matrices = {kind: np.where(above, first[kind], second[kind]) for kind in first}
    files = stage_connectomes(products, matrices, atlas.names, "halves", _HALVES)
    labels = np.column_stack(split.labels).astype(np.int32) + 1
    parcels = products.maps(labels, "halves", "Each half's parcels, as rows of the table from 1.")
    return Retest.listed(rows), Halves(parcels=parcels, shares=shares.tolist(), **files)
