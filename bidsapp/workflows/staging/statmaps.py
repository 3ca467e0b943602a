"""Staging statistical maps and their clusters, the same way at both levels."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Products
from bidsapp.config import Config, GlmConfig
from bidsapp.evaluation.geometry import Geometry
from bidsapp.glm.arms import DESCRIPTIONS
from bidsapp.glm.clusters import clusters
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.glm.thresholds import Thresholding
from bidsapp.workflows.staging.naming import Naming

DICE = (
    "Overlap of the two halves' activation maps, at the family-wise threshold (fwe) and for the "
    "top share of nodes (top). data_share is the part of each half that the GLM was given."
)
PREDICTION = (
    "Correlation of each arm's effects in one half with the unsmoothed effects of the other, with "
    "95% intervals. Rows whose contrast is n/a are means over the task contrasts."
)
# The arms whose effects people report, and compare between participants.
UNSHRUNK_ARMS = "smoothed", "voxel"
_SHRUNK = " That of the adaptive arm is shrunk towards 0: report another arm's."
_EFFECT = f"Mean effect of the contrast, in SDs of the cleaned signal.{_SHRUNK}"
_PERCENT = (
    "The contrast of the conditions' peak responses to one isolated event, in percent of the "
    "node's mean signal. A participant's sidecar names each event under PercentReferenceEvent; a "
    f"regressor without one counts per unit.{_SHRUNK}"
)
_CLUSTERS = "Connected groups of significant nodes, with the position of each peak in mm."
_CLUSTER_COLUMNS = ("arm", "cluster", "x", "y", "z", "peak_z", "n_nodes", "parcel")
# The table has them all; the page shows the first few.
_N_CLUSTERS_SHOWN = 10


def thresholding(settings: GlmConfig) -> Thresholding:
    return Thresholding(settings.alpha, settings.two_sided, settings.correction)


def test_settings(config: Config) -> dict[str, Any]:
    return {f"glm.{key}": value for key, value in asdict(thresholding(config.glm)).items()}


def _stage_arm(
    products: Products, one: StatMap, metadata: dict[str, Any], leads: bool, **entities: str
) -> dict[str, Any]:
    test, layers = one.test, {"z": (one.z, "Z score of the contrast.")}
    cuts = {"zfwe": (one.threshold, f"family-wise error: {test}")}
    if test.correction == "fdr":
        cuts["zfdr"] = one.fdr_threshold, f"false discovery rate: {test}"
    for stat, (threshold, words) in cuts.items():
        kept = np.where(one.above(threshold), one.z, np.float32(0))
        layers[stat] = kept, f"Z scores past the threshold for the {words}."
    layers["effect"] = one.effect, _EFFECT
    if one.percent is not None:
        layers["percent"] = one.percent.astype(np.float32), _PERCENT
    essential = {"z", *cuts, "effect"} if leads else set()
    essential |= {"effect", "percent"} if entities["desc"] in UNSHRUNK_ARMS else set()
    files = {
        stat: products.maps(values, stat, words, metadata, **entities)
        for stat, (values, words) in layers.items()
        if stat in essential or not products.only_essential
    }
    return {"threshold": one.chosen_threshold, "n_active": int(one.significant.sum()), **files}


def _cluster_table(
    arm: str, one: StatMap, geometry: Geometry, parcel_names: np.ndarray, naming: Naming | None
) -> pd.DataFrame:
    rows, labels = [], np.full(len(one.z), -1)
    for number, (peak, nodes) in enumerate(clusters(one, geometry.graph)):
        place = geometry.positions[peak]
        rows.append((arm, number + 1, *place, one.z[peak], len(nodes), parcel_names[peak]))
        labels[nodes] = number
    named = naming.columns(labels, len(rows)) if naming else {}
    return pd.DataFrame(rows, columns=_CLUSTER_COLUMNS).assign(**named)


def stage_maps(
    products: Products,
    maps: Maps,
    described: dict[str, dict],
    geometry: Geometry,
    parcel_names: np.ndarray,
    naming: Naming | None,
) -> dict[str, Any]:
    """Stage each contrast's maps and clusters, and return what the summary says of them.

    `parcel_names` has the name of each node's parcel.
    """
    summary: dict[str, Any] = {}
    tests: dict[str, dict] = {}
    for label, by_arm in maps.items():
        thresholds = {arm: one.chosen_threshold for arm, one in by_arm.items()}
        arms, tables = {}, []
        for arm, one in by_arm.items():
            tests.setdefault(
                arm,
                {
                    "Description": DESCRIPTIONS[arm],
                    "Tests": len(one.tested),
                    "Threshold": one.threshold,
                },
            )
            metadata = {
                "Contrasts": {label: described[label] | {"Thresholds": thresholds}},
                "Arms": tests,
            }
            arms[arm] = _stage_arm(
                products, one, metadata, arm == leading_arm(by_arm), contrast=label, desc=arm
            )
            tables.append(_cluster_table(arm, one, geometry, parcel_names, naming))
        table = pd.concat([one for one in tables if len(one)] or tables)
        products.table(table, "clusters", _CLUSTERS, extra={"contrast": label})
        shown = table[table.arm == leading_arm(by_arm)][:_N_CLUSTERS_SHOWN].to_dict("records")
        summary[label] = {
            "expression": described[label]["Expression"],
            "arms": arms,
            "clusters": shown,
        }
    return summary


def leading_arm(by_arm: dict[str, StatMap]) -> str:
    """Name the arm whose peaks a report shows."""
    return "adaptive" if "adaptive" in by_arm else next(iter(by_arm))
