"""A participant's task effects by parcel."""

import numpy as np
import pandas as pd

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.outputs.products import Products
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.graph.labels import parcel_means
from bidsapp.workflows.participant.halves import HalfMaps, Split

_EFFECTS = (
    "Mean unsmoothed effect in each parcel, in SDs of the cleaned signal and in percent. Where "
    "parcels is 'other half', each half's effects were averaged in the parcels of the other. "
    "atlas_effect and atlas_percent are within the unchanged boundaries."
)


def _means(one: StatMap, labels: np.ndarray, n_parcels: int) -> np.ndarray:
    """Return (effect, percent) × parcels, over the nodes with data."""
    percent = np.full(len(labels), np.nan, np.float32) if one.percent is None else one.percent
    values = np.column_stack([one.effect, percent])
    return parcel_means(values, np.where(one.effect != 0, labels, -1), n_parcels).T


def stage_effects(
    products: Products, maps: Maps, half_maps: HalfMaps, split: Split | None, atlas: Atlas
) -> str | None:
    """Average each contrast in parcels that owe nothing to the data that it was estimated in.

    Those are the other half's parcels if there is a `split`, and else the atlas's.
    """
    tables, n_parcels = [], len(atlas.names)
    for label, by_arm in maps.items():
        fixed = _means(by_arm["voxel"], atlas.rows[products.sites], n_parcels)
        own, origin = fixed, "atlas"
        if split and label in half_maps:
            crossed = zip(half_maps[label], split.labels[::-1], strict=True)
            own = np.mean([_means(one, labels, n_parcels) for one, labels in crossed], axis=0)
            origin = "other half"
        columns = {
            "name": atlas.names,
            "contrast": label,
            "effect": own[0],
            "percent": own[1],
            "parcels": origin,
            "atlas_effect": fixed[0],
            "atlas_percent": fixed[1],
        }
        tables.append(pd.DataFrame(columns))
    return products.table(pd.concat(tables), "parceleffects", _EFFECTS) if tables else None
