"""What a participant takes into a group's study: the connectome, its retest, and task effects."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Products
from bidsapp.evaluation.retest import correlation_over
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.graph.labels import parcel_means
from bidsapp.images.extents import Extents
from bidsapp.models.result import Parcellation
from bidsapp.workflows.participant.halves import Split
from bidsapp.workflows.staging.publish import stage_matrix

_CONNECTOME = (
    "Correlations between parcels, with the runs pooled; rows are in column order. With "
    "desc-atlas, within the atlas's unchanged boundaries. Without it, the one that we recommend: "
    "it follows an adapted atlas's own boundaries by the share Fitted.connectome_weight."
)
_HALVES = "The connectome of the first half above the diagonal, and of the second below it."
_RETEST = (
    "Correlations between the halves: over edges, over the parcels' sizes, and over their log "
    "ratios to the atlas's sizes. size_difference is the median relative difference of the halves."
)
_EFFECTS = (
    "Mean unsmoothed effect in each parcel, in SDs of the cleaned signal and in percent. Where "
    "parcels is 'other half', each half's effects were averaged in the parcels of the other. "
    "atlas_effect and atlas_percent are within the unchanged boundaries."
)


def connectomes_of(fit: Parcellation, n_parcels: int) -> dict[str, np.ndarray]:
    """Return the `own` one and any of the `atlas`, with NaN for last parcels that have no nodes."""
    return {
        kind: np.pad(matrix, (0, n_parcels - len(matrix)), constant_values=np.nan)
        for kind, matrix in (("own", fit.connectome), ("atlas", fit.atlas_connectome))
        if matrix is not None
    }


def _stage_kinds(
    products: Products, matrices: dict[str, np.ndarray], names: list[str], stat: str, words: str
) -> dict[str, Path]:
    return {
        kind: stage_matrix(
            products, matrix, names, stat, words, extra={"desc": None if kind == "own" else kind}
        )
        for kind, matrix in matrices.items()
    }


def stage_connectomes(products: Products, fit: Parcellation, names: list[str]) -> dict[str, Path]:
    return _stage_kinds(products, connectomes_of(fit, len(names)), names, "connectome", _CONNECTOME)


def stage_retest(
    products: Products, split: Split, atlas: np.ndarray, names: list[str], extents: Extents
) -> dict[str, Any]:
    """Stage each half's parcels and connectomes under an atlas, and how well they agree."""
    first, second = (connectomes_of(fit, len(names)) for fit in split.fits)
    above, rows = np.triu(np.ones((len(names),) * 2, bool), 1), []
    *halves, given = (extents.columns(one, len(names))["share"] for one in (*split.labels, atlas))
    for kind, shares in (("own", np.array(halves)), ("atlas", np.array([given, given]))):
        sizes = shares[:, (shares > 0).all(axis=0) & (given > 0)]
        changes = np.log(sizes / given[(shares > 0).all(axis=0) & (given > 0)])
        rows.append(
            {
                "parcellation": products.entities["seg"] if kind == "own" else kind,
                "edges": correlation_over(first[kind][above], second[kind][above]),
                "sizes": correlation_over(*sizes),
                "size_changes": correlation_over(*changes),
                "size_difference": float(np.median(np.ptp(sizes, axis=0) / sizes.mean(axis=0))),
            }
        )
    products.table(rows, "retest", _RETEST)
    matrices = {kind: np.where(above, first[kind], second[kind]) for kind in first}
    labels = np.column_stack(split.labels).astype(np.int32) + 1
    files = _stage_kinds(products, matrices, names, "halves", _HALVES)
    parcels = products.maps(labels, "halves", "Each half's parcels, as rows of the table from 1.")
    return {"retest": rows, "halves": {"parcels": parcels, "shares": halves, **files}}


def _means(one: StatMap, labels: np.ndarray, n_parcels: int) -> np.ndarray:
    """Return (effect, percent) × parcels, over the nodes with data."""
    percent = np.full(len(labels), np.nan, np.float32) if one.percent is None else one.percent
    values = np.column_stack([one.effect, percent])
    return parcel_means(values, np.where(one.effect != 0, labels, -1), n_parcels).T


def stage_effects(
    products: Products, maps: Maps, split: Split | None, atlas: np.ndarray, names: list[str]
) -> Path:
    """Average each contrast in parcels that owe nothing to the data that it was estimated in."""
    tables = []
    for label, by_arm in maps.items():
        own = fixed = _means(by_arm["voxel"], atlas, len(names))
        if halves := split.effects.get(label) if split else None:
            crossed = zip(halves, split.labels[::-1], strict=True)  # type: ignore[union-attr]
            own = np.mean([_means(one, labels, len(names)) for one, labels in crossed], axis=0)
        columns = {"name": names, "contrast": label, "effect": own[0], "percent": own[1]}
        columns |= {"parcels": "other half" if halves else "atlas"}
        tables.append(pd.DataFrame(columns | {"atlas_effect": fixed[0], "atlas_percent": fixed[1]}))
    return products.table(pd.concat(tables), "parceleffects", _EFFECTS)
