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
    """One contrast in some of the data.

    Attributes
    ----------
    node_map
        Its map of single nodes.
    labels : (n_nodes,) array
        The parcels to average that in.
    parcel_fit
        The GLM of those parcels' mean series, which gives the standard errors.
    """

    node_map: StatMap
    labels: np.ndarray
    parcel_fit: Effect


def _means(part: _Part, n_parcels: int) -> np.ndarray:
    """Return 2 × parcels: the mean effect and the mean percent, over the nodes with data."""
    effect = part.node_map.effect
    percent = part.node_map.percent
    if percent is None:
        percent = np.full(len(part.labels), np.nan, np.float32)
    labels_with_data = np.where(effect != 0, part.labels, -1)
    return parcel_means(np.column_stack([effect, percent]), labels_with_data, n_parcels).T


def _averaged(parts: list[_Part], n_parcels: int) -> dict[str, np.ndarray]:
    """Return the table's columns for the mean over independent parts of the data."""
    effect, percent = np.mean([_means(part, n_parcels) for part in parts], axis=0)
    # The standard error of a mean of n independent estimates is √(Σ se²) / n.
    errors = [part.parcel_fit.error for part in parts]
    error = np.linalg.norm(errors, axis=0) / len(parts)
    dof = np.sum([part.parcel_fit.dof for part in parts], axis=0)
    return {"effect": effect, "percent": percent, "se": error, "z": t_to_z(effect / error, dof)}


def _crossed_parts(
    activation: Activation, split: Split, half_maps: HalfMaps, n_parcels: int
) -> dict[str, list[_Part]]:
    """Return by contrast each half's effects, in the parcels of the other half."""
    parts: dict[str, list[_Part]] = {label: [] for label in half_maps}
    for number, half in enumerate(split.parts):
        other_labels = split.labels[1 - number]
        fits = activation.by_parcel(half, other_labels, n_parcels)
        for label, maps in half_maps.items():
            part = _Part(node_map=maps[number], labels=other_labels, parcel_fit=fits[label])
            parts[label].append(part)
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
    """Average each task contrast in parcels, test it, and stage the table.

    Parameters
    ----------
    products
        Stages the table.
    activation, data, maps
        The GLM, all of the participant's data, and the maps that it gave for them.
    parcels
        The participant's parcels. They are used if there is no atlas, as the halves then have no
        parcels in common.
    atlas
        Its unchanged parcels are used, unless the halves are `crossed`.
    crossed
        For an adapted atlas, the halves and their maps. Each then takes the other's parcels.

    Returns
    -------
    The table's file, or None if there is no task contrast.
    """
    task_labels = [label for label in activation.glm_plan.contrasts if label in maps]
    if not task_labels:
        return None
    n_parcels = len(parcels.names)
    labels = parcels.labels
    if atlas:
        labels = atlas.rows[products.sites]
    fits = activation.by_parcel(data, labels, n_parcels)
    crossed_parts = {}
    if crossed:
        split, half_maps = crossed
        crossed_parts = _crossed_parts(activation, split, half_maps, n_parcels)

    tables = []
    for label in task_labels:
        all_data = _Part(node_map=maps[label]["voxel"], labels=labels, parcel_fit=fits[label])
        whole = _averaged([all_data], n_parcels)
        table = pd.DataFrame({"name": parcels.names, "contrast": label, "parcels": "own", **whole})
        if atlas:
            table = table.assign(
                parcels="atlas", atlas_effect=whole["effect"], atlas_percent=whole["percent"]
            )
        if label in crossed_parts:
            table = table.assign(parcels="other half", **_averaged(crossed_parts[label], n_parcels))
        tables.append(table.filter(_COLUMNS))
    return products.table(pd.concat(tables), "parceleffects", _EFFECTS)
