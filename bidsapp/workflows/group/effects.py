"""The group's task effects by parcel, and how much more they find than single nodes do."""

from typing import Any

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Products
from bidsapp.glm.model import second_level
from bidsapp.inference.permutations import Design, compare
from bidsapp.workflows.group import measures
from bidsapp.workflows.group.results import ParticipantResult

_STRONG_T = 4
_FEWEST = 3
_MEANS = (
    "The participants' mean task effect in each of their own parcels, tested against 0. p values "
    "are two-sided, and corrected over the parcels of one task_contrast."
)
_SENSITIVITY = (
    f"The share of the brain in which the group's |t| exceeds {_STRONG_T}, and the mean |t|: by "
    "single nodes, by the atlas's unchanged parcels, and by the participants' own parcels."
)


def _sensitivity(effects: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """Test measures × participants; each measure stands for its share of `weights`."""
    mean = second_level(list(effects.T))
    t = np.abs(mean.total) / np.sqrt(np.where(mean.variance > 0, mean.variance, np.inf))
    return {"n_tests": len(t), "share_strong": weights @ (t > _STRONG_T), "mean_t": weights @ t}


def stage_effects(
    products: Products,
    results: list[ParticipantResult],
    names: list[str],
    labels: np.ndarray,
    weights: np.ndarray,
) -> dict[str, Any]:
    """`labels` are each node's position in `names`, and `weights` its share of the whole."""
    tables, rows, shares = [], [], np.bincount(labels, weights, len(names))
    for label, effects in measures.effects(results).items():
        if len(having := effects.having(results)) < _FEWEST:
            continue
        tested = compare(effects.values, Design(np.ones((len(results), 1)), np.ones((1, 1))))
        named = {"parcel": names, "task_contrast": label, "unit": effects.unit}
        tables.append(pd.DataFrame(named | tested.columns()))
        by_unit = {
            "node": (measures.maps(having, label, "voxel", "effect", products.sites), weights),
            "atlas": (effects.columns["atlas_effect"], shares),
            "individual": (effects.columns["effect"], shares),
        }
        for unit in list(by_unit)[: 2 + results[0].settings.get("adapt", True)]:
            rows.append({"contrast": label, "unit": unit} | _sensitivity(*by_unit[unit]))
    if rows:
        products.table(pd.concat(tables), "meaneffects", _MEANS)
        products.table(rows, "sensitivity", _SENSITIVITY)
    return {"sensitivity": rows}
