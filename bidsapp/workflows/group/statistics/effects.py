"""The group's task effects by parcel, and how much more they find than single nodes do."""

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.glm.model import second_level
from bidsapp.inference.statistics.designs import Design
from bidsapp.inference.statistics.univariate import each_measure
from bidsapp.results.cohort import Cohort
from bidsapp.results.records.tables import Sensitivity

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
    products: StagedOutputs, cohort: Cohort, labels: np.ndarray, weights: np.ndarray
) -> list[Sensitivity]:
    """`labels` are each node's position among the parcels, and `weights` its share of the whole."""
    names = cohort.parcel_names
    shares = np.bincount(labels, weights, len(names))
    of_the_mean = Design(np.ones((len(cohort), 1)), np.ones((1, 1)))
    tables, rows = [], []
    for label, effects in cohort.effects().items():
        having = cohort.where(effects.present)
        if len(having) < _FEWEST:
            continue
        named = {"parcel": names, "task_contrast": label, "unit": effects.unit}
        tables.append(pd.DataFrame(named | each_measure(effects.values, of_the_mean).columns()))
        by_unit = {
            "node": _sensitivity(having.maps(label, "voxel", "effect", products.sites), weights),
            "atlas": _sensitivity(effects.atlas_effect, shares),
        }
        if cohort.first.settings.adapts:
            by_unit["individual"] = _sensitivity(effects.effect, shares)
        rows += [{"contrast": label, "unit": unit} | found for unit, found in by_unit.items()]
    if rows:
        products.table(pd.concat(tables), "meaneffects", _MEANS)
        products.table(rows, "sensitivity", _SENSITIVITY)
    return Sensitivity.listed(rows)
