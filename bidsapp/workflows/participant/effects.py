"""A participant's task effects by parcel."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.glm.model import Effect
from bidsapp.glm.thresholds import t_to_z
from bidsapp.graph.labels import parcel_means
from bidsapp.workflows.participant.activation import Activation
from bidsapp.workflows.participant.halves import HalfMaps, Split
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.staging.parcels import NamedParcels

_EFFECTS = (
    "Mean unsmoothed effect in each parcel, in SDs of the cleaned signal and in percent. se is the "
    "standard error of effect, and z its uncorrected score. Where parcels is 'other half', each "
    "half's effects were averaged in the parcels of the other; 'own' are those of the dseg. "
    "atlas_effect and atlas_percent are within an atlas's unchanged boundaries."
)
_COLUMNS = (
    "name", "contrast", "effect", "percent", "parcels", "atlas_effect", "atlas_percent", "se", "z",
)  # fmt: skip


class _Part(NamedTuple):
    """One contrast in some of the data: its map of single nodes, and its `fit` in `labels`."""

    nodes: StatMap
    labels: np.ndarray
    fit: Effect


def _means(one: StatMap, labels: np.ndarray, n_parcels: int) -> np.ndarray:
    """Return (effect, percent) × parcels, over the nodes with data."""
    percent = np.full(len(labels), np.nan, np.float32) if one.percent is None else one.percent
    values = np.column_stack([one.effect, percent])
    return parcel_means(values, np.where(one.effect != 0, labels, -1), n_parcels).T


def _averaged(parts: list[_Part], n_parcels: int) -> dict[str, np.ndarray]:
    """Return the columns of the mean over independent parts of the data."""
    effect, percent = np.mean([_means(one.nodes, one.labels, n_parcels) for one in parts], axis=0)
    error = np.linalg.norm([one.fit.error for one in parts], axis=0) / len(parts)
    dof = np.sum([one.fit.dof for one in parts], axis=0)
    return {"effect": effect, "percent": percent, "se": error, "z": t_to_z(effect / error, dof)}


def _crossed_parts(
    activation: Activation, split: Split, half_maps: HalfMaps, n_parcels: int
) -> dict[str, list[_Part]]:
    """Take each half's effects in the parcels of the other."""
    parts: dict[str, list[_Part]] = {label: [] for label in half_maps}
    for number, (half, labels) in enumerate(zip(split.parts, split.labels[::-1], strict=True)):
        fits = activation.by_parcel(half, labels, n_parcels)
        for label, maps in half_maps.items():
            parts[label].append(_Part(maps[number], labels, fits[label]))
    return parts


def stage_effects(
    products: StagedOutputs,
    activation: Activation,
    data: Dataset,
    maps: Maps,
    parcels: NamedParcels,
    atlas: Atlas | None,
    crossed: tuple[Split, HalfMaps] | None,
) -> str | None:
    """Average each task contrast in parcels, and test it.

    An adapted atlas takes the other half's parcels if the halves are `crossed`, and else its own
    unchanged ones. Without an atlas, the halves have no parcels in common, so the dseg's are used.
    """
    tasks = [label for label in activation.glm_plan.contrasts if label in maps]
    if not tasks:
        return None
    n_parcels = len(parcels.names)
    labels = atlas.rows[products.sites] if atlas else parcels.labels
    fits = activation.by_parcel(data, labels, n_parcels)
    halves = _crossed_parts(activation, *crossed, n_parcels) if crossed else {}
    tables = []
    for label in tasks:
        whole = _averaged([_Part(maps[label]["voxel"], labels, fits[label])], n_parcels)
        table = pd.DataFrame({"name": parcels.names, "contrast": label, "parcels": "own", **whole})
        if atlas:
            table = table.assign(
                parcels="atlas", atlas_effect=whole["effect"], atlas_percent=whole["percent"]
            )
        if label in halves:
            table = table.assign(parcels="other half", **_averaged(halves[label], n_parcels))
        tables.append(table.filter(_COLUMNS))
    return products.table(pd.concat(tables), "parceleffects", _EFFECTS)
