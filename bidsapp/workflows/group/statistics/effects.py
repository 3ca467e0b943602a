"""The group's task effects by parcel, and how much more they find than single nodes do."""

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.glm.model import second_level
from bidsapp.inference.statistics.designs import Design
from bidsapp.inference.statistics.univariate import each_measure
from bidsapp.results.cohort import Cohort
from bidsapp.results.records.tables import Sensitivity
from bidsapp.workflows.group.statistics.glm import FEWEST_FOR_T_TEST

# One fixed threshold for nodes and for parcels, so that the shares past it can be compared.
_STRONG_T = 4

_MEANS = (
    "The participants' mean task effect in each of their own parcels, tested against 0. p values "
    "are two-sided, and corrected over the parcels of one task_contrast."
)
_SENSITIVITY = (
    f"The share of the brain in which the group's |t| exceeds {_STRONG_T}, and the mean |t|: by "
    "single nodes, by the atlas's unchanged parcels, and by the participants' own parcels."
)


def _sensitivity(effects: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """Test `effects` (n_measures, n_participants) against 0, and sum up their |t|.

    `weights` (n_measures,) is each measure's share of the brain. One without variance has t = 0.
    """
    mean = second_level(list(effects.T))
    variance = np.where(mean.variance > 0, mean.variance, np.inf)
    t = np.abs(mean.total) / np.sqrt(variance)
    return {"n_tests": len(t), "share_strong": weights @ (t > _STRONG_T), "mean_t": weights @ t}


def stage_effects(
    products: StagedOutputs, cohort: Cohort, labels: np.ndarray, weights: np.ndarray
) -> list[Sensitivity]:
    """Stage each parcel's mean task effect, and how sensitive nodes and parcels are to it.

    Parameters
    ----------
    products
        Stages the tables, and has the nodes' sites.
    cohort
        Results that share an atlas.
    labels : (n_nodes,) array
        Each node's position in `cohort.parcel_names`.
    weights : (n_nodes,) array
        Each node's share of the brain.
    """
    names = cohort.parcel_names
    parcel_weights = np.bincount(labels, weights=weights, minlength=len(names))
    of_the_mean = Design(matrix=np.ones((len(cohort), 1)), contrasts=np.ones((1, 1)))
    tables = []
    rows = []
    for label, effects in cohort.effects().items():
        with_contrast = cohort.where(effects.present)
        if len(with_contrast) < FEWEST_FOR_T_TEST:
            continue
        tested = each_measure(effects.values, of_the_mean)
        items = {"parcel": names, "task_contrast": label, "unit": effects.unit}
        tables.append(pd.DataFrame(items | tested.columns()))

        node_effects = with_contrast.maps(label, "voxel", "effect", products.sites)
        by_unit = {"node": _sensitivity(node_effects, weights)}
        del node_effects
        by_unit["atlas"] = _sensitivity(effects.atlas_effect, parcel_weights)
        if cohort.first.settings.adapts:
            by_unit["individual"] = _sensitivity(effects.effect, parcel_weights)
        for unit, sensitivity in by_unit.items():
            rows.append({"contrast": label, "unit": unit} | sensitivity)
    if rows:
        products.table(pd.concat(tables), "meaneffects", _MEANS)
        products.table(rows, "sensitivity", _SENSITIVITY)
    return Sensitivity.listed(rows)
