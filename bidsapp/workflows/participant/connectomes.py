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
    """Return a fit's connectomes, each `n_parcels` × `n_parcels`, by their key in the record.

    `own` is the recommended one. An atlas adds `atlas`, and an adapted atlas `individual`.
    """
    if n_parcels > MOST_PARCELS_IN_A_MATRIX:
        return {}
    matrices = {"own": fit.connectome, "atlas": fit.atlas_connectome}
    if fit.settings.get("adapt"):
        matrices["individual"] = fit.individual_connectome
    padded = {}
    for kind, matrix in matrices.items():
        if matrix is not None:
            # The fit knows nothing of an atlas's last parcels if they have no nodes.
            n_absent = n_parcels - len(matrix)
            padded[kind] = np.pad(matrix, (0, n_absent), constant_values=np.nan)
    return padded


def stage_connectomes(
    products: StagedOutputs,
    matrices: Mapping[str, np.ndarray],
    names: list[str],
    stat: str = "connectome",
    description: str = _CONNECTOME,
) -> dict[str, str]:
    """Stage `matrices` of the parcels `names`, and return their files under the same keys."""
    files = {}
    for kind, matrix in matrices.items():
        desc = None if kind == "own" else kind
        files[kind] = products.matrix(matrix, names, stat, description, extra={"desc": desc})
    return files


def _size_retest(shares: np.ndarray, atlas_shares: np.ndarray) -> dict[str, float]:
    """Compare the halves' sizes, as shares of the whole.

    `shares` is 2 × parcels, and `atlas_shares` has the atlas's own size of each parcel.
    """
    present = (shares > 0).all(axis=0) & (atlas_shares > 0)
    sizes = shares[:, present]
    log_ratios = np.log(sizes / atlas_shares[present])
    relative_differences = np.ptp(sizes, axis=0) / sizes.mean(axis=0)
    return {
        "sizes": correlation_over(sizes[0], sizes[1]),
        "size_changes": correlation_over(log_ratios[0], log_ratios[1]),
        "size_difference": float(np.median(relative_differences)),
    }


def stage_retest(
    products: StagedOutputs, split: Split, atlas: Atlas, nodes: Nodes
) -> tuple[list[Retest], Halves]:
    """Stage each half's parcels and connectomes under an atlas, and how well they agree.

    Returns the rows of the table, for the fitted parcels and for the unchanged atlas, and what
    the record keeps of the halves.
    """
    n_parcels = len(atlas.names)
    first = connectomes_of(split.fits[0], n_parcels)
    second = connectomes_of(split.fits[1], n_parcels)
    above_diagonal = np.triu(np.ones((n_parcels, n_parcels), bool), 1)

    def shares_of(labels: np.ndarray) -> np.ndarray:
        return nodes.extents.columns(labels, n_parcels)["share"]

    shares = np.array([shares_of(labels) for labels in split.labels])
    atlas_shares = shares_of(atlas.rows[nodes.sites])

    def retest_row(name: str | None, kind: str, half_shares: np.ndarray) -> dict[str, object]:
        edges = correlation_over(first[kind][above_diagonal], second[kind][above_diagonal])
        return {"parcellation": name, "edges": edges, **_size_retest(half_shares, atlas_shares)}

    fitted_kind = "individual" if "individual" in first else "own"
    rows = [
        retest_row(products.entities["seg"], fitted_kind, shares),
        retest_row("atlas", "atlas", np.array([atlas_shares, atlas_shares])),
    ]
    products.table(rows, "retest", _RETEST)

    matrices = {kind: np.where(above_diagonal, first[kind], second[kind]) for kind in first}
    files = stage_connectomes(products, matrices, atlas.names, stat="halves", description=_HALVES)
    labels = np.column_stack(split.labels).astype(np.int32) + 1
    parcels = products.maps(labels, "halves", "Each half's parcels, as rows of the table from 1.")
    return Retest.listed(rows), Halves(parcels=parcels, shares=shares.tolist(), **files)
